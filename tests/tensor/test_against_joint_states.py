"""Where a trace of joint states can hold a model too, the tensor gives the same numbers."""

import random

import pandas as pd
import pytest

import jaxsim
from jaxsim.passes import cycles
from tests.matrix.models import build_model, list_pairs, list_singles, write_model

pytestmark = pytest.mark.filterwarnings("ignore::jaxsim.ModelWarning")

SAMPLE = random.Random(2).sample(list_pairs(), 60)
TABLES = ("outcomes", "totals", "outcomes_by_cycle", "conditions", "risk_factors", "subgroups")


def list_cases():
    for features in [*list_singles(), *list_pairs()]:
        marks = [pytest.mark.exhaustive, pytest.mark.slow] * (
            len(features) > 1 and features not in SAMPLE
        )
        yield pytest.param(features, id="+".join(features), marks=marks)


@pytest.mark.parametrize("features", list(list_cases()))
def test_the_tables_are_those_of_the_joint_states(features, tmp_path, monkeypatch):
    try:
        model = jaxsim.load(write_model(build_model(features), tmp_path))
    except jaxsim.ModelError:
        return pytest.skip("the features cannot be combined")
    if not all(map(cycles.fits_joint_states, jaxsim.model.open_model(model).declared.values())):
        return pytest.skip("it has no joint states")
    joint = jaxsim.run(model, engine="cohort")
    monkeypatch.setattr(cycles, "_is_too_large", lambda _: True)
    tensor = jaxsim.run(model, engine="cohort")
    assert not tensor.trace.state.str.contains(r"\(").any()
    for name in TABLES:
        if (expected := getattr(joint, name)) is None:
            assert getattr(tensor, name) is None
        else:
            pd.testing.assert_frame_equal(
                getattr(tensor, name), expected, rtol=1e-9, atol=1e-9, obj=name
            )
