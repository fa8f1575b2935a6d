"""Lowers `[interventions]` to changes of a scenario's start, events, procedures and outcomes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from jaxsim.errors import ModelError, locate_errors, unknown
from jaxsim.formula.constants import PERSONAL, forbid_variables
from jaxsim.formula.scope import AVERAGE, Formula, add_formula
from jaxsim.location import key_path
from jaxsim.lowering.intervention_formulas import has_effect, name_formula
from jaxsim.lowering.lasting_effects import add_lasting_effects
from jaxsim.lowering.moves import build_move
from jaxsim.lowering.names import name_treated
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.events import Event, Procedure
from jaxsim.process.outcomes import Outcome, RunningValue
from jaxsim.process.sample_points import find_possible_moves
from jaxsim.process.states import Move, SectionEntry, States, normalise_move, refuse_ties
from jaxsim.process.variables import STATE, TIME_IN_STATE
from jaxsim.spec import schema

_SHARED_KEYS = {"kind", "period", "eligible", "uptake", "cost", "outcomes", "note", "source"}
_KEYS_BY_KIND = {
    "entrants": {"shift"},
    "transitions": {"add", "ratio", "waning"},
    "procedure": {
        "to",
        "like",
        "capacity",
        "priority",
        "success",
        "lasts",
        "then",
        "add",
        "ratio",
        "set",
    },
}


def apply_interventions(scenario: Scenario) -> Scenario:
    spec, outcomes = scenario.spec, dict(scenario.outcomes)
    for name in spec.apply:
        if name not in spec.interventions:
            raise ModelError(f"apply: {unknown('intervention', name, spec.interventions)}")
    for name, given in spec.interventions.items():
        with locate_errors(key_path("interventions", name)):
            _check_keys(given)
            if (count := name_treated(name)) in outcomes:
                raise ModelError(f"the outcome '{count}' is needed to count the treated")
        outcomes[count] = Outcome(scenario.scope.formula(0.0, key_path("interventions")))
    scenario = replace(scenario, outcomes=outcomes)
    chosen = [_Intervention(name, scenario) for name in spec.interventions if name in spec.apply]
    # In this order, so that the order in `apply` changes nothing.
    for kind, step in (
        ("entrants", _Intervention.shift_entrants),
        ("transitions", partial(_Intervention.change_events, key="ratio")),
        ("transitions", partial(_Intervention.change_events, key="add")),
        ("transitions", _Intervention.value_person_years),
        ("procedure", _Intervention.add_state),
        ("procedure", partial(_Intervention.change_events, key="ratio")),
        ("procedure", partial(_Intervention.change_events, key="add")),
        ("procedure", _Intervention.offer_procedure),
    ):
        for intervention in chosen:
            if intervention.spec.kind == kind:
                scenario = step(intervention, scenario)
    return scenario


def _check_keys(given: schema.InterventionSpec) -> None:
    if foreign := given.model_fields_set - _SHARED_KEYS - _KEYS_BY_KIND[given.kind]:
        raise ModelError(f"'{min(foreign)}' is not a key of the kind '{given.kind}'")
    if given.kind == "entrants" and not given.shift:
        raise ModelError("give 'shift', as in shift = { \"Obese -> Normal\" = 0.02 }")
    if given.kind == "transitions" and not (given.add or given.ratio):
        raise ModelError("give 'add' or 'ratio', as in ratio = { \"Normal -> Obese\" = 0.9 }")
    if given.kind == "procedure" and given.to is None and not has_effect(given):
        raise ModelError(
            "give 'to', the state that a successful procedure leads to, or what it changes in "
            "'ratio', 'add' or 'set'"
        )
    for key in ("like", "then") if given.to is None else ():
        if getattr(given, key) is not None:
            raise ModelError(f"'{key}' needs 'to'")
    if (given.lasts is None) != (given.then is None) and not (has_effect(given) and not given.then):
        raise ModelError("'lasts' and 'then' go together: after so many years, people go there")
    if given.priority is not None and given.capacity is None:
        raise ModelError("'priority' says who goes first under a 'capacity', and there is none")
    match given.period:
        case float(first), float(last) if first > last:
            raise ModelError("'period' ends before it starts")


class _Intervention:
    def __init__(self, name: str, scenario: Scenario) -> None:
        self.name, self.scope = name, scenario.scope
        self.spec = scenario.spec.interventions[name]
        self.location = key_path("interventions", name)
        self.reach = self._get_named("reach")

    def shift_entrants(self, scenario: Scenario) -> Scenario:
        forbid_variables(self.reach, *PERSONAL, AVERAGE)
        start = dict(scenario.start)
        for key, source in self.spec.shift.items():
            share = forbid_variables(self._resolve(source, "shift", key), *PERSONAL, AVERAGE)
            with locate_errors(share.location):
                entry = scenario.states.read_move_entry(key, to_groups=False)
                if entry.ranks != (2, 2):
                    raise ModelError("a shift leads from one state to another")
            for state, sign in zip(entry.cells[0], "-+", strict=True):
                if state != scenario.rest:
                    start[state] = add_formula(start.get(state), self._scale(share), sign)
        variables = {**scenario.variables, STATE: replace(scenario.variables[STATE], start=start)}
        scenario = replace(scenario, variables=variables)
        return self._add_values(scenario, lambda value: {"start": self._scale(value)})

    def change_events(self, scenario: Scenario, key: str) -> Scenario:
        """`key` is "add" or "ratio"."""
        section: Mapping[str, float | str] = getattr(self.spec, key)
        template = "p * (1 + e * (within(x, 0) - 1))" if key == "ratio" else "p + e * x"
        scenario, entries = self._find_moves(scenario, key)

        def change(event: Event) -> Event:
            is_first = event.is_onset and not event.is_recurrence
            entry = entries.get(event.move) if event.move and event.timing != "forced" else None
            target = entry.key if entry else event.cause if is_first else None
            if target is None or target not in section:
                return event
            if event.is_rest:
                where = self.location.at(key, target)
                raise ModelError(f'{where}: this move is "rest". Change the others from its state')
            amount = self._resolve(section[target], key, target)
            parts = {"p": event.formula, "e": self._get_named("effect"), "x": amount}
            location = event.formula.location.with_change(amount.location)
            formula = self.scope.from_template(f"if(e > 0, {template}, p)", location, **parts)
            wildcards = event.wildcards | (entry.wildcards if entry else set())
            return event._replace(formula=formula, wildcards=wildcards)

        return replace(scenario, events=list(map(change, scenario.events)))

    def value_person_years(self, scenario: Scenario) -> Scenario:
        forbid_variables(self.reach, "to")
        has_period = self.spec.period is not None
        return self._add_values(
            scenario, lambda value: {"running": [RunningValue(self._scale(value), has_period)]}
        )

    def add_state(self, scenario: Scenario) -> Scenario:
        """Add a state with the values and deaths of another, and none of its other moves."""
        name, like, old = self.spec.to, self.spec.like, scenario.states
        if name is None or like is None:
            return scenario
        twin, new = self._find_living(old, "like"), len(old.names)
        if name in old.members:
            raise ModelError(f"{self.location}.to: '{name}' exists, and 'like' is for a new state")
        groups = {g: [*names, name] if like in names else names for g, names in old.groups.items()}
        aliases = {**old.aliases, new: old.aliases.get(twin, twin)}
        with locate_errors(self.location):
            states = States([*old.names, name], old.dead, groups, aliases)
        deaths = [(twin, old.get_position(dead)) for dead in old.dead]

        def copy_values(outcome: Outcome) -> Outcome:
            state = {new: outcome.state[twin]} if twin in outcome.state else {}
            move = {(new, m[1]): value for m, value in outcome.move.items() if m in deaths}
            doses = {new: outcome.each_cycle[twin]} if twin in outcome.each_cycle else {}
            return outcome.add(Outcome(outcome.discount, state, move, each_cycle=doses))

        events = [event._replace(state=new) for event in scenario.events if event.move in deaths]
        return replace(
            scenario.map_outcomes(copy_values),
            states=states,
            variables={
                **scenario.variables,
                STATE: replace(scenario.variables[STATE], size=new + 1),
            },
            events=[*scenario.events, *events],
        )

    def offer_procedure(self, scenario: Scenario) -> Scenario:
        to = None if self.spec.to is None else self._find_living(scenario.states, "to")
        events = list(scenario.events)
        if self.spec.lasts is not None and self.spec.then is not None:
            if (then := self._find_living(scenario.states, "then")) == to:
                raise ModelError(f"{self.location}.then: this is the state that people leave")
            years = self._resolve(self.spec.lasts, "lasts")
            # The event reads the clock, though the formula for its time does not.
            events.append(
                Event("years", replace(years, uses=years.uses | {TIME_IN_STATE}), to, then)
            )
        capacity = None
        if self.spec.capacity is not None:
            yearly = self._resolve(self.spec.capacity, "capacity")
            forbid_variables(yearly, *PERSONAL, AVERAGE, "age", *scenario.spec.strata)
            parts = {"offered": self._get_named("offered"), "n": yearly}
            template = "if(offered, within(n, 0) * cycle_years, 0)"
            capacity = self.scope.from_template(template, yearly.location, **parts)
        success = self._get_named("success")
        success = self.scope.from_template("within(p, 0, 1)", success.location, p=success)

        def if_offered(formula: Formula) -> Formula:
            parts = {"reach": self.reach, "x": forbid_variables(formula, "to")}
            return self.scope.from_template("if(reach > 0, x, 0)", formula.location, **parts)

        demand = forbid_variables(self.reach, "to")
        procedure = Procedure(
            self.name, to, demand, if_offered(success), capacity, can_fail=self.spec.success != 1
        )
        if self.spec.priority is not None:
            priority = if_offered(self._resolve(self.spec.priority, "priority"))
            procedure = replace(procedure, priority=priority)
        scenario = add_lasting_effects(replace(scenario, events=events), procedure)
        return self._add_values(scenario, lambda x: {"procedure": {self.name: if_offered(x)}})

    def _find_moves(
        self, scenario: Scenario, key: str
    ) -> tuple[Scenario, dict[Move, SectionEntry[Move]]]:
        """The scenario with any move that `add` makes possible, and the entry for each move."""
        states, traits = scenario.states, [*scenario.conditions, *scenario.spec.risk_factors]
        entries = {}
        for target in (target for target in getattr(self.spec, key) if target not in traits):
            with locate_errors(self.location.at(key, target)):
                if traits and " -> " not in normalise_move(target):
                    raise unknown("condition or risk factor", target, traits)
                entry = entries[target] = states.read_move_entry(target, to_groups=True)
                if scenario.moves.keys().isdisjoint(entry.cells):
                    if key != "add" or entry.ranks != (2, 2):
                        raise ModelError("no transition makes this move")
                    move = build_move(scenario.spec, entry.cells[0], self._resolve(0.0))
                    scenario = replace(scenario, events=[move, *scenario.events])
        with locate_errors(self.location.at(key)):
            winners, ties = states.find_winners(entries.values())
            refuse_ties(ties, partial(find_possible_moves, scenario))
        return scenario, {move: entries[target] for move, target in winners.items()}

    def _add_values(
        self, scenario: Scenario, place: Callable[[Formula], Mapping[str, Any]]
    ) -> Scenario:
        """`place` gives the fields of an outcome from what one person treated adds to it."""
        given = [(n, self._resolve(x, "outcomes", n)) for n, x in self.spec.outcomes.items()]
        if self.spec.cost is not None:
            given.append(("cost", self._resolve(self.spec.cost, "cost")))
        values, outcomes = {name_treated(self.name): self._resolve(1.0)}, scenario.outcomes
        for name, value in given:
            if name not in outcomes:
                raise ModelError(f"{value.location}: {unknown('outcome', name, outcomes)}")
            values[name] = add_formula(values.get(name), forbid_variables(value, "to"))
        added = {name: Outcome(outcomes[name].discount, **place(x)) for name, x in values.items()}
        return replace(
            scenario,
            outcomes={**outcomes, **{name: outcomes[name].add(added[name]) for name in added}},
            contributions={**scenario.contributions, self.name: added},
        )

    def _find_living(self, states: States, key: str) -> int:
        with locate_errors(self.location.at(key)):
            if (state := states.get_position(getattr(self.spec, key))) not in states.living:
                raise ModelError("this must be a living state")
        return state

    def _get_named(self, key: str) -> Formula:
        name = name_formula(self.name, key)
        return self.scope.formula(name, self.scope.definitions[name][0])

    def _resolve(self, source: float | str, *keys: str) -> Formula:
        return self.scope.formula(source, self.location.at(*keys))

    def _scale(self, value: Formula) -> Formula:
        """By the share of people whom the intervention reaches."""
        parts = {"r": self.reach, "x": value}
        return self.scope.from_template("if(r > 0, r * x, 0)", value.location, **parts)
