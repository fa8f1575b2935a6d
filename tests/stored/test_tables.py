"""The comparison with a stored table passes rounding, and fails any other change."""

import numpy as np
import pandas as pd
import pytest

from tests.stored import tables


def set_cell(column, value):
    def change(table):
        table.loc[7, column] = value(table.loc[7, column])
        return table

    return change


CHANGES = {
    "a number": set_cell("value", lambda value: value * (1 + 1e-6)),
    "a key": set_cell("state", lambda _: "Other"),
    "a number lost": set_cell("value", lambda _: np.nan),
    "a zero lost": set_cell("difference", lambda _: np.nan),
    "a gap filled": set_cell("se", lambda _: 0.0),
    "a zero": set_cell("difference", lambda _: 1e-7),
    "a column lost": lambda table: table.drop(columns="se"),
    "a row lost": lambda table: table[:-1],
    "two numbers swapped": lambda table: table.assign(
        value=table.value.to_numpy()[[1, 0, *range(2, len(table))]]
    ),
}


@pytest.fixture(params=[10, 2000], ids=["whole", "checksums"])
def stored(request, tmp_path):
    rows = np.arange(request.param)
    table = pd.DataFrame(
        {"state": [f"S{row % 3}" for row in rows], "value": 2 + np.sin(rows), "se": np.nan}
    ).assign(difference=0.0, ratio=np.inf)
    tables.write(tmp_path / "stored.json", tables.summarise(table, 200, 3))
    return table, tables.read(tmp_path / "stored.json")


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_fails(stored, change):
    table, summary = stored
    assert list(tables.compare(CHANGES[change](table), summary))


def test_rounding_a_new_column_and_another_dtype_pass(stored):
    table, summary = stored
    table = table.assign(
        value=table.value * (1 + 1e-13), difference=1e-14, new=1, state=pd.Categorical(table.state)
    )
    assert not list(tables.compare(table, summary))
