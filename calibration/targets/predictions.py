"""Runs a model on any engine, for what it says of each target."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import jaxsim
from calibration.targets.event_measures import EventMeasures
from calibration.targets.measures import Measures, ScenarioMeasures
from calibration.targets.sums import stack_amounts
from calibration.targets.table import Targets
from jaxsim.analysis.event_run import EventRun
from jaxsim.arrays import Floats
from jaxsim.engines import devices
from jaxsim.engines.scenarios import chosen_scenarios
from jaxsim.errors import ModelWarning
from jaxsim.model.load import Model
from jaxsim.options import Options


class Prediction(NamedTuple):
    values: Floats  # [target]
    warnings: list[str]
    notes: list[str]


def predict(
    model: Model, targets: Targets, options: Options, progress: Callable[[float], None]
) -> Prediction:
    on_engine = _predict_in_continuous_time if options.engine == "event" else _predict_in_cycles
    return on_engine(model, targets, options, progress)


def _predict_in_cycles(
    model: Model, targets: Targets, options: Options, progress: Callable[[float], None]
) -> Prediction:
    measures = Measures(model._scenarios, targets)
    counting = {name: part.add_counters(part.scenario) for name, part in measures.parts.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # they are told with the others
        result = jaxsim.run(
            replace(model, _scenarios={**model._scenarios, **counting}),
            engine=options.engine,
            people=options.people or None,
            scenarios=list(counting),
            seed=options.seed,
            progress=progress,
        )
    amounts = [_sum_result(part, result) for part in measures.parts.values()]
    predicted, defined = measures.ratios.of(np, stack_amounts(np, amounts))
    advice = ". More --people may find some" * (options.engine == "micro")
    targets.refuse_undefined(defined[:, 0], advice)
    return Prediction(predicted[:, 0], [*result.warnings, *measures.doubts], measures.notes)


def _sum_result(measures: ScenarioMeasures, result: jaxsim.Result) -> Floats:
    """The long tables of a result run by stratum, row, cohort, and then state or outcome."""
    scenario, timeline = measures.scenario, measures.scenario.timeline
    trace, by_cycle = (
        table[table["scenario"].eq(scenario.name)]
        for table in (result.trace, result.outcomes_by_cycle)
    )
    strata, states = len(timeline.combinations), len(scenario.states.names)
    present = timeline.present.reshape(timeline.rows, strata, -1).swapaxes(0, 1)
    people = np.zeros((*present.shape, states))
    people[present] = trace["people"].to_numpy().reshape(-1, states)
    names = list(by_cycle["outcome"].unique())
    totals = by_cycle["total"].to_numpy().reshape(-1, timeline.rows, len(names))
    return np.asarray(
        measures.sums.amounts(
            np,
            people.swapaxes(0, 1).reshape(timeline.rows, -1, states, 1),
            totals[:strata].swapaxes(0, 1)[..., list(map(names.index, measures.outcomes)), None],
        )
    )


def _predict_in_continuous_time(
    model: Model, targets: Targets, options: Options, progress: Callable[[float], None]
) -> Prediction:
    rows = targets.rows_by_scenario(model.scenarios)
    prediction = Prediction(np.zeros(len(targets.table)), list(model._warnings), [])
    done = 0

    def advance(people: int) -> None:
        nonlocal done
        done += people
        progress(done / (options.people * len(rows)))

    with devices.using(devices.find(None)):
        scenarios = chosen_scenarios(model._for_events, list(rows))
        run = EventRun(scenarios, options.people, seed=options.seed)
        measures = {}
        for name, chosen in rows.items():
            joint = model._scenarios[name]
            joint_states = joint.states.names if joint.written else ()
            measures[name] = EventMeasures(run, name, joint_states, targets.only(chosen))
        for name, simulation in zip(scenarios, run.simulations(), strict=True):
            if name in measures:
                prediction.values[rows[name]], doubts = measures[name].predict(simulation, advance)
                prediction.warnings.extend([*doubts, *measures[name].coverage.doubts])
                prediction.notes.extend(measures[name].coverage.notes)
    return prediction
