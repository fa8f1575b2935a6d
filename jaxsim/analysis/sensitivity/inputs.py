"""The inputs that a sensitivity analysis can vary, and how far."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxsim.analysis.estimated_inputs import EstimatedInput, EstimatedInputs
from jaxsim.arrays import Floats, special
from jaxsim.formula.compiler import pad_column
from jaxsim.formula.constants import evaluate_scalar
from jaxsim.formula.references import ColumnReference, get_declaration, select_columns
from jaxsim.location import key_path
from jaxsim.lowering.scenario import Scenario
from jaxsim.lowering.uncertainty import number_dirichlet_sets
from jaxsim.process.process import BASE
from jaxsim.sampling.uncertainty import Uncertainty

SPREAD = 0.2  # either way, for an input with no distribution
_TAILS = np.array([0.025, 0.975])
_LEVELS = np.array([0.001, 0.025, 0.5, 0.975, 0.999])  # of an estimated input's quantiles


@dataclass(frozen=True, eq=False)
class Input:
    """A parameter or a table's column, in the scenarios that share its value."""

    label: str
    name: str  # as formulas know it
    scenarios: tuple[Scenario, ...]
    at: Callable[[Floats], Mapping[str, Floats]]  # from settings to what the engine takes
    value: float  # its setting in the model
    span: tuple[float, float]
    basis: str = f"±{SPREAD:.0%}"  # of the span
    unit: str = "value"  # of a setting; for a column, "multiple" or "quantile"
    limits: tuple[float, float] = (-np.inf, np.inf)
    estimated: EstimatedInput | None = None

    @property
    def is_uncertain(self) -> bool:
        return bool(self.estimated or self.source)

    @property
    def moved(self) -> frozenset[str]:
        """Itself, and in a Dirichlet set the others too."""
        return frozenset(self.at(np.array([self.value])))

    @property
    def rests_on(self) -> frozenset[str]:
        """What its own formula reads."""
        scopes = (
            []
            if isinstance(self.name, ColumnReference)
            else [scenario.scope for scenario in self.scenarios]
        )
        return frozenset().union(*(s.definition(self.name).uses for s in scopes)) - {self.name}

    @property
    def source(self) -> Uncertainty | None:
        return _find_source(self.scenarios[0], self.name)


def list_inputs(
    scenarios: Mapping[str, Scenario], estimated: Mapping[str, EstimatedInputs]
) -> tuple[dict[str, Input], list[str]]:
    """The inputs that results depend on, by label, and those that shape the trace instead.

    A value that scenarios give for themselves is an input apart, as "NAME in SCENARIO".
    """
    sharing: dict[str, dict[tuple[str, object], list[Scenario]]]
    sharing = defaultdict(lambda: defaultdict(list))
    uses = {name: scenario.uses for name, scenario in scenarios.items()}
    # Whichever scenario asks for an average, it is taken over the inputs of `base`.
    asked, averages = frozenset().union(*uses.values()), scenarios[BASE].scope.averages
    uses[BASE] = uses[BASE].union(*(averages[name].uses for name in asked & averages.keys()))
    for scenario in scenarios.values():
        columns = [
            c
            for c in select_columns(uses[scenario.name])
            if c.table in scenario.tables
            and scenario.tables[c.table].column(c.column).numbers is not None
        ]
        fits = estimated[scenario.name]
        targets = {n: n for n in (*scenario.parameters, *columns) if not fits.is_auxiliary(n)}
        targets |= {name: one.target for name, one in fits.by_name.items()}
        for name, target in targets.items():
            sharing[name][target, _identify_value(scenario, target)].append(scenario)
    inputs, structural = {}, []
    for name, owners in sharing.items():
        for (target, owner), sharers in owners.items():
            is_plain = owner is None or len(owners) == 1
            label = name if is_plain and name not in inputs else f"{name} in {sharers[0].name}"
            if any(target in _list_structural(scenario) for scenario in sharers):
                structural.append(label)
            elif any(target in uses[scenario.name] for scenario in sharers):
                plain = (
                    _build_column_input
                    if isinstance(target, ColumnReference)
                    else _build_parameter_input
                )(label, target, tuple(sharers))
                fit = estimated[sharers[0].name].by_name.get(name)
                inputs[label] = _add_estimate(plain, fit) if fit else plain
    return inputs, structural


def set_by_quantile(column: Input) -> Input:
    """A column whose rows are drawn together, set by their quantile. Others stay as they are."""
    if column.estimated and isinstance(column.name, ColumnReference):
        return _set_by_estimated_quantile(column, column.estimated)
    source = column.source
    if not (source and source.is_by_quantile and len(source.inputs) == 1):
        return column

    def at(quantiles: Floats) -> dict[str, Floats]:
        return {column.name: source.draw(special(np).ndtri(quantiles)[None])[0][0]}

    span, limits = (_TAILS[0], _TAILS[1]), (1e-6, 1 - 1e-6)
    return replace(
        column, at=at, value=0.5, span=span, basis="95% interval", unit="quantile", limits=limits
    )


def get_declared_values(scenario: Scenario, name: str) -> Floats:
    """[rows, 1]: the model's own value of an input, as the engine takes it."""
    if not isinstance(name, ColumnReference):
        return np.array([[scenario.parameters[name]]])
    numbers = scenario.tables[name.table].column(name.column).numbers
    assert numbers is not None
    return pad_column(numbers)[:, None]


def _list_structural(scenario: Scenario) -> frozenset[str]:
    """With a risk factor's bins and an effect's years, of which the joint states are made."""
    bins = (scenario.scope.formula(f.bins) for f in scenario.spec.risk_factors.values())
    lasting = [p.lasts for p in scenario.procedures if p.lasts and scenario.joint]
    return scenario.structural.union(*(formula.uses for formula in (*bins, *lasting)))


def _find_source(scenario: Scenario, name: str) -> Uncertainty | None:
    return next((source for source in scenario.uncertainties if name in source.inputs), None)


def _identify_value(scenario: Scenario, name: str) -> object:
    """None if the scenario follows `base`, and otherwise equal where two give the same."""
    stem, base = get_declaration(name), scenario.base
    if not base or (
        stem not in scenario.overridden_inputs and stem in (*base.spec.parameters, *base.tables)
    ):
        return None
    source = _find_source(scenario, name)
    return get_declared_values(scenario, name).tobytes(), source and source.identity


def _span_around(value: float) -> tuple[float, float]:
    return value - SPREAD * abs(value), value + SPREAD * abs(value)


def _build_column_input(label: str, name: str, scenarios: tuple[Scenario, ...]) -> Input:
    rows = get_declared_values(scenarios[0], name)
    plain = Input(label, name, scenarios, lambda x: {name: rows * x}, 1.0, _span_around(1.0))
    return replace(plain, unit="multiple", limits=(0, np.inf))


def _build_parameter_input(label: str, name: str, scenarios: tuple[Scenario, ...]) -> Input:
    first = scenarios[0]
    value, spec = first.parameters[name], first.spec.parameters[name]
    plain = Input(label, name, scenarios, lambda x: {name: x[None]}, value, _span_around(value))
    if spec.dist != "normal" and value > 0:
        plain = replace(plain, limits=(0, 1 if spec.dist in ("beta", "dirichlet") else np.inf))
    if spec.set is not None:
        return _vary_within_set(plain, spec.set)
    if not (source := plain.source):
        return plain
    scores = np.array([-np.inf, np.inf]) if spec.range else special(np).ndtri(_TAILS)
    low, high = source.draw(scores[None])[1][0]
    limits = (min(low, plain.limits[0]), plain.limits[1])
    basis = "its range" if spec.range else "95% interval"
    return replace(plain, span=(low, high), basis=basis, limits=limits)


def _vary_within_set(member: Input, title: str) -> Input:
    """The others in its Dirichlet set make room in proportion, so that the sum stays the same."""
    scenario = member.scenarios[0]
    specs = {name: spec for name, spec in scenario.spec.parameters.items() if spec.set == title}
    others = {name: scenario.parameters[name] for name in specs if name != member.name}
    rest = sum(others.values()) or np.nan

    def at(x: Floats) -> dict[str, Floats]:
        room = 1 + (member.value - x[None]) / rest
        return {member.name: x[None], **{name: other * room for name, other in others.items()}}

    counts = {
        n: evaluate_scalar(scenario.scope.formula(s.count or 0.0, key_path(n)), scenario.scope)
        for n, s in specs.items()
    }
    count = counts[member.name]
    if not (member.source and 0 < count < sum(counts.values())):
        return replace(member, at=at)
    low, high = special(np).betaincinv(count, sum(counts.values()) - count, _TAILS)
    return replace(member, at=at, span=(low, high), basis="95% interval")


def _add_estimate(plain: Input, estimated: EstimatedInput) -> Input:
    if isinstance(plain.name, ColumnReference):
        return replace(plain, estimated=estimated)
    low, high = estimated.compute_quantiles(_TAILS)[:, 0]
    limits = (min(low, plain.limits[0]), plain.limits[1])
    return replace(
        plain, estimated=estimated, span=(low, high), basis="95% interval", limits=limits
    )


def _set_by_estimated_quantile(column: Input, estimated: EstimatedInput) -> Input:
    """Every value stands at the same quantile of its own draws, and at its estimate for 0.5."""
    written, rows = get_declared_values(column.scenarios[0], column.name), estimated.cell_of_row
    drawn = np.flatnonzero(rows >= 0)
    knots = estimated.compute_quantiles(_LEVELS)
    knots[len(_LEVELS) // 2] = estimated.estimate
    scores, sets = special(np).ndtri(_LEVELS), _list_share_sets(column, written)

    def at(quantiles: Floats) -> dict[str, Floats]:
        weights = [np.interp(special(np).ndtri(quantiles), scores, y) for y in np.eye(len(scores))]
        values = np.repeat(written, len(quantiles), axis=1)
        values[drawn] = knots[:, rows[drawn]].T @ weights
        for rest, *others in sets:
            values[rest] = 1 - values[others].sum(axis=0)
        return {column.name: values}

    span, limits = (_TAILS[0], _TAILS[1]), (_LEVELS[0], _LEVELS[-1])
    return replace(
        column, at=at, value=0.5, span=span, basis="95% interval", unit="quantile", limits=limits
    )


def _list_share_sets(column: Input, written: Floats) -> list[list[int]]:
    """If a column holds shares of states, the rows that sum to 1, the commonest state's first."""
    table = column.scenarios[0].tables[get_declaration(column.name)]
    if "state" not in table.keys or "to" in table.keys:
        return []
    rows = np.arange(len(table.sheet))
    shares, sets = written[rows, 0], number_dirichlet_sets(table, "state", rows)
    if not np.allclose(np.bincount(sets, shares), 1):
        return []
    _, states = np.unique(table.column_texts("state"), return_inverse=True)
    order = np.argsort(-np.bincount(states, shares)[states], kind="stable")
    return [order[sets[order] == number].tolist() for number in range(sets.max() + 1)]
