"""Deterministic sensitivity analysis: a run, with what happens as its inputs vary."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from jaxsim import limits
from jaxsim.analysis.decision.settings import read_settings
from jaxsim.analysis.estimated_inputs import EstimatedInputs
from jaxsim.analysis.sensitivity import elasticity
from jaxsim.analysis.sensitivity.inputs import SPREAD, Input, list_inputs, set_by_quantile
from jaxsim.analysis.sensitivity.outcome import SensitivityOutcome
from jaxsim.analysis.sensitivity.sweep import Simulation
from jaxsim.analysis.sensitivity.tables import SensitivityAnalysis
from jaxsim.errors import ModelError, ModelWarning, join_names, locate_errors, suggest_name, unknown
from jaxsim.loading import LoadedModel, select_scenarios
from jaxsim.lowering.scenario import Scenario
from jaxsim.model import ModelSource, open_model
from jaxsim.options import check_options
from jaxsim.result import Result, open_result
from jaxsim.runner.engines import ENGINES, choose_engine, name_engine
from jaxsim.running import run
from jaxsim.spec.calibration import FittedSpec

Spans: TypeAlias = Mapping[str, tuple[float, float] | None]
MOST_INPUTS, MOST_PAIRS = 1_000, 20
USUAL_PEOPLE = 20_000  # fewer than in a run, since every setting shares their luck


def sensitivity(
    model: ModelSource,
    *,
    vary: Spans | Sequence[str] | str | None = None,
    two_way: Sequence[tuple[str, str]] = (),
    outcome: str | None = None,
    discounted: bool = True,
    threshold: float | None = None,
    scenarios: Sequence[str] | str | None = None,
    elasticities: bool = True,
    engine: str = "auto",
    people: int | None = None,
    seed: int = 1,
) -> Result:
    """Run a deterministic sensitivity analysis.

    Args:
        model: A Model, a path, a bundled model's name, or a dict of sections.
        vary: Parameters and `table.column`s, each with (low, high) or None for its 95% interval.
            Default: every input that has a distribution or was fitted.
        two_way: Pairs of inputs to vary together.
        outcome: An outcome, "nmb" or "icer". Default: "nmb" where scenarios compete.
        discounted: Whether an outcome is discounted.
        threshold: The value of a unit of effect. Default: the model's first.
        scenarios: Names of the scenarios to run. Default: those that compete.
        elasticities: Whether to add them. They take most of the time, as their gradient is
            compiled. A simulation has none.
        engine: "cohort", "micro" or "event". "auto" takes the first of those that runs the model.
        people: Individuals simulated at each setting, the same ones each time. Default: 20,000.
        seed: Fixes their random numbers.

    Returns:
        A Result that also has `one_way`, `tornado`, `two_way`, `flips` and `elasticities`.

    Raises:
        ModelError: The model or an option is invalid, or the engine cannot run the model.

    Example:
        >>> result = jaxsim.sensitivity("sick-sicker", vary={"c_B": (5e3, 2e4)}, elasticities=False)
        >>> set(result.tornado.input)
        {'c_B'}
    """
    model = _put_threshold_first(open_model(model), threshold)
    comparison = read_settings(model)
    declared = select_scenarios(
        model.declared, comparison.scenarios if scenarios is None else scenarios
    )
    engine = name_engine(engine, declared)
    people = USUAL_PEOPLE if people is None and engine != "cohort" else people
    options, _ = check_options(engine, people, 1, None, 0, seed, [*declared])
    chosen = choose_engine(engine, declared).prepare(declared)
    sampling = options.sampling._replace(takes_census=False)
    simulation = None if engine == "cohort" else Simulation(ENGINES[engine], sampling)
    origin = model.document.origin
    with locate_errors(origin):
        measure = SensitivityOutcome.choose(
            outcome, discounted, read_settings(model, chosen), chosen
        )
        choice = _InputSelection(chosen, model.file.calibration.fitted, _read_spans(vary))
        every = list(choice.known.values())
        inputs, pairs = choice.select_one_way(), choice.select_two_way(two_way)
    result = run(model, scenarios=list(chosen), engine=engine, people=people, seed=seed)
    unchanged = {
        name: np.moveaxis(one.per_person.value[-1:], 0, -1)
        for name, one in open_result(result).shown.items()
    }
    analysis = SensitivityAnalysis(measure, inputs, pairs, simulation)
    sensitivity_warnings = [f"{origin}: {message}" for message in analysis.warn_of_invalid()]
    if is_costly := analysis.sweeper.is_costly:
        sensitivity_warnings.append(
            f"{origin}: the model is large, so each input is run at the two ends of its range, no "
            "flip is sought beyond them, and there are no elasticities"
        )
    for warning in sensitivity_warnings:
        warnings.warn(warning, ModelWarning, stacklevel=2)
    varied = _describe_inputs(inputs)
    asked = {
        "outcome": measure.name,
        "discounted": discounted,
        "threshold": comparison.threshold,
        "vary": varied,
        "two_way": list(map(_describe_inputs, pairs)),
        "structural": choice.structural,
        "held": [
            varied_input.label
            for varied_input in every
            if varied_input.is_uncertain and varied_input.label not in varied
        ],
    }
    tables = {
        "one_way": analysis.tabulate_one_way(),
        "tornado": analysis.tabulate_tornado(unchanged),
        "two_way": analysis.tabulate_two_way(),
        "flips": analysis.tabulate_flips(),
        "elasticities": elasticity.tabulate_elasticities(measure, every, unchanged)
        if elasticities and not (simulation or is_costly)
        else None,
    }
    record = {**result.record, "command": "sensitivity", "sensitivity": asked}
    messages = (*result.warnings, *sensitivity_warnings)
    return Result(
        replace(open_result(result), record=record, warnings=messages, sensitivity=tables)
    )


def _put_threshold_first(model: LoadedModel, threshold: float | None) -> LoadedModel:
    """The model, with `threshold` as the first and so the main one."""
    if threshold is None:
        return model
    if not (_is_number(threshold) and threshold >= 0):
        raise ModelError(f"threshold: expected a number from 0 up, not {threshold!r}")
    given = model.file.comparison
    comparison = given.model_copy(update={"thresholds": [float(threshold), *given.thresholds]})
    return replace(model, file=model.file.model_copy(update={"comparison": comparison}))


def _describe_inputs(inputs: Sequence[Input]) -> dict[str, dict[str, Any]]:
    return {
        varied_input.label: {
            "unit": varied_input.unit,
            "setting": varied_input.value,
            "low": varied_input.span[0],
            "high": varied_input.span[1],
        }
        for varied_input in inputs
    }


def _read_spans(vary: Spans | Sequence[str] | str | None) -> Spans:
    if isinstance(vary, Mapping):
        return vary
    return dict.fromkeys([vary] if isinstance(vary, str) else vary or ())


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


class _InputSelection:
    """From the names that the user gives to inputs with their spans."""

    def __init__(
        self, scenarios: Mapping[str, Scenario], fitted: FittedSpec | None, spans: Spans
    ) -> None:
        self.scenarios, self.spans = scenarios, spans
        self.estimated = {name: EstimatedInputs(one, fitted) for name, one in scenarios.items()}
        self.known, self.structural = list_inputs(scenarios, self.estimated)

    def select_one_way(self) -> list[Input]:
        chosen = [self._find_named(label) for label in self.spans] or self._list_usual()
        if not chosen:
            raise ModelError(
                "there is nothing to vary: no parameter that the results use has a distribution "
                "or a value other than 0. Name an input, with its low and high values"
            )
        limits.refuse_above(MOST_INPUTS, len(chosen), "inputs to vary")
        return chosen

    def select_two_way(self, pairs: Sequence[tuple[str, str]]) -> list[tuple[Input, Input]]:
        limits.refuse_above(MOST_PAIRS, len(pairs), "two-way analyses")
        chosen = []
        for pair in pairs:
            if isinstance(pair, str) or len(pair) != 2:
                raise ModelError(f"a two-way analysis takes a pair of inputs, not {pair!r}")
            first, second = map(self._find_named, pair)
            if first.moved & second.moved and set(first.scenarios) & set(second.scenarios):
                raise ModelError(f"'{pair[0]}' and '{pair[1]}' cannot vary apart from each other")
            chosen.append((first, second))
        return chosen

    def _list_usual(self) -> list[Input]:
        every = [
            varied_input
            for varied_input in map(set_by_quantile, self.known.values())
            if varied_input.unit != "multiple"
        ]
        every = [
            varied_input for varied_input in every if varied_input.span[0] < varied_input.span[1]
        ]
        return [varied_input for varied_input in every if varied_input.is_uncertain] or every

    def _find_named(self, label: str) -> Input:
        if label in self.structural:
            raise ModelError(
                f"'{label}' shapes the trace through [time] or [population] or a risk factor's "
                "bins, so it cannot vary within a run. Set it in separate runs"
            )
        if label not in self.known:
            if any(inputs.is_auxiliary(label) for inputs in self.estimated.values()):
                names = join_names([name for name, one in self.known.items() if one.estimated])
                raise ModelError(
                    f"'{label}' is no quantity, and only serves to draw fitted or estimated inputs"
                    + f". Vary those: {names}" * bool(names)
                )
            if any(label in scenario.spec.parameters for scenario in self.scenarios.values()):
                others = [known for known in self.known if known.startswith(f"{label} in ")]
                cause = "it is not one number, or no result depends on it"
                raise ModelError(
                    f"'{label}' cannot vary: {cause}. {suggest_name(label, others)}".strip()
                )
            raise unknown("input", label, self.known)
        if (span := self.spans.get(label)) is None:
            usual = set_by_quantile(self.known[label])
            if usual.span[0] == usual.span[1]:
                raise ModelError(f"'{label}' is 0, and so is {SPREAD:.0%} of it. Give low and high")
            return usual
        is_pair = isinstance(span, tuple | list) and len(span) == 2 and all(map(_is_number, span))
        if not (is_pair and span[0] < span[1]):
            raise ModelError(f"'{label}': expected a low value and then a higher one, not {span!r}")
        return replace(self.known[label], span=(float(span[0]), float(span[1])), basis="given")
