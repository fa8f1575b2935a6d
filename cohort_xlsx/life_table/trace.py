"""The shares of a life table: each chain among the living, and each group's living and dead."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from cohort_xlsx.cells.expression import ONE, ZERO, Block, Expr, Offset, choose
from cohort_xlsx.life_table.page import (
    GROUP,
    LIFE_TABLE,
    RISKS,
    SHARES,
    FormulaArithmetic,
    LifeTablePage,
    wrap,
)
from cohort_xlsx.traces.trace import TRACE
from cohort_xlsx.translate.operators import compare
from cohort_xlsx.translate.translation import WORKINGS
from jaxsim.passes.tensor.algebra import Tensor, multiply
from jaxsim.passes.tensor.model import ARRIVING, ENDED, PRESENT, CohortSum, Terms
from jaxsim.passes.tensor.row import CohortRow, People
from jaxsim.passes.tensor.warm_up import count_lead
from jaxsim.toolkit.formulas import Node, Number


class LifeTableColumns:
    """As `TraceColumns` is for a trace of states. `averages` are those that it must find."""

    def __init__(self, page: LifeTablePage, averages: Sequence[str]) -> None:
        self.page, self.scenario, self.dynamics = page, page.scenario, page.dynamics
        self.names, self.living, self._averages = (
            self.scenario.states.names,
            self.scenario.states.living,
            averages,
        )
        self.arithmetic = FormulaArithmetic(page)
        self.row = CohortRow(self.dynamics, self.arithmetic, self._open_people())
        self.shares = [page.add_block(TRACE, name, page.frame, always=True) for name in self.names]
        self.alive = page.keep(
            TRACE, "All the living", page.sum_groups(self.alive_by_group), axes=page.frame
        )

    @cached_property
    def alive_by_group(self) -> Expr:
        alive: Expr = self.row.find_people(PRESENT).alive.values.item()
        return alive

    @cached_property
    def everyone(self) -> Block:
        return self.page.keep(TRACE, "All states", self.page.add_up(self.shares), always=True)

    def list_shares(self) -> Sequence[Block]:
        """A wrong chance is an error, which shows in the shares."""
        return self.shares

    def total(self, parts: CohortSum) -> Expr:
        """Per person of the birth cohort."""
        page = self.page
        products = [
            (self.row.find_weight(moment), self.row.expect(moment, terms))
            for moment, terms in parts
            if terms
        ]
        return page.add_up(
            [self._sum_product(weight.values.item(), x.values.item()) for weight, x in products]
        )

    def close(self) -> None:
        page, sums, arriving = self.page, self.page.tensor.sums, self.row.find_people(ARRIVING)
        for state, share in enumerate(self.shares):
            dead = zip(self.dynamics.deaths, self.row.find_people(PRESENT).dead, strict=True)
            parts = [page.sum_groups(x.values.item()) for death, x in dead if death.state == state]
            if state in self.living:
                parts = [self.total(((PRESENT, sums.states[self.living.index(state)]),))]
            share.define(page.add_up(parts))
        stages = (arriving, self._write_start({}), self.row.find_people(ENDED))
        for tensors in zip(
            *((people.alive, *people.chains, *people.dead) for people in stages), strict=True
        ):
            for block, first, ended in np.broadcast(
                *(tensor.align(tensors[0].axes) for tensor in tensors)
            ):
                block.define(first, page.entering).define(page.read_previous(ended))
        for name, terms in sums.averages:
            if name in self._averages:
                self._write_average(name, terms)
        if not page.base:
            self._write_edges()

    def _sum_product(self, weight: Expr, value: Expr) -> Expr:
        if GROUP in value.axes and not isinstance(value, Block):
            value = self.page.keep(WORKINGS, "For one person of the group", value)
        return ZERO if ZERO in (weight, value) else self.page.sum_groups(weight, value)

    def _open_people(self) -> People:
        page, chains = self.page, []
        for number, chain in enumerate(self.dynamics.chains):
            axes = tuple(sorted(chain.changing))
            shares = np.empty([self.dynamics.sizes[axis] for axis in axes] + [1, 1], object)
            for cell in np.ndindex(shares.shape):
                label = self.arithmetic.label(
                    "As the row begins", dict(zip(axes, cell, strict=False))
                )
                shares[cell] = block = page.add_block(
                    SHARES,
                    label,
                    page.grid if chain.axes != axes else page.frame,
                    always=shares.size > 1,
                )
                page.subjects[block] = self.arithmetic.name_chain(number)
            chains.append(Tensor(axes, shares))
        labels = ["Alive", *map(self.dynamics.describe_death, range(len(self.dynamics.deaths)))]
        alive, *dead = (
            wrap(page.add_block(LIFE_TABLE, label, page.grid, always=True)) for label in labels
        )
        return People(alive, tuple(chains), tuple(dead))

    def _write_start(self, changes: Mapping[str, Node]) -> People:
        """Nobody has died yet, so a percentile is the middle of its bin."""
        read, lead = self._read_at_start(changes).read, count_lead(self.page.timeline)

        def read_on_entry(factor: int) -> Tensor:
            return wrap(Offset.fix_row(read(factor).values.item(), lead)) if lead else read(factor)

        shares = [
            self.arithmetic.one,
            *map(read_on_entry, self.dynamics.shares),
            *map(read, self.dynamics.first_shares),
        ]
        chains = tuple(multiply(map(read, chain.start)) for chain in self.dynamics.chains)
        return People(multiply(shares), chains, (self.arithmetic.zero,) * len(self.dynamics.deaths))

    def _read_at_start(self, changes: Mapping[str, Node]) -> FormulaArithmetic:
        scope, done = self.page.scope, dict[Node, Node]()
        middles = {
            f.percentile: scope.formula(f"({f.bin} + 0.5) / {f.bins}").tree
            for f in self.scenario.risk_factors
        }
        middles |= {f.half_width: Number(0.5 / f.bins) for f in self.scenario.risk_factors}
        return FormulaArithmetic(
            self.page,
            lambda tree: scope.substitute_tree(tree, {**middles, **changes}, done, inline=True),
        )

    def _write_average(self, name: str, terms: Terms) -> None:
        """Where nobody is alive, it stays as it was."""
        page, rows = self.page, self.page.scope.average_rows
        average, mean = page.average(name), self.total(((PRESENT, terms),)) / self.alive
        if name not in rows:
            is_first = page.entering
            average.define(choose(compare(self.alive, ">", 0), mean, 0), is_first)
            average.define(choose(compare(self.alive, ">", 0), mean, page.read_previous(average)))
        elif (
            rows[name] is None
        ):  # from the starting shares as they would be without it, since they read it
            on_entry = [other for other, row in rows.items() if row is None]
            unknown = dict.fromkeys(on_entry[on_entry.index(name) :], Number(0.0))
            row = CohortRow(self.dynamics, self._read_at_start(unknown), self._write_start(unknown))
            value = page.keep(
                WORKINGS,
                f"{average.label}, weighted",
                row.add_up(((ARRIVING, terms),)).values.item(),
                axes=page.grid,
                where=page.entering,
            )
            average.define(page.sum_groups(value), page.entering).define(
                page.read_previous(average)
            )
        else:
            first = page.keep(
                WORKINGS, f"{average.label}, first", mean, axes=page.frame, where=page.row == 0
            )
            average.define(Offset.fix_row(first, 0))

    def _write_edges(self) -> None:
        page = self.page
        for factor in self.scenario.risk_factors:
            number = page.read_variable(factor.bin)
            assert number
            for edge, block in enumerate(page.list_edges(factor), start=1):
                is_below = page.keep(
                    RISKS,
                    f"Is below bin {edge + 1} of {factor.name}",
                    choose(compare(number, "<", edge), ONE, ZERO),
                )
                share = page.sum_groups(self.alive_by_group, is_below) / self.alive
                block.define(choose(compare(self.alive, ">", 0), share, ONE * edge / factor.bins))
