import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsim
from jaxsim.analysis.sensitivity import sweep
from jaxsim.model import open_model
from tests.decision.options import normal, options
from tests.models import illness, pick, value


@pytest.fixture(scope="module")
def model():
    """With a table, an average, a derived parameter, a Dirichlet set and a scenario's own value."""
    risks = pd.DataFrame({"state": ["Well", "Sick"], "ratio": [1.0, 3.0], "sd": [0.0, 0.2]})
    together = {"column": "ratio", "dist": "lognormal", "sdlog": "sd", "together": True}
    share = {"dist": "dirichlet", "set": "first"}
    return jaxsim.load(
        illness(
            time={"cycles": "span"},
            strata={"sex": ["f", "m"]},
            population={"size": "if(sex == 'f', 1, 3)"},
            start={"Well": "well", "Sick": "sick"},
            parameters={
                "span": 8,
                "well": {"value": 0.8, "count": 80, **share},
                "sick": {"value": 0.2, "count": 20, **share},
                "onset": {"value": 0.2, "dist": "beta", "alpha": 20, "beta": 80},
                "care": normal(100, 10),
                "drug": normal("care / 5", 2),
                "given": 0,
                "effect": 1,
            },
            tables={"risk": {"data": risks, "keys": ["state"], "uncertain": [together]}},
            transitions={
                "Well -> Sick": "onset * effect * if(sex == 'f', 1, 1.2)",
                "* -> Dead": "0.05 * risk.ratio / average(risk.ratio)",
            },
            outcomes={
                "cost": {"state": {"Sick": "care", "Well": "given * drug"}, "discount": 0.03},
                "qaly": {"state": {"Well": 1, "Sick": 0.6}, "discount": 0.03},
            },
            scenarios={"s": {"parameters": {"given": 1, "effect": normal(0.7, 0.05)}}},
            comparison={"thresholds": [40]},
        )
    )


@pytest.fixture(scope="module")
def result(model):
    return jaxsim.sensitivity(model, two_way=[("onset", "care"), ("care", "drug")])


def rerun(model, **values):
    """The extra net benefit of a plain run with some parameters set."""
    return jaxsim.run(model.with_parameters(values)).net_benefit.value.iloc[-1]


def test_by_default_each_uncertain_input_spans_its_95_percent_interval(result):
    bars = result.tornado.set_index("input")
    names = {"well", "sick", "onset", "care", "drug", "effect in s", "risk.ratio"}
    assert set(bars.index) == names
    for name, law in {"onset": stats.beta(20, 80), "well": stats.beta(80, 20)}.items():
        assert list(bars.loc[name, ["low", "high"]]) == pytest.approx(law.interval(0.95))
    assert bars.unit["risk.ratio"] == "quantile"
    assert bars.swing.is_monotonic_decreasing


@pytest.mark.parametrize("name", ["onset", "care", "drug"])
def test_one_way_equals_separate_runs_even_for_a_parameter_that_another_follows(
    model, result, name
):
    bar = pick(result.tornado, input=name).iloc[0]
    expected = [rerun(model, **{name: x}) for x in (bar.low, bar.high)]
    assert [bar.at_low, bar.at_high] == pytest.approx(expected, rel=1e-10)
    assert list(pick(result.one_way, input=name).value.iloc[[0, -1]]) == [bar.at_low, bar.at_high]


def test_the_rest_of_a_dirichlet_set_makes_room(model, result):
    bar = pick(result.tornado, input="sick").iloc[0]
    assert bar.at_high == pytest.approx(rerun(model, sick=bar.high, well=1 - bar.high))


def test_two_way_equals_separate_runs(model, result):
    for cell in result.two_way.iloc[[7, 600, 700, 1249]].itertuples():
        expected = rerun(model, **{cell.input: cell.setting, cell.other_input: cell.other_setting})
        assert cell.value == pytest.approx(expected, rel=1e-10)
        assert cell.best == ("s" if expected > 0 else "base")


def test_at_a_flip_the_scenarios_are_worth_the_same(model, result):
    for name in ("onset", "drug"):
        flip = pick(result.flips, input=name).flip.iloc[0]
        assert rerun(model, **{name: flip}) == pytest.approx(0, abs=1e-6)


def test_elasticities_equal_finite_differences(model, result):
    table = result.elasticities[result.elasticities.row.isna()].set_index("input")
    for name in ("onset", "care"):
        x = model.parameters[name]
        ends = [rerun(model, **{name: x * (1 + step)}) for step in (-1e-5, 1e-5)]
        assert table.elasticity[name] == pytest.approx(np.diff(ends)[0] / 2e-5 / rerun(model))
    ends = [rerun(model, sick=0.2 + step, well=0.8 - step) for step in (-1e-5, 1e-5)]
    assert table.derivative["sick"] == pytest.approx(np.diff(ends)[0] / 2e-5)
    assert "drug" not in table.index and "span" not in table.index


def test_scaling_all_risks_changes_nothing_where_only_their_ratios_count(result):
    whole, well, sick = pick(result.elasticities, input="risk.ratio").elasticity
    assert abs(sick) > 0.01
    assert (whole, well) == (pytest.approx(0, abs=1e-10), pytest.approx(-sick))


def test_closed_forms_of_flips_and_of_the_elasticities_of_an_icer():
    points = {"base": (0, 0), "a": ("c", "e ^ 2"), "b": (1000, 10.5)}
    model = options({"c": 50, "e": 2}, **points)
    result = jaxsim.sensitivity(model, outcome="icer")
    flips = result.flips[["input", "flip", "best", "then_best", "within_range"]]
    assert flips.to_numpy().tolist() == [
        ["c", pytest.approx(350, rel=1e-9), "a", "b", "no"],
        ["e", pytest.approx(1, rel=1e-9), "a", "b", "no"],
    ]
    table = pick(result.elasticities, scenario="a")
    assert dict(zip(table.input, table.elasticity, strict=True)) == pytest.approx({"e": -2, "c": 1})
    assert list(pick(result.tornado, scenario="a", input="c").iloc[0][["low", "high"]]) == [40, 60]


def test_a_flip_on_the_way_to_a_range_counts_as_within_it():
    model = options({"c": 50}, base=(0, 0), a=("c", 3))
    result = jaxsim.sensitivity(model, vary={"c": (500, 600)}, threshold=150, elasticities=False)
    assert set(result.one_way.best) == {"base"}
    assert "changes to base if c rises above 450" in result._repr_html_()


def test_an_average_follows_inputs_that_base_has_no_other_use_for():
    def model(scale=1, k=2):
        ratios = pd.DataFrame({"state": ["Well", "Sick"], "x": [scale, 3 * scale]})
        return illness(
            parameters={"k": k},
            tables={"t": {"data": ratios, "keys": ["state"]}},
            scenarios={
                "s": {
                    "parameters": {"k": 1},
                    "transitions": {"* -> Dead": "0.05 * (t.x + k) / average(t.x + k)"},
                }
            },
        )

    result = jaxsim.sensitivity(model(), vary={"t.x": (1, 2), "k": (2, 5)}, elasticities=False)
    bars = result.tornado[result.tornado.versus.isna()].set_index(["scenario", "input"]).at_high
    assert bars["s", "t.x"] == pytest.approx(value(jaxsim.run(model(scale=2)), "life_years", "s"))
    assert bars["s", "k"] == pytest.approx(value(jaxsim.run(model(k=5)), "life_years", "s"))


def test_a_batch_can_be_shared_among_the_devices(model, monkeypatch):
    monkeypatch.setattr("jaxsim.parallel.devices.get_devices", lambda: range(101))
    assert sweep._SweepBatch(open_model(model).in_cycles, []).width % 101 == 0


def test_an_input_without_effect_is_told_from_an_unknown_one():
    with pytest.raises(jaxsim.ModelError, match=r"'idle' cannot vary.*no result depends on it"):
        jaxsim.sensitivity(illness(parameters={"idle": 1}), vary="idle")


def test_an_invalid_setting_is_reported_and_has_no_result(tmp_path):
    model = illness(parameters={"p": 0.5, "q": 0.1}, transitions={"Well -> Dead": "p + q"})
    with pytest.warns(jaxsim.ModelWarning) as caught:
        result = jaxsim.sensitivity(
            model, vary={"p": (0.25, 1.25)}, two_way=[("p", "q")], elasticities=False
        )
    assert "4 of the 11 settings of 'p'" in str(caught[0].message)
    assert "the probability is 1.05" in str(caught[0].message)
    assert list(result.one_way.value.isna()) == [False] * 7 + [True] * 4
    assert result.tornado.value[0] == pytest.approx(value(result, "life_years"))
    assert result.flips is None
    assert "Blank parts have no result" in result.save(tmp_path)[-1].with_name(
        "report.html"
    ).read_text("utf-8")


def test_compiled_batches_give_what_numpy_does(model, result, monkeypatch):
    monkeypatch.setattr("jaxsim.analysis.sensitivity.sweep._WORTH_COMPILING", 0)
    monkeypatch.setattr("jaxsim.analysis.sensitivity.sweep._CELLS_PER_CALL", 2_000)
    compiled = jaxsim.sensitivity(model, vary=["onset", "care"], elasticities=False)
    assert compiled.elasticities is None
    assert "not among those varied: well, sick, drug" in compiled._repr_html_()
    for name in ("onset", "care"):
        varied, expected = (pick(r.one_way, input=name).value for r in (compiled, result))
        assert list(varied) == pytest.approx(list(expected), rel=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": "onest"}, "Did you mean 'onset'"),
        ({"vary": "span"}, "shapes the trace"),
        ({"vary": "given"}, "'given' is 0"),
        ({"vary": {"care": (2, 1)}}, "a low value and then a higher one"),
        ({"vary": {"care": (1, np.inf)}}, "a low value and then a higher one"),
        ({"two_way": [("well", "sick")]}, "cannot vary apart"),
        ({"two_way": ("care", "drug")}, "takes a pair"),
        ({"outcome": "qalys"}, "Did you mean 'qaly'"),
        ({"outcome": "nmb", "scenarios": ["base"]}, "two scenarios that compete"),
        ({"discounted": False}, "always discounted"),
        ({"threshold": -1}, "threshold: expected a number"),
    ],
)
def test_a_bad_request_is_refused(model, arguments, message):
    with pytest.raises(jaxsim.ModelError, match=message):
        jaxsim.sensitivity(model, **arguments)
