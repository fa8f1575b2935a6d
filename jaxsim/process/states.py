"""States and groups, and which entry of a section holds for each state or move."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from jaxsim import limits
from jaxsim.errors import ModelError, locate_errors, unknown
from jaxsim.formula.tree import normalise_label
from jaxsim.location import key_path

Move: TypeAlias = tuple[int, int]
Cell = TypeVar("Cell", int, Move)


class SectionEntry(NamedTuple, Generic[Cell]):
    key: str
    cells: list[Cell]
    ranks: tuple[int, ...]  # for each side: 2 a state, 1 a group, 0 `*`

    @property
    def wildcards(self) -> frozenset[str]:
        """Of "state" and "to", the sides that are `*`."""
        sides = zip(("state", "to"), self.ranks, strict=False)
        return frozenset(side for side, rank in sides if rank == 0)


def refuse_clashes(names: Iterable[str], what: str) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if seen.get(normalise_label(name)) == name:
            raise ModelError(f"'{name}' stands twice among {what}")
        if normalise_label(name) in seen:
            raise ModelError(
                f"among {what}, '{seen[normalise_label(name)]}' and '{name}' differ only by case"
            )
        seen[normalise_label(name)] = name


@dataclass(frozen=True)
class States:
    names: Sequence[str]
    dead: Sequence[str]
    groups: Mapping[str, Sequence[str]]
    aliases: Mapping[int, int] = field(default_factory=dict)  # what formulas take a state for
    spans: Mapping[int, int] = field(default_factory=dict)  # for some, a state with the same clock

    def __post_init__(self) -> None:
        with locate_errors("states"):
            limits.refuse_above(limits.STATES, len(self.names), "states")
            refuse_clashes([*self.names, *self.groups], "the states and groups")
            for name in (*self.names, *self.groups):
                if name == "*" or normalise_move(name) != name or "->" in name:
                    raise ModelError(f"a state or group cannot be called '{name}'")
        lists = {key_path("groups", group): members for group, members in self.groups.items()}
        for location, members in {key_path("dead"): self.dead, **lists}.items():
            with locate_errors(location):
                refuse_clashes(members, "its states")
                for name in members:
                    self.get_position(name)
        if not self.living:
            raise ModelError("dead: every state is dead")

    @cached_property
    def living(self) -> list[int]:
        return [position for position, name in enumerate(self.names) if name not in self.dead]

    @cached_property
    def members(self) -> dict[str, Sequence[str]]:
        """The states that each state, group and `*` stands for."""
        everyone = [self.names[position] for position in self.living]
        return {**{name: [name] for name in self.names}, **self.groups, "*": everyone}

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def get_position(self, name: str) -> int:
        if name in self.groups or name == "*":
            raise ModelError(f"'{name}' is a group, and a single state is needed here")
        if name not in self._positions:
            raise unknown("state", name, self.names)
        return self._positions[name]

    def get_formula_name(self, state: int) -> str:
        """The value of `state` and `to` in formulas."""
        return self.names[self.aliases.get(state, state)]

    def keeps_clock(self, move: Move) -> bool:
        """Whether `time_in_state` runs on through a move."""
        return self.spans.get(move[0], move[0]) == self.spans.get(move[1], move[1])

    def name_move(self, move: Move) -> str:
        return f"{self.names[move[0]]} -> {self.names[move[1]]}"

    def read_state_entry(self, key: str) -> SectionEntry[int]:
        if key not in self.members:
            raise unknown("state", key, [*self.names, *self.groups])
        rank = 0 if key == "*" else 1 if key in self.groups else 2
        return SectionEntry(key, [self._positions[name] for name in self.members[key]], (rank,))

    def read_move_entry(self, key: str, *, to_groups: bool) -> SectionEntry[Move]:
        sides = normalise_move(key).split(" -> ")
        if len(sides) != 2:
            raise ModelError('write a move as "From -> To"')
        source, target = map(self.read_state_entry, sides)
        if target.ranks == (1,) and not to_groups:
            raise ModelError(f"'{target.key}' is a group, and a transition leads to one state")
        if dead := [self.names[s] for s in source.cells if self.names[s] in self.dead]:
            raise ModelError(f"nobody leaves '{dead[0]}', which is listed under 'dead'")
        if source.key == target.key and source.ranks == (2,):
            raise ModelError("staying is not a move: whoever does not move stays")
        moves = [(a, b) for a in source.cells for b in target.cells if a != b]
        return SectionEntry(key, moves, source.ranks + target.ranks)

    def find_winners(
        self, entries: Iterable[SectionEntry[Cell]]
    ) -> tuple[dict[Cell, str], dict[Cell, str]]:
        """For each cell, the key of the entry that is the most specific on every side, and for
        each cell that has no such entry, the message that says so."""
        rivals = defaultdict(list)
        for entry in entries:
            for cell in entry.cells:
                rivals[cell].append(entry)
        chosen, ties = {}, {}
        for cell, covering in rivals.items():
            best, *others = sorted(covering, key=lambda entry: -sum(entry.ranks))
            for other in others:
                if other.ranks == best.ranks or any(map(int.__gt__, other.ranks, best.ranks)):
                    name = self.name_move(cell) if isinstance(cell, tuple) else self.names[cell]
                    ties[cell] = (
                        f'"{best.key}" and "{other.key}" tie: both cover {name} and neither is '
                        f'more specific. Keep one, or add an entry for "{name}"'
                    )
            chosen[cell] = best.key
        return chosen, ties


def refuse_ties(ties: Mapping[Cell, str], find_cells: Callable[[], Collection[Cell]]) -> None:
    """A tie matters only in a cell that the model has."""
    cells = find_cells() if ties else ()
    for cell, message in ties.items():
        if cell in cells:
            raise ModelError(message)


def normalise_move(key: str) -> str:
    """`A->B` and `A -> B` are the same entry."""
    return " -> ".join(part.strip() for part in key.replace("→", "->").split("->"))
