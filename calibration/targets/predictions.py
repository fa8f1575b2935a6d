"""Runs a model on any engine, for what it says of each target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calibration.targets.measures import ScenarioMeasures, needs_observers
from calibration.targets.observed import ObservedMeasures
from calibration.targets.table import Targets
from jaxsim.toolkit import Floats
from jaxsim.toolkit.models import LoadedModel, select_scenarios
from jaxsim.toolkit.runs import Driver, Options, choose_engine, list_run_warnings, track_progress


class Prediction(NamedTuple):
    values: Floats  # [target]
    warnings: list[str]
    notes: list[str]


def predict(
    model: LoadedModel, targets: Targets, options: Options, progress: Callable[[float], None] | None
) -> Prediction:
    rows = targets.split_rows_by_scenario(model.scenarios)
    declared = select_scenarios(model.declared, list(rows))
    engine = choose_engine(options.engine, declared)
    scenarios = engine.prepare(declared)
    is_observed = needs_observers(scenarios, targets)
    scenarios, measure = (
        (declared, ObservedMeasures) if is_observed else (scenarios, ScenarioMeasures)
    )
    parts = {
        name: measure(scenarios[name], targets.select(chosen)) for name, chosen in rows.items()
    }
    scenarios |= {name: part.add_counters(scenarios[name]) for name, part in parts.items()}
    if is_observed:
        scenarios = choose_engine(options.engine, scenarios).prepare(scenarios)
    driver = Driver(engine, scenarios, options.sampling._replace(takes_census=False))
    results = driver.run_one(advance=track_progress(options, len(scenarios), progress))
    values, is_defined = np.zeros(len(targets.table)), np.zeros(len(targets.table), bool)
    warnings, notes = [*model.warnings, *list_run_warnings(driver, results)], []
    for name, part in parts.items():
        ratios, defined = part.ratios.evaluate(np, part.sum_amounts(results[name]))
        values[rows[name]], is_defined[rows[name]] = ratios[:, 0], defined[:, 0]
        warnings += part.coverage.warnings
        notes += part.coverage.notes
    targets.refuse_undefined(is_defined, ". More --people may find some" * bool(options.people))
    return Prediction(values, warnings, notes)
