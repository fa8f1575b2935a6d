"""One scenario and stratum of a life table, and the tensor cohort's arithmetic in formulas.

A block's third axis runs over the fixed groups: each combination of attributes and bins. What
changes in a life, such as a disease, has a block for each level.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from cohort_xlsx.cells.calculation import calculate_constant
from cohort_xlsx.cells.expression import (
    ANYWHERE,
    ONE,
    TIME_IN_STATE_AXIS,
    ZERO,
    Apply,
    Block,
    Cells,
    Expr,
    choose,
    wrap_operand,
)
from cohort_xlsx.sheets.inputs import WorkbookInputs
from cohort_xlsx.traces.page import TraceSheet
from cohort_xlsx.translate.labels import describe_tree
from cohort_xlsx.translate.operators import compare
from cohort_xlsx.translate.translation import Subject
from jaxsim.passes.tensor.algebra import Tensor, combine
from jaxsim.passes.tensor.planning import TensorCohort
from jaxsim.process.variables import STATE, RiskFactor
from jaxsim.toolkit import Mask, Namespace
from jaxsim.toolkit.formulas import Formula, Node

GROUP = TIME_IN_STATE_AXIS
GROUPS, LIFE_TABLE, RISKS = "Groups", "Life table", "Risk factors"
SHARES, CHANCES, SUMS = "Shares of the living", "Chances and values", "Sums over the shares"
_SHORT = 40  # characters, past which a part of a sum gets cells of its own


def wrap(formula: Expr) -> Tensor:
    return Tensor((), np.full((1, 1), formula, object))


class LifeTablePage(TraceSheet):
    def __init__(
        self, cohort: TensorCohort, stratum: int, inputs: WorkbookInputs, base: Sequence[TraceSheet]
    ) -> None:
        self.tensor, self.dynamics = cohort, cohort.dynamics
        super().__init__(cohort.process, stratum, inputs, base)  # type: ignore[arg-type]
        self.reached = self.present & (self.stays >= 0)
        self.grid = self.frame | ({GROUP} if self.stays.size > 1 else set())
        self.served: dict[str, Block] = {}
        self.subjects: dict[Block, str] = {}  # the disease or the chain on whose sheet each stands
        self._variables: dict[str, Expr] = {}

    @cached_property
    def fixed_levels(self) -> dict[int, np.ndarray]:
        """For each fixed axis, its level in each group."""
        sizes = [self.dynamics.sizes[axis] for axis in self.dynamics.fixed]
        return dict(
            zip(
                self.dynamics.fixed,
                np.indices(sizes).reshape(len(sizes), math.prod(sizes)),
                strict=True,
            )
        )

    def count_across(self) -> int:
        return math.prod(self.dynamics.sizes[axis] for axis in self.dynamics.fixed)

    def sum_groups(self, *factors: Expr) -> Expr:
        """The first differs between the groups."""
        return self.sum_along(GROUP, factors)

    def read_variable(self, name: str) -> Expr | None:
        if name not in self._variables and (found := self._write_variable(name)) is not None:
            self._variables[name] = found
        return self.served.get(name) or self._variables.get(name) or super().read_variable(name)

    def list_edges(self, factor: RiskFactor) -> list[Block]:
        """The share of base's survivors below each edge of a bin. `base` gives them formulas."""
        labels = (f"Share below bin {edge + 1} of {factor.name}" for edge in range(1, factor.bins))
        return [self.add_shared(RISKS, label, label) for label in labels]

    def _write_variable(self, name: str) -> Expr | None:
        for factor in self.scenario.risk_factors:
            if name in (factor.percentile, factor.half_width):
                return self._write_rank(factor, is_middle=name == factor.percentile)
        for axis, levels in self.fixed_levels.items():
            if (values := self.tensor.axes[axis].values.get(name)) is not None:
                is_text = isinstance(values[0], str)
                if len(values) == 1:
                    return wrap_operand(values[0])
                block = self.add_block(GROUPS, name.lstrip("_").replace("_", " "), {GROUP})
                block.values = np.broadcast_to(
                    np.array(values, object if is_text else float)[levels], block.domain.shape
                )
                block.number_format = "General"
                return block
        return None

    def _write_rank(self, factor: RiskFactor, *, is_middle: bool) -> Block:
        label = f"{'Percentile of' if is_middle else 'Half the width of the bin of'} {factor.name}"
        block = self.add_block(RISKS, label, self.grid)
        block.note = "Among the survivors of the birth cohort in base"
        axis = next(
            axis for axis in self.fixed_levels if factor.bin in self.tensor.axes[axis].values
        )
        for number, (low, high) in enumerate(
            itertools.pairwise([ZERO, *self.list_edges(factor), ONE])
        ):
            block.define(
                (low + high if is_middle else high - low) / 2,
                (self.fixed_levels[axis] == number)[None, None],
            )
        return block

    def _step_back(self, cells: Cells) -> Cells:
        return (*super()._step_back(cells)[:2], cells[GROUP])


class FormulaArithmetic:
    """`change` alters a factor's tree before it is written."""

    xp: Namespace = np
    zero, one = wrap(ZERO), wrap(ONE)

    def __init__(
        self, page: LifeTablePage, change: Callable[[Node], Node] = lambda tree: tree
    ) -> None:
        self.page, self.cohort, self.change = page, page.tensor, change
        self._factors: dict[int, Tensor] = {}
        self._ahead = any(reward.yearly_at_end for reward in self.cohort.sums.rewards)

    def read(self, factor: int) -> Tensor:
        if factor not in self._factors:
            given, dynamics = self.cohort.factors[factor], self.cohort.dynamics
            axes = tuple(axis for axis in given.axes if axis not in dynamics.fixed)
            formula, values = (
                Formula(self.change(given.tree)),
                np.empty([dynamics.sizes[a] for a in axes] + [1, 1], object),
            )
            for cell in np.ndindex(values.shape):
                levels = dict(zip(axes, cell, strict=False))
                value = self.page.translate(formula, self._find_subject(levels))
                if not (self.page.present & self._find_reached(levels)).any():
                    value = ZERO
                elif (settled := calculate_constant(value)) in (0, 1):
                    value = wrap_operand(settled)
                elif isinstance(value, Apply):
                    label = self.label(self._name(factor), levels)
                    value = self.page.keep(
                        CHANCES, label, value, str(given.location), where=self._find_reached(levels)
                    )
                    self.page.subjects.setdefault(value, self._find_owner(factor))
                values[cell] = value
            self._factors[factor] = Tensor(axes, values)
        return self._factors[factor]

    def divide(self, part: Tensor, whole: Tensor) -> Tensor:
        def divide(a: Expr, b: Expr) -> Expr:
            return ZERO if ZERO in (a, b) else choose(compare(b, ">", 0), a / b, 0)

        return combine(np.frompyfunc(divide, 2, 1), part, whole)

    def keep(
        self, tensor: Tensor, label: str, chain: int | None, factors: Sequence[int] = ()
    ) -> Tensor:
        values, page = tensor.values.copy(), self.page
        is_sum = bool(factors) or (
            chain is not None and tensor.axes != self._list_changing(chain) and bool(tensor.axes)
        )
        if is_sum:
            label = f"{' × '.join(map(self._name, factors)) or 'Share'}, {label}"
        for cell in np.ndindex(values.shape):
            if isinstance(formula := values[cell], Apply) and (formula.size > _SHORT or not is_sum):
                section = SUMS if is_sum else LIFE_TABLE if chain is None else SHARES
                named = self.label(
                    label[0].upper() + label[1:], dict(zip(tensor.axes, cell, strict=False))
                )
                values[cell] = block = page.keep(section, named, formula)
                page.subjects.setdefault(block, self.name_chain(chain))
        return Tensor(tensor.axes, values)

    def label(self, text: str, levels: Mapping[int, int]) -> str:
        parts = [
            self.cohort.axes[axis].labels[n]
            for axis, n in levels.items()
            if axis >= 0 and self.cohort.axes[axis].size > 1
        ]
        return f"{text} ({', '.join(parts)})" if parts else text

    def name_chain(self, chain: int | None) -> str:
        """Empty for what belongs to the main life table."""
        axes = () if chain is None else self._list_changing(chain)
        names = [self.cohort.axes[axis].name for axis in axes if self.cohort.axes[axis].size > 1]
        return " + ".join(names) if names != [STATE] else ""

    def _list_changing(self, chain: int) -> tuple[int, ...]:
        return tuple(sorted(self.cohort.dynamics.chains[chain].changing))

    def _name(self, factor: int) -> str:
        return self.cohort.factors[factor].label or describe_tree(
            self.cohort.factors[factor].tree, 2
        )

    def _find_owner(self, factor: int) -> str:
        keys = self.cohort.factors[factor].location.keys
        return str(keys[1]) if keys[:1] == ("conditions",) and keys[1:] else ""

    def _find_subject(self, levels: Mapping[int, int]) -> Subject:
        values = {
            n: x[level]
            for axis, level in levels.items()
            for n, x in self.cohort.axes[axis].values.items()
        }
        state = values.pop(STATE, None)
        return Subject(None if state is None else str(state), values=tuple(values.items()))

    def _find_reached(self, levels: Mapping[int, int]) -> Mask:
        """A table need not cover a time that nobody can have reached yet."""
        page, cycles = (
            self.page,
            max((self.cohort.axes[axis].earliest[n] for axis, n in levels.items()), default=0),
        )
        return (
            page.row - page.timeline.first_row[page.cohort] + self._ahead >= cycles
            if cycles > 1
            else ANYWHERE
        )
