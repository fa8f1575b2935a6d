"""Whatever the readers are given, they answer with a result or a `ModelError`."""

import copy
import os
import tomllib
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxsim
import jaxsim_cli
from jaxsim.formula.functions import FUNCTIONS
from tests.models import evaluated, simple

# For a longer search: FUZZ_EXAMPLES=20000 pytest tests/model/test_fuzz.py
fuzzing = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 200)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
TEMPLATE = Path(jaxsim_cli.__file__).parent / "template"
ATOMS = [
    "0",
    "1",
    "-1",
    "0.5",
    "1e308",
    "age",
    "state",
    "to",
    "time_in_state",
    "'Alive'",
    "cycle_years",
    "''",
]
FORMULAS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds(
            "({} {} {})".format, inner, st.sampled_from([*"+-*/^<", "==", "!=", "and"]), inner
        )
        | st.builds(
            "{}({})".format,
            st.sampled_from(sorted(FUNCTIONS)),
            st.lists(inner, max_size=4).map(", ".join),
        )
    ),
    max_leaves=6,
)
SOUP = st.lists(st.sampled_from([*ATOMS, *FUNCTIONS, *"()+-^,.='\"\\\n\0é ", "not", "t.x"])).map(
    "".join
)
ODD_VALUES = st.sampled_from(
    [
        0,
        -1,
        2,
        1e-300,
        1e300,
        10**400,
        True,
        "",
        "rest",
        "*",
        "age",
        "Well",
        "1/0",
        "\0",
        [],
        [1],
        [0, 3],
        ["Well"],
        {},
        {"value": 1},
    ]
)


@contextmanager
def result_or_message():
    with warnings.catch_warnings(), suppress(jaxsim.ModelError):
        warnings.simplefilter("ignore", jaxsim.ModelWarning)
        yield


def places(section, path=()):
    for key, value in section.items() if isinstance(section, dict) else ():
        yield (*path, key)
        yield from places(value, (*path, key))


MODEL = tomllib.loads((TEMPLATE / "model.toml").read_text())
MODEL["tables"]["mortality"]["file"] = str(TEMPLATE / "mortality.csv")
MODEL["time"] = {"cycles": 2, "cycle_years": 1, "start_year": 2000}
MODEL["population"] = {"ages": [50, 52], "size": 5, "entrants": 5, "migration": 1, "standard": 1}
MODEL["interventions"] = {
    "x": {"kind": "procedure", "to": "Well", "capacity": 1, "period": [2000, 2001], "cost": 1}
}
MODEL["scenarios"]["treatment"] |= {
    "apply": ["x"],
    "time": {"cycles": 1},
    "tables": {"mortality": {"extend": True}},
}


@fuzzing
@given(FORMULAS | SOUP)
def test_formulas(formula):
    with result_or_message():
        assert np.isfinite(evaluated(formula, time={"cycles": 2}))


@fuzzing
@given(st.sampled_from(list(places(MODEL))), ODD_VALUES | st.none())
def test_model_files(path, value):
    section = model = copy.deepcopy(MODEL)
    for key in path[:-1]:
        section = section[key]
    section[path[-1]] = value
    if value is None:
        del section[path[-1]]
    with result_or_message():
        assert np.isfinite(jaxsim.run(model).trace.people).all()


PIECES = [
    b"age",
    b"x",
    b",",
    b";",
    b"\t",
    b"\n",
    b"\r",
    b'"',
    b"0",
    b"1",
    b"-",
    b"+",
    b"%",
    b".",
    b"[",
    b")",
    b"e999",
    b"\xff",
    b"\0",
    b" ",
]


@fuzzing
@given(
    st.sampled_from([b"", b"age,x\n", b"age;x\n0+;", b"age,x\n0+,1\n", b"PK\x03\x04", b"\xff\xfe"]),
    st.lists(st.sampled_from(PIECES), max_size=12).map(b"".join),
    st.sampled_from([{}, {"steps": True}, {"extend": True}]),
)
def test_tables(tmp_path, start, rest, options):
    (tmp_path / "t.csv").write_bytes(start + rest)
    tables = {"t": {"file": tmp_path / "t.csv", "keys": ["age"], **options}}
    with result_or_message():
        result = jaxsim.run(
            simple(tables=tables, time={"cycles": 1}, outcomes={"x": {"start": "t.x"}})
        )
        assert np.isfinite(result.outcomes.value).all()
