"""Checks a model or runs it on an engine."""

import os
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from jaxsim import limits
from jaxsim.analysis.decision import simulation_noise
from jaxsim.analysis.decision.auxiliary import add_auxiliary_outcomes
from jaxsim.analysis.decision.budget import Budget
from jaxsim.analysis.decision.settings import ComparisonSettings, read_settings
from jaxsim.analysis.estimated_inputs import EstimatedInputs, name_draws, name_members
from jaxsim.engines.event.engine import EventSimulator
from jaxsim.engines.protocol import Histories, Sampling
from jaxsim.errors import ModelWarning, join_names
from jaxsim.formula.references import get_declaration
from jaxsim.loading import LoadedModel, build_counterfactuals, select_scenarios
from jaxsim.lowering.measures import add_measure_counts
from jaxsim.lowering.scenario import Scenario
from jaxsim.model import Model, ModelSource, open_model, publish_model
from jaxsim.options import Options, check_options, track_progress
from jaxsim.parallel import checkpoints
from jaxsim.parallel.devices import find_devices, use_devices
from jaxsim.process.process import BASE
from jaxsim.result import Result
from jaxsim.results.measures import warn_of_truncation
from jaxsim.results.scenario_result import ScenarioResult
from jaxsim.runner.driver import Driver, PsaResult, list_run_warnings
from jaxsim.runner.engines import AUTO, ENGINES, choose_engine, name_engine
from jaxsim.tables import ResultTables

_PEOPLE_TO_CHECK = 4_000
_SAMPLED_VALUES = 2**22  # of all variables and rows, from which their percentiles come


def check(model: ModelSource) -> Model:
    """Load a model, and work out every number of every scenario.

    Args:
        model: A Model, a path, a bundled model's name, or a dict of sections.

    Returns:
        The model.

    Raises:
        ModelError: The model is invalid, or no engine can run it.

    Example:
        >>> jaxsim.check("sick-sicker").scenarios
        ('base', 'A', 'B', 'AB')
    """
    loaded, cohort = open_model(model), ENGINES["cohort"]
    read_settings(loaded)
    in_cycles = {n: s for n, s in loaded.declared.items() if not cohort.unsupported(s)}
    if len(in_cycles) < len(loaded.declared):
        _check_by_simulating(loaded.declared)
    if in_cycles:
        driver = Driver(cohort, cohort.prepare(in_cycles), Sampling(takes_census=False))
        for message in list_run_warnings(driver, driver.run_one()):
            warnings.warn(message, ModelWarning, stacklevel=2)
    return model if isinstance(model, Model) else publish_model(loaded)


def _check_by_simulating(declared: Mapping[str, Scenario]) -> None:
    """A person's values are known only as they are simulated."""
    name = name_engine(AUTO, declared)
    engine = choose_engine(name, declared)
    if name == "event":
        EventSimulator(engine.prepare(declared), Sampling()).check()
        return
    people = _PEOPLE_TO_CHECK + 2 * max(s.timeline.cohorts for s in declared.values())
    Driver(engine, engine.prepare(declared), Sampling(people, takes_census=False)).run_one()


def run(
    model: ModelSource,
    *,
    engine: str = "auto",
    people: int | None = None,
    replications: int = 1,
    draws: int | None = None,
    scenarios: Sequence[str] | str | None = None,
    seed: int = 1,
    histories: int = 0,
    devices: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Run a model and return its result tables.

    Args:
        model: A Model, a path, a bundled model's name, or a dict of sections.
        engine: "cohort" (expected values), "micro" (individuals in discrete time) or "event"
            (individuals in continuous time). "auto" takes the first of those that runs the model.
        people: Individuals simulated in each replication. Default: 100,000.
        replications: Number of times that the individuals are simulated afresh.
        draws: Number of parameter sets for probabilistic sensitivity analysis.
        scenarios: Names of the scenarios to run beside `base`. Default: all.
        seed: Fixes every random number.
        histories: Number of individuals whose life histories are kept.
        devices: Number of JAX devices to use. Default: all.
        checkpoint: A file to which a long run saves its state now and then.
        resume: Whether to go on from the checkpoint.
        progress: Called with the share of the work that is done.

    Returns:
        A Result. Tables that do not apply are None.

    Raises:
        ModelError: The model or an option is invalid, or the engine does not support the model.

    Example:
        >>> result = jaxsim.run("sick-sicker", draws=100, seed=1)
        >>> list(result.comparison.scenario)
        ['base', 'A', 'B', 'AB']
    """
    loaded = open_model(model)
    chosen = select_scenarios(loaded.declared, scenarios)
    engine = name_engine(engine, chosen)
    options, idle = check_options(engine, people, replications, draws, histories, seed, [*chosen])
    path = None if checkpoint is None else Path(checkpoint)
    with use_devices(find_devices(devices)):
        job = options.record(loaded) | {"model": None}  # its contents count, and not its path
        with checkpoints.checkpointing(path, job, resume=resume):
            tables = _run_model(loaded, options, progress)
    messages = (*idle, *tables.warnings)
    for message in messages:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return Result(replace(tables, warnings=(*loaded.warnings, *messages)))


def _run_model(
    model: LoadedModel, options: Options, progress: Callable[[float], None] | None
) -> ResultTables:
    declared, origin = select_scenarios(model.declared, options.scenarios), model.document.origin
    estimated = {n: EstimatedInputs(s, model.file.calibration.fitted) for n, s in declared.items()}
    settings = read_settings(model, declared)
    groups = {name: name_members(estimated, group) for name, group in settings.groups.items()}
    settings = replace(settings, groups=groups)
    rows = sum(scenario.timeline.rows for scenario in declared.values())
    limits.refuse_above(limits.HISTORY_ROWS, options.histories * rows, "rows of histories")
    counterfactuals, is_continuous = (
        build_counterfactuals(model, declared),
        options.engine == "event",
    )
    counted = {n: add_measure_counts(s, is_continuous=is_continuous) for n, s in declared.items()}
    counted |= {scenario.name: scenario for scenario in counterfactuals.values()}
    engine = choose_engine(options.engine, counted)
    scenarios = add_auxiliary_outcomes(counted, settings, engine.prepare)
    driver = Driver(engine, scenarios, options.sampling, options.draws)
    budget = Budget(scenarios, settings) if settings.cost and len(settings.scenarios) > 1 else None
    advance, psa, shortfall = track_progress(options, len(scenarios), progress), None, None
    if options.draws:
        psa = driver.run_draws(settings.comparator, budget.compare if budget else None, advance)
    results = psa.results if psa else driver.run_one(advance=advance)
    messages = [f"{origin}: {message}" for message in _warn_of_reference(settings, declared)]
    without_risk = {name: results[scenario.name] for name, scenario in counterfactuals.items()}
    results = {name: results[name] for name in declared}
    psa = psa and replace(psa, results=results)
    messages += list_run_warnings(driver, results)
    messages += [f"{origin}: {message}" for message in warn_of_truncation(results[BASE])]
    if psa:
        shortfall = simulation_noise.find_shortfall(settings, driver, psa)
        of_draws = [shortfall.describe()] if shortfall else []
        of_draws += simulation_noise.warn_of_noisy_choice(settings, psa, options.people)
        of_draws += _warn_of_draws(settings, estimated, psa)
        messages += [f"{origin}: {message}" for message in of_draws]
    first_draw = int(psa.numbers[0]) if psa else 0
    return ResultTables(
        model=model,
        record=options.record(model),
        warnings=tuple(messages),
        settings=settings,
        results=results,
        counterfactuals=without_risk,
        moves=driver.simulator.moves,
        budget=budget,
        psa=psa,
        drawn_inputs=name_draws(estimated, psa.parameters, options.seed, psa.numbers)
        if psa
        else {},
        shortfall=shortfall,
        lives=driver.replay(first_draw, options.histories) if options.histories else {},
        sample=_sample_variables(driver, results[BASE]),
    )


def _sample_variables(driver: Driver, base: ScenarioResult) -> Mapping[str, Histories]:
    if base.variables is None:
        return {}
    rows, _, variables = base.variables.shape
    return driver.replay(
        0, min(driver.sampling.people, max(2_000, _SAMPLED_VALUES // (rows * variables)))
    )


def _warn_of_reference(settings: ComparisonSettings, names: Collection[str]) -> Iterator[str]:
    if settings.declared_reference not in names and len(names) > 1:
        yield (
            f"the reference '{settings.declared_reference}' is not among the scenarios run, so "
            f"differences and cases avoided are against '{settings.comparator}'. To compare with "
            "the reference, run it too"
        )


def _warn_of_draws(
    settings: ComparisonSettings, estimated: Mapping[str, EstimatedInputs], psa: PsaResult
) -> Iterator[str]:
    varied = {name for inputs in estimated.values() for name in inputs.scenario.uncertain}
    if not varied:
        yield "no input has a distribution, so every draw is the same"
    varied |= {name for inputs in estimated.values() for name in inputs.by_name}
    varied |= set(map(get_declaration, varied))
    for group, members in settings.groups.items():
        if steady := [name for name in members if name not in varied]:
            yield (
                f"the EVPPI of the group '{group}' leaves out what has no distribution of its "
                f"own: {join_names(steady)}"
            )
    for draw, scenario, cause in psa.dropped[:1]:
        yield (
            f"{len(psa.dropped):,} of {len(psa.dropped) + len(psa.numbers):,} draws are invalid, "
            f"and are dropped from every scenario. The first is draw {draw}, in '{scenario}': "
            f"{cause}"
        )
