"""What `[calibration]` sets free: parameters, columns of tables, and curves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import logit

from calibration.fitting.splines import build_spline, place_knots_and_grid
from jaxsim import ModelError
from jaxsim.process.process import BASE
from jaxsim.process.timeline import Timeline, encode_strata
from jaxsim.toolkit import (
    Floats,
    Integers,
    key_path,
    label_location,
    limits,
    locate_errors,
    unknown,
)
from jaxsim.toolkit.data import Table, normalise_header
from jaxsim.toolkit.formulas import (
    ColumnReference,
    Compiler,
    EvaluationContext,
    evaluate_constant,
    evaluate_scalar,
    get_declaration,
    parse_reference,
)
from jaxsim.toolkit.models import (
    CurveSpec,
    LoadedModel,
    Prior,
    Scenario,
    build_prior,
    evaluate_table_argument,
    number_dirichlet_sets,
    schema,
    select_inherited,
)

MOST_FREE = 1_000


@dataclass(frozen=True, eq=False)
class Quantity:
    """Its values are `basis @ numbers + held`, which for a curve are logits within its bounds."""

    name: str  # a parameter, or `table.column`
    kind: Literal["parameter", "column", "curve"]
    keys: pd.DataFrame  # a row for each value
    lower: Floats  # [value]
    upper: Floats
    prior: Prior
    held: Floats
    basis: Floats  # [value, number]
    labels: Sequence[str]  # of its numbers
    start: Floats
    series: Sequence[str] = ()  # a curve's label in each stratum; they have as many numbers
    roughness: Floats | None = None  # [number, number]: the precision of a curve about its start


def read_free_quantities(
    model: LoadedModel, last_cycles: Mapping[str, int]
) -> tuple[list[Quantity], list[str]]:
    """And notes. `last_cycles` has the last cycle with a target, in each scenario that has any."""
    fitted = {model.in_cycles[name]: cycle for name, cycle in last_cycles.items()}
    spec, base = model.file.calibration, model.in_cycles[BASE]
    quantities: list[Quantity] = []
    notes = []
    entries = [(key, name) for key in ("free", "columns", "curves") for name in getattr(spec, key)]
    for section, name in entries:
        with locate_errors(f"{base.origin}: {key_path('calibration', section, name)}"):
            if name in model.overrides:
                notes.append(f"'{name}' is set, so it is not fitted")
                continue
            if section == "columns":
                quantity = _read_column(base, name, spec.columns[name])
            elif section == "free":
                quantity = _read_parameter(base, name, spec.free[name])
            else:
                spans = {
                    s.timeline: cycle
                    for s, cycle in fitted.items()
                    if name not in s.overridden_inputs
                }
                spans = spans or {base.timeline: base.timeline.rows}
                quantity = _read_curve(base, name, spec.curves[name], spans)
            if quantity.name in (quantity.name for quantity in quantities):
                raise ModelError("this is set free twice")
            if quantity.name in base.structural:
                raise ModelError("this shapes the trace through [time] or [population]")
            for scenario in fitted if quantity.kind == "column" else ():
                _refuse_other_rows(scenario, quantity)
            quantities.append(quantity)
        notes += [
            f"the scenario '{scenario.name}' keeps its own value of '{name}', which is not fitted"
            for scenario in fitted
            if not select_inherited(scenario, [quantity.name])
        ]
    with locate_errors(base.origin):
        if not quantities:
            raise ModelError(
                "nothing is free to fit. List parameters under [calibration.free], as in "
                "p = [0, 0.2], or give [calibration.columns] or [calibration.curves]"
            )
        numbers = sum(len(quantity.labels) for quantity in quantities)
        limits.refuse_above(MOST_FREE, numbers, "free values")
        size = numbers * sum(len(quantity.keys) for quantity in quantities)
        limits.refuse_above(limits.CELLS, size, "free values x rows of their tables")
    return quantities, notes


def build_joint_priors(
    scenario: Scenario, quantities: Sequence[Quantity]
) -> Iterator[tuple[list[str], Floats, Floats]]:
    """The labels, mean and covariance of each row whose columns are drawn jointly."""
    free = {quantity.name: quantity for quantity in quantities}
    for name, table in scenario.tables.items():
        for entry in scenario.spec.tables[name].uncertain:
            columns = [f"{name}.{normalise_header(column)}" for column in entry.columns or ()]
            if not entry.cov or not free.keys() & columns:
                continue
            rows = [np.flatnonzero(free[c].basis.any(axis=1)) for c in columns if c in free]
            if len(rows) < len(columns) or any(list(row) != list(rows[0]) for row in rows):
                raise ModelError(
                    f"{scenario.origin}: calibration.columns: {' and '.join(columns)} have a "
                    "joint distribution. Set the same rows of all of them free, or none"
                )
            cov = np.array(
                [[evaluate_table_argument(table, s, rows[0]) for s in line] for line in entry.cov]
            )
            for row in range(len(rows[0])):
                mean = np.array([free[column].start[row] for column in columns])
                yield [free[column].labels[row] for column in columns], mean, cov[..., row]


def _read_parameter(scenario: Scenario, name: str, bounds: Sequence[float | str]) -> Quantity:
    if name not in scenario.parameters:
        raise ModelError("this is not one number. List it under [calibration.curves]")
    prior = _build_parameter_prior(scenario, name).spread_over(1)
    lower, upper = _read_bounds(scenario, bounds, prior)
    start, keys = np.array([scenario.parameters[name]]), pd.DataFrame(index=[0])
    return Quantity(
        name, "parameter", keys, lower, upper, prior, np.zeros(1), np.eye(1), [name], start
    )


def _build_parameter_prior(scenario: Scenario, name: str) -> Prior:
    spec = scenario.spec.parameters[name]
    if spec.dist is None:
        return Prior()
    if spec.dist == "dirichlet":
        raise ModelError("this belongs to a Dirichlet set, which a fit would not keep summing to 1")
    arguments = {
        key: [np.array([_evaluate_number(scenario, source)]) for source in sources]
        for key, sources in spec.list_arguments().items()
    }
    prior = build_prior(spec.dist, np.array([scenario.parameters[name]]), arguments)
    if not prior.variance.all():
        raise ModelError("its distribution has no spread, which fixes it")
    return prior


def _read_bounds(scenario: Scenario, bounds: Sequence[float | str], prior: Prior) -> Floats:
    lower, upper = (_evaluate_number(scenario, source) for source in bounds)
    if lower >= upper:
        raise ModelError(
            f"expected [lower, upper] with the lower first, not [{lower:g}, {upper:g}]"
        )
    ends = np.array([np.maximum(lower, prior.floor), np.minimum(upper, prior.ceiling)])
    if (ends[0] >= ends[1]).any():
        raise ModelError("its distribution allows no value between these bounds")
    return ends


def _evaluate_number(scenario: Scenario, source: float | str) -> float:
    return evaluate_scalar(
        scenario.scope.formula(source, label_location(f"'{source}'")), scenario.scope
    )


def _read_column(scenario: Scenario, written: str, bounds: Sequence[float | str]) -> Quantity:
    reference = parse_reference(written)
    if not (isinstance(reference, ColumnReference) and reference.column):
        raise ModelError('write a column in quotes, as in "table.column" = [0, 1]')
    if (title := reference.table) not in scenario.tables:
        raise unknown("table", title, scenario.tables)
    table, column = scenario.tables[title], normalise_header(reference.column)
    values = table.column(column).numbers
    if values is None or column in table.keys:
        raise ModelError("only a column of numbers that is no key can be fitted")
    rows = np.flatnonzero(~np.isnan(values))
    limits.refuse_above(limits.CELLS, len(rows) * len(values), "rows in a free column")
    lower, upper = (evaluate_table_argument(table, source, rows) for source in bounds)
    prior = _build_column_prior(table, scenario.spec.tables[title], column, rows)
    is_free = (lower != upper) & (prior.variance > 0)
    lower, upper = np.maximum(lower, prior.floor), np.minimum(upper, prior.ceiling)
    for row in rows[is_free & (lower >= upper)][:1]:
        raise ModelError(f"{table.sheet.place(row, column)}: no value lies between its bounds")
    if not is_free.any():
        raise ModelError("no row has a value, and bounds that leave it room")
    free = rows[is_free]

    def placed(by_row: Floats, others: Floats | float) -> Floats:
        whole = np.full(len(values), others)
        whole[free] = by_row[is_free]
        return whole

    name = ColumnReference(title, column)
    return Quantity(
        name,
        "column",
        pd.DataFrame({key: table.column_texts(key) for key in table.keys}, range(len(values))),
        placed(lower, values),
        placed(upper, values),
        Prior(*map(placed, prior, Prior())),
        held=placed(np.zeros(len(rows)), values),
        basis=(np.arange(len(values))[:, None] == free).astype(float),
        labels=[f"{name}[{table.label(row)}]" if table.keys else name for row in free],
        start=values[free],
    )


def _refuse_other_rows(scenario: Scenario, column: Quantity) -> None:
    """A scenario that shares a free column gets its values by their position in the table."""
    title = get_declaration(column.name)
    table = scenario.tables[title]
    keys = {key: list(table.column_texts(key)) for key in table.keys}
    if title not in scenario.overridden_inputs and keys != column.keys.to_dict("list"):
        raise ModelError(
            f"the scenario '{scenario.name}' reads other rows of this table than base. Give it a "
            "'file' of its own, which is then not fitted"
        )


def _build_column_prior(table: Table, spec: schema.TableSpec, column: str, rows: Integers) -> Prior:
    for entry in spec.uncertain:
        if entry.cov and column in (names := [*map(normalise_header, entry.columns or ())]):
            position = names.index(column)  # `build_joint_priors` gives the density
            variance = evaluate_table_argument(table, entry.cov[position][position], rows)
            return Prior(variance=variance).spread_over(len(rows))
        if normalise_header(entry.column) != column:
            continue
        dist, value = entry.dist, evaluate_table_argument(table, column, rows)
        given = {
            k: [evaluate_table_argument(table, s, rows) for s in sources]
            for k, sources in entry.list_arguments().items()
        }
        if dist == "dirichlet":  # each share by itself has a beta distribution
            [count], sets = given["count"], number_dirichlet_sets(table, entry.over, rows)
            others = np.bincount(sets, count)[sets] - count
            dist, given = "beta", {"alpha": [count], "beta": [others]}
        return build_prior(dist, value, given)
    return Prior().spread_over(len(rows))


def _place_knots(spec: CurveSpec, spans: Mapping[Timeline, int]) -> tuple[Floats, Floats]:
    """The knots and the grid of a curve, over several timelines up to a cycle of each."""
    placed = [place_knots_and_grid(timeline, spec, cycle) for timeline, cycle in spans.items()]
    knots, grid = (np.unique(np.concatenate(points)) for points in zip(*placed, strict=True))
    if len(spans) == 1 or not isinstance(spec.knots, int):
        return knots, grid
    knots = np.unique(np.linspace(knots[0], knots[-1], spec.knots).round(2))
    return knots, np.unique(np.clip(grid, knots[0], knots[-1]))


def _read_curve(
    scenario: Scenario, name: str, spec: CurveSpec, spans: Mapping[Timeline, int]
) -> Quantity:
    if name not in scenario.spec.parameters:
        raise unknown("parameter", name, scenario.spec.parameters)
    timeline = scenario.timeline
    for stratum in spec.by:
        if stratum not in timeline.strata:
            raise ModelError(f"by: {unknown('stratum', stratum, timeline.strata)}")
    strata = {stratum: timeline.strata[stratum] for stratum in spec.by}
    levels = replace(timeline, strata=strata).combinations
    count = spec.knots if isinstance(spec.knots, int) else len(spec.knots)
    limits.refuse_above(MOST_FREE, count * len(levels), "free values")
    knots, grid = _place_knots(spec, spans)
    prior = _build_parameter_prior(scenario, name).spread_over(
        len(grid) * len(levels), 1 / len(grid)
    )
    lower, upper = _read_bounds(scenario, spec.bounds, prior)

    compiler = Compiler(scenario.scope)
    variables = encode_strata(compiler, strata, [level for level in levels for _ in knots])
    variables[spec.over] = np.tile(knots, len(levels))[None, :, None]
    given = evaluate_constant(
        scenario.scope.definition(name), EvaluationContext(compiler, variables)
    )
    share = (np.broadcast_to(given, len(knots) * len(levels)) - lower[0]) / (upper[0] - lower[0])
    if not ((share > 0) & (share < 1)).all():
        raise ModelError(
            "the parameter's value, from which the curve starts, must lie inside its bounds"
        )

    basis, roughness = build_spline(knots, grid, spec)
    keys = pd.DataFrame(
        [(*level, x) for level in levels for x in grid], columns=[*strata, spec.over]
    )
    return Quantity(
        name,
        "curve",
        keys,
        lower,
        upper,
        prior,
        held=np.zeros(len(keys)),
        basis=block_diag(*[basis] * len(levels)),
        labels=[f"{name}[{', '.join([*level, f'{x:g}'])}]" for level in levels for x in knots],
        start=logit(share),
        series=[f"{name}[{', '.join(level)}]" if level else name for level in levels],
        roughness=block_diag(*[roughness] * len(levels)),
    )
