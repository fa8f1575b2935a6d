import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import tomlkit
from scipy.special import expit

from tests.manual.reader import follow

MODEL = Path("england/model.toml")
BANDS = {"16-24": 20, "25-44": 35, "45-64": 55, "65+": 72}


def true_shares(age, year):
    """Made up: people gain weight with age, and each year more of them."""
    heavy = expit(0.9 - 3 * np.exp(-(age - 12) / 12) + 0.012 * (year - 1993))
    obese = heavy * expit(-1.3 + 0.005 * age + 0.02 * (year - 1993))
    return [0.01, 0.99 - heavy, heavy - obese, obese]


def add_files_and_delete_the_cohort():
    keys = [[1993], ["female", "male"], range(101)]
    people = pd.MultiIndex.from_product(keys, names=["year", "sex", "age"]).to_frame(index=False)
    people.assign(qx=2e-5 * np.exp(0.1 * people.age)).to_csv("england/life.csv", index=False)
    people.assign(population=1000 - 8 * people.age).to_csv("england/people.csv", index=False)
    random = np.random.default_rng(1)
    rows = [
        (year, sex, band, 500, *random.multinomial(500, true_shares(age, year)) / 5)
        for year in (1993, 1999, 2005, 2011, 2015, 2019, 2022)
        for sex in ("female", "male", "both")
        for band, age in (BANDS | {"16+": 45}).items()
    ]
    states = ["pct_underweight", "pct_healthy", "pct_overweight", "pct_obese_30plus"]
    columns = ["year", "sex", "age_group", "n_unweighted", *states]
    pd.DataFrame(rows, columns=columns).to_csv("england/survey.csv", index=False)

    model = tomllib.loads(MODEL.read_text("utf-8"))
    del model["time"], model["outcomes"]["life_expectancy"], model["scenarios"]
    model["parameters"] = {n: spec for n, spec in model["parameters"].items() if "start_" not in n}
    MODEL.write_text(tomlkit.dumps(model), "utf-8")


def test_moon_is_adapted_to_a_made_up_country(command):
    follow("adapt-moon.md", command, {"start_year = 1993": add_files_and_delete_the_cohort})
    tested = pd.read_csv("england-fitted/fit.csv")
    assert set(tested.query("held_out == 'yes'").year) == {2015, 2019}
    assert Path("england-fitted/report.html").read_text("utf-8").count("<figure") == 3
    errors = pd.read_csv("england-fitted/holdout.csv").set_index("method").mean_absolute_error
    assert errors["model"] < errors["mean of last three surveys"]

    assert json.loads(Path("england-fitted/run.json").read_text())["converged"]
    trace = pd.read_csv("results/england-fitted/trace.csv").query("year == 2011 and age == 55")
    obese = trace[trace.state.str.startswith("OB")]
    actual = obese.groupby("sex").prevalence.sum()
    np.testing.assert_allclose(actual, true_shares(55, 2011)[-1], atol=0.03)
