"""The uncertain inputs of a model, from its parameters and its tables' `uncertain` lists."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from jaxsim.arrays import Floats, Integers, special
from jaxsim.errors import ModelError, located, unknown
from jaxsim.formula.compiler import Compiler, Place, padded
from jaxsim.formula.scope import Scope
from jaxsim.formula.tree import fold
from jaxsim.model import distributions, schema
from jaxsim.model.constants import constant, scalar
from jaxsim.model.distributions import Quantile, RowError
from jaxsim.model.schema import key_path
from jaxsim.tables.reader import column_name
from jaxsim.tables.table import Table


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Inputs that are drawn together, from one stream of standard normal scores."""

    place: str
    stream: str
    positions: Integers  # of its scores in the stream
    inputs: tuple[str, ...]
    # From scores [positions, draws]: each input's values, and the numbers to keep of each draw.
    draw: Callable[[Floats], tuple[Sequence[Floats], Floats]]
    labels: Sequence[str]  # of the numbers kept
    identity: str  # equal where two scenarios draw the same values

    def apart(self, scenario: str) -> "Uncertainty":
        """The same distribution, drawn independently of every other scenario's."""
        identity = _identity(self.identity, scenario)
        return replace(self, stream=f"{self.stream} in {scenario}", identity=identity)


def _identity(*parts: object) -> str:
    plain = [part.tobytes() if isinstance(part, np.ndarray) else part for part in parts]
    return hashlib.sha256(repr(plain).encode()).hexdigest()


def of_parameters(
    parameters: Mapping[str, schema.Parameter], fixed: Set[str], scope: Scope
) -> Iterator[Uncertainty]:
    sets: dict[str, dict[str, tuple[float, float]]] = defaultdict(dict)
    for name, spec in parameters.items():
        place = key_path("parameters", name)
        with located(place):
            _check_parameter(spec)
        if spec.dist is None or (name in fixed and spec.set is None):
            continue
        value = scalar(scope.formula(spec.value, place), scope)
        arguments = {
            key: [np.array([scalar(scope.formula(s, f"{place}.{key}"), scope)]) for s in sources]
            for key, sources in spec.arguments().items()
        }
        if spec.set is not None:
            sets[spec.set][name] = value, float(arguments["count"][0][0])
            continue
        with located(place):
            spread, quantile = distributions.distribution(spec.dist, np.array([value]), arguments)
        if spread.any():
            numbers = [column for columns in arguments.values() for column in columns]
            identity = _identity(name, spec.dist, value, *arguments, *numbers)
            yield _of_scalars(place, name, [name], [0], quantile, identity)
    for title, members in sets.items():
        yield _dirichlet_set(title, members, fixed)


def _check_parameter(spec: schema.Parameter) -> None:
    if spec.dist is None and spec.arguments():
        raise ModelError(f"'{min(spec.arguments())}' is given without 'dist'")
    if spec.dist is not None:
        distributions.check_arguments(spec.dist, list(spec.arguments()))
    if (spec.dist == "dirichlet") != (spec.set is not None):
        raise ModelError(
            "'set' and dist = \"dirichlet\" go together: 'set' names those that sum to 1"
        )


def _dirichlet_set(
    title: str, members: Mapping[str, tuple[float, float]], fixed: Set[str]
) -> Uncertainty:
    names = list(members)
    value, count = np.array(list(members.values())).T
    whole = np.full(len(names), not fixed & members.keys())
    try:
        quantile = distributions.dirichlet(value, count, np.zeros(len(names), int), whole)
    except RowError as error:
        raise ModelError(f"{key_path('parameters', names[error.row])}: {error}") from None
    drawn = [position for position, name in enumerate(names) if name not in fixed]
    identity = _identity(title, names, drawn, count)
    place = key_path("parameters", names[0])
    return _of_scalars(place, f"set {title}", names, drawn, quantile, identity)


def _of_scalars(
    place: str, stream: str, names: list[str], drawn: list[int], quantile: Quantile, identity: str
) -> Uncertainty:
    def draw(scores: Floats) -> tuple[Sequence[Floats], Floats]:
        values = quantile(scores)[drawn]
        return list(values[:, None]), values

    inputs = tuple(names[position] for position in drawn)
    return Uncertainty(place, stream, np.arange(len(names)), inputs, draw, inputs, identity)


def of_table(table: Table, spec: schema.Uncertain, place: str) -> Uncertainty:
    with located(place):
        columns = _uncertain_columns(spec)
        point = np.stack([_numeric(table, column) for column in columns])
        # A row without a value is reported if the model uses it, and is never drawn.
        rows: Integers = np.flatnonzero(~np.isnan(point).any(axis=0))
        with _at_rows(table, rows):
            rows, quantile, numbers = _table_quantile(table, spec, point[:, rows], rows)
    inputs = tuple(f"{table.name}.{column}" for column in columns)
    positions = np.arange(len(columns))
    if spec.together:
        labels = [f"{name}[quantile]" for name in inputs]
    else:
        positions = (positions[:, None] + len(columns) * rows).ravel()
        labels = [f"{name}[{table.label(row)}]" for name in inputs for row in rows.tolist()]
    background = padded(point.T).T
    steady = np.setdiff1d(np.arange(background.shape[1]), rows)

    def draw(scores: Floats) -> tuple[Sequence[Floats], Floats]:
        drawn = quantile(scores)
        values = np.empty((*background.shape, scores.shape[1]))
        values[:, steady] = background[:, steady, None]
        values[:, rows] = drawn.reshape(len(columns), len(rows), scores.shape[1])
        return list(values), special(np).ndtr(scores) if spec.together else drawn

    identity = _identity(inputs, spec.model_dump(), point, labels, *numbers)
    varying = inputs if len(rows) else ()
    return Uncertainty(place, inputs[0], positions, varying, draw, labels, identity)


def _uncertain_columns(spec: schema.Uncertain) -> list[str]:
    if spec.column is not None and spec.columns is None and spec.cov is None:
        distributions.check_arguments(spec.dist, list(spec.arguments()))
        if spec.dist == "dirichlet" and spec.together:
            raise ModelError("Dirichlet rows cannot be drawn 'together'")
        return [column_name(spec.column)]
    if spec.column is not None or not spec.columns or spec.cov is None or spec.arguments():
        raise ModelError("give 'column' with its distribution's arguments, or 'columns' and 'cov'")
    if spec.dist != "normal":
        raise ModelError("'columns' with 'cov' needs dist = \"normal\"")
    if {len(spec.cov), *map(len, spec.cov)} != {len(spec.columns)}:
        raise ModelError(f"'cov' must have {len(spec.columns)} rows of {len(spec.columns)}")
    return [column_name(column) for column in spec.columns]


def _table_quantile(
    table: Table, spec: schema.Uncertain, point: Floats, rows: Integers
) -> tuple[Integers, Quantile, list[Floats]]:
    """The rows that are drawn, their quantile function, and the numbers that it rests on."""
    if spec.cov is not None:
        covariance = np.array([[table_argument(table, s, rows) for s in line] for line in spec.cov])
        joint = distributions.joint_normal(point.T, np.moveaxis(covariance, -1, 0))
        return rows, joint, [covariance]
    arguments = {
        key: [table_argument(table, source, rows) for source in sources]
        for key, sources in spec.arguments().items()
    }
    numbers = [column for columns in arguments.values() for column in columns]
    if spec.dist == "dirichlet":
        sets = dirichlet_sets(table, column_name(spec.over), rows)
        return rows, distributions.dirichlet(point[0], numbers[0], sets, sets >= 0), numbers
    spread, quantile = distributions.distribution(spec.dist, point[0], arguments)
    return rows[spread], quantile, numbers


def dirichlet_sets(table: Table, over: str, rows: Integers) -> Integers:
    if over not in table.keys:
        raise ModelError(f"'over': {unknown('key', over, table.keys)}")
    others = [table.column_texts(key) for key in table.keys if key != over]
    sets: dict[tuple[str, ...], int] = {}
    shared = [tuple(fold(texts[row]) for texts in others) for row in rows]
    return np.array([sets.setdefault(keys, len(sets)) for keys in shared])


def _numeric(table: Table, name: str) -> Floats:
    numbers = table.column(name).numbers
    if numbers is None:
        raise ModelError(f"column '{name}' of {table.sheet.origin} holds text, not numbers")
    return numbers


def table_argument(table: Table, source: float | str, rows: Integers) -> Floats:
    """A column, a number, or a formula of the table's columns."""
    is_header = isinstance(source, str) and not re.search(r"^\s*-|[+*/^]| - ", source)
    if is_header and column_name(source) in table.sheet.columns:
        return _filled(table, column_name(source), rows)
    scope = Scope(dict.fromkeys(table.sheet.columns), {}, {}, {})
    formula = scope.formula(source, f"'{source}'")
    columns = {name: _filled(table, name, rows)[None, :, None] for name in formula.uses}
    return np.broadcast_to(constant(formula, Place(Compiler(scope), columns)), len(rows))


def _filled(table: Table, name: str, rows: Integers) -> Floats:
    numbers = _numeric(table, name)[rows]
    for row in rows[np.isnan(numbers)][:1]:
        try:
            table.sheet.number(row, name)
        except ModelError as error:
            raise ModelError(f"{error}. For a fixed value, give a spread of zero") from None
    return numbers


@contextmanager
def _at_rows(table: Table, rows: Integers) -> Iterator[None]:
    try:
        yield
    except RowError as error:
        row = rows[error.row]
        place = f"{table.sheet.origin}, {table.sheet.line(row)} ({table.label(row)})"
        raise ModelError(f"{place}: {error}") from None
