"""A tensor cohort as arrays, and as the steps that work out its factors."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Array, Floats, Integers, Mask
from jaxsim.errors import locate_errors
from jaxsim.formula.builder import Value
from jaxsim.formula.compiler import EVERYWHERE, Compiler, EvaluationContext
from jaxsim.formula.program import Operand, Step
from jaxsim.formula.scope import AVERAGE
from jaxsim.formula.tree import Name, Node
from jaxsim.passes.tensor.dynamics import name_served
from jaxsim.passes.tensor.model import Dynamics
from jaxsim.passes.tensor.planning import CohortSums, TensorCohort, plan_tensor, require_cohort
from jaxsim.passes.tensor.warm_up import count_lead
from jaxsim.process.process import Process
from jaxsim.process.timeline import Timeline


class Ranking(NamedTuple):
    """A risk factor, whose percentiles are those among the survivors in `base`."""

    name: str  # of the share below each edge between its bins
    axis: int
    percentile: str
    half_width: str


class TensorLayout(NamedTuple):
    """All that compiled code depends on, besides the shapes of arrays."""

    dynamics: Dynamics
    sums: CohortSums
    steps: tuple[Step, ...]
    operands: tuple[Operand, ...]  # of each factor
    conditions: tuple[Operand | None, ...]  # likewise: where it counts
    axis_of: tuple[tuple[str, int], ...]  # each variable
    rankings: tuple[Ranking, ...]
    given_averages: tuple[str, ...]  # the others are found as it runs
    attributes: tuple[int, ...]  # the axes by which subgroups are counted
    states: int
    living: tuple[int, ...]
    strata: int
    lead: int  # the rows of a warm-up
    report_row: int
    is_population: bool
    is_base: bool
    is_staggered: bool  # cohorts begin in different rows
    forces_on_averages: bool

    @property
    def migrating(self) -> Mask | None:
        return None if self.sums.migration is None else np.isin(np.arange(self.states), self.living)


class TensorArrays(NamedTuple):
    """A slot holds one cohort after another, so that a row has only those who are in it."""

    constants: tuple[Array, ...]
    levels: Mapping[str, Floats]  # the value of each variable at each level of its axis
    earliest: Mapping[
        int, Integers
    ]  # [level]: the cycles that it takes, along an axis with a clock
    cohort: Integers  # [row, slot]
    is_filled: Mask  # [row, slot]
    slot: Integers  # [cohort]
    present: Mask  # [row, cohort]
    first_row: Integers  # [cohort], with any warm-up
    entry_row: Integers
    cell_in_base: Integers  # [row, cohort]
    birth_share: Floats  # [cohort]: of the births since people last entered


@dataclass(frozen=True, eq=False)
class TensorPlan:
    process: Process
    varying: frozenset[str]
    cohort: TensorCohort
    layout: TensorLayout
    arrays: TensorArrays
    inputs: frozenset[str]
    numbers_per_draw: int

    @property
    def cells(self) -> int:
        """That one draw goes through."""
        return int(self.cohort.cells * self.arrays.cohort.size)


class _FactorContext(EvaluationContext):
    def __init__(self, compiler: Compiler, variables: Mapping[str, Value], late: Set[str]) -> None:
        super().__init__(compiler, variables)
        self.late = late

    def evaluate(self, node: Node, needed: Mask = EVERYWHERE) -> Value:
        return super().evaluate(node)  # everywhere, so that all branches share what they can

    def _evaluate(self, node: Node, needed: Mask) -> Value:
        if isinstance(node, Name) and node.name in self.late:
            return self.builder.add_late_input(node.name)
        return super()._evaluate(node, needed)


def make_tensor_plan(process: Process, varying: Set[str], *, takes_census: bool) -> TensorPlan:
    require_cohort(process)
    with locate_errors(process.origin):
        cohort = plan_tensor(process, varying, takes_census=takes_census)
        scope, timeline, compiler = (
            process.scope,
            cohort.process.timeline,
            Compiler(process.scope, varying),
        )
        axis_of = {name: number for number, axis in enumerate(cohort.axes) for name in axis.values}
        levels = encode_levels(compiler, cohort)
        rankings = tuple(
            Ranking(
                f"_share below each bin of {f.name}", axis_of[f.bin], f.percentile, f.half_width
            )
            for f in process.risk_factors
        )
        late = {*axis_of, *scope.averages, *map(name_served, range(len(process.procedures)))}
        late |= {name for ranking in rankings for name in (ranking.percentile, ranking.half_width)}
        context, builder = (
            _FactorContext(compiler, timeline.list_variables(compiler), late),
            compiler.builder,
        )
        operands = []
        for factor in cohort.factors:
            with locate_errors(factor.location):
                operands.append(builder.build_late_operand(context.evaluate(factor.tree)))
        tests = {
            x: builder.build_late_operand(context.evaluate(x)) if x else None
            for x in dict.fromkeys(f.when for f in cohort.factors)
        }
    given = tuple(name for name in scope.averages if process.base or name in scope.average_rows)
    percentiles = {ranking.percentile for ranking in rankings}
    layout = TensorLayout(
        dynamics=cohort.dynamics,
        sums=cohort.sums,
        steps=builder.steps,
        operands=tuple(operands),
        conditions=tuple(tests[factor.when] for factor in cohort.factors),
        axis_of=tuple(axis_of.items()),
        rankings=rankings,
        given_averages=given,
        attributes=tuple(axis_of[trait.name] for trait in process.attributes) * takes_census,
        states=len(process.states.names),
        living=tuple(process.states.living),
        strata=len(timeline.combinations),
        lead=count_lead(timeline),
        report_row=timeline.report_row,
        is_population=timeline.ages is not None,
        is_base=process.base is None,
        is_staggered=bool(np.ptp(timeline.first_row)),
        forces_on_averages=any(x.uses & {AVERAGE, *percentiles} for x in process.forced.values()),
    )
    lead, entry = layout.lead, process.timeline.first_row
    slot, cohort_at = _assign_slots(timeline)
    clocked = {
        n: np.array(axis.earliest)
        for n, axis in enumerate(cohort.axes)
        if max(axis.earliest, default=0) > 1
    }
    arrays = TensorArrays(
        constants=tuple(builder.constants),
        levels=levels,
        earliest=clocked,
        cohort=np.maximum(cohort_at, 0),
        is_filled=cohort_at >= 0,
        slot=slot,
        present=timeline.present,
        first_row=timeline.first_row + lead,
        entry_row=entry + lead,
        cell_in_base=timeline.find_cells_in((cohort.process.base or cohort.process).timeline),
        birth_share=(entry > 0)
        * process.population.birth_share[timeline.stratum]
        / max(1.0, timeline.cycle_years),
    )
    inputs = {step.argument for step in layout.steps if step.operation == "input" and not step.late}
    inputs |= {*given, *(ranking.name for ranking in rankings if process.base)}
    return TensorPlan(
        process,
        frozenset(varying),
        cohort,
        layout,
        arrays,
        frozenset(inputs),
        builder.numbers_per_draw,
    )


def encode_levels(compiler: Compiler, cohort: TensorCohort) -> dict[str, Floats]:
    return {
        name: compiler.encode(list(map(str, values)))
        if isinstance(values[0], str)
        else np.array(values, float)
        for axis in cohort.axes
        for name, values in axis.values.items()
    }


def _assign_slots(timeline: Timeline) -> tuple[Integers, Integers]:
    """Each cohort's slot, and the cohort in each row and slot, or -1."""
    present, slot = timeline.present, np.zeros(timeline.cohorts, int)
    cohort_at = np.full((timeline.rows, present.sum(axis=1).max()), -1)
    for cohort in np.argsort(timeline.first_row, kind="stable"):
        slot[cohort] = cohort_at[present[:, cohort].argmax()].argmin()
        cohort_at[present[:, cohort], slot[cohort]] = cohort
    return slot, cohort_at
