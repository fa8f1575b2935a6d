"""What is known of the moves beforehand: forbidden ones, bounds and side constraints."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibration.estimators.cross_sections.states import CrossedStates
from jaxsim import ModelError
from jaxsim.toolkit import Mask, locate_errors, quote

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_PART = re.compile(
    rf"\s*(?P<joint><=|>=|==?|)\s*(?P<sign>[+-]?)\s*(?:(?P<factor>{_NUMBER})\s*\*\s*)?"
    rf"(?:p\((?P<move>.*?->.*?)\)(?=\s*(?:[-+<>=]|$))|(?P<number>{_NUMBER}))\s*"
)
_LONGEST = 2000
_FORM = "write it as 'p(A -> B) <= 0.1' or 'p(A -> B) + p(A -> C) >= 2 * p(B -> A)'"


class FlowTerm(NamedTuple):
    """`factor` times the share of those in `source` who are next in `target`."""

    factor: float
    source: Mask
    target: Mask


@dataclass(frozen=True, eq=False)
class Requirement:
    """The terms and the constant sum to at most 0."""

    text: str
    terms: Sequence[FlowTerm]
    constant: float


def read_allowed_moves(states: CrossedStates, forbid: Sequence[str]) -> Mask:
    allowed = np.ones((len(states.names),) * 2, bool)
    for text in forbid:
        with locate_errors(f"forbid {quote(text)}"):
            allowed &= ~np.outer(*_split_sides(states, text))
    return allowed


def read_requirements(states: CrossedStates, require: Sequence[str]) -> list[Requirement]:
    requirements = []
    for text in require:
        with locate_errors(f"require {quote(text)}"):
            comparison, terms, constant = _parse_side(states, text)
        for sign in {"<=": [1], ">=": [-1]}.get(comparison, [1, -1]):
            signed = [term._replace(factor=sign * term.factor) for term in terms]
            requirements.append(Requirement(text, signed, sign * constant))
    return requirements


def _split_sides(states: CrossedStates, move: str) -> tuple[Mask, Mask]:
    """On either side, `*` is every state that is not on the other."""
    sides = [side.strip() for side in move.split("->")]
    if len(sides) != 2 or sides == ["*", "*"]:
        raise ModelError("write a move as 'From -> To', with at most one *")
    source, target = map(states.members, sides)
    return ~target if sides[0] == "*" else source, ~source if sides[1] == "*" else target


def _parse_side(states: CrossedStates, text: str) -> tuple[str, list[FlowTerm], float]:
    """The comparison, and the terms and the constant of the left side less the right."""
    comparison, terms, constant, position = "", [], 0.0, 0
    while position < len(text) <= _LONGEST:
        part = _PART.match(text, position)
        if not part or bool(part["joint"] and (comparison or not position)):
            raise ModelError(_FORM)
        if position and not (part["joint"] or part["sign"]):
            raise ModelError(_FORM)
        comparison, position = comparison or part["joint"], part.end()
        factor = float(part["sign"] + (part["factor"] or "1")) * (-1 if comparison else 1)
        if part["move"]:
            terms.append(FlowTerm(factor, *_split_sides(states, part["move"])))
        else:
            constant += factor * float(part["number"])
    if not (comparison and terms and np.isfinite([constant, *(t.factor for t in terms)]).all()):
        raise ModelError(_FORM)
    return comparison, terms, constant
