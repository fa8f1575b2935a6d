"""Fits the curves of the bundled `foresight` and `cardiovascular`.

    python scripts/fit_disease_examples.py ../shared/data

The folder holds the Health Survey for England, NHANES, PRIMEtime's rates for England, the life
tables of England and Spain, the UN's population and fertility, and England's EQ-5D norms.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.interpolate import BSpline
from scipy.optimize import curve_fit, minimize
from scipy.special import log_softmax

import calibration

EXAMPLES = Path(__file__).parents[1] / "jaxsim" / "examples"
SEXES = ["female", "male"]
AGES = np.arange(100)
DISEASES = {"ihd": "heart_disease", "stroke": "stroke", "diabetes": "diabetes"}
DISEASES |= {"cancerColorectum": "bowel_cancer", "cancerBreast": "breast_cancer"}
DISEASES |= {"cancerKidney": "kidney_cancer"}
MEASURES = ["incidence", "prevalence", "case_fatality"]
FIRST_CASES = 30  # the age before which no disease is modelled
HEART_FAILURE_MORTALITY = "0.08 * exp(0.04 * (age - 75))"  # assumed, as in the example


def smoothed(values, knots, first=0):
    """By single age: a cubic spline in the logarithm, fitted as a Poisson mean."""
    ages = AGES[first:]
    observed = np.maximum(values.reindex(ages).to_numpy(), 0)
    if not observed.any():
        return np.zeros(len(AGES))
    basis = BSpline.design_matrix(ages, [first] * 4 + knots + [100] * 4, 3).toarray()
    fitted = sm.GLM(observed / observed.mean(), basis, family=sm.families.Poisson()).fit()
    return np.pad(fitted.mu * observed.mean(), (first, 0))


def by_sex(table):
    return {sex: table[table.sex == sex].set_index("age") for sex in SEXES}


def demography(folder, country, year, life):
    people = pd.read_csv(folder / "population_wpp_1990_2023.csv")
    people = by_sex(people[(people.iso3 == country) & (people.year == year)])
    norms = pd.read_csv(folder / "eq5d_norms_england.csv")
    norms = by_sex(norms.assign(age=norms.age_group.str[:2].astype(int) + 2))
    parts = {}
    for sex, of_sex in by_sex(life).items():
        utility = np.polyfit(norms[sex].index, norms[sex].utility, 2, w=np.sqrt(norms[sex].n))
        columns = {
            "people": smoothed(people[sex].population, [20, 35, 50, 65, 80]).round(),
            "mortality": smoothed(-np.log1p(-of_sex.qx[of_sex.qx < 1]), [1, 3, 12, 20, 40, 60, 80]),
            "utility": np.polyval(utility, np.maximum(AGES, 18)),
        }
        parts[sex] = pd.DataFrame(columns, pd.Index(AGES, name="age"))
    return pd.concat(parts, names=["sex"])


def disease_curves(rates, names, measures):
    parts = {}
    for sex in SEXES:
        columns = {}
        for disease in names:
            of_sex = by_sex(rates[rates.disease == disease])[sex]
            for measure in measures:
                columns[f"{DISEASES[disease]}_{measure}"] = smoothed(
                    of_sex[measure], [55, 78], FIRST_CASES
                )
        parts[sex] = pd.DataFrame(columns, pd.Index(AGES, name="age"))
    return pd.concat(parts, names=["sex"])


def bmi_trend(folder):
    """`jaxsim estimate trend`, on the years with measured heights and weights."""
    survey = pd.read_csv(folder / "england_hse_bmi_1993_2022.csv")
    survey = survey[survey.sex.isin(SEXES) & (survey.age_group != "16+") & (survey.measured == 1)]
    severe = survey.pct_obese_40plus.fillna(0)
    groups = {
        "underweight": survey.pct_underweight.fillna(0),
        "healthy": survey.pct_healthy,
        "overweight": survey.pct_overweight,
        "obese": survey.pct_obese_30plus - severe,
        "severe": severe,
    }
    keys = survey[["sex", "age_group", "year", "n_unweighted"]].set_axis(
        ["sex", "age", "year", "n"], axis=1
    )
    total = sum(groups.values())
    targets = pd.concat(
        keys.assign(state=name, value=group / total) for name, group in groups.items()
    )
    trend = calibration.estimate_trend(targets.dropna(), until=2050).prevalence
    return trend[trend.year >= 2022].set_index(["sex", "age", "year", "state"])[["value"]]


def fertility(folder):
    """A normal curve in the mother's age."""
    rates = pd.read_csv(folder / "fertility_wpp_1990_2023.csv").query(
        "iso3 == 'GBR' and year == 2022"
    )

    def curve(age, children, mean, sd):
        return children * np.exp(-(((age - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))

    fitted = curve_fit(curve, rates.age_group.str[:2].astype(int) + 2.5, rates.asfr, [1.6, 31, 6])[
        0
    ]
    return pd.DataFrame([fitted], columns=["children", "mean", "sd"]).rename_axis("row")


def multinomial(outcome, levels, terms, weights):
    """Weighted multinomial logit coefficients, with the first level as the reference."""
    chosen, design = pd.Categorical(outcome, levels).codes, terms.to_numpy(float)

    def coefficients(free):
        return np.pad(free.reshape(len(terms.columns), -1), ((0, 0), (1, 0)))

    def loss(free):
        logs = log_softmax(design @ coefficients(free), axis=1)
        return -np.average(logs[np.arange(len(chosen)), chosen], weights=weights)

    best = minimize(loss, np.zeros(len(terms.columns) * (len(levels) - 1)), tol=1e-7).x
    return pd.DataFrame(coefficients(best).T, levels, terms.columns)


def class_and_weight(adults):
    adults = adults[
        adults.bmi.notna() & adults.income_poverty_ratio.notna() & (adults.pregnant != 1)
    ]
    classes, groups = ["low", "middle", "high"], ["normal", "overweight", "obese"]
    social = pd.cut(adults.income_poverty_ratio, [-1, 1.85, 4, 99], labels=classes)
    weight = pd.cut(adults.bmi, [0, 25, 30, 999], right=False, labels=groups)
    x = (adults.age - 50) / 30
    terms = pd.DataFrame({"constant": 1.0, "x": x, "x2": x**2})
    more = terms.assign(low=social == "low", high=social == "high")
    tables = {}
    for name, outcome, levels, design in (
        ("class", social, classes, terms),
        ("weight", weight, groups, more),
    ):
        parts = {
            sex: multinomial(
                outcome[is_of_sex], levels, design[is_of_sex], adults.wt_mec[is_of_sex]
            )
            for sex in SEXES
            if (is_of_sex := adults.sex == sex).any()
        }
        tables[f"{name}_logits.csv"] = pd.concat(parts, names=["sex", name])
    return tables


def first_events(rates):
    """`jaxsim estimate hazard`: the better of a Gompertz and a Weibull curve in age."""
    vascular = rates[rates.disease.isin(["ihd", "stroke"])][["disease", "sex", "age", "incidence"]]
    options = {"ages": [40, 90], "method": "poisson", "families": ["gompertz", "weibull"]}
    hazards = calibration.estimate_hazard(vascular, **options).hazards
    print(hazards[["disease", "sex", "family", "r2", "formula"]].to_string())
    return hazards.set_index(["disease", "sex"])[["family", "a", "b", "var_a", "cov_ab", "var_b"]]


def heart_failure(adults):
    """`jaxsim calibrate`: the Gompertz onset that gives NHANES's prevalence by age."""
    known = adults[adults.heart_failure.notna() & adults.age.between(FIRST_CASES, 79)]
    rows = []
    for (sex, decade), group in known.groupby(["sex", known.age // 10 * 10]):
        share, size = (
            np.average(group.heart_failure, weights=group.wt_mec),
            group.wt_mec.sum() ** 2 / (group.wt_mec**2).sum(),
        )
        rows.append((sex, f"{decade:.0f}-{decade + 9:.0f}", "heart_failure", share, size))
    targets = pd.DataFrame(rows, columns=["sex", "age", "state", "value", "n"])
    onset = "exp(if(sex == 'male', a_male, a_female) + b * (age + cycle_years / 2 - 70))"
    model = {
        "states": ["Alive", "Dead"],
        "dead": ["Dead"],
        "strata": {"sex": SEXES},
        "time": {"start_age": FIRST_CASES, "end_age": 80, "cycle_years": 0.25},
        "start": {"Alive": 1},
        "parameters": {"a_female": -5, "a_male": -5, "b": 0.05},
        "conditions": {
            "heart_failure": {"onset": onset, "fatality": 0.1, "mortality": HEART_FAILURE_MORTALITY}
        },
        "calibration": {"free": {"a_female": [-8, -3], "a_male": [-8, -3], "b": [0, 0.15]}},
    }
    fit = calibration.calibrate(model, targets, starts=2)
    print(fit.estimates.to_string(), fit.fit.to_string(), sep="\n")
    fitted = fit.estimates.set_index("parameter")
    group = fitted.loc[[f"a_{sex}" for sex in SEXES]]
    columns = {"a": group.value.to_numpy(), "se": group.se.to_numpy(), "b": fitted.value["b"]}
    return pd.DataFrame(columns, pd.Index(SEXES, name="sex"))


def main(folder):
    rates = pd.read_csv(folder / "primetime_england_disease_rates.csv")
    england = pd.read_csv(folder / "lifetable_england_1980_2020.csv").query("year == 2018")
    spain = pd.read_csv(folder / "lifetable_spain_2013.csv")
    survey = pd.concat(map(pd.read_csv, sorted(folder.glob("nhanes_*.csv"))), ignore_index=True)
    adults = survey[survey.age >= 20].assign(sex=survey.sex.map({"F": "female", "M": "male"}))
    tables = {
        "foresight/people.csv": demography(folder, "GBR", 2022, england),
        "foresight/diseases.csv": disease_curves(rates, list(DISEASES)[:5], MEASURES),
        "foresight/prevalence.csv": bmi_trend(folder),
        "foresight/fertility.csv": fertility(folder),
        "cardiovascular/people.csv": demography(folder, "ESP", 2013, spain),
        "cardiovascular/diabetes.csv": disease_curves(rates, ["diabetes"], ["incidence"]),
        "cardiovascular/first_events.csv": first_events(rates),
        "cardiovascular/heart_failure.csv": heart_failure(adults),
        **{f"cardiovascular/{name}": table for name, table in class_and_weight(adults).items()},
    }
    for name, table in tables.items():
        digits = 10 if name.endswith("prevalence.csv") else 8 if "first" in name else 4
        index = table.index.name != "row"
        table.to_csv(EXAMPLES / name, float_format=f"%.{digits}g", lineterminator="\n", index=index)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
