"""Warns of states in which people live for ever."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from jaxsim.errors import join_names
from jaxsim.lowering.moves import get_section_of_moves
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.sample_points import find_possible_moves
from jaxsim.process.states import Move

# A word of a state's name, in English and some other languages.
_DEATH = re.compile(
    r"dead|deaths?|die[ds]?|deceased|fatal|killed|mortality|tot|tod|morte?|morto|muert[eo]"
    r"|fallecido|d[eé]c[eè]s|d[eé]c[eé]d[eé]|dood|overleden|d[oöø]d|死亡"
)
_NEGATIONS = {"no", "non", "not", "near", "free", "before"}


def warn_of_immortality(scenario: Scenario) -> Iterator[str]:
    states, moves = scenario.states, find_possible_moves(scenario)
    dead = set(range(len(states.names))) - set(states.living)
    starting = {*scenario.start, *([] if scenario.rest is None else [scenario.rest])}
    reached = _reach(starting | {p.to for p in scenario.procedures if p.to is not None}, moves)
    left = {source for source, _ in moves}
    for state in states.living:
        if state in reached - left and _looks_dead(scenario, state):
            remedy = "" if "dead" in scenario.spec.model_fields_set else ", or else write dead = []"
            yield (
                f"dead: nobody leaves '{states.names[state]}', but it is not listed here, so time "
                f"in it counts as life years. List it if it is death{remedy}"
            )
            dead.add(state)
    if any(to in dead for _, to in moves):
        mortal = _reach(dead, [(to, source) for source, to in moves])
        if immortal := [states.names[state] for state in sorted(reached - mortal)]:
            section = get_section_of_moves(scenario.spec)
            yield (
                f"{section}: nobody can ever die from {join_names(immortal)}, though the model has "
                f'deaths. Add a move such as "{immortal[0]} -> {states.names[min(dead)]}", at 0 '
                "if that is meant, or list a state that is death under 'dead'"
            )


def is_named_like_death(state: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?=[A-Z][a-z])", " ", state)
    words = re.findall(r"[^\W\d_]+", spaced.casefold())
    return any(map(_DEATH.fullmatch, words)) and _NEGATIONS.isdisjoint(words)


def _looks_dead(scenario: Scenario, state: int) -> bool:
    spec, name = scenario.spec, scenario.states.names[state]
    if "dead" in spec.model_fields_set and not spec.dead:
        return False
    if is_named_like_death(name):
        return True
    if spec.dead:
        return False
    utility = scenario.outcomes["qaly"].state.get(state) if "qaly" in scenario.outcomes else None
    others = [other for other in scenario.states.living if other != state]
    is_end_of_all = all((other, state) in scenario.transitions for other in others)
    is_explicit = not any(table.of_transitions for table in scenario.tables.values())
    is_worthless = utility is not None and utility.source == 0
    return is_worthless or name == "D" or (len(others) > 1 and is_end_of_all and is_explicit)


def _reach(starts: set[int], moves: Iterable[Move]) -> set[int]:
    targets = defaultdict(set)
    for source, to in moves:
        targets[source].add(to)
    reached, pending = set(starts), list(starts)
    while pending:
        new = targets[pending.pop()] - reached
        reached |= new
        pending += new
    return reached
