"""The bundled disease models."""

import numpy as np
import pandas as pd

import jaxsim
from jaxsim import examples
from tests.models import pick, row


def test_foresight_follows_the_projected_groups_in_every_year():
    result = jaxsim.run("foresight", engine="event", people=30_000, scenarios="trend")
    projected = pd.read_csv(examples.FOLDER / "foresight" / "prevalence.csv")
    first = projected.age.str[:2].astype(int)
    ends = np.where(first < 75, first // 10 * 10 + 15, 100)
    projected["ages"] = [f"[{a},{b})" for a, b in zip(first, ends, strict=True)]
    projected = projected.rename(columns={"state": "group"}).astype({"year": str})
    both = pick(result.risk_factors, scenario="trend").merge(projected)
    assert len(both) == 2 * 7 * 29 * 5
    gaps = (both.prevalence - both.value).abs()
    assert gaps.mean() < 0.01 and (gaps < 4 * np.sqrt(0.25 / 1000)).all()
    assert row(result.differences, "first_diabetes", "trend").lower > 0
    assert (
        pick(result.population, scenario="base", sex="all", ages="[0,16)", year=2050).people.item()
        > 5e6
    )
