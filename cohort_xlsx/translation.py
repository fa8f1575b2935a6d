"""The model's formula trees as spreadsheet formulas.

What a column's heading settles (its state, its stratum) is folded away. Everything else stays live.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

from cohort_xlsx import functions
from cohort_xlsx.expression import (
    ONE,
    UNDEFINED,
    ZERO,
    Apply,
    Expr,
    Literal,
    as_number,
    call,
    choose,
)
from cohort_xlsx.functions import Functions, compared, joined
from cohort_xlsx.labels import in_words, source_of
from jaxsim.formula.functions import AT_CYCLE_START, EXACT
from jaxsim.formula.recursion import recursive
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Choice, Lookup, Name, Node, Number, Text
from jaxsim.model.scenario import Scenario

if TYPE_CHECKING:
    from cohort_xlsx.inputs import Inputs

NAMED, READ, WORKINGS = "Named formulas", "Read from tables", "Workings"
# Far below Excel's limits of 8,192 characters, 64 levels and 255 arguments, for the reader's sake.
_LONGEST, _DEEPEST, _MOST_ARGUMENTS = 700, 24, 24
_SHORT = 24  # characters that may be repeated
_KEEP_WHOLE = ("+", "-", "*", "negate", "mod", "min", "max", AT_CYCLE_START)


class Subject(NamedTuple):
    """The states that a formula sees."""

    state: str | None = None
    to: str | None = None
    has_just_entered: bool = False

    def narrowed(self, uses: frozenset[str]) -> "Subject":
        return Subject(
            self.state if "state" in uses else None,
            self.to if "to" in uses else None,
            self.has_just_entered and "time_in_state" in uses,
        )

    def label(self, name: str) -> str:
        move = " ".join(filter(None, [self.state, self.to and f"→ {self.to}"]))
        return f"{name} ({move})" if move else name


NOBODY = Subject()


class Translator(ABC):
    """A sheet on which the formulas of one scenario are laid out."""

    def __init__(self, scenario: Scenario, inputs: "Inputs") -> None:
        self.scenario, self.scope, self.inputs = scenario, scenario.scope, inputs
        self.uses = scenario.uses
        self._translated: dict[tuple[Node, Subject], Expr] = {}
        self._named: dict[tuple[str, Subject], Expr] = {}

    @abstractmethod
    def variable(self, name: str) -> Expr | None:
        """A variable of time or of the stratum, or an average."""

    @abstractmethod
    def keep(self, section: str, label: str, formula: Expr, note: str = "") -> Expr:
        """Give a formula labelled cells of its own, unless it has them already."""

    def translated(self, formula: Formula, subject: Subject = NOBODY) -> Expr:
        return self._number(formula.tree, subject)

    def short(self, formula: Expr, label: str = "part of a long formula") -> Expr:
        is_short = formula.size <= _LONGEST and formula.depth <= _DEEPEST
        return formula if is_short else self.keep(WORKINGS, label, formula)

    def total(self, terms: Sequence[Expr]) -> Expr:
        return reduce(lambda a, b: self.short(a, "subtotal") + b, terms, ZERO)

    def gathered(self, function: str, items: Sequence[Expr]) -> Expr:
        """MIN, MAX or OR of any number of items."""
        batch: list[Expr] = []
        for item in items:
            if len(batch) >= _MOST_ARGUMENTS or sum(own.size for own in batch) > _LONGEST:
                batch = [
                    self.keep(WORKINGS, f"{function} so far", as_number(call(function, *batch)))
                ]
            batch.append(item)
        return joined(function, batch) if function == "OR" else call(function, *batch)

    def first_true(self, cases: Sequence[tuple[Expr, Expr]], default: Expr) -> Expr:
        for condition, branch in reversed(cases):
            default = choose(condition, branch, self.short(default, "the remaining cases"))
        return default

    def _number(self, node: Node, subject: Subject) -> Expr:
        return as_number(self._value(node, subject))

    def _value(self, node: Node, subject: Subject) -> Expr:
        if (node, subject) not in self._translated:
            formula = self._translate(node, subject)
            if isinstance(formula, Apply) and (formula.size > _LONGEST or formula.depth > _DEEPEST):
                formula = self.keep(WORKINGS, subject.label(in_words(node)), as_number(formula))
            self._translated[node, subject] = formula
        return self._translated[node, subject]

    def _repeatable(self, node: Node, subject: Subject) -> Expr:
        formula = self._number(node, subject)
        if formula.size <= _SHORT or not isinstance(formula, Apply):
            return formula
        return self.keep(WORKINGS, subject.label(in_words(node)), formula)

    @recursive
    def _translate(self, node: Node, subject: Subject) -> Expr:
        match node:
            case Number(value):
                return Literal(float(value))
            case Text(text):
                return Literal(text.strip())
            case Name(name):
                return self._name(name, subject)
            case Lookup():
                return self._lookup(node, subject)
            case Call(function, arguments):
                return self._call(function, arguments, subject)
            case Choice():
                return self._choice(node, subject)

    def _name(self, name: str, subject: Subject) -> Expr:
        if name in ("state", "to"):
            return Literal(getattr(subject, name))
        if name == "time_in_state" and subject.has_just_entered:
            return ZERO
        if name in self.scenario.parameters:
            return self.inputs.parameter(self.scenario, name)
        if (variable := self.variable(name)) is not None:
            return variable
        definition = self.scope.definition(name)
        subject = subject.narrowed(definition.uses)
        if (name, subject) not in self._named:
            formula = self.translated(definition, subject)
            is_settled = isinstance(formula, Literal) and (
                isinstance(formula.value, str) or (name[0] == "_" and formula in (ZERO, ONE))
            )
            if not is_settled:
                label, note = subject.label(name.lstrip("_")), source_of(definition)
                formula = self.keep(NAMED, label, formula, note)
            self._named[name, subject] = formula
        return self._named[name, subject]

    def _call(self, function: str, arguments: Sequence[Node], subject: Subject) -> Expr:
        if function == AT_CYCLE_START:
            return self._value(arguments[0], subject)
        if function in EXACT:
            function = EXACT[function]
            if not (self.inputs.exact_clocks or all(map(self._is_whole, arguments))):
                operand = self._repeatable if function == "mod" else self._number
                return functions.on_clocks(function, *(operand(a, subject) for a in arguments))
        if function in ("and", "or"):
            return joined(function.upper(), [self._value(own, subject) for own in arguments])
        if function == "not":
            return functions.negated(self._value(arguments[0], subject))
        if function == "in":
            text, *options = (self._repeatable(own, subject) for own in arguments)
            tests = [compared(text, "==", option) for option in options]
            return ONE if ONE in tests else self.gathered("OR", [t for t in tests if t != ZERO])
        if function in functions.RELATIONS:
            left, right = (self._number(own, subject) for own in arguments)
            return compared(left, function, right)
        if function in ("min", "max"):
            return self.gathered(function.upper(), [self._number(a, subject) for a in arguments])
        if function in functions.ARITHMETIC:
            return functions.ARITHMETIC[function](*(self._number(a, subject) for a in arguments))
        is_once = function in ("exp", "expit")
        operands = [(self._number if is_once else self._repeatable)(a, subject) for a in arguments]

        def step(label: str, formula: Expr) -> Expr:
            return self.keep(WORKINGS, subject.label(label), formula)

        return Functions(step, self.inputs.extreme).applied(function, operands)

    def _is_whole(self, node: Node, levels: int = 4) -> bool:
        """Whole numbers are exact, so a test on them can stay plain."""
        match node:
            case Number(value):
                return float(value).is_integer()
            case Name(name):
                return name in self.scenario.timeline.whole_clocks
            case Call(function, arguments) if levels:
                function = EXACT.get(function, function)
                parts = (self._is_whole(argument, levels - 1) for argument in arguments)
                return function == "floor" or (function in _KEEP_WHOLE and all(parts))
        return False

    def _choice(self, choice: Choice, subject: Subject) -> Expr:
        cases = []
        for test, branch in zip(choice.conditions, choice.branches, strict=True):
            if (condition := self._value(test, subject)) != ZERO:
                cases.append((condition, self._number(branch, subject)))
                if isinstance(condition, Literal):
                    return self.first_true(cases, UNDEFINED)
        default = self._number(choice.default, subject) if choice.default else UNDEFINED
        return self.first_true(cases, default)

    def _lookup(self, lookup: Lookup, subject: Subject) -> Expr:
        keys = [self._number(tree, subject) for _, tree in lookup.keys]
        return self.inputs.tables.read(self, lookup, keys)
