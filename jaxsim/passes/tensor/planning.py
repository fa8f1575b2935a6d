"""From a process to a tensor cohort, and whether it can be one."""

import math
from collections.abc import Hashable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from jaxsim import limits
from jaxsim.errors import ModelError, join_names, locate_errors
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Name, Node, Number
from jaxsim.location import key_path
from jaxsim.passes.cycles import explain_need_for_individuals
from jaxsim.passes.folding import build_discount_factor
from jaxsim.passes.running_values import add_running_values
from jaxsim.passes.tensor.axes import POSITION, AxisBuilder, CohortAxis
from jaxsim.passes.tensor.dynamics import DynamicsPlanner
from jaxsim.passes.tensor.factors import CohortFactor, Factors, read_hidden
from jaxsim.passes.tensor.model import PRESENT, CohortSum, Dynamics, RewardSums, Terms
from jaxsim.passes.tensor.observing import ObserverPlanner
from jaxsim.passes.tensor.rewards import RewardPlanner
from jaxsim.passes.tensor.warm_up import add_warm_up
from jaxsim.passes.thresholds import integrate_hazard, integrate_thresholds
from jaxsim.process.outcomes import Outcome
from jaxsim.process.process import Process

_obstacles: WeakKeyDictionary[Process, str | None] = WeakKeyDictionary()


class RewardWeights(NamedTuple):
    """Factors of time alone."""

    years: int  # that a row counts for
    discount: int
    next_discount: int


class CohortSums(NamedTuple):
    states: tuple[Terms, ...]  # whether someone is in each living one
    averages: tuple[tuple[str, Terms], ...]
    rewards: tuple[RewardSums, ...]
    weights: tuple[RewardWeights, ...]
    size: int  # on entry
    migration: int | None
    births: CohortSum
    observers: tuple[CohortSum, ...]
    census: tuple[CohortSum, ...]
    risks: tuple[CohortSum, ...]
    described: tuple[tuple[Hashable, Terms], ...]


@dataclass(frozen=True, eq=False)
class TensorCohort:
    process: Process  # whose rows begin with any warm-up
    axes: Sequence[CohortAxis]
    factors: Sequence[CohortFactor]
    dynamics: Dynamics
    sums: CohortSums

    @property
    def cells(self) -> int:
        """The numbers in a row of a birth cohort: in the chains, or in one value across them."""
        sizes, fixed = (
            self.dynamics.sizes,
            math.prod(self.dynamics.sizes[n] for n in self.dynamics.fixed),
        )
        chains = sum(
            math.prod(sizes[axis] for axis in chain.axes)
            * max(
                math.prod(len(t.branches) for t in p.transitions if t.is_deferred)
                for p in chain.passages
            )
            for chain in self.dynamics.chains
        )
        return max(
            chains + fixed, *(math.prod(sizes[axis] for axis in f.axes) for f in self.factors)
        )


def plan_tensor(
    process: Process,
    varying: Set[str],
    *,
    takes_census: bool = False,
    described: Mapping[Any, Formula] = {},
) -> TensorCohort:
    """Clocks are followed as far as any value of the inputs in `varying` could need.

    `described` are further formulas, whose means among the living are wanted.
    """
    process = add_warm_up(integrate_thresholds(add_running_values(process)))
    scope, population = process.scope, process.population
    factors = Factors(process, AxisBuilder(process, varying).list_axes())
    planner = DynamicsPlanner(process, factors)
    dynamics = planner.plan()
    rewards, living = RewardPlanner(planner, dynamics), process.states.living
    observers, write = ObserverPlanner(rewards), factors.write
    tests = [
        write(f"x == {state}", key_path("states"), x=read_hidden(POSITION)) for state in living
    ]
    fertility, migration = (
        x and write(template, x.location, x=x)
        for x, template in (
            (population.fertility, "within(x, 0) * cycle_years"),
            (population.migration, "x * cycle_years"),
        )
    )
    has_begun = scope.formula("cycle >= _first_cycle and cycle < _last_cycle")
    averages = {} if process.base else scope.averages
    sums = CohortSums(
        states=tuple(((factors.add(test, ""),) * (len(living) > 1),) for test in tests),
        averages=tuple(
            (n, factors.separate(integrate_hazard(process, x), "")) for n, x in averages.items()
        ),
        rewards=tuple(map(rewards.plan, process.rewards.values())),
        weights=tuple(_plan_weights(rewards, outcome) for outcome in process.rewards.values()),
        size=factors.add(_write_size(factors), "People", scope.formula("cycle == _first_cycle")),
        migration=factors.add(migration, "Migrants", scope.formula("cycle >= max(1, _first_cycle)"))
        if migration
        else None,
        births=((PRESENT, factors.separate(fertility, "Births to one person", has_begun)),)
        if fertility
        else (),
        observers=tuple(map(observers.plan, process.observers)),
        census=observers.plan_census() if takes_census else (),
        risks=observers.plan_risks() if takes_census else (),
        described=tuple((key, factors.separate(x, "")) for key, x in described.items()),
    )
    sizes, read = tuple(axis.size for axis in factors.axes), tuple(f.axes for f in factors.listed)
    return TensorCohort(
        process,
        factors.axes,
        factors.listed,
        dynamics._replace(
            sizes=sizes,
            factor_axes=read,
            factor_chains=tuple(map(factors.find_chain, factors.listed)),
        ),
        sums,
    )


def _write_size(factors: Factors) -> Formula:
    population = factors.process.population
    size, entrants = (
        factors.scope.define_check("within(x, 0)", x) if x else factors.scope.formula(0.0)
        for x in (population.size, population.entrants)
    )
    return factors.write("if(cycle == 0, a, b)", size.location, a=size, b=entrants)


def _plan_weights(rewards: RewardPlanner, outcome: Outcome) -> RewardWeights:
    process, add = rewards.process, rewards.factors.add
    weights = process.get_counting(outcome).weights
    discount = build_discount_factor(outcome.discount, process.timeline)
    steps: dict[str, Node] = {
        "cycle": Number(1.0),
        **dict.fromkeys(("time", "age", "year"), Name("cycle_years")),
    }
    later = process.scope.substitute(
        discount, {n: Call("+", (Name(n), step)) for n, step in steps.items()}
    )
    years = replace(weights, tree=Call("*", (weights.tree, Name("cycle_years"))))
    return RewardWeights(
        add(years, "", rewards.reported),
        add(discount, "", rewards.reported),
        add(later, "", rewards.starting),
    )


def explain_no_tensor(process: Process) -> str | None:
    """What keeps a process from running as a tensor cohort."""
    if process not in _obstacles:
        _obstacles[process] = explain_need_for_individuals(process) or _explain_unfit(process)
    return _obstacles[process]


def _explain_unfit(process: Process) -> str | None:
    for value in (x for outcome in process.outcomes.values() for x in outcome.joint_move.values()):
        return f"{value.location} names a combined state"
    if not {*process.start, process.rest} <= {*process.states.living, None}:
        return "some of its people start dead"
    try:
        cohort = plan_tensor(process, process.uncertain)
    except ModelError as error:
        return str(error)
    timeline = cohort.process.timeline
    cells = cohort.cells * int(timeline.present.sum(axis=1).max())
    if cells <= limits.CELLS and cells * timeline.rows <= limits.COHORT_CELLS:
        return None
    largest = max(
        cohort.dynamics.chains, key=lambda chain: math.prod(cohort.axes[n].size for n in chain.axes)
    )
    linked = [cohort.axes[n].name for n in sorted(largest.changing) if cohort.axes[n].size > 1]
    longest = max(cohort.axes, key=lambda axis: axis.size)
    remedies = ["fewer 'bins'"] * bool(process.risk_factors)
    remedies += ['time.moves = "several"'] * (
        len(process.conditions) > 1 and not timeline.has_several_moves
    )
    remedies += [
        f"min({clock}, 5) in place of that clock"
        for clock in process.clocks
        if clock in longest.values
    ]
    shown = f"{cohort.cells:,}" if cohort.cells < 10**15 else "over 10^15"
    return (
        f"its variables make {shown} combinations, which are too many for so many cycles and "
        "cohorts"
        + f" (linked are {join_names(linked, 6)})" * (len(linked) > 1)
        + f". There would be fewer with {' or '.join(remedies)}" * bool(remedies)
    )


def require_cohort(process: Process) -> None:
    if not process.before_passes and (cause := explain_no_tensor(process)):
        with locate_errors(process.origin):
            engine = "micro" if process.timeline.warm_up_from is None else "event"
            raise ModelError(
                f"the cohort engine cannot run this model: {cause}. To simulate it, use --engine "
                f"{engine}"
            )
