"""Deterministic sensitivity analysis: a run, with what happens as its inputs vary."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from jaxsim import limits
from jaxsim.analysis import elasticity
from jaxsim.analysis.estimated_inputs import EstimatedInputs
from jaxsim.analysis.inputs import SPREAD, Input, by_quantile, inputs_of
from jaxsim.analysis.measure import Measure, pooled
from jaxsim.analysis.sensitivity import Analysis
from jaxsim.analysis.terms import terms_of
from jaxsim.engines.scenarios import Cohorts, chosen_scenarios
from jaxsim.errors import ModelError, ModelWarning, listed, located, suggestion, unknown
from jaxsim.model.calibration import Fitted
from jaxsim.model.load import Model, ModelSource, as_model
from jaxsim.model.mirror import runs_in_cycles, why_no_cycles
from jaxsim.model.scenario import Scenario
from jaxsim.result import Result
from jaxsim.running import run

Spans: TypeAlias = Mapping[str, tuple[float, float] | None]
MOST_INPUTS, MOST_PAIRS = 1_000, 20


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
) -> Result:
    """Run the cohort engine, and add `one_way`, `tornado`, `two_way`, `flips` and `elasticities`.

    `vary` names parameters and `table.column`s, each with (low, high) or None for its 95%
    interval. Unless given, it is every input that has a distribution or was fitted.
    `two_way` lists pairs of inputs.
    `outcome` is an outcome, "nmb" or "icer", and `scenarios` are those that compete unless given.
    The `elasticities` take most of the time, as their gradient has to be compiled.

        result = jaxsim.sensitivity("sick-sicker", vary={"c_B": (5000, 20000)}, threshold=100_000)
        result.flips
    """
    model = _at_threshold(as_model(model), threshold)
    terms = terms_of(model)
    chosen = chosen_scenarios(model, terms.scenarios if scenarios is None else scenarios)
    origin = model._document.origin
    with located(origin):
        _refuse_event_only(chosen)
        measure = Measure.chosen(outcome, discounted, terms_of(model, chosen), chosen)
        choice = _Choice(chosen, model._file.calibration.fitted, _as_spans(vary))
        every = list(choice.known.values())
        inputs, pairs = choice.one_way(), choice.two_way(two_way)
    result = run(model, scenarios=list(chosen))
    unchanged = {name: pooled(own) for name, own in Cohorts(chosen).run_once({}).items()}
    analysis = Analysis(measure, inputs, pairs)
    doubts = [f"{origin}: {message}" for message in analysis.invalid()]
    for doubt in doubts:
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    varied = _described(inputs)
    asked = {
        "outcome": measure.name,
        "discounted": discounted,
        "threshold": terms.threshold,
        "vary": varied,
        "two_way": list(map(_described, pairs)),
        "structural": choice.structural,
        "held": [own.label for own in every if own.is_uncertain and own.label not in varied],
    }
    return replace(
        result,
        record={**result.record, "command": "sensitivity", "sensitivity": asked},
        warnings=(*result.warnings, *doubts),
        one_way=analysis.one_way(),
        tornado=analysis.tornado(unchanged),
        two_way=analysis.two_way(),
        flips=analysis.flips(),
        elasticities=elasticity.table(measure, every, unchanged) if elasticities else None,
    )


def _refuse_event_only(scenarios: Mapping[str, Scenario]) -> None:
    for scenario in scenarios.values():
        if not runs_in_cycles(scenario):
            raise ModelError(
                "a sensitivity analysis needs the cohort engine, which cannot run this model: "
                f"{why_no_cycles(scenario)}. Compare runs of the event engine instead: "
                "jaxsim run --engine event --set NAME=VALUE"
            )


def _at_threshold(model: Model, threshold: float | None) -> Model:
    """The model, with `threshold` as the first and so the main one."""
    if threshold is None:
        return model
    if not (_is_number(threshold) and threshold >= 0):
        raise ModelError(f"threshold: expected a number from 0 up, not {threshold!r}")
    given = model._file.comparison
    comparison = given.model_copy(update={"thresholds": [float(threshold), *given.thresholds]})
    return replace(model, _file=model._file.model_copy(update={"comparison": comparison}))


def _described(inputs: Sequence[Input]) -> dict[str, dict[str, Any]]:
    return {
        own.label: {"unit": own.unit, "setting": own.value, "low": own.span[0], "high": own.span[1]}
        for own in inputs
    }


def _as_spans(vary: Spans | Sequence[str] | str | None) -> Spans:
    if isinstance(vary, Mapping):
        return vary
    return dict.fromkeys([vary] if isinstance(vary, str) else vary or ())


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


class _Choice:
    """From the names that the user gives to inputs with their spans."""

    def __init__(
        self, scenarios: Mapping[str, Scenario], fitted: Fitted | None, spans: Spans
    ) -> None:
        self.scenarios, self.spans = scenarios, spans
        self.estimated = {name: EstimatedInputs(one, fitted) for name, one in scenarios.items()}
        self.known, self.structural = inputs_of(scenarios, self.estimated)

    def one_way(self) -> list[Input]:
        chosen = [self._named(label) for label in self.spans] or self._usual()
        if not chosen:
            raise ModelError(
                "there is nothing to vary: no parameter that the results use has a distribution "
                "or a value other than 0. Name an input, with its low and high values"
            )
        limits.refuse_above(MOST_INPUTS, len(chosen), "inputs to vary")
        return chosen

    def two_way(self, pairs: Sequence[tuple[str, str]]) -> list[tuple[Input, Input]]:
        limits.refuse_above(MOST_PAIRS, len(pairs), "two-way analyses")
        chosen = []
        for pair in pairs:
            if isinstance(pair, str) or len(pair) != 2:
                raise ModelError(f"a two-way analysis takes a pair of inputs, not {pair!r}")
            first, second = map(self._named, pair)
            if first.moved & second.moved and set(first.scenarios) & set(second.scenarios):
                raise ModelError(f"'{pair[0]}' and '{pair[1]}' cannot vary apart from each other")
            chosen.append((first, second))
        return chosen

    def _usual(self) -> list[Input]:
        every = [own for own in map(by_quantile, self.known.values()) if own.unit != "multiple"]
        every = [own for own in every if own.span[0] < own.span[1]]
        return [own for own in every if own.is_uncertain] or every

    def _named(self, label: str) -> Input:
        if label in self.structural:
            raise ModelError(
                f"'{label}' shapes the trace through [time] or [population] or a risk factor's "
                "bins, so it cannot vary within a run. Set it in separate runs"
            )
        if label not in self.known:
            if any(inputs.is_auxiliary(label) for inputs in self.estimated.values()):
                names = listed([name for name, one in self.known.items() if one.estimated])
                raise ModelError(
                    f"'{label}' is no quantity, and only serves to draw fitted or estimated inputs"
                    + f". Vary those: {names}" * bool(names)
                )
            if any(label in own.spec.parameters for own in self.scenarios.values()):
                others = [own for own in self.known if own.startswith(f"{label} in ")]
                cause = "it is not one number, or no result depends on it"
                raise ModelError(
                    f"'{label}' cannot vary: {cause}. {suggestion(label, others)}".strip()
                )
            raise unknown("input", label, self.known)
        if (span := self.spans.get(label)) is None:
            own = by_quantile(self.known[label])
            if own.span[0] == own.span[1]:
                raise ModelError(f"'{label}' is 0, and so is {SPREAD:.0%} of it. Give low and high")
            return own
        is_pair = isinstance(span, tuple | list) and len(span) == 2 and all(map(_is_number, span))
        if not (is_pair and span[0] < span[1]):
            raise ModelError(f"'{label}': expected a low value and then a higher one, not {span!r}")
        return replace(self.known[label], span=(float(span[0]), float(span[1])), basis="given")
