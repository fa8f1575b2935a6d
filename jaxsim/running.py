"""Runs a model on an engine, and gathers the result."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsim import limits, options
from jaxsim.analysis import accounts, decision, event_tables, findings, frames, simulation_noise
from jaxsim.analysis.budget import Budget
from jaxsim.analysis.drawn import Drawn, Dropped, draw_inputs
from jaxsim.analysis.draws import Draws
from jaxsim.analysis.estimated_inputs import EstimatedInputs, name_draws, name_members
from jaxsim.analysis.event_draws import over_draws
from jaxsim.analysis.event_run import EventRun
from jaxsim.analysis.findings import Findings
from jaxsim.analysis.long_cycles import long_cycles
from jaxsim.analysis.prevalence import Ages, standard_population
from jaxsim.analysis.terms import terms_of
from jaxsim.arrays import Floats, Integers
from jaxsim.engines import checkpoints
from jaxsim.engines.cohort import Run
from jaxsim.engines.devices import find, using
from jaxsim.engines.micro.simulation import Simulation, largest_remainder, share_out
from jaxsim.engines.scenarios import Cohorts, chosen_scenarios
from jaxsim.errors import ModelWarning, listed, located
from jaxsim.model.load import Model, ModelSource, as_model
from jaxsim.model.mirror import runs_in_cycles
from jaxsim.model.scenario import BASE
from jaxsim.options import Options
from jaxsim.result import Result


def check(model: ModelSource) -> Model:
    """Load a model, and work out every number of every scenario. Raises `ModelError`."""
    model = as_model(model)
    terms_of(model)
    in_cycles = {name: own for name, own in model._scenarios.items() if runs_in_cycles(own)}
    if len(in_cycles) < len(model.scenarios):
        EventRun(model._for_events._scenarios).check()
    cohorts = Cohorts(in_cycles)
    if in_cycles:
        runs = cohorts.checked()
        shares = {name: run.shares for name, run in runs.items()}
        for doubt in (*long_cycles(cohorts, runs), *_all_dead_warnings(model, shares)):
            warnings.warn(doubt, ModelWarning, stacklevel=2)
    return model


def run(
    model: ModelSource,
    *,
    engine: str = "cohort",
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
    """Run `base` and the `scenarios` named (all, unless given).

    `engine` is "cohort", "micro" or "event". The last two follow `people` (100,000) in each of the
    `replications`, and keep the `histories` of so many. With `draws`, every input that has a
    distribution is drawn that often. `progress` is called with the share of the work done.

    It uses so many `devices`, or all. A long run saves its state to the file `checkpoint` now and
    then, and with `resume` goes on from there.
    """
    model = as_model(model)
    names = list(chosen_scenarios(model, scenarios))
    chosen, doubts = options.checked(engine, people, replications, draws, histories, seed, names)
    path = None if checkpoint is None else Path(checkpoint)
    with using(find(devices)):
        job = chosen.record(model) | {"model": None}  # its contents count, and not its path
        with checkpoints.keeping(path, job, resume=resume):
            kind = _EventJob if chosen.engine == "event" else _CycleJob
            result = kind(model, chosen, progress or (lambda _: None), doubts).result()
    for doubt in doubts:
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    return result


def _all_dead_warnings(model: Model, traces: Mapping[str, Floats]) -> Iterator[str]:
    """`traces` has each scenario's people or shares, [row, cohort, state, ...]."""
    scenarios = model._scenarios
    if names := [n for n, t in traces.items() if not t[:, :, scenarios[n].states.living].any()]:
        yield (
            f"{model._document.origin}: start: everyone is dead from the start in {listed(names)}, "
            "so no time is lived. Check [start] and the list of dead states"
        )


class _Job:
    """What a run is on any engine."""

    def __init__(
        self, model: Model, chosen: Options, progress: Callable[[float], None], doubts: list[str]
    ) -> None:
        self.model, self.options, self.progress, self.doubts = model, chosen, progress, doubts
        self.plain = chosen_scenarios(model, chosen.scenarios)
        fitted, terms = model._file.calibration.fitted, terms_of(model, self.plain)
        self.estimated = {name: EstimatedInputs(one, fitted) for name, one in self.plain.items()}
        groups = {name: name_members(self.estimated, group) for name, group in terms.groups.items()}
        self.terms = terms = replace(terms, groups=groups)
        self.scenarios = accounts.opened(self.plain, terms)
        rows = sum(scenario.timeline.rows for scenario in self.scenarios.values())
        limits.refuse_above(limits.HISTORY_ROWS, chosen.histories * rows, "rows of histories")
        has_budget = terms.cost and len(terms.scenarios) > 1
        self.budget = Budget(self.scenarios, terms) if has_budget else None
        lives = chosen.people * chosen.replications * len(self.scenarios)
        if terms.declared_reference not in self.plain and len(self.plain) > 1:
            doubts.append(
                f"{model._document.origin}: the reference '{terms.declared_reference}' is not "
                f"among the scenarios run, so differences and cases avoided are against "
                f"'{terms.comparator}'. To compare with the reference, run it too"
            )
        self._work, self._done = max(1, chosen.draws) * max(1, lives), 0

    def _gathered(
        self,
        counted: Mapping[str, Findings],
        drawn: Drawn | None,
        expected: Mapping[str, Findings],
        **engines_own: Any,
    ) -> Result:
        """`expected` is what the cohort engine finds, where it is run beside another."""
        if drawn:
            named = name_draws(self.estimated, drawn.parameters, self.options.seed, drawn.numbers)
            drawn = replace(drawn, parameters=named)
        parameters, comparator = drawn.parameters if drawn else None, self.terms.comparator
        engines_own |= decision.tables(self.terms, counted, parameters, expected)
        found, expected = self._closed(counted), self._closed(expected)
        bounds = drawn.budget_bounds if drawn else {}
        traces = {name: scenario.people for name, scenario in (expected or found).items()}
        self.doubts += _all_dead_warnings(self.model, traces)
        if drawn:
            self._doubt_draws(drawn)

        def table(make: Callable[[Findings], pd.DataFrame | None]) -> pd.DataFrame | None:
            parts = {name: part for name, own in found.items() if (part := make(own)) is not None}
            return frames.joined(self.scenarios, parts) if parts else None

        def whole(make: Callable[[Findings], pd.DataFrame]) -> pd.DataFrame:
            return frames.joined(self.scenarios, {name: make(own) for name, own in found.items()})

        def differences(versus: str) -> pd.DataFrame | None:
            parts = {n: frames.differences(found, n, versus) for n in found if n != versus}
            return frames.joined(self.scenarios, parts) if parts else None

        def sampled(own: Findings, sample: Floats | None, name: str) -> pd.DataFrame | None:
            numbers = drawn.numbers if drawn else np.arange(1, self.options.replications + 1)
            return None if sample is None else frames.samples(own, sample, name, numbers)

        return Result(
            model=self.model,
            record=self.options.record(self.model),
            warnings=(*self.model._warnings, *self.doubts),
            outcomes=whole(lambda own: frames.outcomes(own, own.per_person)),
            totals=whole(lambda own: frames.outcomes(own, own.total)),
            trace=whole(frames.trace),
            outcomes_by_cycle=whole(frames.outcomes_by_cycle),
            differences=differences(BASE),
            increments=None if comparator == BASE else differences(comparator),
            population=table(lambda own: frames.population(own) if own.ages else None),
            draws=table(lambda own: sampled(own, own.per_person.draws, "draw")),
            parameters=pd.DataFrame({"draw": drawn.numbers, **drawn.parameters}) if drawn else None,
            dropped=pd.DataFrame(drawn.dropped, columns=Dropped._fields) if drawn else None,
            replications=table(lambda own: sampled(own, own.replications, "replication")),
            agreement=table(
                lambda own: frames.agreement(own, expected[own.scenario.name]) if expected else None
            ),
            budget_impact=self.budget.table(counted, bounds) if self.budget else None,
            _terms=self.terms,
            _expected=expected.get(BASE),
            **engines_own,
        )

    def _closed(self, found: Mapping[str, Findings]) -> dict[str, Findings]:
        return {name: accounts.closed(own, self.plain[name]) for name, own in found.items()}

    def _doubt_draws(self, drawn: Drawn) -> None:
        origin, count = self.model._document.origin, self.options.draws
        if not any(scenario.uncertain for scenario in self.scenarios.values()):
            self.doubts.append(f"{origin}: no input has a distribution, so every draw is the same")
        varied = {name for own in self.scenarios.values() for name in own.uncertain}
        varied |= {name for inputs in self.estimated.values() for name in inputs.by_name}
        varied |= {name.partition(".")[0] for name in varied}
        for group, members in self.terms.groups.items():
            if steady := [name for name in members if name not in varied]:
                self.doubts.append(
                    f"{origin}: the EVPPI of the group '{group}' leaves out what has no "
                    f"distribution of its own: {listed(steady)}"
                )
        if drawn.dropped:
            number, scenario, cause = drawn.dropped[0]
            self.doubts.append(
                f"{origin}: {len(drawn.dropped):,} of {count:,} draws are invalid, and are dropped "
                f"from every scenario. The first is draw {number}, in '{scenario}': {cause}"
            )

    def _advance(self, done: int) -> None:
        self._done += done
        self.progress(self._done / self._work)


class _EventJob(_Job):
    def __init__(
        self, model: Model, chosen: Options, progress: Callable[[float], None], doubts: list[str]
    ) -> None:
        super().__init__(model._for_events, chosen, progress, doubts)

    def result(self) -> Result:
        chosen, drawn = self.options, None
        events = EventRun(self.scenarios, chosen.people, chosen.replications, chosen.seed)
        if chosen.draws:
            drawn, found = over_draws(events, chosen.draws, self.budget, self._advance)
        else:
            runs = (events.found(simulation, self._advance) for simulation in events.simulations())
            found = dict(zip(self.scenarios, runs, strict=True))
        self.doubts += [doubt for own in found.values() for doubt in own.doubts()]
        base = self.plain[BASE]
        tables: dict[str, Any] = event_tables.tables(self.plain, found, self.terms.comparator)
        if drawn and (shortfall := simulation_noise.find_shortfall(self.terms, events, drawn)):
            self.doubts.append(f"{self.model._document.origin}: {shortfall.describe()}")
            tables["_shortfall"] = shortfall
        if chosen.histories:
            first = events.simulations(int(drawn.numbers[0]) if drawn else 0)
            logs = (event_tables.event_log(simulation, chosen.histories) for simulation in first)
            tables["events"] = frames.joined(self.plain, dict(zip(self.plain, logs, strict=True)))
        counted = {name: own.findings for name, own in found.items()}
        deaths = {own.death for own in base.health.conditions.values() if own.death is not None}
        moves = {*base.transitions, *((state, to) for state in base.states.living for to in deaths)}
        return self._gathered(counted, drawn, {}, _moves=sorted(moves), **tables)


class _CycleJob(_Job):
    """On the cohort engine or the microsimulation."""

    def __init__(
        self, model: Model, chosen: Options, progress: Callable[[float], None], doubts: list[str]
    ) -> None:
        super().__init__(model, chosen, progress, doubts)
        self.point = Cohorts(self.scenarios)
        self.runs = self.point.checked()
        doubts += long_cycles(self.point, self.runs)
        sizes = {name: run.weight[0, :, 0] for name, run in self.runs.items()}
        self.ages = {
            name: Ages(own, standard_population(own, sizes)) if own.timeline.ages else None
            for name, own in self.scenarios.items()
        }
        self.draws = None
        if chosen.draws:
            self.draws = Draws(self.scenarios, self.ages, chosen.seed, self.budget)
        self.simulations = self._simulations() if chosen.engine == "micro" else {}

    def result(self) -> Result:
        drawn, plans = self._drawn(self.draws) if self.draws else None, self.point.plans
        if drawn:
            counted, expected = drawn.findings, drawn.expected
            for message in simulation_noise.choice_warnings(self.terms, drawn, self.options.people):
                self.doubts.append(f"{self.model._document.origin}: {message}")
        else:
            expected = {
                name: findings.expected(plans[name], run, self.ages[name])
                for name, run in self.runs.items()
            }
            simulated = {name: self._simulated(name) for name in self.simulations}
            counted, expected = (simulated, expected) if simulated else (expected, {})
        histories = self._histories(int(drawn.numbers[0]) if drawn else 0)
        moves = plans[BASE].layout.moves
        return self._gathered(counted, drawn, expected, histories=histories, _moves=moves)

    def _simulated(self, name: str) -> Findings:
        simulation, run, ages = self.simulations[name], self.runs[name], self.ages[name]
        tally = simulation.run(self.runs[BASE].averages, run, np.zeros(1, int), self._advance)
        return findings.simulated(simulation, tally, run, ages)

    def _drawn(self, draws: Draws) -> Drawn:
        def simulate(name: str, inputs: Mapping[str, Floats], run: Run, numbers: Integers) -> Run:
            simulation = self.simulations[name]
            return findings.counted(
                simulation, simulation.run(inputs, run, numbers, self._advance), run
            )

        return draws.run(self.options.draws, simulate if self.simulations else None, self._advance)

    def _simulations(self) -> dict[str, Simulation]:
        chosen, simulations = self.options, {}
        plans = (self.draws.cohorts if self.draws else self.point).given_averages
        sizes = {name: run.weight[..., 0].max(axis=0) for name, run in self.runs.items()}
        for name, size in sizes.items():
            # Scenarios share most when they follow the very people of `base`.
            is_alike = size.shape == sizes[BASE].shape and np.allclose(size, sizes[BASE], 0.1, 0)
            with located(self.scenarios[name].origin):
                people = share_out(chosen.people, sizes[BASE] if is_alike else size)
                simulations[name] = Simulation(
                    plans[name], people, chosen.replications, chosen.seed
                )
        return simulations

    def _histories(self, draw: int) -> pd.DataFrame | None:
        if not self.options.histories:
            return None
        inputs: Mapping[str, Mapping[str, Floats]] = {}
        runs, parts = self.runs, {}
        if self.draws:
            inputs, _ = draw_inputs(self.scenarios.values(), self.options.seed, np.array([draw]))
            runs = self.draws.cohorts.run_once(inputs)
        for name, simulation in self.simulations.items():
            own = {**inputs.get(name, {}), **runs[BASE].averages}
            sample = largest_remainder(self.options.histories, simulation.people)
            states = simulation.histories(own, runs[name], draw, sample)
            parts[name] = frames.histories(self.scenarios[name], states)
        return frames.joined(self.scenarios, parts)
