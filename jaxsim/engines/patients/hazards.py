"""A process's events, as the hazards that race in the patient kernel."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from jaxsim.engines.patients.formulas import FormulaCompiler
from jaxsim.engines.patients.program import PatientHazard, QuantityKind
from jaxsim.formula.scope import AVERAGE, Formula
from jaxsim.process.events import Event
from jaxsim.process.process import Process
from jaxsim.process.sample_points import find_possible_moves
from jaxsim.sampling.personal import derive_stream


class HazardPlanner:
    def __init__(
        self,
        process: Process,
        formulas: FormulaCompiler,
        *,
        has_one_move: bool,
        is_continuous: bool,
    ) -> None:
        self.process, self.formulas, self.has_one_move = process, formulas, has_one_move
        self._groups = itertools.repeat(0) if has_one_move or is_continuous else itertools.count(1)
        self._own_groups = itertools.count(-1, -1)

    def list_hazards(self) -> Iterator[PatientHazard]:
        yield from self._list_moves()
        for number, name in enumerate(self.process.conditions):
            yield from self._list_of_condition(number, name)

    def _list_moves(self) -> Iterator[PatientHazard]:
        """One for each dead state, and one for each state's first other exit, second and so on."""
        states, possible = self.process.states, find_possible_moves(self.process)
        slots: dict[tuple[bool, int], dict[int, int]] = defaultdict(dict)
        exits: Counter[int] = Counter()
        for state, to in sorted(self.process.transitions.keys() & possible):
            exits[state] += (is_living := to in states.living)
            slots[is_living, exits[state] if is_living else to][state] = to
        for (is_living, number), targets in sorted(slots.items()):
            rates = {state: self.process.transitions[state, to] for state, to in targets.items()}
            kind = self._classify(rates.values(), kills=not is_living)
            is_rate = self.process.moves[next(iter(targets.items()))].timing == "rate"
            yield PatientHazard(
                "move",
                derive_stream(f"exit {number}" if is_living else f"move to {states.names[number]}"),
                self.formulas.compile_by(rates, kind if is_rate else "probability"),
                group=0,
                targets=tuple(targets.get(state, state) for state in range(len(states.names))),
                recurs=is_living,
            )

    def _list_of_condition(self, number: int, name: str) -> Iterator[PatientHazard]:
        process, scope = self.process, self.process.scope
        events = [event for event in process.events if event.cause == name]
        onset = next(e for e in events if e.is_onset and not e.is_recurrence)
        again = next((e for e in events if e.is_recurrence and e.is_possible), None)
        others = [event for event in events if not event.is_onset]
        first, fatality = self._check(onset.formula), onset.fatality
        later = self._check(again.formula) if again else scope.formula(0.0)

        def build(
            effect: Any, stream: str, free: Formula | None, held: Formula, event: Event
        ) -> PatientHazard:
            rate = scope.switch(
                name, {0: free, 1: held} if free else {1: held}, (free or held).location
            )
            kind = self._classify([rate], kills=effect == "death")
            return PatientHazard(
                effect,
                derive_stream(stream),
                self.formulas.compile_by(dict.fromkeys(process.states.living, rate), kind),
                next(self._own_groups if effect == "uncounted event" else self._groups),
                targets=() if event.to is None else (event.to,) * len(process.states.names),
                condition=number,
                recurs=effect != "death",
            )

        if self.has_one_move and again:
            # Only a fatal recurrence is the cycle's one move. Others change the clock and count.
            parts = {"r": later, "p": fatality or scope.formula(0.0)}
            variable = process.conditions[name]
            if {variable.clock, variable.count} & process.reads:
                survived = scope.from_template("r * (1 - p)", later.location, **parts)
                yield build("uncounted event", again.stream, None, survived, again)
            later = scope.from_template("r * p", later.location, **parts)
            fatality = fatality and scope.switch(
                name, {0: fatality, 1: scope.formula(1.0)}, fatality.location
            )
        yield build("event", onset.stream, first, later, onset)._replace(
            fatality=self.formulas.compile_optional(fatality, "probability"),
            recurs=bool(again) or any(event.assignments for event in others),
        )
        for event in others:
            yield build(
                "remission" if event.assignments else "death",
                event.stream,
                None,
                self._check(event.formula),
                event,
            )

    def _check(self, rate: Formula) -> Formula:
        """So that a wrong one is reported at its own key, though it shares a hazard."""
        return (
            rate if AVERAGE in rate.uses else self.process.scope.define_check("within(x, 0)", rate)
        )

    def _classify(self, rates: Iterable[Formula], *, kills: bool) -> QuantityKind:
        if any(AVERAGE in rate.uses for rate in rates):
            return "rate with an average"
        return "rate of death" if kills else "rate"
