"""The model's formula trees as spreadsheet formulas.

What a column's heading settles (its state, its stratum) is folded away. Everything else stays live.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

from cohort_xlsx.cells.expression import (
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
from cohort_xlsx.translate import operators
from cohort_xlsx.translate.labels import describe_tree, quote_source
from cohort_xlsx.translate.operators import compare, join_tests
from jaxsim.toolkit.formulas import (
    AT_CYCLE_START,
    EXACT,
    FUNCTIONS,
    Call,
    Choice,
    Formula,
    Lookup,
    Name,
    Node,
    Number,
    Text,
    recursive,
)
from jaxsim.toolkit.models import Scenario

if TYPE_CHECKING:
    from cohort_xlsx.sheets.inputs import WorkbookInputs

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
    values: tuple[tuple[str, Any], ...] = ()  # of its other variables

    def narrow(self, uses: frozenset[str]) -> "Subject":
        return Subject(
            self.state if "state" in uses else None,
            self.to if "to" in uses else None,
            self.has_just_entered and "time_in_state" in uses,
            tuple(pair for pair in self.values if pair[0] in uses),
        )

    def label(self, name: str) -> str:
        move = " ".join(filter(None, [self.state, self.to and f"→ {self.to}"]))
        parts = [move, *(f"{key.lstrip('_')} {value:.4g}" for key, value in self.values)]
        return f"{name} ({', '.join(filter(None, parts))})" if any(parts) else name


NOBODY = Subject()


class Translator(ABC):
    """A sheet on which the formulas of one scenario are laid out."""

    def __init__(self, scenario: Scenario, inputs: "WorkbookInputs") -> None:
        self.scenario, self.scope, self.inputs = scenario, scenario.scope, inputs
        self.uses = scenario.uses
        self._translated: dict[tuple[Node, Subject], Expr] = {}
        self._named: dict[tuple[str, Subject], Expr] = {}

    @abstractmethod
    def read_variable(self, name: str) -> Expr | None:
        """A variable of time or of the stratum, or an average."""

    @abstractmethod
    def keep(self, section: str, label: str, formula: Expr, note: str = "") -> Expr:
        """Give a formula labelled cells of its own, unless it has them already."""

    def translate(self, formula: Formula, subject: Subject = NOBODY) -> Expr:
        return self._translate_number(formula.tree, subject)

    def shorten(self, formula: Expr, label: str = "part of a long formula") -> Expr:
        is_short = formula.size <= _LONGEST and formula.depth <= _DEEPEST
        return formula if is_short else self.keep(WORKINGS, label, formula)

    def add_up(self, terms: Sequence[Expr]) -> Expr:
        return reduce(lambda a, b: self.shorten(a, "subtotal") + b, terms, ZERO)

    def gather(self, function: str, items: Sequence[Expr]) -> Expr:
        """MIN, MAX or OR of any number of items."""
        batch: list[Expr] = []
        for item in items:
            if len(batch) >= _MOST_ARGUMENTS or sum(member.size for member in batch) > _LONGEST:
                batch = [
                    self.keep(WORKINGS, f"{function} so far", as_number(call(function, *batch)))
                ]
            batch.append(item)
        return join_tests(function, batch) if function == "OR" else call(function, *batch)

    def choose_first_true(self, cases: Sequence[tuple[Expr, Expr]], default: Expr) -> Expr:
        for condition, branch in reversed(cases):
            default = choose(condition, branch, self.shorten(default, "the remaining cases"))
        return default

    def _translate_number(self, node: Node, subject: Subject) -> Expr:
        return as_number(self._translate_value(node, subject))

    def _translate_value(self, node: Node, subject: Subject) -> Expr:
        if (node, subject) not in self._translated:
            formula = self._translate_node(node, subject)
            if isinstance(formula, Apply) and (formula.size > _LONGEST or formula.depth > _DEEPEST):
                formula = self.keep(
                    WORKINGS, subject.label(describe_tree(node)), as_number(formula)
                )
            self._translated[node, subject] = formula
        return self._translated[node, subject]

    def _translate_repeatable(self, node: Node, subject: Subject) -> Expr:
        formula = self._translate_number(node, subject)
        if formula.size <= _SHORT or not isinstance(formula, Apply):
            return formula
        return self.keep(WORKINGS, subject.label(describe_tree(node)), formula)

    @recursive
    def _translate_node(self, node: Node, subject: Subject) -> Expr:
        match node:
            case Number(value):
                return Literal(float(value))
            case Text(text):
                return Literal(text.strip())
            case Name(name):
                return self._name(name, subject)
            case Lookup():
                return self._translate_lookup(node, subject)
            case Call(function, arguments):
                return self._call(function, arguments, subject)
            case Choice():
                return self._translate_choice(node, subject)

    def _name(self, name: str, subject: Subject) -> Expr:
        if name in dict(subject.values):
            return Literal(float(dict(subject.values)[name]))
        if name in ("state", "to") and getattr(subject, name) is not None:
            return Literal(getattr(subject, name))
        if name == "time_in_state" and subject.has_just_entered:
            return ZERO
        if name in self.scenario.parameters:
            return self.inputs.get_parameter(self.scenario, name)
        if (variable := self.read_variable(name)) is not None:
            return variable
        definition = self.scope.definition(name)
        subject = subject.narrow(definition.uses)
        if (name, subject) not in self._named:
            formula = self.translate(definition, subject)
            is_settled = isinstance(formula, Literal) and (
                isinstance(formula.value, str)
                or (name not in self.scope.public and formula in (ZERO, ONE))
            )
            if not is_settled:
                label, note = subject.label(name.lstrip("_")), quote_source(definition)
                formula = self.keep(NAMED, label, formula, note)
            self._named[name, subject] = formula
        return self._named[name, subject]

    def _call(self, function: str, arguments: Sequence[Node], subject: Subject) -> Expr:
        if function == AT_CYCLE_START:
            return self._translate_value(arguments[0], subject)
        if function in EXACT:
            function = EXACT[function]
            if not (self.inputs.exact_clocks or all(map(self._is_whole, arguments))):
                operand = (
                    self._translate_repeatable if function == "mod" else self._translate_number
                )
                return operators.apply_on_clocks(
                    function, *(operand(a, subject) for a in arguments)
                )
        if function in ("and", "or"):
            return join_tests(
                function.upper(),
                [self._translate_value(argument, subject) for argument in arguments],
            )
        if function == "not":
            return operators.negate_test(self._translate_value(arguments[0], subject))
        if function == "in":
            text, *options = (
                self._translate_repeatable(argument, subject) for argument in arguments
            )
            tests = [compare(text, "==", option) for option in options]
            return ONE if ONE in tests else self.gather("OR", [t for t in tests if t != ZERO])
        if function in operators.RELATIONS:
            left, right = (self._translate_number(argument, subject) for argument in arguments)
            return compare(left, function, right)
        if function in operators.ARITHMETIC:
            return operators.ARITHMETIC[function](
                *(self._translate_number(a, subject) for a in arguments)
            )
        if function == "^":
            return operators.raise_to_power(
                *(self._translate_repeatable(a, subject) for a in arguments)
            )
        entry = FUNCTIONS[function]
        assert entry.sheet
        operand = self._translate_repeatable if entry.repeats_arguments else self._translate_number
        return entry.sheet(
            _FunctionWriter(self, subject), *(operand(a, subject) for a in arguments)
        )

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

    def _translate_choice(self, choice: Choice, subject: Subject) -> Expr:
        cases = []
        for test, branch in zip(choice.conditions, choice.branches, strict=True):
            if (condition := self._translate_value(test, subject)) != ZERO:
                cases.append((condition, self._translate_number(branch, subject)))
                if isinstance(condition, Literal):
                    return self.choose_first_true(cases, UNDEFINED)
        default = self._translate_number(choice.default, subject) if choice.default else UNDEFINED
        return self.choose_first_true(cases, default)

    def _translate_lookup(self, lookup: Lookup, subject: Subject) -> Expr:
        keys = [self._translate_number(tree, subject) for _, tree in lookup.keys]
        return self.inputs.tables.read(self, lookup, keys)


class _FunctionWriter:
    """The `Spreadsheet` in which a function writes its form."""

    call, choose, compare = staticmethod(call), staticmethod(choose), staticmethod(compare)

    def __init__(self, translator: Translator, subject: Subject) -> None:
        self._translator, self._subject = translator, subject
        self.overflow_safe = translator.inputs.overflow_safe

    def combine(self, function: str, items: Sequence[Expr]) -> Expr:
        is_test = function == "AND"
        return join_tests(function, items) if is_test else self._translator.gather(function, items)

    def keep(self, label: str, formula: Expr) -> Expr:
        return self._translator.keep(WORKINGS, self._subject.label(label), formula)
