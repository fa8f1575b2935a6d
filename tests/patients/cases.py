"""What the tests of patients share."""

import pytest

import jaxsim
from tests.models import row

ENGINES = ["cohort", "micro", "event"]


def alive(**sections):
    """Nobody dies, unless the sections say so."""
    return {"states": ["Alive"], "start": {"Alive": 1}, "time": {"cycles": 5}, **sections}


def mortal(**sections):
    return alive(**{"states": ["Alive", "Dead"], "dead": ["Dead"], **sections})


def run(model, engine="auto", people=40_000, **options):
    return jaxsim.run(
        model, engine=engine, people=None if engine == "cohort" else people, **options
    )


def assert_near(table, expected, *keys, rel=1e-9, **levels):
    """Within four Monte Carlo errors, if there are any."""
    actual = row(table, *keys, **levels)
    error = 0 if actual.se != actual.se else actual.se
    assert actual.value == pytest.approx(expected, abs=4 * error + rel * abs(expected) + 1e-12)
