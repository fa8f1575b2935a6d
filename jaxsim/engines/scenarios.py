"""Several scenarios on the cohort engine, with the averages of `base` handed to the others."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import jax
import numpy as np

from jaxsim.arrays import Array, Floats, Integers
from jaxsim.engines import devices, faults
from jaxsim.engines.cohort import Run, run_cohort, run_once
from jaxsim.engines.layout import Arrays
from jaxsim.engines.plan import Plan, make_plan
from jaxsim.errors import ModelError, unknown
from jaxsim.model.load import Model
from jaxsim.model.scenario import BASE, Scenario

Inputs: TypeAlias = Mapping[str, Array]  # by parameter or `table.column`, each [rows, draws]


def chosen_scenarios(model: Model, names: Sequence[str] | str | None) -> dict[str, Scenario]:
    """`base`, which the others are compared with, and those named, in the model's order."""
    names = [names] if isinstance(names, str) else names
    for name in names or ():
        if name not in model.scenarios:
            raise ModelError(
                f"{model._document.origin}: {unknown('scenario', name, model.scenarios)}"
            )
    wanted = model.scenarios if names is None else (BASE, *names)
    return {name: scenario for name, scenario in model._scenarios.items() if name in wanted}


class Cohorts:
    """`scenarios` starts with `base`, and `varying` names the inputs of each."""

    def __init__(
        self,
        scenarios: Mapping[str, Scenario],
        varying: Callable[[Scenario], frozenset[str]] = lambda _: frozenset(),
    ) -> None:
        self.plans = {
            name: make_plan(scenario, varying(scenario), finds_averages=name == BASE)
            for name, scenario in scenarios.items()
        }
        self._on_device: dict[Plan, Arrays] = {}

    def trace(self, inputs: Mapping[str, Inputs], draws: int = 1) -> dict[str, Run]:
        """Pure, for use under `jax.jit` and `jax.grad` in 64-bit mode. `inputs` is by scenario."""
        return dict(self._each(inputs, draws, lambda p, own: run_cohort(p.layout, p.arrays, own)))

    def run(
        self, inputs: Mapping[str, Inputs], draws: int, skipped: Collection[str] = ()
    ) -> Iterator[tuple[str, Run]]:
        """In turn, compiled, with the draws shared among the devices. `base` is never skipped."""

        def compiled(plan: Plan, own: Inputs) -> Run:
            if plan not in self._on_device:
                self._on_device[plan] = devices.on_every_device(plan.arrays)
            return devices.sharded(run_cohort, plan.layout, self._on_device[plan], own, axis=-1)

        return self._each(inputs, draws, compiled, skipped)

    def run_once(self, inputs: Mapping[str, Inputs], draws: int = 1) -> dict[str, Run]:
        """On NumPy, for a few draws."""
        return dict(self._each(inputs, draws, lambda p, own: run_once(p.layout, p.arrays, own)))

    def checked(self) -> dict[str, Run]:
        """The run in which nothing varies. Raises `ModelError` at the first invalid number."""
        runs = self.run_once({})
        averages = runs[BASE].averages
        for name, run in runs.items():
            if not run.valid.all():
                plan = self.given_averages[name]
                fault = faults.find_faults(plan, averages, run)[0]
                cause = faults.describe(plan.scenario, fault, averages)
                raise ModelError(f"{plan.scenario.origin}: {cause}")
        return runs

    def why_invalid(
        self, name: str, inputs: Mapping[str, Floats], runs: Mapping[str, Run], columns: Integers
    ) -> list[str]:
        """The first fault of scenario `name` in each of some invalid draws."""
        plan = self.given_averages[name]
        own, run = take_draws(({**inputs, **runs[BASE].averages}, runs[name]), columns)
        return [
            faults.describe(plan.scenario, f) for f in faults.find_faults(plan, own, run).values()
        ]

    @cached_property
    def given_averages(self) -> dict[str, Plan]:
        return {name: plan.given_averages() for name, plan in self.plans.items()}

    def _each(
        self,
        inputs: Mapping[str, Inputs],
        draws: int,
        engine: Callable[[Plan, Inputs], Run],
        skipped: Collection[str] = (),
    ) -> Iterator[tuple[str, Run]]:
        def run(plan: Plan, averages: Inputs) -> Run:
            given = {**inputs.get(plan.scenario.name, {}), **averages}
            # Even a scenario in which nothing varies gives a result for each draw.
            return engine(
                plan, {key: given[key] for key in plan.inputs} | {"": np.zeros((1, draws))}
            )

        base = run(self.plans[BASE], {})
        averages = base.averages
        if averages and len(self.plans) > 1:  # as the others run, so that equal ones round alike
            base = run(self.given_averages[BASE], averages)._replace(averages=averages)
        yield BASE, base
        del base
        for name, plan in self.plans.items():
            if name != BASE and name not in skipped:
                yield name, run(plan, averages)


def take_draws(arrays: Array, columns: Integers) -> Array:
    """Some draws of every array in a tree."""
    return jax.tree.map(lambda array: array.take(columns, axis=-1), arrays)
