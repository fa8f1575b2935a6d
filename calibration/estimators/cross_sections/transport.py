"""The transportation problem: the least movement that turns one cross-section into the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from calibration.estimators.cross_sections.rules import Requirement
from calibration.estimators.cross_sections.states import CrossedStates
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Mask, join_names, quote

TOLERANCE = 1e-9  # of a share
_PEOPLE = 1e4  # HiGHS's tolerances are absolute, so shares are solved as numbers of people
_INFEASIBLE = 2


class Solution(NamedTuple):
    flows: Floats  # [problem, state, to], as shares of everyone
    missed: Floats  # [problem, requirement]: by how much each is broken


@dataclass(frozen=True, eq=False)
class Transport:
    states: CrossedStates
    distance: Floats  # [state, to]
    allowed: Mask
    requirements: Sequence[Requirement]
    on_probabilities: bool  # the objective z', and not z

    def compute_cost(self, supply: Floats) -> Floats:
        """[..., state, to]: that of a unit of flow."""
        divisor = np.maximum(supply, TOLERANCE) if self.on_probabilities else np.ones_like(supply)
        return self.distance / divisor[..., None]

    def solve(self, supply: Floats, demand: Floats, *, elastic: bool = False) -> Solution | None:
        """Solves several problems [problem, state] as one, or gives None if one is infeasible.

        An elastic problem comes as near to its demand and its requirements as it can.
        """
        problems, states = supply.shape
        state, to = np.nonzero(self.allowed & np.outer(supply.any(axis=0), demand.any(axis=0)))
        if not len(state):
            return None
        moves, rules = len(state), len(self.requirements)
        entries = np.ones(2 * moves), (np.append(state, states + to), np.tile(np.arange(moves), 2))
        sums = sparse.coo_array(entries, shape=(2 * states, moves))
        cost = self.compute_cost(supply)[:, state, to]
        limits = [self._build_limits(shares, state, to) for shares in supply] if rules else []
        rows = [lower for lower, _ in limits]
        if elastic:
            slack = sparse.eye_array(2 * states, states, k=-states)
            sums = sparse.hstack([sums, slack, -slack, sparse.coo_array((2 * states, rules))])
            rows = [np.hstack([row, np.zeros((rules, 2 * states)), -np.eye(rules)]) for row in rows]
            # Dearer than any chain of moves, so that slack is the last resort.
            penalty = 100 * states * (1 + cost.max(axis=1, keepdims=True))
            cost = np.hstack([cost, np.repeat(penalty, 2 * states + rules, axis=1)])
        result = linprog(
            cost.ravel(),
            A_ub=sparse.block_diag([sparse.coo_array(row) for row in rows]) if rules else None,
            b_ub=_PEOPLE * np.concatenate([upper for _, upper in limits]) if rules else None,
            A_eq=sparse.kron(sparse.eye_array(problems), sums, format="csc"),
            b_eq=_PEOPLE * np.hstack([supply, demand]).ravel(),
            method="highs-ds",
            options={"presolve": False},  # it takes longer than the solution
        )
        if result.status == _INFEASIBLE:
            return None
        if not result.success:
            raise ModelError(f"the solver failed: {result.message}")
        solved = result.x.reshape(problems, -1) / _PEOPLE
        flows = np.zeros((problems, states, states))
        flows[:, state, to] = np.where(solved[:, :moves] > 1e-14, solved[:, :moves], 0)
        return Solution(flows, solved[:, moves + 2 * states :])

    def _build_limits(
        self, supply: Floats, state: np.ndarray, to: np.ndarray
    ) -> tuple[Floats, Floats]:
        """The requirements, in terms of flows. One about an empty state is void."""
        rows, bounds = np.zeros((len(self.requirements), len(state))), []
        for row, requirement in zip(rows, self.requirements, strict=True):
            shares = [supply[term.source].sum() for term in requirement.terms]
            scale = min(shares)  # keeps the coefficients near 1
            bounds.append(-requirement.constant * scale)
            for term, share in zip(requirement.terms, shares, strict=True) if scale else ():
                row += term.factor * scale / share * (term.source[state] & term.target[to])
        return rows, np.array(bounds)

    def explain_conflict(self, supply: Floats, demand: Floats) -> tuple[str, str | None]:
        """Why there is no solution, and the level to repair if it is one that may not rise."""
        single = dict(zip(self.states.names, np.eye(len(supply), dtype=bool), strict=True))
        named = self.states.levels | single if len(self.states.shape) > 1 else single
        for name, members in named.items():
            feeding = self.allowed[:, members].any(axis=1)
            if (
                demand[members].sum() > supply[feeding].sum() + TOLERANCE
                and not (feeding & ~members).any()
            ):
                change = f"from {supply[members].sum():.2%} to {demand[members].sum():.2%}"
                return f"'{name}' rises {change}, but nobody may move into it", name
        free = replace(self, requirements=())
        if free.solve(supply[None], demand[None]):
            return self._find_broken(supply, demand), None
        for name, members in named.items():
            if shortage := self._find_shortage(f"'{name}'", members, supply, demand):
                return shortage, None
        unmet = self._find_unmet(supply, demand)
        names = join_names([quote(name) for name in np.array(self.states.names)[unmet]], most=6)
        shortage = self._find_shortage(f"{names} together", unmet, supply, demand)
        return shortage or "the forbidden moves leave no solution", None

    def _find_shortage(self, name: str, sources: Mask, supply: Floats, demand: Floats) -> str:
        need, offer = demand[sources].sum(), supply[self.allowed[:, sources].any(axis=1)].sum()
        if need > offer + TOLERANCE:
            return f"{name} must hold {need:.2%}, but only {offer:.2%} may move or stay there"
        leave, room = supply[sources].sum(), demand[self.allowed[sources].any(axis=0)].sum()
        if leave > room + TOLERANCE:
            return f"{name} holds {leave:.2%}, but the states open to them hold only {room:.2%}"
        return ""

    def _find_unmet(self, supply: Floats, demand: Floats) -> Mask:
        """The states that fall short at best, with all that compete for the same people."""
        nearest = replace(self, requirements=()).solve(supply[None], demand[None], elastic=True)
        flows = nearest.flows[0] if nearest else np.zeros(self.allowed.shape)
        unmet = flows.sum(axis=0) < demand - TOLERANCE
        for _ in demand:
            unmet = unmet | flows[self.allowed[:, unmet].any(axis=1)].any(axis=0)
        return unmet

    def _find_broken(self, supply: Floats, demand: Floats) -> str:
        """Leaves out requirements one by one, down to a set that still conflicts."""
        needed = list(self.requirements)
        for requirement in self.requirements:
            others = [other for other in needed if other is not requirement]
            if not replace(self, requirements=others).solve(supply[None], demand[None]):
                needed = others
        texts = " and ".join(quote(requirement.text, 200) for requirement in needed)
        return f"no moves that give these cross-sections meet {texts}"
