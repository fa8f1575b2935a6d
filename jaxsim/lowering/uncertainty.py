"""The uncertain inputs of a model, from its parameters and its tables' `uncertain` lists."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager

import numpy as np

from jaxsim.arrays import Floats, Integers, special
from jaxsim.data.reader import normalise_header
from jaxsim.data.table import Table
from jaxsim.errors import ModelError, locate_errors, unknown
from jaxsim.formula.compiler import Compiler, EvaluationContext, pad_column
from jaxsim.formula.constants import evaluate_constant, evaluate_scalar
from jaxsim.formula.references import ColumnReference
from jaxsim.formula.scope import Scope
from jaxsim.formula.tree import normalise_label
from jaxsim.location import Location, key_path, label_location
from jaxsim.sampling import distributions
from jaxsim.sampling.distributions import Quantile, RowError
from jaxsim.sampling.multivariate import build_dirichlet, build_joint_normal
from jaxsim.sampling.uncertainty import Uncertainty, hash_parts
from jaxsim.spec import schema


def lower_parameter_distributions(
    parameters: Mapping[str, schema.ParameterSpec], fixed: Set[str], scope: Scope
) -> Iterator[Uncertainty]:
    sets: dict[str, dict[str, tuple[float, float]]] = defaultdict(dict)
    for name, spec in parameters.items():
        place = key_path("parameters", name)
        with locate_errors(place):
            _check_parameter(spec)
        if spec.dist is None or (name in fixed and spec.set is None):
            continue
        value = evaluate_scalar(scope.formula(spec.value, place), scope)
        arguments = {
            key: [
                np.array([evaluate_scalar(scope.formula(s, place.at(key)), scope)]) for s in sources
            ]
            for key, sources in spec.list_arguments().items()
        }
        if spec.set is not None:
            sets[spec.set][name] = value, float(arguments["count"][0][0])
            continue
        with locate_errors(place):
            spread, quantile = distributions.build_quantile(spec.dist, np.array([value]), arguments)
        if spread.any():
            numbers = [column for columns in arguments.values() for column in columns]
            identity = hash_parts(name, spec.dist, value, *arguments, *numbers)
            yield _build_scalar_uncertainty(place, name, [name], [0], quantile, identity)
    for title, members in sets.items():
        yield _lower_dirichlet_set(title, members, fixed)


def _check_parameter(spec: schema.ParameterSpec) -> None:
    if spec.dist is None and spec.list_arguments():
        raise ModelError(f"'{min(spec.list_arguments())}' is given without 'dist'")
    if spec.dist is not None:
        distributions.check_arguments(spec.dist, list(spec.list_arguments()))
    if (spec.dist == "dirichlet") != (spec.set is not None):
        raise ModelError(
            "'set' and dist = \"dirichlet\" go together: 'set' names those that sum to 1"
        )


def _lower_dirichlet_set(
    title: str, members: Mapping[str, tuple[float, float]], fixed: Set[str]
) -> Uncertainty:
    names = list(members)
    value, count = np.array(list(members.values())).T
    whole = np.full(len(names), not fixed & members.keys())
    try:
        quantile = build_dirichlet(value, count, np.zeros(len(names), int), whole)
    except RowError as error:
        raise ModelError(f"{key_path('parameters', names[error.row])}: {error}") from None
    drawn = [position for position, name in enumerate(names) if name not in fixed]
    identity = hash_parts(title, names, drawn, count)
    place = key_path("parameters", names[0])
    return _build_scalar_uncertainty(place, f"set {title}", names, drawn, quantile, identity)


def _build_scalar_uncertainty(
    place: Location,
    stream: str,
    names: list[str],
    drawn: list[int],
    quantile: Quantile,
    identity: str,
) -> Uncertainty:
    def draw(scores: Floats) -> tuple[Sequence[Floats], Floats]:
        values = quantile(scores)[drawn]
        return list(values[:, None]), values

    inputs = tuple(names[position] for position in drawn)
    return Uncertainty(
        place, stream, np.arange(len(names)), inputs, draw, {n: n for n in inputs}, identity
    )


def lower_table_distribution(
    table: Table, spec: schema.UncertainSpec, place: Location
) -> Uncertainty:
    with locate_errors(place):
        columns = _list_uncertain_columns(spec)
        point = np.stack([_read_numeric(table, column) for column in columns])
        # A row without a value is reported if the model uses it, and is never drawn.
        rows: Integers = np.flatnonzero(~np.isnan(point).any(axis=0))
        with _locate_rows(table, rows):
            rows, quantile, numbers = _build_table_quantile(table, spec, point[:, rows], rows)
    inputs = tuple(ColumnReference(table.name, column) for column in columns)
    positions = np.arange(len(columns))
    if spec.together:
        labels = {f"{name}[quantile]": name for name in inputs}
    else:
        positions = (positions[:, None] + len(columns) * rows).ravel()
        labels = {f"{name}[{table.label(row)}]": name for name in inputs for row in rows.tolist()}
    background = pad_column(point.T).T
    steady = np.setdiff1d(np.arange(background.shape[1]), rows)

    def draw(scores: Floats) -> tuple[Sequence[Floats], Floats]:
        drawn = quantile(scores)
        values = np.empty((*background.shape, scores.shape[1]))
        values[:, steady] = background[:, steady, None]
        values[:, rows] = drawn.reshape(len(columns), len(rows), scores.shape[1])
        return list(values), special(np).ndtr(scores) if spec.together else drawn

    identity = hash_parts(inputs, spec.model_dump(), point, list(labels), *numbers)
    varying = inputs if len(rows) else ()
    return Uncertainty(
        place, str(inputs[0]), positions, varying, draw, labels, identity, spec.together
    )


def _list_uncertain_columns(spec: schema.UncertainSpec) -> list[str]:
    if spec.column is not None and spec.columns is None and spec.cov is None:
        distributions.check_arguments(spec.dist, list(spec.list_arguments()))
        if spec.dist == "dirichlet" and spec.together:
            raise ModelError("Dirichlet rows cannot be drawn 'together'")
        return [normalise_header(spec.column)]
    if spec.column is not None or not spec.columns or spec.cov is None or spec.list_arguments():
        raise ModelError("give 'column' with its distribution's arguments, or 'columns' and 'cov'")
    if spec.dist != "normal":
        raise ModelError("'columns' with 'cov' needs dist = \"normal\"")
    if {len(spec.cov), *map(len, spec.cov)} != {len(spec.columns)}:
        raise ModelError(f"'cov' must have {len(spec.columns)} rows of {len(spec.columns)}")
    return [normalise_header(column) for column in spec.columns]


def _build_table_quantile(
    table: Table, spec: schema.UncertainSpec, point: Floats, rows: Integers
) -> tuple[Integers, Quantile, list[Floats]]:
    """The rows that are drawn, their quantile function, and the numbers that it rests on."""
    if spec.cov is not None:
        covariance = np.array(
            [[evaluate_table_argument(table, s, rows) for s in line] for line in spec.cov]
        )
        joint = build_joint_normal(point.T, np.moveaxis(covariance, -1, 0))
        return rows, joint, [covariance]
    arguments = {
        key: [evaluate_table_argument(table, source, rows) for source in sources]
        for key, sources in spec.list_arguments().items()
    }
    numbers = [column for columns in arguments.values() for column in columns]
    if spec.dist == "dirichlet":
        sets = number_dirichlet_sets(table, normalise_header(spec.over), rows)
        return rows, build_dirichlet(point[0], numbers[0], sets, sets >= 0), numbers
    spread, quantile = distributions.build_quantile(spec.dist, point[0], arguments)
    return rows[spread], quantile, numbers


def number_dirichlet_sets(table: Table, over: str, rows: Integers) -> Integers:
    if over not in table.keys:
        raise ModelError(f"'over': {unknown('key', over, table.keys)}")
    others = [table.column_texts(key) for key in table.keys if key != over]
    sets: dict[tuple[str, ...], int] = {}
    shared = [tuple(normalise_label(texts[row]) for texts in others) for row in rows]
    return np.array([sets.setdefault(keys, len(sets)) for keys in shared])


def _read_numeric(table: Table, name: str) -> Floats:
    numbers = table.column(name).numbers
    if numbers is None:
        raise ModelError(f"column '{name}' of {table.sheet.origin} holds text, not numbers")
    return numbers


def evaluate_table_argument(table: Table, source: float | str, rows: Integers) -> Floats:
    """A column, a number, or a formula of the table's columns."""
    is_header = isinstance(source, str) and not re.search(r"^\s*-|[+*/^]| - ", source)
    if is_header and normalise_header(source) in table.sheet.columns:
        return _read_filled(table, normalise_header(source), rows)
    scope = Scope(dict.fromkeys(table.sheet.columns), {}, {}, {})
    formula = scope.formula(source, label_location(f"'{source}'"))
    columns = {name: _read_filled(table, name, rows)[None, :, None] for name in formula.uses}
    return np.broadcast_to(
        evaluate_constant(formula, EvaluationContext(Compiler(scope), columns)), len(rows)
    )


def _read_filled(table: Table, name: str, rows: Integers) -> Floats:
    numbers = _read_numeric(table, name)[rows]
    for row in rows[np.isnan(numbers)][:1]:
        try:
            table.sheet.number(row, name)
        except ModelError as error:
            raise ModelError(f"{error}. For a fixed value, give a spread of zero") from None
    return numbers


@contextmanager
def _locate_rows(table: Table, rows: Integers) -> Iterator[None]:
    try:
        yield
    except RowError as error:
        row = rows[error.row]
        place = f"{table.sheet.origin}, {table.sheet.line(row)} ({table.label(row)})"
        raise ModelError(f"{place}: {error}") from None
