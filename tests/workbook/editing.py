"""Edits a workbook as a reviewer would, and reads its results, through openpyxl alone."""

from unittest import mock

import openpyxl
import pandas as pd
import pytest


def load(path):
    """Without the charts, which take openpyxl longer than the cells."""
    with mock.patch("openpyxl.reader.excel.find_images", return_value=([], [])):
        return openpyxl.load_workbook(path)


def named(book, name):
    """The cells of a defined name."""
    [(sheet, cells)] = book.defined_names[name].destinations
    actual = book[sheet][cells.replace("$", "")]
    return [row[0] for row in actual] if isinstance(actual, tuple) else [actual]


def edit(path, target, values=(), change=None):
    """A key of `values` is a defined name, or that and a row. Stored values are lost."""
    book = load(path)
    for key, value in dict(values).items():
        name, row = key if isinstance(key, tuple) else (key, 0)
        named(book, name)[row].value = value
    if change:
        change(book)
    book.save(target)
    return target


def assert_outcomes(path, result):
    actual, expected = pd.read_excel(path, "Outcomes"), result.outcomes.loc[:, :"value"]
    assert list(actual.columns) == list(expected.columns)
    assert actual.iloc[:, :-1].to_numpy().tolist() == expected.iloc[:, :-1].to_numpy().tolist()
    assert actual.value.tolist() == pytest.approx(
        expected.value.tolist(), rel=1e-9, abs=1e-12, nan_ok=True
    )


def verdict(opened):
    return opened.read_cell("Checks", 0, 1, stored=True)
