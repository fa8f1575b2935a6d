"""Fits the curves of the bundled `england`, and calibrates its BMI to the Health Survey.

    python -m scripts.fit_england ../shared/data

The folder holds the files that `fit_disease_examples.py` reads.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import calibration
from scripts import fit_disease_examples as curves
from scripts.calibrate_us_adults import keep_fit

EXAMPLE = curves.EXAMPLES / "england"
YOUNGEST, SHARE_OF_UK = 16, 0.84


def add_life_expectancy(of_sex):
    """The oldest are taken to go on at their own rate."""
    rates = of_sex.mortality.to_numpy()
    alive = np.exp(-np.append(0, rates.cumsum()[:-1]))
    lived = alive * np.append(-np.expm1(-rates[:-1]), 1) / rates
    return of_sex.assign(expectancy=lived[::-1].cumsum()[::-1] / alive)


def main(folder):
    life = pd.read_csv(folder / "lifetable_england_1980_2020.csv").query("year == 2018")
    people = curves.demography(folder, "GBR", 1993, life)
    people = people.groupby("sex", group_keys=False).apply(add_life_expectancy)
    rates = pd.read_csv(folder / "primetime_england_disease_rates.csv")
    tables = {
        "people.csv": people.assign(people=(people.people * SHARE_OF_UK).round()),
        "diseases.csv": curves.disease_curves(rates, curves.DISEASES, curves.MEASURES),
    }
    for name, table in tables.items():
        table.query(f"age >= {YOUNGEST}").to_csv(
            EXAMPLE / name, float_format="%.4g", lineterminator="\n"
        )
    keep_fit(
        calibration.calibrate(EXAMPLE, folder / "england_hse_bmi_1993_2022.csv", starts=1), EXAMPLE
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
