"""Small models that between them use everything a workbook mirrors, and every known trap."""

import numpy as np
import pandas as pd

from tests.model.test_clocks import MONTHS, monthly
from tests.models import illness, simple

SEXES = {"sex": ["female", "male"]}
# Each takes numbers from 0.2 to 2.
FUNCTIONS = [
    *("{} + {}", "{} - {}", "{} * {}", "{} / {}", "{} ^ {}", "-{} ^ 2", "{} ^ -{} ^ {}"),
    *("{} < {}", "{} <= {}", "{} > {} or not {} >= 1", "{} != {} and floor({}) == 1"),
    *("exp({})", "ln({})", "sqrt({})", "abs({} - 1)", "floor(3 * {})", "mod({}, -{})"),
    *("min({}, {}, {})", "max({}, {} > 1)", "logit({} / 3)", "expit({})", "within({}, 0, 9)"),
    *("if({} > 1, {}, {})", "switch(floor({}), 0, {}, 1, {}, {})", "prob({})", "rate(a / 3)"),
    *("rate({} / 3, {})", "compound({} / 3)", "2 * average({})", "exponential(time, {})"),
    *("weibull(time, {}, {})", "weibull_ph(time_in_state, {}, {})", "gompertz(time, {} - 1, {})"),
    *("lognormal(time, {}, {})", "loglogistic(time, {}, {})", "gamma(time, {}, {})"),
    *("normal_cdf({} - 1)", "normal_quantile({} / 3)"),
]


def random_model(seed):
    """Every function in an outcome of its own, on arguments that are functions too."""
    rng = np.random.default_rng(seed)
    leaves = ["a", "b", "c", "risk.x", "risk.x(age = age + a)", "(0.3 + age / 77)", "by_state"]

    def positive(depth):
        return (
            f"(0.2 + 1.8 * expit({applied(rng.choice(FUNCTIONS), depth - 1)}))"
            if depth
            else rng.choice(leaves)
        )

    def applied(template, depth):
        return template.format(*(positive(depth) for _ in range(template.count("{}"))))

    rows = [
        (s, a, rng.uniform(0.2, 2))
        for s in ("Well", "Sick")
        for a in ("0-41", "[42,43.5)", "43.5+")
    ]
    outcomes = {
        f"f{n}": {"state": {"*": applied(function, 1)}} for n, function in enumerate(FUNCTIONS)
    }
    outcomes["once"] = {
        "start": "a * by_state",
        "move": {"* -> *": positive(1)},
        "discount": "b / 20",
    }
    return illness(
        time={
            "start_age": 40,
            "cycles": 4,
            "cycle_years": [1, 0.5, 2][seed % 3],
            "count": ["simpson", "start", "end"][seed % 3],
        },
        start={"Well": "rest", "Sick": "c / 4"},
        parameters=dict(zip("abc", rng.uniform(0.3, 1.8, 3).tolist(), strict=True)),
        tables={
            "risk": {
                "data": pd.DataFrame(rows, columns=["state", "age", "x"]),
                "keys": ["state", "age"],
            }
        },
        formulas={"by_state": "if(state == 'Sick', 1.7, 0.4)"},
        transitions={
            move: f"{positive(1)} / 5" for move in ("Well -> Sick", "Sick -> Well", "* -> Dead")
        },
        outcomes=outcomes,
    )


def population(cycle_years=1, cycles=5, **sections):
    return illness(
        **{
            "strata": SEXES,
            "time": {"cycles": cycles, "cycle_years": cycle_years, "start_year": 2020},
            "population": {
                "ages": [0, 4],
                "size": "100 + a * age",
                "entrants": "50 * b + time",
                "age_bands": [0, 3],
            },
            "start": {"Well": "rest", "Sick": "0.1 + age / 50"},
            "parameters": {"a": 2.0, "b": 1.5, "c": 0.9},
            "formulas": {
                "rr": "if(state == 'Sick', 1 + a, 1)",
                "qx": "0.02 + age / 100 + (sex == 'male') / 90",
            },
            "transitions": {
                "Well -> Sick": "compound(0.1 * c + (year - 2020) / 200)",
                "Sick -> Well": 0.1,
                "* -> Dead": "qx * rr / average(rr)",
            },
            "outcomes": {
                "cost": {
                    "state": {"Sick": "100 + age"},
                    "move": {"* -> Dead": "7 * b"},
                    "start": "if(state == 'Sick', 30, age)",
                    "discount": 0.03,
                },
                "qaly": {"state": {"Well": 1, "Sick": "0.7 * c"}, "discount": 0.03},
            },
            **sections,
        }
    )


def interventions(period, **procedure):
    return {
        "interventions": {
            "school": {
                "kind": "entrants",
                "period": period,
                "shift": {"Sick -> Well": "0.02 * a"},
                "uptake": 0.8,
                "cost": 5,
            },
            "surgery": {
                **{
                    "kind": "procedure",
                    "eligible": "state == 'Sick'",
                    "uptake": "0.5 * c",
                    "to": "Cured",
                    "like": "Well",
                },
                **{"capacity": "14 * b", "success": 0.7, "cost": "400 + age", **procedure},
            },
            "tax": {
                "kind": "transitions",
                "period": period,
                "ratio": {"Well -> Sick": "c"},
                "add": {"Sick -> Well": 0.03},
                "waning": 0.2,
                "cost": 1,
            },
        },
        "scenarios": {"all": {"apply": ["school", "surgery", "tax"]}},
    }


def _with_births(cycle_years, cycles):
    people = {"ages": [0, 4], "size": "100 + a * age", "standard": "5 - age", "entrants": "b"}
    people |= {"migration": "3 * b * (age - 1.5)", "fertility": "if(age >= 2, 0.2 * c * rr, 0)"}
    return population(
        cycle_years, cycles, population=people | {"birth_share": "if(sex == 'male', 0.51, 0.49)"}
    )


def _at_start(**formulas):
    return {name: {"start": formula} for name, formula in formulas.items()}


def _yearly(**formulas):
    return {name: {"state": {"Alive": formula}} for name, formula in formulas.items()}


def _table(keys, options=None, **columns):
    return {"data": pd.DataFrame(columns), "keys": keys, **(options or {})}


LONG = "a scenario whose name is far too long for a sheet"
CASES = {
    **{f"random {seed}": random_model(seed) for seed in range(3)},
    "precedence": simple(
        parameters={"a": 2.0, "b": 3.0},
        outcomes=_at_start(
            sign="-2^2",
            tower="2^3^2",
            live_sign="-a^2",
            live_tower="a^b^a",
            bracket="(-a)^2",
            minus="a - (b - -a)",
            truth="(a < b) == 1",
            least="min(a > 1, 5)",
            nothing="(a - a)^(b - b)",
            divided="a / (b * a)",
        ),
    ),
    "names": simple(
        strata={"kind": ["[it's] 5%"]},
        parameters={
            "R1": 2.0,
            "c": 3.0,
            "r": 5.0,
            "R1C1": 7.0,
            "XFD1": 11.0,
            "TRUE": 13.0,
            "größe": 17.0,
        },
        outcomes=_at_start(x="R1 * c * r * R1C1 * XFD1 * TRUE * größe"),
        scenarios={
            name: {"parameters": {"c": n}}
            for n, name in enumerate([f"{LONG} 1", f"{LONG} 2", "Inputs", "R1"])
        },
    ),
    "text": {
        "name": "=1+1",
        "states": ["=A1", "<r>b&</r>", "Sheet1!A1"],
        "time": {"cycles": 2},
        "start": {"=A1": 1},
        "parameters": {"a": {"value": 0.2, "note": '=HYPERLINK("x")', "source": "@SUM(1)"}},
        "transitions": {"=A1 -> <r>b&</r>": "a"},
        "outcomes": {"=cmd": {"state": {"=A1": 2}}},
        "scenarios": {"=B2": {}},
    },
    "wildcards": simple(
        parameters={"a": 1.0},
        tables={
            "kind": _table(
                ["cycle"],
                cycle=["0-1", "2-3", "4-5", "6-7", "8+"],
                name=["a*", "ab", "A?", "~x", 'say "5%"'],
            ),
            "price": _table(
                ["name", "cycle"],
                name=["ab", "abc", "a?", "a*", "~x", 'say "5%"'],
                cycle="0+",
                x=[1, 2, 4, 8, 16, 32],
            ),
        },
        outcomes=_yearly(
            x="a * price.x(name = kind.name)", y="kind.name == 'a*'", z="kind.name == 'say \"5%\"'"
        ),
    ),
    "curves at their edges": simple(
        parameters={"flat": 0.0, "nearly": 1e-12, "a": 0.7},
        outcomes=_yearly(
            lognormal="lognormal(time, a, a)",
            weibull="weibull(time, a, 3)",
            gamma="gamma(time, a, 0.2)",
            loglogistic="loglogistic(time, a, 3)",
            flat="gompertz(time, flat, a)",
            nearly="gompertz(time, nearly, a)",
            certain="prob(a * rate(min(1, 0.2 * cycle)))",
            gamma_tail="gamma(100 * time, 3, a)",
        ),
    ),
    "extreme": simple(
        parameters={"a": 0.7},
        outcomes=_yearly(
            power="exp(a * ln(time))",
            odds="expit(logit(cycle / 10) + a)",
            lognormal="lognormal(500 * time, a, 0.1)",
            gompertz="gompertz(500 * time, a, 0.1)",
        ),
    ),
    "months": simple(
        time={"cycles": 40, "cycle_years": "1/12", "start_age": 0.1 + 0.7},
        parameters={"a": 1.0},
        tables={
            "band": _table(
                ["age"], age=["[0,0.8)", "[0.8,1.3)", "[1.3,2.3)", "2.3+"], x=[1000, 1, 10, 100]
            )
        },
        outcomes=_yearly(
            x="a * band.x",
            old="age >= 2.3",
            birthdays="floor(time)",
            shifted="band.x(age = time + 0.1 + 0.7)",
        ),
    ),
    "clocks": monthly(MONTHS) | {"parameters": {"price": 12.0}},
    "long": simple(
        parameters={"a": 1.01},
        outcomes=_at_start(
            wide=" + ".join(
                "(" + " + ".join(f"a * {n}.123456789 / {m + 1}" for n in range(30)) + ")"
                for m in range(20)
            ),
            deep="abs(" * 150 + "a" + ")" * 150,
            many=f"max({', '.join(f'a * {n}' for n in range(300))})",
            cases=f"switch(floor(a * 170), {', '.join(f'{n}, {n * n}' for n in range(200))})",
        ),
    ),
    "tables": illness(
        groups={"anyone": ["Well", "Sick"]},
        time={"cycles": 6, "start_age": 60, "start_year": 2000, "count": "start"},
        parameters={"a": 1.0},
        tables={
            "moves": _table(
                ["age", "state", "to"],
                age=["0-62", "63+", "0+"],
                state=["Well", "Well", "Sick"],
                to=["Sick", "Sick", "Well"],
                p=[0.1, 0.2, 0.3],
            ),
            "grid": _table(
                ["age", "year"],
                {"steps": True},
                age=[0, 0, 62, 62],
                year=[1990, 2003, 1990, 2003],
                x=[1, 2, 3, 4],
            ),
            "near": _table(["age"], {"extend": True}, age=[61, 64], x=[5, 6]),
            "short": _table(
                ["state", "cycle"], state="anyone", cycle=range(7), x=[1, 2, 3, 4, 5, 6, None]
            ),
            "stay": _table(["time_in_state"], time_in_state=range(6), p=np.linspace(0.01, 0.2, 6)),
        },
        transitions={"* -> *": "moves.p", "Well -> Dead": 0.01, "Sick -> Dead": "stay.p"},
        outcomes={"x": {"state": {"*": "a * grid.x + near.x + short.x + near.x(age = 70)"}}},
        scenarios={"own": {"tables": {"near": _table(["age"], age=[60], x=[9])}}},
    ),
    "derived": illness(
        parameters={
            "a": 0.1,
            "b": "2 * a + half",
            "c": "fit.c",
            "n": 6,
            "by_age": "0.01 + age / 1000",
        },
        tables={"fit": _table([], c=[0.3])},
        formulas={"half": "a / 2"},
        time={"cycles": "n", "weights": "c + cycle / 10"},
        transitions={"Well -> Sick": "b", "Sick -> Well": "c", "* -> Dead": "by_age"},
        outcomes={"sick": {"state": {"Sick": 1}}},
        scenarios={"high": {"parameters": {"a": 0.2}}, "own": {"parameters": {"c": 0.5}}},
    ),
    "cohort": illness(
        strata=SEXES,
        time={"start_age": "if(sex == 'male', 62, 60)", "end_age": 66},
        population={"size": "if(sex == 'male', 80, 120)"},
        start={"Well": "rest", "Sick": 0.3},
        parameters={"a": 2.0, "b": 1.5, "c": 0.9},
        formulas={"rr": "if(state == 'Sick', a + time_in_state, 1)"},
        transitions={
            "Well -> Sick": 0.2,
            "Sick -> Well": 0.1,
            "* -> Dead": "0.05 * rr / average(rr)",
        },
        outcomes={
            "cost": {
                "state": {"Dead": "1 / (1 + time_in_state)"},
                "move": {"Sick -> Dead": "time_in_state"},
                "discount": "age / 1000",
            }
        },
        interventions=interventions([0, 2], lasts="a", then="Sick")["interventions"],
        scenarios={
            "all": {"apply": ["school", "surgery", "tax"]},
            "later": {"time": {"start_age": 63}},
        },
    ),
    "population": population(**interventions([2022, 2024])),
    "population with returns": population(**interventions([2021, 2030], lasts="a", then="Sick")),
    "births every two years": _with_births(2, 3),
    "births every quarter": _with_births("1/4", 9),
    "closed population": population(
        population={"ages": [60, 62], "size": "if(sex == 'male', 0, 10 * a)"},
        formulas={"rr": "if(state == 'Sick', 1 + a, 1)", "qx": 0.1},
        start={"Well": 1},
        outcomes={
            "cost": {
                "state": {"*": "b"},
                "move": {"* -> Dead": 9},
                "start": 2,
                "discount": "age / 1000 + time / 100",
            }
        },
    ),
}
