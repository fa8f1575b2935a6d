"""What an engine's observers say for each target, where the trace's own states cannot.

People are counted as each cycle starts, and moves within the cycle.
"""

import itertools
import operator
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from calibration.targets.definitions import Membership, TargetDefinition
from calibration.targets.groups import TargetGroups
from calibration.targets.sums import ONE, Weights, build_ratios
from calibration.targets.table import SHARES, Targets
from calibration.targets.windows import Coverage
from jaxsim.process.observers import EventCount, Observer, PeopleCount, PersonValues
from jaxsim.toolkit import Array, Floats, Mask, key_path, locate_errors
from jaxsim.toolkit.models import Scenario
from jaxsim.toolkit.runs import ScenarioResult


class _Count(NamedTuple):
    """It stands among the amounts where a state otherwise does."""

    definition: TargetDefinition  # whose denominator it is a part of, or whose moves it counts
    groups: tuple[tuple[str, int], ...]  # of the risk factors
    shares: tuple[tuple[TargetDefinition, bool], ...] = ()  # that count its people, or do not
    is_of_moves: bool = False
    averaged: str = ""


class ObservedMeasures:
    """Of the targets of one scenario. Raises `ModelError` for one that it cannot reach."""

    def __init__(self, scenario: Scenario, targets: Targets) -> None:
        self.scenario, self.groups = scenario, TargetGroups(scenario)
        self.coverage = coverage = Coverage(scenario, targets, self.groups.profiles)
        definitions = list(dict.fromkeys(coverage.definitions))
        self.outcomes = [definition.measure for definition in definitions if definition.is_outcome]
        for definition in (definition for definition in definitions if not definition.is_outcome):
            with locate_errors(targets.place(coverage.definitions.index(definition))):
                self._check(definition)
        sides = dict(self._list_shares(definitions)) | dict(self._list_others(definitions))
        self.counts = list(
            dict.fromkeys(c for pair in sides.values() for side in pair for c in side)
        )
        weights = {
            definition: self._weigh(definition, *sides.get(definition, ()))
            for definition in definitions
        }
        self.sums = coverage.build_sums(len(self.counts))
        amounts = len(self.counts) + len(self.outcomes) + 1
        self.ratios = build_ratios(
            coverage.window, [weights[d] for d in coverage.definitions], amounts
        )

    def add_counters(self, scenario: Scenario) -> Scenario:
        return replace(scenario, observers=[self._build_observer(scenario, c) for c in self.counts])

    def sum_amounts(self, result: ScenarioResult) -> Floats:
        """From a run of the scenario with its counters."""
        positions = list(map(list(result.scenario.outcomes).index, self.outcomes))
        observed = result.observed if self.counts else result.people[:, :, :0]
        assert observed is not None
        return self.sums.sum_amounts(np, observed[..., None], result.accrued[..., positions, None])

    def _check(self, definition: TargetDefinition) -> None:
        names = definition.state, definition.among, definition.destination
        if definition.measure in SHARES:
            definition.check_share(self.groups.enumerate_people(names))
        elif not definition.averaged:
            definition.check_moves(*self.groups.enumerate_moves(names))

    def _list_shares(
        self, definitions: Sequence[TargetDefinition]
    ) -> Iterator[tuple[TargetDefinition, tuple[list[_Count], list[_Count]]]]:
        """Those that read the same variables divide their people, as a multinomial sample does."""
        families = defaultdict(list)
        for share in (d for d in definitions if d.measure in SHARES and not d.is_outcome):
            families[share.measure, share.among, self.groups.list_variables(share.state)].append(
                share
            )
        for family in families.values():
            people = self.groups.list_combinations(
                [family[0].among, *(share.state for share in family)]
            )
            is_in = self.groups.build_membership(people.__getitem__)
            counted = [share.numerator(is_in).tolist() for share in family]
            parts = [
                _Count(
                    family[0],
                    tuple(
                        (name, int(people[name][person]))
                        for name in self.groups.factors
                        if name in people
                    ),
                    tuple(
                        (share, counts[person])
                        for share, counts in zip(family, counted, strict=True)
                    ),
                )
                for person in np.flatnonzero(family[0].denominator(is_in)).tolist()
            ]
            whole = list(dict.fromkeys(parts))
            yield from (
                (share, ([p for p in whole if (share, True) in p.shares], whole))
                for share in family
            )

    def _list_others(
        self, definitions: Sequence[TargetDefinition]
    ) -> Iterator[tuple[TargetDefinition, tuple[list[_Count], list[_Count]]]]:
        for definition in (d for d in definitions if d.measure not in SHARES and not d.is_outcome):
            names = sorted(
                self.groups.list_variables(definition.state, definition.among)
                & self.groups.factors.keys()
            )
            every = itertools.product(
                *(range(len(self.groups.factors[name].groups)) for name in names)
            )
            whole = [_Count(definition, tuple(zip(names, groups, strict=True))) for groups in every]
            counted = [
                c._replace(is_of_moves=not definition.averaged, averaged=definition.averaged)
                for c in whole
            ]
            yield definition, (counted, whole * (definition.measure != "deaths"))

    def _weigh(
        self,
        definition: TargetDefinition,
        above: Sequence[_Count] = (),
        below: Sequence[_Count] = (),
    ) -> Weights:
        if definition.is_outcome:
            return {len(self.counts) + self.outcomes.index(definition.measure): 1.0}, {ONE: 1.0}
        years = self.scenario.timeline.cycle_years if definition.measure == "incidence" else 1.0
        numerator = dict.fromkeys(map(self.counts.index, above), 1.0)
        return numerator, dict.fromkeys(map(self.counts.index, below), years) or {ONE: 1.0}

    def _build_observer(self, scenario: Scenario, count: _Count) -> Observer:
        """A risk factor's group is the observer's value, since part of a bin may be in it."""
        parts = [count.averaged] * bool(count.averaged)
        for key, group in count.groups:
            factor = self.groups.factors[key]
            tests = ["1", *(f"({factor.name} >= {cut!r})" for cut in factor.bounds[1:-1]), "0"]
            parts.append(f"({tests[group]} - {tests[group + 1]})")
        value = (
            scenario.scope.formula(" * ".join(parts), key_path("calibration", "targets"))
            if parts
            else None
        )

        def is_in(person: PersonValues) -> Membership:
            return self.groups.build_membership(partial(_read, person, dict(count.groups)))

        def includes(person: PersonValues) -> Mask:
            member = is_in(person)
            tests = (
                share.numerator(member) if counts else ~share.numerator(member)
                for share, counts in count.shares
            )
            return reduce(operator.and_, tests, count.definition.denominator(member))

        if count.is_of_moves:
            return EventCount(
                lambda before, after: count.definition.counts_move(is_in(before), is_in(after)),
                value,
            )
        return PeopleCount(includes, value)


def _read(person: PersonValues, known: Mapping[str, int], name: str) -> Array:
    return np.int64(known[name]) if name in known else person(name)
