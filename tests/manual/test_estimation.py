import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tests.manual.reader import follow

MOVES = np.array([[0.8, 0.2, 0.0], [0.1, 0.8, 0.1], [0.0, 0.15, 0.85]])
ORDER = ["NW", "OW", "OB"]
YEARS = np.arange(2000, 2021, 4)


def mean_bmi(year):
    return 26 + 0.1 * (year - 2000)


def panel(random, people=1500):
    state, age, waves = random.integers(3, size=people), random.integers(20, 24, people), []
    for wave in range(4):
        bmi = 20 + 5 * state + random.uniform(0, 4.9, people).round(1)
        waves.append(pd.DataFrame({"id": range(people), "age": age + wave, "bmi": bmi}))
        state = (random.random((people, 1)) > MOVES.cumsum(axis=1)[state, :2]).sum(axis=1)
    return pd.concat(waves).assign(sex=lambda frame: np.where(frame.id % 2, "F", "M"))


def survey(random, people=6000):
    year, age = random.choice(YEARS, people), random.integers(20, 60, people)
    bmi = random.normal(mean_bmi(year), 4).round(2)
    columns = {
        **{"year": year, "age": age, "bmi": bmi, "sex": random.choice(["F", "M"], people)},
        **{"area": random.integers(4, size=people), "psu": random.integers(5, size=people)},
        "weight": random.integers(100, 200, people),
        "pregnant": 1 * (random.random(people) < 0.02),
        "smoking": (random.random(people) < age / 80) * random.integers(1, 3, people),
        "cost": (random.random(people) < 0.7) * random.gamma(2, 50 + 50 * (bmi >= 30)).round(2),
    }
    return pd.DataFrame(columns)


def test_the_page_on_estimation(command):
    random = np.random.default_rng(1)
    panel(random).to_csv("panel.csv", index=False)
    (records := survey(random)).to_csv("survey.csv", index=False)
    names, printed = follow("estimation.md", command)

    for line, (said, errors) in printed.items():
        assert not errors
        if line.startswith("estimate"):
            folder = Path(line.split()[-1])
            record = json.loads((folder / "run.json").read_text())
            assert all(f"Note: {note}" in " ".join(said.split()) for note in record["notes"])
            assert {*record["files"], "run.json"} == {file.name for file in folder.iterdir()}
            assert ("report.html" in record["files"]) != ("--no-report" in line)
    for folder in ("bmi", "risk", "trend", "costs", "hazards"):
        assert Path(folder, "fit.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv("results/bmi/outcomes.csv").se.max() > 0.01

    yearly, halves = (
        pd.read_csv(f"{folder}/transitions.csv").pivot_table("p", ["sex", "age", "state"], "to")
        for folder in ("bmi", "half-years")
    )
    assert yearly.groupby("state").mean().loc[ORDER, ORDER].to_numpy() == pytest.approx(
        MOVES, abs=0.025
    )
    halves = halves.fillna(0).to_numpy().reshape(-1, 3, 3)
    assert halves @ halves == pytest.approx(yearly.to_numpy().reshape(-1, 3, 3), abs=0.03)
    assert names["estimate"].transitions.n.sum() == 3 * 3 * 1500

    targets = pd.read_csv("targets/targets.csv").query("state == 'OB'")
    assert (len(targets), targets.n.sum()) == (2 * 2 * len(YEARS), (records.pregnant == 0).sum())
    true = norm.sf(30, mean_bmi(targets.year), 4)
    assert ((targets.lower < true) & (true < targets.upper)).mean() > 0.85
    projected = pd.read_csv("trend/prevalence.csv").query("state == 'OB' and year == 2030")
    assert projected.value.mean() == pytest.approx(norm.sf(30, mean_bmi(2030), 4), abs=0.04)
    assert set(pd.read_csv("trend/validation.csv").year) == {2016, 2020}

    assert pd.read_csv("smoking/transitions.csv").p.tolist() == pytest.approx([0.9, 0.1, 0, 1])
    moves = pd.read_csv("risk/transitions.csv")
    assert moves[moves.to.str.contains("never")].state.str.contains("never").all()
    older = records.query("sex == 'F' and age >= 40")
    [never] = names["levels"].query("sex == 'F' and age == 40 and level == 'never'").prevalence
    assert never == pytest.approx(np.average(older.smoking == 0, weights=older.weight))

    costs = pd.read_csv("costs/means.csv").groupby("state", sort=False).value.mean()
    assert costs.tolist() == pytest.approx([70, 70, 140], rel=0.08)
    rates = pd.read_csv("hazards/validation.csv")
    assert rates.predicted.tolist() == pytest.approx([0.0011, 0.002, 0.0043, 0.0079], rel=0.06)
