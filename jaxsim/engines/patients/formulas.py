"""Turns formula trees into steps, of which those that read a person are left to the kernel."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Set
from functools import cached_property
from typing import TypeVar

import numpy as np

from jaxsim.arrays import Mask
from jaxsim.engines.patients.program import CheckedFormula, QuantityKind, name_stepped
from jaxsim.errors import locate_errors
from jaxsim.formula.builder import Value, fill_grid
from jaxsim.formula.compiler import EVERYWHERE, Compiler, EvaluationContext
from jaxsim.formula.curves.parts import PARTS
from jaxsim.formula.operations import AT_CYCLE_START, EXACT, TESTS
from jaxsim.formula.program import Operand
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Name, Node
from jaxsim.formula.walking import build_shrinking_test
from jaxsim.passes.folding import add_average_inputs
from jaxsim.process.calendar import INSTANT
from jaxsim.process.process import Process
from jaxsim.process.variables import STATE

_EXACT_OPERATIONS = {*EXACT, *PARTS, "band", "take"}
_CLOSED = {*TESTS, "choose", "+", "-", "*", "negate", "min", "max", "abs", "exp"}  # give no NaN
Key = TypeVar("Key")


class FormulaCompiler:
    def __init__(self, process: Process, varying: Set[str], *, is_continuous: bool) -> None:
        self.process, self.compiler = process, Compiler(process.scope, varying)
        self.builder, scope, timeline = self.compiler.builder, process.scope, process.timeline
        self.compiler.encode(process.states.names)  # so that each one's code is its position
        self.codes = {
            name: self.compiler.encode(list(levels))
            for name, levels in scope.variables.items()
            if levels and name in process.reads and name not in (STATE, "to", *timeline.strata)
        }
        variables: dict[str, Value] = {**timeline.list_variables(self.compiler)}
        variables |= add_average_inputs(process, self.builder, scope.averages)
        personal = {"age", "_last_cycle"} if timeline.has_own_ages else set()
        personal |= {"time", "age", "year"} if is_continuous else set()
        personal |= scope.variables.keys() - variables.keys()
        self.context = _PersonContext(
            self.compiler, variables, personal | scope.streams.keys(), is_continuous
        )
        self.checked: list[tuple[Formula, QuantityKind]] = []
        self._operands: list[Operand] = []

    def compile(self, formula: Formula, kind: QuantityKind = "value") -> CheckedFormula:
        with locate_errors(formula.location):
            self._operands.append(
                self.builder.build_late_operand(self.context.evaluate(formula.tree))
            )
        return CheckedFormula(self._operands[-1], self.add_check(formula, kind), kind)

    def compile_optional(
        self, formula: Formula | None, kind: QuantityKind = "value"
    ) -> CheckedFormula | None:
        return self.compile(formula, kind) if formula else None

    def compile_by(
        self, formulas: Mapping[Key, Formula], kind: QuantityKind = "value"
    ) -> tuple[tuple[tuple[Key, ...], CheckedFormula], ...]:
        """States or moves that share a formula are evaluated together."""
        alike: dict[Node, list[Key]] = defaultdict(list)
        for key, formula in formulas.items():
            alike[formula.tree].append(key)
        return tuple(
            (tuple(keys), self.compile(formulas[keys[0]], kind)) for keys in alike.values()
        )

    def add_check(self, formula: Formula, kind: QuantityKind) -> int:
        self.checked.append((formula, kind))
        return len(self.checked) - 1

    def list_operands(self) -> tuple[Operand, ...]:
        late = (operand for step in self.builder.steps if step.late for operand in step.operands)
        return tuple(dict.fromkeys(o for o in (*self._operands, *late) if o.gather is not None))

    def find_defined(self) -> frozenset[int]:
        defined = set()
        for number, (operation, operands, argument, is_late) in enumerate(self.builder.steps):
            if operation == "constant":
                is_defined = np.isfinite(self.builder.constants[argument]).all()
            elif operation == "input":
                is_defined = is_late or argument in self.process.scope.definitions
            else:
                is_defined = operation in _CLOSED and all(o.step in defined for o in operands)
            defined |= {number} if is_defined else set()
        return frozenset(defined)

    def find_exact(
        self, assigned: Iterable[tuple[str, CheckedFormula]]
    ) -> tuple[frozenset[int], frozenset[str]]:
        """The steps and variables that a test on a clock, a table or a curve reads, in the end."""
        steps, sources = self.builder.steps, defaultdict(list)
        for name, quantity in assigned:
            sources[name].append(quantity.operand.step)
        pending = [n for n, step in enumerate(steps) if step.operation in _EXACT_OPERATIONS]
        exact, names = set(), set()
        while pending:
            if (number := pending.pop()) not in exact and steps[number].late:
                exact.add(number)
                pending += [operand.step for operand in steps[number].operands]
                if steps[number].operation == "input":
                    names.add(steps[number].argument)
                    pending += sources[steps[number].argument]
        return frozenset(exact), frozenset(names)


class _PersonContext(EvaluationContext):
    def __init__(
        self,
        compiler: Compiler,
        variables: Mapping[str, Value],
        personal: Set[str],
        is_continuous: bool,
        *,
        is_stepped: bool = False,
    ) -> None:
        super().__init__(compiler, variables)
        self.personal, self.is_continuous, self.is_stepped = personal, is_continuous, is_stepped
        self._shrinks = build_shrinking_test(self.scope)

    def evaluate(self, node: Node, needed: Mask = EVERYWHERE) -> Value:
        return super().evaluate(node)  # everywhere, so that all branches share what they can

    @cached_property
    def _in_an_instant(self) -> EvaluationContext:
        variables = self.variables | {"cycle_years": fill_grid(INSTANT)}
        return _PersonContext(
            self.compiler, variables, self.personal, False, is_stepped=self.is_stepped
        )

    @cached_property
    def _at_cycle_start(self) -> EvaluationContext:
        return _PersonContext(self.compiler, self.variables, self.personal, False, is_stepped=True)

    def _evaluate(self, node: Node, needed: Mask) -> Value:
        match node:
            case Name(name) if name in self.personal:
                is_put_back = self.is_stepped and name in self.scope.clocks
                return self.builder.add_late_input(name_stepped(name) if is_put_back else name)
            case Call("rate", (chance, Name("cycle_years"))) if (
                self.is_continuous and self._shrinks(chance)
            ):
                return self._in_an_instant.evaluate(node)  # a hazard is that limit
            case Call(function, (operand,)) if self.is_continuous and function == AT_CYCLE_START:
                return self._at_cycle_start.evaluate(operand)
        return super()._evaluate(node, needed)
