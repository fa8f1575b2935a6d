"""Applies interventions to a scenario, mostly by rewriting its formulas.

Each key of an intervention becomes a named formula, `_NAME_KEY`, so that a fault in one is reported
at its own place and the workbook can show it apart.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

from jaxsim.errors import ModelError, located, unknown
from jaxsim.formula.scope import AVERAGE, Aliases, Formula
from jaxsim.formula.tree import Text
from jaxsim.model import rates, schema
from jaxsim.model.constants import PERSONAL, restricted
from jaxsim.model.health import UNTREATED
from jaxsim.model.overlay import pair
from jaxsim.model.person_years import value_person_year
from jaxsim.model.sample_points import find_possible_moves
from jaxsim.model.scenario import Outcome, Procedure, Scenario
from jaxsim.model.schema import key_path
from jaxsim.model.states import Move, States, refuse_ties

TREATED = "treated_"  # before an intervention's name, the outcome that counts whom it reaches
_SHARED_KEYS = {"kind", "period", "eligible", "uptake", "cost", "outcomes", "note", "source"}
_OWN_KEYS = {
    "entrants": {"shift"},
    "transitions": {"add", "ratio", "waning"},
    "procedure": {"to", "like", "capacity", "success", "lasts", "then"},
}


def applied(scenario: Scenario, *, has_rates: bool) -> Scenario:
    """With `has_rates`, the transitions hold rates, and become probabilities on the way."""
    in_cycles, spec = _applied(scenario, has_rates), scenario.spec
    if not (has_rates and any(spec.interventions[name].period for name in spec.apply)):
        return in_cycles
    exact = _applied(replace(scenario, timeline=replace(scenario.timeline, count="start")), True)
    return replace(in_cycles, continuous_outcomes=exact.outcomes)


def _applied(scenario: Scenario, has_rates: bool) -> Scenario:
    spec, scope = scenario.spec, scenario.scope
    for name in spec.apply:
        if name not in spec.interventions:
            raise ModelError(f"apply: {unknown('intervention', name, spec.interventions)}")
    outcomes = dict(scenario.outcomes)
    for name, given in spec.interventions.items():
        with located(key_path("interventions", name)):
            _check_keys(given)
            if TREATED + name in outcomes:
                raise ModelError(f"the outcome '{TREATED}{name}' is needed to count the treated")
        outcomes[TREATED + name] = Outcome({}, {}, None, scope.formula(0.0, "interventions"))
    scenario = replace(scenario, outcomes=outcomes)
    chosen = [_Intervention(n, scenario) for n in spec.interventions if n in spec.apply]
    # In this order, so that the order in `apply` changes nothing.
    for kind, step in (
        ("entrants", _Intervention.shift_entrants),
        ("transitions", partial(_Intervention.change_transitions, key="ratio")),
        ("transitions", partial(_Intervention.change_transitions, key="add")),
        ("transitions", _Intervention.value_person_years),
        ("procedure", _Intervention.add_state),
    ):
        for intervention in chosen:
            if intervention.spec.kind == kind:
                scenario = step(intervention, scenario)
    scenario = rates.composed(scenario) if has_rates else scenario
    for intervention in chosen:
        if intervention.spec.kind == "procedure":
            scenario = intervention.offer_procedure(scenario)
    return scenario


def definitions(spec: schema.Scenario) -> Iterator[tuple[str, tuple[str, float | str]]]:
    """The named formulas of the interventions that are applied, each with its place."""
    clock = "time" if spec.time.start_year is None else "year"
    for factor in spec.risk_factors:
        yield from _treated_factor(factor, spec)
    for name, given in spec.interventions.items():
        first, last = given.period or (f"{clock} - time", 0.0)
        own = f"_{name}_"
        written = {"eligible": given.eligible, "uptake": given.uptake, "first": first}
        reach = f"within({own}eligible, 0, 1) * within({own}uptake, 0, 1)"
        if given.kind == "procedure":
            written["success"] = given.success
            uptake = f"(1 - (1 - within({own}uptake, 0, 1)) ^ cycle_years)"
            reach = f"within({own}eligible, 0, 1) * {uptake}"
        conditions = (
            ["cycle > 0", "cycle == _first_cycle"]
            if given.kind == "entrants" and spec.population.ages
            else []
        )
        if spec.time.warm_up_from is not None:
            # Without entrants the two are the same, and `time` needs no table for each cohort.
            has_entrants = spec.population.entrants is not None
            conditions.append("cycle >= _first_cycle" if has_entrants else "time >= 0")
        if given.period:
            written["last"] = last
            conditions += [f"{clock} >= {own}first", f"{clock} < {own}last + 1"]
        written["offered"] = " and ".join(conditions) or 1.0
        written["reach"] = f"if({own}offered, {reach}, 0)"
        if given.kind == "transitions":
            written["waning"] = given.waning
            left = f"(1 - within({own}waning, 0, 1)) ^ ({clock} - {own}first)"
            written["effect"] = f"if({own}reach > 0, {own}reach * {left}, 0)"
        for key, source in written.items() if name in spec.apply else ():
            keys = dict.fromkeys(("first", "last", "offered"), ("period",)) | {
                "reach": (),
                "effect": (),
            }
            yield own + key, (key_path("interventions", name, *keys.get(key, (key,))), source)


def _treated_factor(
    factor: str, spec: schema.Scenario
) -> Iterator[tuple[str, tuple[str, float | str]]]:
    value = UNTREATED + factor
    for key, change in (("ratio", "({}) * (1 + {})"), ("add", "{} + {}")):
        for name, given in spec.interventions.items():
            if name in spec.apply and given.kind == "transitions" and factor in getattr(given, key):
                own, effect = f"_{name}_{key}_{factor}", f"_{name}_effect"
                source = getattr(given, key)[factor]
                yield own, (key_path("interventions", name, key, factor), source)
                amount = f"(within({own}, 0) - 1)" if key == "ratio" else own
                value = change.format(value, f"if({effect} > 0, {effect} * {amount}, 0)")
    yield factor, (key_path("risk_factors", factor), value)


def list_aliases(spec: schema.Scenario) -> Iterator[tuple[str, Aliases]]:
    """An intervention that changes a risk factor reads it as it would be without any."""
    for name, given in spec.interventions.items():
        factors = [factor for factor in spec.risk_factors if factor in {*given.add, *given.ratio}]
        amounts = [f"{key}_{factor}" for key in ("add", "ratio") for factor in factors]
        for key in ("eligible", "uptake", "waning", *amounts) if factors else ():
            yield f"_{name}_{key}", tuple((factor, UNTREATED + factor) for factor in factors)


def _check_keys(given: schema.Intervention) -> None:
    if foreign := given.model_fields_set - _SHARED_KEYS - _OWN_KEYS[given.kind]:
        raise ModelError(f"'{min(foreign)}' is not a key of the kind '{given.kind}'")
    if given.kind == "entrants" and not given.shift:
        raise ModelError("give 'shift', as in shift = { \"Obese -> Normal\" = 0.02 }")
    if given.kind == "transitions" and not (given.add or given.ratio):
        raise ModelError("give 'add' or 'ratio', as in ratio = { \"Normal -> Obese\" = 0.9 }")
    if given.kind == "procedure" and given.to is None:
        raise ModelError("give 'to', the state that a successful procedure leads to")
    if (given.lasts is None) != (given.then is None):
        raise ModelError("'lasts' and 'then' go together: after so many years, people go there")
    match given.period:
        case float(first), float(last) if first > last:
            raise ModelError("'period' ends before it starts")


class _Intervention:
    def __init__(self, name: str, scenario: Scenario) -> None:
        self.name, self.scope = name, scenario.scope
        self.spec = scenario.spec.interventions[name]
        self.place = key_path("interventions", name)
        self.reach = self._own("reach")

    def shift_entrants(self, scenario: Scenario) -> Scenario:
        restricted(self.reach, *PERSONAL, AVERAGE)
        start = dict(scenario.start)
        for key, source in self.spec.shift.items():
            share = restricted(self._formula(source, "shift", key), *PERSONAL, AVERAGE)
            with located(share.place):
                entry = scenario.states.move_entry(key, to_groups=False)
                if entry.ranks != (2, 2):
                    raise ModelError("a shift leads from one state to another")
            for state, sign in zip(entry.cells[0], "-+", strict=True):
                if state != scenario.rest:
                    start[state] = self._plus(start.get(state), self._reached(share), sign)
        outcomes = dict(scenario.outcomes)
        for name, value in self._values(scenario).items():
            own = self._plus(outcomes[name].start, self._reached(restricted(value, "to")))
            outcomes[name] = replace(outcomes[name], start=own)
        return replace(scenario, start=start, outcomes=outcomes)

    def change_transitions(self, scenario: Scenario, key: str) -> Scenario:
        states, transitions = scenario.states, dict(scenario.transitions)
        section: Mapping[str, float | str] = getattr(self.spec, key)
        change = "p * (1 + e * (within(x, 0) - 1))" if key == "ratio" else "p + e * x"

        def changed(old: Formula, written: str) -> Formula:
            parts = {"p": old, "e": self._own("effect")}
            parts["x"] = self._formula(section[written], key, written)
            place = f"{old.place} with {parts['x'].place}"
            return self.scope.composed(f"if(e > 0, {change}, p)", place, **parts)

        conditions = {
            name: replace(own, onset=changed(own.onset, name)) if name in section else own
            for name, own in scenario.health.conditions.items()
        }
        entries, traits = [], [*conditions, *scenario.spec.risk_factors]
        for written in (written for written in section if written not in traits):
            if traits and " -> " not in pair(written):
                place = key_path("interventions", self.name, key, written)
                raise ModelError(f"{place}: {unknown('condition or risk factor', written, traits)}")
            with located(key_path("interventions", self.name, key, written)):
                entries.append(entry := states.move_entry(written, to_groups=True))
                is_new = key == "add" and entry.ranks == (2, 2)
                if not is_new and not transitions.keys() & entry.cells:
                    raise ModelError("no transition makes this move")
                transitions = (
                    {entry.cells[0]: self._formula(0.0)} | transitions if is_new else transitions
                )
        with located(f"{self.place}.{key}"):
            winners, ties = states.winners(entries)
            refuse_ties(
                ties, partial(find_possible_moves, replace(scenario, transitions=transitions))
            )
        for move, written in winners.items():
            if old := transitions.get(move):
                transitions[move] = changed(old, written)
        health = replace(scenario.health, conditions=conditions)
        return replace(scenario, transitions=transitions, health=health)

    def value_person_years(self, scenario: Scenario) -> Scenario:
        restricted(self.reach, "to")
        outcomes = dict(scenario.outcomes)
        for name, value in self._values(scenario).items():
            parts = value_person_year(scenario, self.name, restricted(value, "to"))
            added = self.scope.total([part for part in parts if part], value.place)
            own = dict(outcomes[name].state)
            own |= {state: self._plus(own.get(state), added) for state in scenario.states.living}
            outcomes[name] = replace(outcomes[name], state=own)
        return replace(scenario, outcomes=outcomes)

    def add_state(self, scenario: Scenario) -> Scenario:
        if self.spec.to is None or self.spec.like is None:
            return scenario
        return self._with_new_state(scenario, self.spec.to, self.spec.like)

    def offer_procedure(self, scenario: Scenario) -> Scenario:
        to = self._living(scenario.states, "to")
        if self.spec.then is not None:
            scenario = self._with_return(scenario, (to, self._living(scenario.states, "then")))
        capacity = None
        if self.spec.capacity is not None:
            yearly = self._formula(self.spec.capacity, "capacity")
            restricted(yearly, *PERSONAL, AVERAGE, "age", *scenario.spec.strata)
            parts = {"offered": self._own("offered"), "n": yearly}
            template = "if(offered, within(n, 0) * cycle_years, 0)"
            capacity = self.scope.composed(template, yearly.place, **parts)
        success = self._own("success")
        success = self.scope.composed("within(p, 0, 1)", success.place, p=success)

        def if_offered(formula: Formula) -> Formula:
            parts = {"reach": self.reach, "x": restricted(formula, "to")}
            return self.scope.composed("if(reach > 0, x, 0)", formula.place, **parts)

        values = {name: if_offered(value) for name, value in self._values(scenario).items()}
        demand = restricted(self.reach, "to")
        procedure = Procedure(self.name, to, demand, if_offered(success), capacity, values)
        return replace(scenario, procedures=[*scenario.procedures, procedure])

    def _with_new_state(self, scenario: Scenario, name: str, like: str) -> Scenario:
        """A state with the values and deaths of another, and none of its other moves."""
        old = scenario.states
        twin, new = self._living(old, "like"), len(old.names)
        if name in old.members:
            raise ModelError(f"{self.place}.to: '{name}' exists, and 'like' is for a new state")
        groups = {g: [*own, name] if like in own else own for g, own in old.groups.items()}
        with located(self.place):
            states = States([*old.names, name], old.dead, groups)

        def with_deaths(moves: Mapping[Move, Formula]) -> dict[Move, Formula]:
            deaths = {
                to: f for (state, to), f in moves.items() if state == twin and to not in old.living
            }
            return {**moves, **{(new, to): formula for to, formula in deaths.items()}}

        outcomes = {
            title: replace(
                outcome,
                state={**outcome.state, new: outcome.state[twin]}
                if twin in outcome.state
                else outcome.state,
                move=with_deaths(outcome.move),
            )
            for title, outcome in scenario.outcomes.items()
        }
        return replace(
            scenario,
            states=states,
            transitions=with_deaths(scenario.transitions),
            outcomes=outcomes,
            likeness={**scenario.likeness, new: scenario.likeness.get(twin, twin)},
        )

    def _with_return(self, scenario: Scenario, move: Move) -> Scenario:
        """When the time is up, whoever would have stayed makes the move."""
        assert self.spec.lasts is not None
        if move[0] == move[1]:
            raise ModelError(f"{self.place}.then: this is the state that people leave")
        years = self._formula(self.spec.lasts, "lasts")
        stay = self._formula(1.0)
        for (state, to), chance in scenario.transitions.items():
            if state == move[0] and to != move[1]:
                elsewhere = self.scope.rewritten(chance, {"to": Text(scenario.seen_as(to))})
                stay = self._plus(stay, elsewhere, "-")
        chance = self.scope.composed(
            "if(time_in_state + cycle_years > within(years, 0) - 1e-9, stay, before)",
            years.place,
            years=years,
            stay=stay,
            before=scenario.transitions.get(move) or self._formula(0.0),
        )
        return replace(scenario, transitions={**scenario.transitions, move: chance})

    def _values(self, scenario: Scenario) -> dict[str, Formula]:
        """What one person treated, or one year of it, adds to each outcome."""
        given = [
            (name, self._formula(x, "outcomes", name)) for name, x in self.spec.outcomes.items()
        ]
        if self.spec.cost is not None:
            given.append(("cost", self._formula(self.spec.cost, "cost")))
        values = {TREATED + self.name: self._formula(1.0)}
        for name, value in given:
            if name not in scenario.outcomes:
                raise ModelError(f"{value.place}: {unknown('outcome', name, scenario.outcomes)}")
            values[name] = self._plus(values.get(name), value)
        return values

    def _living(self, states: States, key: str) -> int:
        with located(f"{self.place}.{key}"):
            if (state := states.position(getattr(self.spec, key))) not in states.living:
                raise ModelError("this must be a living state")
        return state

    def _own(self, key: str) -> Formula:
        name = f"_{self.name}_{key}"
        return self.scope.formula(name, self.scope.definitions[name][0])

    def _formula(self, source: float | str, *keys: str) -> Formula:
        return self.scope.formula(source, key_path("interventions", self.name, *keys))

    def _reached(self, value: Formula) -> Formula:
        return self.scope.composed("if(r > 0, r * x, 0)", value.place, r=self.reach, x=value)

    def _plus(self, old: Formula | None, added: Formula, sign: str = "+") -> Formula:
        if old is None:
            return added if sign == "+" else self.scope.composed("-x", added.place, x=added)
        place = f"{old.place} with {added.place}"
        return self.scope.composed(f"a {sign} b", place, a=old, b=added)
