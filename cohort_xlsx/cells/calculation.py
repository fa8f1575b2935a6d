"""Finds the cells that a workbook needs, and works out the value to store in each.

The values come from the spreadsheet formulas, under Excel's rules, and not from the engine: an
error is NaN, and so is whatever would be infinite. The writer can thus compare the two.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from graphlib import TopologicalSorter

import numpy as np
from scipy import sparse, special

from cohort_xlsx.cells.expression import (
    CYCLE,
    Apply,
    Block,
    CellRange,
    Cells,
    Expr,
    Literal,
    Offset,
    Span,
    TableCell,
)
from jaxsim.toolkit import Array


def find_needed(blocks: Sequence[Block]) -> None:
    """Add to the `cells` of each block those that the others read."""
    waiting = dict.fromkeys(blocks)
    while waiting:
        for cells, formula in waiting.popitem()[0].list_formulas():
            for read, where in _list_readings(formula, cells):
                block = read.block if isinstance(read, Span) else read
                block.is_read = True
                if block.cells is block.domain:  # all are wanted already
                    continue
                needed = np.zeros(block.domain.shape, bool)
                at = block.at(where)
                needed[tuple(at[n] if n in read.axes else slice(None) for n in range(3))] = True
                if (needed & block.domain & ~block.cells).any():
                    block.cells = block.cells | (needed & block.domain)
                    if np.array_equal(block.cells, block.domain):
                        block.cells = block.domain
                    waiting.setdefault(block)


def calculate(blocks: Sequence[Block]) -> None:
    """Blocks that feed each other from cycle to cycle go row by row, and the others at once."""
    unknown = {b: n for n, b in enumerate(b for b in blocks if b.values is None and b.is_needed)}
    formulas = {block: list(block.list_formulas()) for block in unknown}
    reads = {
        block: [
            pair
            for _, formula in formulas[block]
            for pair in _list_reads(formula)
            if pair[0] in unknown
        ]
        for block in unknown
    }
    edges = np.array([(unknown[b], unknown[r]) for b in reads for r, _ in reads[b]], int)
    graph = sparse.coo_matrix((np.ones(len(edges)), edges.reshape(-1, 2).T), (len(unknown),) * 2)
    loop = dict(
        zip(unknown, sparse.csgraph.connected_components(graph, True, "strong")[1], strict=True)
    )
    members: dict[int, list[Block]] = defaultdict(list)
    before: dict[int, set[int]] = defaultdict(set)
    for block in unknown:
        block.values = np.zeros(block.domain.shape)
        members[loop[block]].append(block)
        before[loop[block]] |= {loop[read] for read, _ in reads[block]} - {loop[block]}
    with np.errstate(all="ignore"):
        for number in TopologicalSorter(before).static_order():
            inner = {
                b: [pair for pair in reads[b] if loop[pair[0]] == number] for b in members[number]
            }
            if any(inner.values()):
                same_row = {
                    b: [read for read, back in pairs if not back] for b, pairs in inner.items()
                }
                _calculate_row_by_row(
                    {b: formulas[b] for b in TopologicalSorter(same_row).static_order()}
                )
            else:
                for cells, formula in formulas[members[number][0]]:
                    _store(members[number][0], cells, formula)


def calculate_constant(formula: Expr) -> float:
    """NaN if it reads any cell."""
    if formula.axes or not _is_constant(formula):
        return np.nan
    with np.errstate(all="ignore"):
        return float(_require_numbers(_value(formula, ())).item())


def _is_constant(formula: Expr) -> bool:
    return isinstance(formula, Literal | Apply) and all(map(_is_constant, formula.parts))


def _calculate_row_by_row(formulas: Mapping[Block, Sequence[tuple[Cells, Expr]]]) -> None:
    rows = np.arange(len(next(iter(formulas)).domain) + 1)
    pieces = [
        (block, cells, formula, np.searchsorted(cells[CYCLE], rows).tolist())
        for block, definitions in formulas.items()
        for cells, formula in definitions
    ]
    for row in rows[:-1].tolist():
        for block, cells, formula, starts in pieces:
            if starts[row] < starts[row + 1]:
                _store(block, tuple(cell[starts[row] : starts[row + 1]] for cell in cells), formula)


def _store(block: Block, cells: Cells, formula: Expr) -> None:
    values = _value(formula, cells)
    if values.dtype == object:
        block.values = block.values.astype(object)
    block.values[cells] = values


def _list_readings(formula: Expr, cells: Cells) -> Iterator[tuple[Block | Span, Cells]]:
    if isinstance(formula, Block | Span):
        yield formula, cells
    for part in formula.parts:
        yield from _list_readings(part, formula.to(cells) if isinstance(formula, Offset) else cells)


def _list_reads(formula: Expr, back: bool = False) -> Iterator[tuple[Block, bool]]:
    """The blocks in a formula, and whether each is read in an earlier cycle."""
    if isinstance(formula, Block | Span):
        yield formula.block if isinstance(formula, Span) else formula, back
    for part in formula.parts:
        yield from _list_reads(part, back or (isinstance(formula, Offset) and formula.looks_back))


def _value(formula: Expr, cells: Cells) -> Array:
    match formula:
        case Block():
            if formula.axes == _COLUMN:  # by far the most common
                return formula.values[cells[CYCLE], 0, 0]
            return formula.values[formula.at(cells)] if formula.axes else formula.values[0, 0]
        case Apply("+" | "-" | "*" as sign, (left, right)):
            return _FUNCTIONS[sign](
                _require_numbers(_value(left, cells)), _require_numbers(_value(right, cells))
            )
        case Apply(function, (Span(table), *where)) if function == "INDEX":
            return _look_up_index(table.values, *(_value(part, cells) for part in where))
        case Apply(function, (key, Span(table), _)) if function in ("MATCH", "VLOOKUP"):
            row = _match(_value(key, cells), table.values[:, 0, 0])
            return row if function == "MATCH" else _look_up_index(table.values, row, 2.0)
        case Apply("MATCH", (key, CellRange() as options, _)):
            is_equal = _value(options, cells) == _value(key, cells)
            return np.array([is_equal.argmax() + 1.0 if is_equal.any() else np.nan])
        case Apply("INDEX", (CellRange() as options, row)):
            return _look_up_index(_value(options, cells)[:, None, None], _value(row, cells))
        case Apply(function, arguments) if function in _OVER_RANGES:
            return _reduce_over_ranges(function, arguments, cells)
        case Apply(function, arguments):
            operands = [_value(part, cells) for part in arguments]
            values = _FUNCTIONS[function](*operands)
            return values if values.dtype == object else np.where(np.isinf(values), np.nan, values)
        case Literal(value):
            return np.array([value], object if isinstance(value, str) else float)
        case Offset(inner, to):
            return _value(inner, to(cells))
        case CellRange(blocks):
            return np.concatenate([block.values[0, 0] for block in blocks])
        case TableCell(table, row):
            return table.values[row, 0]
    raise AssertionError(f"{formula} is a range")


def _reduce_over_ranges(function: str, arguments: Sequence[Expr], cells: Cells) -> Array:
    combine, empty = _OVER_RANGES[function]

    def lines(part: Expr) -> Array:
        if isinstance(part, Span):
            is_filled = part.list_lines(part.block.cells, cells)
            if not is_filled.any():
                return np.full(is_filled.shape, empty)
            return np.where(is_filled, part.list_lines(part.block.values, cells), empty)
        values = _value(part, cells)
        if isinstance(part, CellRange):  # in which text is passed over
            numbers = [value for value in values if not isinstance(value, str)]
            return np.array([[len(numbers)] if function == "COUNT" else [empty, *numbers]])
        return values[:, None] if part.axes else values[None]

    if function == "SUMPRODUCT":
        return reduce(operator.mul, map(lines, arguments)).sum(axis=1)
    return reduce(combine, (combine.reduce(lines(part), axis=1) for part in arguments))


def _match(key: Array, edges: Array) -> Array:
    row = np.searchsorted(edges, key, side="right")
    return np.where(np.isnan(key) | (row == 0), np.nan, row)


def _look_up_index(table: Array, row: Array, column: Array = 1.0) -> Array:
    at = tuple(np.nan_to_num(index, nan=1).astype(int) - 1 for index in (row, column))
    return np.where(np.isnan(row + column), np.nan, table[(*at, 0)])


def _require_numbers(values: Array) -> Array:
    """In arithmetic, text is an error."""
    if values.dtype != object:
        return values
    return np.array([np.nan if isinstance(value, str) else value for value in values])


def _is_error(values: Array) -> Array:
    return np.asarray(values != values, bool)


def _build_test(relation: Callable[..., Array]) -> Callable[..., Array]:
    def test(*operands: Array) -> Array:
        plain = [
            _lower_case(operand) if operand.dtype == object else operand for operand in operands
        ]
        return np.where(reduce(operator.or_, map(_is_error, operands)), np.nan, relation(*plain))

    return test


_lower_case = np.frompyfunc(lambda value: value.lower() if isinstance(value, str) else value, 1, 1)
_COLUMN = frozenset({CYCLE})
_OVER_RANGES = {
    "COUNT": (np.add, 0.0),
    "SUM": (np.add, 0.0),
    "SUMPRODUCT": (np.add, 0.0),
    "MIN": (np.minimum, np.inf),
    "MAX": (np.maximum, -np.inf),
}
_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": lambda a, b: _require_numbers(a) / _require_numbers(b),
    "^": lambda a, b: np.where(np.isnan(a + b) | ((a == 0) & (b == 0)), np.nan, a**b),
    "negate": np.negative,
    "=": _build_test(operator.eq),
    "<>": _build_test(operator.ne),
    "<": _build_test(operator.lt),
    "<=": _build_test(operator.le),
    ">": _build_test(operator.gt),
    ">=": _build_test(operator.ge),
    "AND": _build_test(lambda *tests: reduce(operator.and_, (x != 0 for x in tests))),
    "OR": _build_test(lambda *tests: reduce(operator.or_, (x != 0 for x in tests))),
    "NOT": _build_test(lambda x: x == 0),
    "IF": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
    "IFERROR": lambda x, otherwise: np.where(_is_error(x), otherwise, x),
    "NA": lambda: np.array([np.nan]),
    "ABS": np.abs,
    "EXP": np.exp,
    "INT": np.floor,
    "LN": np.log,
    "MOD": np.mod,
    "ROUND": lambda x, digits: np.round(x, int(digits[0])),
    "SINH": np.sinh,
    "SQRT": np.sqrt,
    "GAMMALN": special.gammaln,
    "GAMMADIST": lambda x, shape, scale, _: special.gammainc(shape, x / scale),
    "NORMSDIST": special.ndtr,
    "NORMSINV": special.ndtri,
}
