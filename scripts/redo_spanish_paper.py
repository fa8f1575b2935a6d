"""Draws Figures 2 and 3 and Table 2 of Arrospide et al. from the bundled `cardiovascular`.

    python scripts/redo_spanish_paper.py ../shared/data results/spain [DRAWS]

The paper's registers of admissions are not public. The observed events here are PRIMEtime's
incidence in England among Spain's people, to which the model's curves were fitted.
"""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import calibration
import jaxsim

EVENTS = ["stroke", "infarction", "heart_failure", "diabetes"]
# Half of first coronary events are assumed to be infarctions, as in the model.
OBSERVED = {"stroke": ("stroke", 1), "infarction": ("ihd", 0.5), "diabetes": ("diabetes", 1)}
BANDS = range(40, 90, 10)


def list_targets(folder):
    rates = pd.read_csv(folder / "primetime_england_disease_rates.csv")
    people = pd.read_csv(folder / "population_wpp_1990_2023.csv").query(
        "iso3 == 'ESP' and year == 2013"
    )
    rows = []
    for state, (disease, share) in OBSERVED.items():
        both = rates[rates.disease == disease].merge(people, on=["sex", "age"])
        for first in BANDS:
            band = both[both.age.between(first, first + 9)]
            at_risk = band.population * (1 - share * band.prevalence)
            rate = share * (band.incidence * at_risk).sum() / at_risk.sum()
            rows.append((2013, f"{first}-{first + 9}", "incidence", state, rate, at_risk.sum()))
    return pd.DataFrame(rows, columns=["year", "age", "measure", "state", "value", "n"])


def plot_events(compared, path):
    figure = Figure(figsize=(9, 3), layout="constrained")
    for panel, state in zip(figure.subplots(1, len(OBSERVED)), OBSERVED, strict=True):
        rows = compared[compared.state == state].set_index("age")
        events = (
            rows[["value", "predicted"]]
            .mul(rows.n, axis=0)
            .set_axis(["Observed", "Simulated"], axis=1)
        )
        events.plot.bar(ax=panel, title=state, rot=0, xlabel="Age", ylabel="First events in 2013")
        panel.get_legend().set_visible(state == "stroke")
    figure.savefig(path)


def plot_prevalence(conditions, path):
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    everyone = conditions[(conditions[["sex", "class", "weight"]] == "all").all(axis=1)].query(
        "year == '2013' and ages != 'all'"
    )
    for panel, name in zip(figure.subplots(2, 2).flat, EVENTS, strict=True):
        for scenario, rows in everyone[everyone.condition == name].groupby("scenario"):
            ages = rows.ages.str.extract(r"(\d+)")[0].astype(int) + 5
            panel.plot(ages, rows.prevalence, label=scenario)
            panel.fill_between(ages, rows.prevalence_lower, rows.prevalence_upper, alpha=0.25)
        panel.set(title=name, xlabel="Age", ylabel="Prevalence in 2013")
    panel.legend()
    figure.savefig(path)


def main(folder, out, draws=100):
    folder, out = Path(folder), Path(out)
    out.mkdir(parents=True, exist_ok=True)
    checked = calibration.validate("cardiovascular", list_targets(folder))
    plot_events(checked.validation, out / "figure2.png")
    result = jaxsim.run("cardiovascular", draws=int(draws))
    ratios = result.hazard_ratios
    ratios = ratios[
        (ratios[["sex", "class", "weight"]] == "all").all(axis=1) & ratios.event.isin(EVENTS)
    ]
    table = ratios.query("scenario == 'no_overweight'")[
        ["event", "ratio", "ratio_lower", "ratio_upper"]
    ]
    table.to_csv(out / "table2.csv", index=False)
    plot_prevalence(result.conditions, out / "figure3.png")
    print(checked.errors.to_string(), table.to_string(index=False), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
