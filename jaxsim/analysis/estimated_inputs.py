"""Fitted and estimated inputs, under their own names.

Their uncertainty is drawn through auxiliary inputs: a fit's scores, or the number of a sample.
Those mean nothing to a reader, so results show the values that they lead to.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsim import limits
from jaxsim.analysis.row_indexes import Pick, find_picks, tabulate, walk
from jaxsim.arrays import Floats, Integers, Mask, special
from jaxsim.formula.builder import Value
from jaxsim.formula.compiler import EVERYWHERE, Compiler, EvaluationContext
from jaxsim.formula.references import ColumnReference, get_declaration
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Lookup, Node
from jaxsim.lowering.scenario import Scenario
from jaxsim.sampling.streams import draw_normal_scores
from jaxsim.sampling.uncertainty import Uncertainty
from jaxsim.spec.calibration import FittedSpec

_Inputs: TypeAlias = Mapping[str, Floats]  # as drawn, each [rows, draw]
_QUANTILE_DRAWS = 8_000
_NUMBERS_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class EstimatedInput:
    """A parameter, a curve or a table's column. Each of its values is a cell."""

    name: str
    target: str  # the parameter or `table.column` through which the engine can be given it
    sources: Sequence[Uncertainty]
    cell_of_row: Integers  # for each row of the target; -1 where it is not drawn
    estimate: Floats  # [cell]
    labels: Mapping[int, str]  # of the cells that are reported
    evaluate: Callable[[_Inputs, Integers], Floats]  # some cells: [cell, draw]

    def draw(self, scores: Sequence[Floats], cells: Integers) -> Floats:
        """[cell, draw], from the scores of each source."""
        inputs: dict[str, Floats] = {}
        for source, sample in zip(self.sources, scores, strict=True):
            inputs.update(zip(source.inputs, source.draw(sample)[0], strict=True))
        step = max(1, _NUMBERS_AT_ONCE // len(cells))
        parts = [
            self.evaluate({name: x[:, first : first + step] for name, x in inputs.items()}, cells)
            for first in range(0, scores[0].shape[1], step)
        ]
        return np.concatenate(parts, axis=1)

    def compute_quantiles(self, levels: Floats) -> Floats:
        """[level, cell], from a Latin hypercube that is the same in every run."""
        random, cells = np.random.default_rng(0), np.arange(len(self.estimate))
        even = special(np).ndtri((np.arange(_QUANTILE_DRAWS) + 0.5) / _QUANTILE_DRAWS)
        scores = [
            random.permuted(np.tile(even, (len(source.positions), 1)), axis=1)
            for source in self.sources
        ]
        parts = np.array_split(cells, -(-len(cells) // 500))
        return np.hstack([np.quantile(self.draw(scores, part), levels, axis=1) for part in parts])


class DrawnInput(NamedTuple):
    """A number that is kept of each draw."""

    name: str  # of the parameter or the column that it is of
    values: Floats


class EstimatedInputs:
    """Those of one scenario."""

    def __init__(self, scenario: Scenario, fitted: FittedSpec | None) -> None:
        self.scenario = scenario = scenario.declared
        self.fitted, self.picks = fitted, find_picks(scenario)
        averages = scenario.scope.averages.values()
        self.uses = scenario.uses.union(*(formula.uses for formula in averages))

    def is_auxiliary(self, name: str) -> bool:
        """Whether a parameter or a `table.column` only serves to draw other inputs."""
        if self.fitted and name.startswith(self.fitted.prefix):
            return True
        return any(name in (pick.parameter, pick.lookup.reference) for pick in self.picks)

    @cached_property
    def by_name(self) -> dict[str, EstimatedInput]:
        inputs = [*self._list_picked(), *(self._list_fitted(self.fitted) if self.fitted else ())]
        return {one.name: one for one in inputs if one.labels}

    def _list_fitted(self, fitted: FittedSpec) -> Iterator[EstimatedInput]:
        columns = fitted.columns
        for defined, name in ({name: name for name in fitted.parameters} | columns).items():
            if defined not in self.uses:
                continue
            formula = self.scenario.scope.definition(defined)
            if not any(n.startswith(fitted.prefix) for n in formula.uses & self.scenario.uncertain):
                continue  # it has been given a value of its own
            tables = [
                node.table
                for node in walk([formula.tree])
                if isinstance(node, Lookup) and node.table.startswith(fitted.prefix)
            ]
            if tables:
                yield self._build_fitted_table(
                    name, formula, tables[0], is_curve=defined not in columns
                )
            elif name in self.scenario.parameters:
                yield self._build_parameter(name)

    def _list_picked(self) -> Iterator[EstimatedInput]:
        scenario, seen = self.scenario, set()
        # A parameter that is one look-up gives its name to what is picked.
        names = {scenario.scope.definition(name).tree: name for name in scenario.parameters}
        for pick in self.picks:
            column = pick.lookup.reference
            is_fitted = self.fitted and column.startswith(self.fitted.prefix)
            if is_fitted or pick.parameter not in scenario.uncertain or column not in self.uses:
                continue
            if pick.lookup in names:
                yield self._build_parameter(names[pick.lookup])
            elif column not in seen:
                seen.add(column)
                if (
                    scenario.tables[pick.lookup.table].column(pick.lookup.column).numbers
                    is not None
                ):
                    yield self._build_resampled(pick)

    def _build_parameter(self, name: str) -> EstimatedInput:
        formula = self.scenario.scope.definition(name)
        return EstimatedInput(
            name,
            name,
            self._list_sources(formula.uses),
            np.zeros(1, int),
            np.array([self.scenario.parameters[name]]),
            {0: name},
            lambda inputs, cells: _DrawEvaluator(
                self.scenario, inputs, None, cells
            ).evaluate_formula(formula),
        )

    def _build_fitted_table(
        self, name: str, formula: Formula, title: str, *, is_curve: bool
    ) -> EstimatedInput:
        """A curve or a column, of which the fit wrote a table of values and loadings."""
        table = self.scenario.tables[title]
        columns = [n for n in table.sheet.columns if n[0] == "c" and n[1:].isdecimal()]
        loadings = np.stack([table.sheet.numbers(column) for column in columns], axis=1)
        is_drawn = loadings.any(axis=1)
        rows = np.flatnonzero(is_drawn)
        reported = _select_spanning_rows(loadings[rows]) if is_curve else range(len(rows))
        return EstimatedInput(
            name,
            ColumnReference(title, "value"),
            self._list_sources(formula.uses),
            np.where(is_drawn, is_drawn.cumsum() - 1, -1),
            table.sheet.numbers("value")[rows],
            {cell: _label(name, table.label(rows[cell])) for cell in reported},
            lambda inputs, at: _DrawEvaluator(
                self.scenario, inputs, title, rows[at]
            ).evaluate_formula(formula),
        )

    def _build_resampled(self, pick: Pick) -> EstimatedInput:
        tables, name = self.scenario.tables, (pick.estimate or pick.lookup).reference
        cells, cell_of_row, values = tabulate(
            tables[pick.lookup.table], pick.lookup.column, pick.key
        )
        row = min(int(self.scenario.parameters[pick.parameter]), values.shape[1] - 1)
        estimate = values[:, row].copy()
        if pick.estimate:
            table, positions = tables[pick.estimate.table], {c: n for n, c in enumerate(cells)}
            labels = map(table.label, range(len(table.sheet)))
            cell_of_row = np.array([positions.get(label, -1) for label in labels])
            is_paired = cell_of_row >= 0
            estimate[cell_of_row[is_paired]] = table.sheet.numbers(pick.estimate.column)[is_paired]
        varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
        return EstimatedInput(
            name,
            name,
            self._list_sources(frozenset([pick.parameter])),
            np.where((cell_of_row >= 0) & varies[cell_of_row], cell_of_row, -1),
            estimate,
            {cell: _label(name, cells[cell]) for cell in np.flatnonzero(varies).tolist()},
            lambda inputs, at: values[np.ix_(at, inputs[pick.parameter][0].astype(int))],
        )

    def _list_sources(self, names: frozenset[str]) -> list[Uncertainty]:
        return [source for source in self.scenario.uncertainties if names & {*source.inputs}]


def name_draws(
    estimated: Mapping[str, EstimatedInputs], kept: Mapping[str, Floats], seed: int, draws: Integers
) -> dict[str, DrawnInput]:
    """The numbers kept of some draws, with estimated inputs in the place of auxiliary ones."""
    superseded, seen, names = set[str](), set(), dict[str, str]()
    for scenario, inputs in estimated.items():
        for source in inputs.scenario.uncertainties:
            labels = {
                **source.labels,
                **{f"{n} in {scenario}": of for n, of in source.labels.items()},
            }
            names |= labels
            # A fitted column's own distribution was its prior.
            if all(inputs.is_auxiliary(n) or n in inputs.by_name for n in source.inputs):
                superseded |= labels.keys()
    named = {n: DrawnInput(names[n], values) for n, values in kept.items() if n not in superseded}
    for scenario, inputs in estimated.items():
        for one in inputs.by_name.values():
            identity = (one.name, one.estimate.tobytes(), *(s.identity for s in one.sources))
            if identity in seen:
                continue
            seen.add(identity)
            size = (len(named) + len(one.labels)) * len(draws)
            limits.refuse_above(limits.KEPT_NUMBERS, size, "numbers to keep of the draws")
            scores = draw_normal_scores(seed, [(s.stream, s.positions) for s in one.sources], draws)
            values = one.draw(scores, np.array(list(one.labels)))
            for label, row in zip(one.labels.values(), values, strict=True):
                named[f"{label} in {scenario}" if label in named else label] = DrawnInput(
                    one.name, row
                )
    return named


def name_members(estimated: Mapping[str, EstimatedInputs], members: Sequence[str]) -> list[str]:
    """A group that lists an auxiliary input stands for what is drawn through it."""
    names: list[str] = []
    for member in members:
        drawn = [
            one.name
            for inputs in estimated.values()
            for one in inputs.by_name.values()
            for name in (name for source in one.sources for name in source.inputs)
            if member in (name, get_declaration(name))
        ]
        names += drawn or [member]
    return list(dict.fromkeys(names))


class _DrawEvaluator(EvaluationContext):
    """A grid [draw, row, 1] of some draws, and of some rows of the table `title`."""

    def __init__(self, scenario: Scenario, inputs: _Inputs, title: str | None, rows: Integers):
        scalars = {
            name: x.reshape(-1, 1, 1)
            for name, x in inputs.items()
            if not isinstance(name, ColumnReference)
        }
        super().__init__(Compiler(scenario.scope), scalars)
        self.inputs, self.title, self.rows = inputs, title, rows
        self.count = next(iter(inputs.values())).shape[1]

    def evaluate_formula(self, formula: Formula) -> Floats:
        """[row, draw]."""
        values = self.evaluate(formula.tree)
        assert isinstance(values, np.ndarray)
        return np.broadcast_to(values[..., 0].T, (len(self.rows), self.count))

    def evaluate(self, node: Node, needed: Mask = EVERYWHERE) -> Value:
        if isinstance(node, Lookup) and node.table == self.title:
            numbers = self.scope.tables[node.table].column(node.column).numbers
            assert numbers is not None
            return numbers[self.rows].reshape(1, -1, 1)
        if isinstance(node, Lookup) and (name := node.reference) in self.inputs:
            row = self.find_row(node, needed)
            assert isinstance(row, np.ndarray)
            return self.inputs[name][row.astype(int), np.arange(self.count).reshape(-1, 1, 1)]
        return super().evaluate(node, needed)


def _label(name: str, keys: str) -> str:
    return f"{name}[{keys}]" if keys else name


def _select_spanning_rows(loadings: Floats) -> list[int]:
    """As many of a curve's rows as it has knots, from which all the others follow."""
    from scipy.linalg import qr

    triangle, rows = qr(loadings.T, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    return sorted(rows[: np.count_nonzero(sizes > 1e-5 * sizes[0])].tolist())
