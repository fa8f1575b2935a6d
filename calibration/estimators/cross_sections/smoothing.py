"""Solves every step from one age group to the next, for the survey and for resamples of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from calibration.estimators.cross_sections.reading import CrossSections
from calibration.estimators.cross_sections.repair import find_survivors, repair_shares
from calibration.estimators.cross_sections.transport import TOLERANCE, Transport
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Mask, locate_errors, quote

_MOST_CONFLICTS = 6
_MOVES_AT_ONCE = 4000  # small problems are solved together, as each call has a fixed cost


@dataclass(eq=False)
class Smoothing:
    sections: CrossSections
    transport: Transport
    risks: Floats  # [stratum, step, state]: of dying
    repair: Sequence[str]
    in_line: Mask  # the age groups that a repair's line is fitted to
    unobserved: str
    notes: list[str] = field(default_factory=list)

    def repair_sections(self) -> Floats:
        """The cross-sections that the transitions are to give."""
        sections, shares = self.sections, self.sections.shares.copy()
        for name in self.repair:
            for stratum in range(len(shares)):
                where, before = sections.strata.index_rows(stratum), shares[stratum].copy()
                with locate_errors(f"repair {quote(name)}{where}"):
                    shares[stratum], slope = self._repair_shares(before, name, stratum)
                change = np.abs(shares[stratum] - before).sum(axis=1) / 2
                if change.any():
                    self.notes.append(
                        f"'{name}'{where} is repaired in {np.count_nonzero(change)} age groups, "
                        f"by at most {100 * change.max():.2g} points"
                        + ". It rises with age overall, as cohorts differ, and is held level"
                        * (slope > 0)
                    )
        return shares

    def _repair_shares(self, shares: Floats, name: str, stratum: int) -> tuple[Floats, float]:
        level, ages = self.sections.states.members(name), self.sections.bands[:, 0]
        return repair_shares(shares, level, ages, self.in_line, self.risks[stratum])

    def solve_flows(self, shares: Floats) -> Floats:
        """[stratum, step, state, to], as shares of those who reach the later age group."""
        supply, demand = find_survivors(shares[:, :-1], self.risks), shares[:, 1:]
        flows, infeasible = np.zeros((*supply.shape, supply.shape[-1])), []
        for at in np.ndindex(supply.shape[:2]):
            if solution := self.transport.solve(supply[at][None], demand[at][None]):
                flows[at] = solution.flows[0]
            else:
                infeasible.append(at)
        if not infeasible:
            return flows
        lines, to_repair = [], []
        for at in infeasible[:_MOST_CONFLICTS]:
            cause, level = self.transport.explain_conflict(supply[at], demand[at])
            lines.append(f"  {self.sections.step(*at)}: {cause}")
            to_repair += [level] * bool(level and level not in self.repair)
        lines += [f"  and {len(infeasible) - len(lines)} more"] * (len(infeasible) > len(lines))
        advice = "Allow more moves, or use wider age groups"
        if to_repair:
            advice = (
                f'To put a falling log-linear curve in its place, add --repair "{to_repair[0]}"'
            )
        raise ModelError("\n".join(["the cross-sections conflict with the rules", *lines, advice]))

    def compute_probabilities(self, flows: Floats, shares: Floats) -> Floats:
        """A model needs a row for every state, even one that the survey has nobody in."""
        allowed, states = self.transport.allowed, np.eye(flows.shape[-1])
        reachable = shares[:, 1:, None, :] * allowed
        if self.unobserved == "nearest":
            distance = np.where(reachable > 0, self.transport.distance - reachable / 2, np.inf)
            reachable = states[distance.argmin(axis=-1)] * (reachable > 0)
        fallback = states if self.unobserved == "stay" else _normalise(reachable, states)
        return _normalise(flows, fallback)

    def resample(
        self, p: Floats, resamples: int, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Transitions, and the first shares, from cross-sections drawn again at their own size."""
        sections = self.sections
        counts = sections.shares * sections.sizes[..., None]
        drawn = _normalise(random.gamma(counts, size=(resamples, *counts.shape)), sections.shares)
        for name in self.repair:
            for at in np.ndindex(drawn.shape[:2]):
                drawn[at] = self._repair_shares(drawn[at], name, at[1])[0]
        resampled, moved = np.zeros((resamples, *p.shape)), np.zeros(resamples, bool)
        batches = -(-resamples * p.shape[-1] ** 2 // _MOVES_AT_ONCE)
        for batch in np.array_split(np.arange(resamples), min(resamples, batches)):
            for stratum, step in np.ndindex(p.shape[:2]):
                supply = find_survivors(drawn[batch, stratum, step], self.risks[stratum, step])
                demand = drawn[batch, stratum, step + 1]
                if not (solution := self.transport.solve(supply, demand, elastic=True)):
                    raise ModelError(f"a resample has no solution {sections.step(stratum, step)}")
                resampled[batch, stratum, step] = _normalise(solution.flows, p[stratum, step])
                drawn[batch, stratum, step + 1] = reached = solution.flows.sum(axis=1)
                missed = np.hstack([np.abs(reached - demand), solution.missed])
                moved[batch] |= missed.max(axis=1) > TOLERANCE
        if moved.any():
            self.notes.append(
                f"{moved.sum()} of {resamples} resamples conflict with the rules, and take the "
                "nearest cross-sections that do not"
            )
        return resampled, drawn[:, :, 0]


def _normalise(rows: Floats, otherwise: Floats) -> Floats:
    totals = rows.sum(axis=-1, keepdims=True)
    return np.divide(rows, totals, np.broadcast_to(otherwise, rows.shape).copy(), where=totals > 0)
