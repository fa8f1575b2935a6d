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

from cohort_xlsx.expression import (
    CYCLE,
    Apply,
    Block,
    Cells,
    Entry,
    Expr,
    Literal,
    Moved,
    Span,
    Stretch,
)
from jaxsim.arrays import Array


def find_needed(blocks: Sequence[Block]) -> None:
    """Add to the `cells` of each block those that the others read."""
    waiting = dict.fromkeys(blocks)
    while waiting:
        for cells, formula in waiting.popitem()[0].formulas():
            for read, where in _readings(formula, cells):
                block = read.block if isinstance(read, Span) else read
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
    unknown = {b: n for n, b in enumerate(b for b in blocks if b.values is None and b.cells.any())}
    formulas = {block: list(block.formulas()) for block in unknown}
    reads = {
        block: [pair for _, own in formulas[block] for pair in _reads(own) if pair[0] in unknown]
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
                same_row = {b: [read for read, back in own if not back] for b, own in inner.items()}
                _row_by_row({b: formulas[b] for b in TopologicalSorter(same_row).static_order()})
            else:
                for cells, formula in formulas[members[number][0]]:
                    _store(members[number][0], cells, formula)


def _row_by_row(formulas: Mapping[Block, Sequence[tuple[Cells, Expr]]]) -> None:
    rows = np.arange(len(next(iter(formulas)).domain) + 1)
    pieces = [
        (block, cells, formula, np.searchsorted(cells[CYCLE], rows).tolist())
        for block, own in formulas.items()
        for cells, formula in own
    ]
    for row in rows[:-1].tolist():
        for block, cells, formula, starts in pieces:
            if starts[row] < starts[row + 1]:
                _store(block, tuple(own[starts[row] : starts[row + 1]] for own in cells), formula)


def _store(block: Block, cells: Cells, formula: Expr) -> None:
    values = _value(formula, cells)
    if values.dtype == object:
        block.values = block.values.astype(object)
    block.values[cells] = values


def _readings(formula: Expr, cells: Cells) -> Iterator[tuple[Block | Span, Cells]]:
    if isinstance(formula, Block | Span):
        yield formula, cells
    for part in formula.parts:
        yield from _readings(part, formula.to(cells) if isinstance(formula, Moved) else cells)


def _reads(formula: Expr, back: bool = False) -> Iterator[tuple[Block, bool]]:
    """The blocks in a formula, and whether each is read in an earlier cycle."""
    if isinstance(formula, Block | Span):
        yield formula.block if isinstance(formula, Span) else formula, back
    for part in formula.parts:
        yield from _reads(part, back or (isinstance(formula, Moved) and formula.looks_back))


def _value(formula: Expr, cells: Cells) -> Array:
    match formula:
        case Block():
            if formula.axes == _COLUMN:  # by far the most common
                return formula.values[cells[CYCLE], 0, 0]
            return formula.values[formula.at(cells)] if formula.axes else formula.values[0, 0]
        case Apply("+" | "-" | "*" as sign, (left, right)):
            return _FUNCTIONS[sign](_numbers(_value(left, cells)), _numbers(_value(right, cells)))
        case Apply(function, (Span(table), *where)) if function == "INDEX":
            return _index(table.values, *(_value(part, cells) for part in where))
        case Apply(function, (key, Span(table), _)) if function in ("MATCH", "VLOOKUP"):
            row = _match(_value(key, cells), table.values[:, 0, 0])
            return row if function == "MATCH" else _index(table.values, row, 2.0)
        case Apply("MATCH", (key, Stretch() as options, _)):
            is_equal = _value(options, cells) == _value(key, cells)
            return np.array([is_equal.argmax() + 1.0 if is_equal.any() else np.nan])
        case Apply("INDEX", (Stretch() as options, row)):
            return _index(_value(options, cells)[:, None, None], _value(row, cells))
        case Apply(function, arguments) if function in _OVER_RANGES:
            return _over_ranges(function, arguments, cells)
        case Apply(function, arguments):
            operands = [_value(part, cells) for part in arguments]
            values = _FUNCTIONS[function](*operands)
            return values if values.dtype == object else np.where(np.isinf(values), np.nan, values)
        case Literal(value):
            return np.array([value], object if isinstance(value, str) else float)
        case Moved(inner, to):
            return _value(inner, to(cells))
        case Stretch(blocks):
            return np.concatenate([block.values[0, 0] for block in blocks])
        case Entry(table, row):
            return table.values[row, 0]
    raise AssertionError(f"{formula} is a range")


def _over_ranges(function: str, arguments: Sequence[Expr], cells: Cells) -> Array:
    combine, empty = _OVER_RANGES[function]

    def lines(part: Expr) -> Array:
        if isinstance(part, Span):
            is_filled = part.lines(part.block.cells, cells)
            if not is_filled.any():
                return np.full(is_filled.shape, empty)
            return np.where(is_filled, part.lines(part.block.values, cells), empty)
        values = _value(part, cells)
        if isinstance(part, Stretch):  # in which text is passed over
            numbers = [own for own in values if not isinstance(own, str)]
            return np.array([[len(numbers)] if function == "COUNT" else [empty, *numbers]])
        return values[:, None] if part.axes else values[None]

    if function == "SUMPRODUCT":
        return reduce(operator.mul, map(lines, arguments)).sum(axis=1)
    return reduce(combine, (combine.reduce(lines(part), axis=1) for part in arguments))


def _match(key: Array, edges: Array) -> Array:
    row = np.searchsorted(edges, key, side="right")
    return np.where(np.isnan(key) | (row == 0), np.nan, row)


def _index(table: Array, row: Array, column: Array = 1.0) -> Array:
    at = tuple(np.nan_to_num(own, nan=1).astype(int) - 1 for own in (row, column))
    return np.where(np.isnan(row + column), np.nan, table[(*at, 0)])


def _numbers(values: Array) -> Array:
    """In arithmetic, text is an error."""
    if values.dtype != object:
        return values
    return np.array([np.nan if isinstance(own, str) else own for own in values])


def _is_error(values: Array) -> Array:
    return np.asarray(values != values, bool)


def _test(relation: Callable[..., Array]) -> Callable[..., Array]:
    def test(*operands: Array) -> Array:
        plain = [_lower_case(own) if own.dtype == object else own for own in operands]
        return np.where(reduce(operator.or_, map(_is_error, operands)), np.nan, relation(*plain))

    return test


_lower_case = np.frompyfunc(lambda own: own.lower() if isinstance(own, str) else own, 1, 1)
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
    "/": lambda a, b: _numbers(a) / _numbers(b),
    "^": lambda a, b: np.where(np.isnan(a + b) | ((a == 0) & (b == 0)), np.nan, a**b),
    "negate": np.negative,
    "=": _test(operator.eq),
    "<>": _test(operator.ne),
    "<": _test(operator.lt),
    "<=": _test(operator.le),
    ">": _test(operator.gt),
    ">=": _test(operator.ge),
    "AND": _test(lambda *own: reduce(operator.and_, (x != 0 for x in own))),
    "OR": _test(lambda *own: reduce(operator.or_, (x != 0 for x in own))),
    "NOT": _test(lambda x: x == 0),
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
}
