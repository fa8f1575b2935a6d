"""Several scenarios on the cohort engine, with the averages of `base` handed to the others."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Floats, Integers, Namespace
from jaxsim.engines.cohort import invalid_values
from jaxsim.engines.cohort.dated_averages import find_dated_averages
from jaxsim.engines.cohort.tensor_faults import explain_tensor_fault
from jaxsim.engines.cohort.tensor_plan import (
    TensorArrays,
    TensorLayout,
    TensorPlan,
    make_tensor_plan,
)
from jaxsim.engines.cohort.tensor_trace import TensorKernel
from jaxsim.engines.cohort.trace import CohortKernel
from jaxsim.engines.protocol import Inputs, Varying
from jaxsim.engines.totals import Totals, take_draws
from jaxsim.errors import ModelError
from jaxsim.parallel import devices
from jaxsim.passes.cycles import prepare_cohorts
from jaxsim.passes.folding import Plan, make_plan
from jaxsim.passes.layout import Layout, PlanArrays
from jaxsim.passes.tensor.warm_up import add_warm_up
from jaxsim.process.process import BASE, Process

CohortPlan: TypeAlias = Plan | TensorPlan
CohortLayout: TypeAlias = Layout | TensorLayout
CohortArrays: TypeAlias = PlanArrays | TensorArrays


def run_cohort(layout: CohortLayout, arrays: CohortArrays, inputs: Inputs) -> Totals:
    """Pure and differentiable. Each input is [rows, draws]. Needs JAX's 64-bit mode."""
    return _run_kernel(jnp, layout, jax.tree.map(jnp.asarray, arrays), inputs)


def run_numpy(layout: CohortLayout, arrays: CohortArrays, inputs: Inputs) -> Totals:
    """The same on NumPy, which is through one draw sooner than XLA has compiled."""
    with np.errstate(all="ignore"):
        return _run_kernel(np, layout, arrays, inputs)


def _run_kernel(xp: Namespace, layout: CohortLayout, arrays: Any, inputs: Inputs) -> Totals:
    if isinstance(layout, TensorLayout):
        return TensorKernel(xp, layout, arrays, inputs).run()
    return CohortKernel(xp, layout, arrays, inputs).run()


def _make_plan(process: Process, varying: frozenset[str], takes_census: bool) -> CohortPlan:
    if not process.before_passes:
        return make_tensor_plan(process, varying, takes_census=takes_census)
    return make_plan(process, varying, finds_averages=not process.base, counts_flows=takes_census)


class CohortModel:
    """`scenarios` starts with `base`, and `varying` names the inputs of each."""

    def __init__(
        self,
        scenarios: Mapping[str, Process],
        varying: Varying | None = None,
        *,
        takes_census: bool = False,
    ) -> None:
        self.plans = {
            name: _make_plan(process, varying[name] if varying else frozenset(), takes_census)
            for name, process in prepare_cohorts(scenarios).items()
        }
        self.dated_averages = find_dated_averages(add_warm_up(self.plans[BASE].process))
        self._on_device: dict[CohortPlan, CohortArrays] = {}

    def trace(self, inputs: Mapping[str, Inputs], draws: int = 1) -> dict[str, Totals]:
        """Pure, for use under `jax.jit` and `jax.grad` in 64-bit mode. `inputs` is by scenario."""

        def traced(plan: CohortPlan, given: Inputs) -> Totals:
            return run_cohort(plan.layout, plan.arrays, given)

        return dict(self._run_each(inputs, draws, traced, is_traced=True))

    def run(
        self, inputs: Mapping[str, Inputs], draws: int, skipped: Collection[str] = ()
    ) -> Iterator[tuple[str, Totals]]:
        """In turn, compiled, with the draws shared among the devices. `base` is never skipped."""

        def compiled(plan: CohortPlan, given: Inputs) -> Totals:
            if plan not in self._on_device:
                self._on_device[plan] = devices.put_on_every_device(plan.arrays)
            return devices.run_sharded(
                run_cohort, plan.layout, self._on_device[plan], given, axis=-1
            )

        return self._run_each(inputs, draws, compiled, skipped)

    def run_numpy(self, inputs: Mapping[str, Inputs], draws: int = 1) -> dict[str, Totals]:
        """On NumPy, for a few draws."""
        return dict(
            self._run_each(inputs, draws, lambda p, given: run_numpy(p.layout, p.arrays, given))
        )

    def run_checked(self) -> dict[str, Totals]:
        """The run in which nothing varies. Raises `ModelError` at the first invalid number."""
        runs = self.run_numpy({})
        averages = runs[BASE].averages
        for name, run in runs.items():
            if not run.valid.all():
                if isinstance(plan := self.plans[name], TensorPlan):
                    [cause] = self.explain_invalid(name, {}, runs, np.zeros(1, int))
                    raise ModelError(f"{plan.process.origin}: {cause}")
                plan = self.given_averages[name]
                fault = invalid_values.find_invalid_values(plan, averages, run)[0]
                cause = invalid_values.describe(plan.process, fault, averages)
                raise ModelError(f"{plan.process.origin}: {cause}")
        return runs

    def explain_invalid(
        self, name: str, inputs: Mapping[str, Floats], runs: Mapping[str, Totals], columns: Integers
    ) -> list[str]:
        """The first fault of scenario `name` in each of some invalid draws."""
        if isinstance(tensor := self.plans[name], TensorPlan):
            known = {**inputs, **runs[BASE].averages}
            known = {key: known[key] for key in tensor.inputs}
            return [explain_tensor_fault(tensor, take_draws(known, np.array([n]))) for n in columns]
        plan = self.given_averages[name]
        given, run = take_draws(({**inputs, **runs[BASE].averages}, runs[name]), columns)
        return [
            invalid_values.describe(plan.process, f)
            for f in invalid_values.find_invalid_values(plan, given, run).values()
        ]

    @cached_property
    def given_averages(self) -> dict[str, Plan]:
        return {
            n: p.take_averages_as_inputs() for n, p in self.plans.items() if isinstance(p, Plan)
        }

    def _run_each(
        self,
        inputs: Mapping[str, Inputs],
        draws: int,
        engine: Callable[[CohortPlan, Inputs], Totals],
        skipped: Collection[str] = (),
        *,
        is_traced: bool = False,
    ) -> Iterator[tuple[str, Totals]]:
        def run(plan: CohortPlan, averages: Inputs) -> Totals:
            given = {**inputs.get(plan.process.name, {}), **averages}
            # Even a scenario in which nothing varies gives a result for each draw.
            return engine(
                plan, {key: given[key] for key in plan.inputs} | {"": np.zeros((1, draws))}
            )

        dated = self.dated_averages.solve(
            lambda dated: run(self.plans[BASE], dated).averages, draws, is_traced=is_traced
        )
        base = run(self.plans[BASE], dated)
        base = base._replace(averages=(averages := {**base.averages, **dated}))
        # As the others run, so that equal ones round alike.
        if averages and len(self.plans) > 1 and self.given_averages:
            base = run(self.given_averages[BASE], averages)._replace(averages=averages)
        yield BASE, base
        del base
        for name, plan in self.plans.items():
            if name != BASE and name not in skipped:
                yield name, run(plan, averages)
