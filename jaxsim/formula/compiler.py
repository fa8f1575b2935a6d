"""Evaluates resolved trees over a grid of cells, leaving a program for what varies."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Mask
from jaxsim.formula.builder import Builder, PerDraw, TableOperand, Value, fill_grid
from jaxsim.formula.curves import CURVES
from jaxsim.formula.recursion import recursive
from jaxsim.formula.scope import Scope
from jaxsim.formula.tree import Call, Choice, Lookup, Name, Node, Number, Text, normalise_label

EVERYWHERE = np.ones((1, 1, 1), bool)


def pad_column(column: Floats) -> Floats:
    """A column with the two rows that `RowIndex` adds: a lacking transition, and a gap."""
    ends = np.broadcast_to(np.array([0.0, np.nan]), (*column.shape[:0:-1], 2)).T
    return np.concatenate([column, ends])


class Compiler:
    """Holds what all places of one model share. `varying` names the program's inputs."""

    def __init__(self, scope: Scope, varying: Set[str] = frozenset()) -> None:
        self.scope = scope
        self.varying = varying
        self.builder = Builder()
        self._codes: dict[str, int] = {}
        self._spellings: list[str] = []

    def encode(self, texts: Sequence[str]) -> Floats:
        """Text is evaluated as a number that stands for it."""
        for text in dict.fromkeys(texts):
            if self._codes.setdefault(normalise_label(text), len(self._codes)) == len(
                self._spellings
            ):
                self._spellings.append(text)
        return np.array([self._codes[normalise_label(text)] for text in texts], dtype=float)

    def decode(self, code: float) -> str:
        return self._spellings[int(code)]

    def find_positions(self, levels: Mapping[str, int]) -> Floats:
        """For each code so far, its position among a key's levels."""
        return np.array([levels.get(text, 0) for text in self._codes], dtype=float)


class EvaluationContext:
    """Where formulas are evaluated: the variables' values on a grid of cells."""

    def __init__(self, compiler: Compiler, variables: Mapping[str, Value]) -> None:
        self.compiler = compiler
        self.scope = compiler.scope
        self.builder = compiler.builder
        self.variables = dict(variables)
        self.undefined: dict[str, str] = {}  # why a variable is NaN
        self._known: dict[tuple[Node, tuple[int, ...], bytes], Value] = {}

    def evaluate(self, node: Node, needed: Mask = EVERYWHERE) -> Value:
        key = (node, needed.shape, np.packbits(needed).tobytes())
        if key not in self._known:
            limits.refuse_above(limits.FORMULA_STEPS, len(self._known), "steps in a formula")
            self._known[key] = self._evaluate(node, needed)
        return self._known[key]

    def select_cell(self, *position: int) -> "EvaluationContext":
        """One cell of the grid, without the variables that are not known yet."""
        variables = {}
        for name, values in self.variables.items():
            if isinstance(values, np.ndarray):
                at = tuple(p if n > 1 else 0 for p, n in zip(position, values.shape, strict=True))
                variables[name] = fill_grid(values[at])
        return EvaluationContext(self.compiler, variables)

    def evaluate_where(self, needed: Mask, node: Node) -> Value:
        """The node's value in the needed cells, and 0 in the others."""
        if not needed.any():
            return fill_grid(0.0)
        value = self.evaluate(node, needed)
        if needed.all():
            return value
        return self.builder.select([needed, ~needed], [value, fill_grid(0.0)], EVERYWHERE)

    def find_row(self, lookup: Lookup, needed: Mask = EVERYWHERE) -> Value:
        index = self.scope.tables[lookup.table].index(self.scope.text_keys[lookup])
        apply = self.builder.apply
        cell: Value = fill_grid(0.0)
        for (_, tree), axis, length in zip(lookup.keys, index.axes, index.rows.shape, strict=True):
            key = self.evaluate(tree, needed)
            if isinstance(axis, np.ndarray):
                position = apply("band", [TableOperand(axis), key], needed)
            else:
                position = apply(
                    "take", [TableOperand(self.compiler.find_positions(axis)), key], needed
                )
            cell = apply("+", [apply("*", [cell, fill_grid(length)], needed), position], needed)
        return apply("take", [TableOperand(index.rows.ravel().astype(float)), cell], needed)

    @recursive
    def _evaluate(self, node: Node, needed: Mask) -> Value:
        match node:
            case Number(value):
                return fill_grid(value)
            case Text(text):
                return fill_grid(self.compiler.encode([text])[0])
            case Name(name) if name in self.variables:
                return self.variables[name]
            case Name(name) if name in self.compiler.varying:
                return self.builder.add_input(name)
            case Name(name) if name in self.scope.always_defined:
                return self.evaluate(self.scope.definition(name).tree)
            case Name(name):
                return self.evaluate(self.scope.definition(name).tree, needed)
            case Call(function, arguments):
                operands = [self.evaluate(argument, needed) for argument in arguments]
                return self._call(function, operands, needed)
            case Lookup():
                return self._lookup(node, needed)
            case Choice():
                return self._choose(node, needed)

    def _call(self, function: str, operands: Sequence[Value], needed: Mask) -> Value:
        def do(operation: str, *parts: Value) -> Value:
            return self.builder.apply(operation, parts, needed)

        curve = CURVES.get(function)
        return curve.in_parts(do, *operands) if curve else do(function, *operands)

    def _lookup(self, lookup: Lookup, needed: Mask) -> Value:
        row = self.find_row(lookup, needed)
        column = self.scope.tables[lookup.table].column(lookup.column)
        name = lookup.reference
        values: Floats | PerDraw
        if column.numbers is None:
            codes = np.where(
                [bool(t) for t in column.texts], self.compiler.encode(column.texts), np.nan
            )
            values = np.append(codes, [np.nan, np.nan])
        elif name in self.compiler.varying:
            values = self.builder.add_input(name, len(column.numbers) + 2)
            if isinstance(row, np.ndarray):
                return replace(values, index=np.nan_to_num(row, nan=values.rows - 1).astype(int))
        else:
            values = pad_column(column.numbers)
        return self.builder.apply("take", [TableOperand(values), row], needed)

    def _choose(self, choice: Choice, needed: Mask) -> Value:
        """Settle the conditions that are known now, and leave the rest to the program."""
        masks: list[Mask] = []
        values: list[Value] = []
        undecided = EVERYWHERE
        for position, tree in enumerate(choice.conditions):
            if not (remaining := needed & undecided).any():
                break
            condition = self.evaluate(tree, remaining)
            if not isinstance(condition, np.ndarray):
                masks.append(undecided)
                values.append(self._choose_later(choice, position, remaining))
                break
            chosen = undecided & (condition != 0) & ~np.isnan(condition)
            undecided = undecided & (condition == 0)
            if (needed & chosen).any():
                masks.append(chosen)
                values.append(self.evaluate(choice.branches[position], needed & chosen))
        else:
            if choice.default and (needed & undecided).any():
                masks.append(undecided)
                values.append(self.evaluate(choice.default, needed & undecided))
        if not values:
            return fill_grid(np.nan)
        if (masks[0] | ~needed).all():
            return values[0]
        return self.builder.select(masks, values, needed)

    def _choose_later(self, choice: Choice, first: int, needed: Mask) -> Value:
        pairs = zip(choice.conditions[first:], choice.branches[first:], strict=True)
        cases = [self.evaluate(tree, needed) for pair in pairs for tree in pair]
        default = self.evaluate(choice.default, needed) if choice.default else fill_grid(np.nan)
        return self.builder.apply("choose", [*cases, default], needed)
