"""The live frontier against the engine's, as costs and effects are typed in."""

import numpy as np
import pandas as pd
import pytest

import cohort_xlsx
import jaxsim
from tests.models import simple
from tests.workbook.editing import edit

OPTIONS = ["base", "A", "B", "C", "D"]
# Each is the costs and then the effects, and becomes a stratum.
CONTESTS = {
    "ties in cost": ([1, 1, 2, 2, 3], [1, 2, 3, 4, 4.5]),
    "ties in effect": ([1, 2, 3, 5, 4], [1, 1, 2, 3, 3]),
    "identical": ([1, 3, 3, 9, 1], [1, 2, 2, 3, 1]),
    "tied but for rounding": ([0.3, 0.1 + 0.2, 1, 2, 9], [0.3, 0.3, 2, 3, 4]),
    "the cheapest dominates": ([5, 4, 1, 3, 2], [1, 2, 9, 3, 4]),
    "extended after a removal": ([0, 10, 21, 24, 90], [0, 1, 2, 4, 5]),
    "on one line": ([0, 1, 2, 3, 4], [0, 0.1, 0.2, 0.3, 0.4]),
    "less of both": ([0, -1, -5, -2, 3], [0, -1, -9, -8, 1]),
} | {f"random {n}": np.random.default_rng(n).integers(-4, 5, (2, 5)).tolist() for n in range(2)}
NAMES = {
    **{"cost": "cost", "effect": "effect", "ICER": "icer", "incremental cost": "incremental_cost"},
    **{"incremental effect": "incremental_effect", "ICER vs reference": "icer_vs_reference"},
    **{"cost vs reference": "cost_vs_reference", "effect vs reference": "effect_vs_reference"},
    **{"net monetary benefit at": "nmb_{}", "net health benefit at": "nhb_{}"},
}


def contest(contests, threshold):
    cost, effect = (np.ravel([contest[n] for contest in contests.values()]) for n in (0, 1))
    rows = pd.MultiIndex.from_product([contests, range(5)], names=["contest", "option"])
    return simple(
        time={"cycles": 1},
        strata={"contest": list(contests)},
        parameters={"option": 0},
        tables={"t": {"data": pd.DataFrame({"c": cost, "e": effect}, rows), "keys": rows.names}},
        outcomes={"cost": {"start": "t.c"}, "qaly": {"start": "t.e"}},
        scenarios={name: {"parameters": {"option": n}} for n, name in enumerate(OPTIONS) if n},
        comparison={"thresholds": [threshold]},
    )


def assert_comparison(path, model, threshold):
    actual = pd.read_excel(path, "Comparison", header=2, na_values="–").dropna(subset="scenario")
    expected = jaxsim.run(model).comparison
    assert len(actual) == len(expected)
    actual = expected[["scenario", "contest"]].merge(actual)
    for name in ("status", "versus"):
        assert actual[name].fillna("").tolist() == expected[name].fillna("").tolist()
    for title, name in NAMES.items():
        wanted = expected[name.format(threshold)].to_numpy()
        assert actual[title].to_numpy() == pytest.approx(wanted, abs=1e-9, nan_ok=True), title


def test_the_frontier_is_the_engines(tmp_path):
    model = contest(CONTESTS, 2)
    assert_comparison(cohort_xlsx.write(model, tmp_path / "a.xlsx"), model, 2)


def test_the_frontier_is_live(recalculate, tmp_path):
    typed = {name: CONTESTS[name] for name in ("identical", "extended after a removal")}
    first = contest({name: ([5, 4, 3, 2, 1], entered[1]) for name, entered in typed.items()}, 2)
    path = cohort_xlsx.write(first, tmp_path / "a.xlsx")
    costs = [cost for entered in typed.values() for cost in entered[0]]
    values = {("tb_t_c", row): cost for row, cost in enumerate(costs)} | {"threshold_1": 7}
    [book] = recalculate({"": edit(path, tmp_path / "b.xlsx", values)}).values()
    assert_comparison(book.path, contest(typed, 7), 7)
    back = cohort_xlsx.read_inputs(first, book.path)
    assert "nmb_7" in jaxsim.run(back.model).comparison


def test_a_single_scenario_is_the_frontier_and_other_people_are_not_ranked(tmp_path):
    outcomes = {"cost": {"start": 5}, "qaly": {"start": 1}}
    model = simple(outcomes=outcomes, scenarios={"older": {"time": {"start_age": 30}}})
    table = pd.read_excel(cohort_xlsx.write(model, tmp_path / "a.xlsx"), "Comparison", header=2)
    assert table.dropna(subset="scenario")[["scenario", "status", "ICER"]].to_numpy().tolist() == [
        ["base", "frontier", "–"]
    ]
