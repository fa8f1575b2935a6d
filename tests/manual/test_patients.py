from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.manual.reader import blocks, follow
from tests.models import pick


def test_the_page_on_patients(command):
    names, _ = follow("patients.md", command)
    treated = pick(names["result"].variables, scenario="base", variable="treated", cycle=1)
    assert treated["mean"].item() == pytest.approx(stats.norm.sf(1), abs=0.01)


@pytest.mark.slow
def test_the_tutorial(command):
    model = Path("appraisal/model.toml")

    def delete_the_start_age():
        model.write_text(model.read_text("utf-8").replace("start_age = 50\n", ""), "utf-8")

    def find_the_quoted_lines():
        [quoted] = [text for language, _, text in blocks("weight-drug.md") if language == "text"]
        assert set(quoted.splitlines()) <= set(model.read_text("utf-8").splitlines())

    steps = {"population.records": delete_the_start_age, "is_within": find_the_quoted_lines}
    _, printed = follow("weight-drug.md", command, steps)
    assert not any(errors for _, errors in printed.values())
    subgroups = pd.read_csv("results/appraisal/subgroups.csv")
    gains = subgroups.query("scenario == 'drug' and outcome == 'qaly' and discounted == 'yes'")
    assert set(gains.attribute) == {"sex", "age", "baseline_bmi"}
    assert np.all(gains.difference_lower > 0)
    assert pd.read_csv("results/appraisal-sensitivity/tornado.csv").se_low.min() > 0
