"""Each public function documents its arguments, result and errors, and its example runs."""

import doctest
import inspect
import re

import jax
import pandas as pd
import pytest

import calibration
import cohort_xlsx
import jaxsim

PACKAGES = (jaxsim, calibration, cohort_xlsx)
FUNCTIONS = [
    member
    for package in PACKAGES
    for name in package.__all__
    if inspect.isfunction(member := getattr(package, name))
]
METHODS = [jaxsim.Model.with_parameters, jaxsim.Result.save]


def name_of(public):
    return public.__qualname__


@pytest.mark.parametrize("function", FUNCTIONS + METHODS, ids=name_of)
def test_each_argument_is_described_in_order(function):
    text = inspect.getdoc(function)
    assert re.findall(r"^(\w+):$", text, re.M) == ["Args", "Returns", "Raises", "Example"]
    described = re.findall(r"^    (\w+): ", text.split("Args:")[1].split("Returns:")[0], re.M)
    assert described == [name for name in inspect.signature(function).parameters if name != "self"]


@pytest.mark.parametrize(
    "public", [*FUNCTIONS, *METHODS, jaxsim.Result, jaxsim.Result.figures], ids=name_of
)
def test_the_example_gives_what_it_shows(public, tmp_path, monkeypatch, request):
    if public is cohort_xlsx.verify:
        request.getfixturevalue("soffice")
    monkeypatch.chdir(tmp_path)
    names = {package.__name__: package for package in PACKAGES} | {"jax": jax, "pd": pd}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(public), names, "", None, None)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
