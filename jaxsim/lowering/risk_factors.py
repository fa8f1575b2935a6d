"""Lowers `[risk_factors]`."""

import itertools
from collections.abc import Iterator

from jaxsim import limits
from jaxsim.errors import ModelError
from jaxsim.formula.constants import PERSONAL, evaluate_scalar, forbid_variables
from jaxsim.formula.scope import AVERAGE, Definition, Scope
from jaxsim.location import key_path
from jaxsim.lowering.attributes import lower_shares
from jaxsim.lowering.names import (
    list_personal_variables,
    name_bin,
    name_group,
    name_percentile,
    name_untreated,
)
from jaxsim.process.variables import RiskFactor, Variable
from jaxsim.spec import schema


def list_definitions(spec: schema.ScenarioSpec) -> Iterator[tuple[str, Definition]]:
    """A risk factor is the quantile of a distribution that is even within each group."""
    for name, given in spec.risk_factors.items():
        location, bounds = key_path("risk_factors", name), given.bounds
        if len(bounds) != len(given.groups) + 1 or bounds != sorted(set(bounds)):
            raise ModelError(
                f"{location}.bounds: expected {len(given.groups) + 1} rising numbers: the lowest "
                "value, the cuts between the groups and the highest value"
            )
        parts, below = [repr(bounds[0])], ["0"]
        for group, (lower, upper) in enumerate(itertools.pairwise(bounds)):
            share = _name_share(name, group)
            passed = f"({name_percentile(name)} - ({' + '.join(below)})) / max({share}, 1e-12)"
            parts.append(f"{upper - lower!r} * min(1, max(0, {passed}))")
            below.append(share)
        yield name_untreated(name), (location, " + ".join(parts))
        *lower_groups, source = (f'"{g}"' if "'" in g else f"'{g}'" for g in given.groups)
        for text, cut in reversed(list(zip(lower_groups, bounds[1:], strict=False))):
            source = f"if({name} < {cut!r}, {text}, {source})"
        yield name_group(name), (location, source)


def lower_risk_factors(
    spec: schema.ScenarioSpec, scope: Scope
) -> Iterator[tuple[RiskFactor, Variable]]:
    """Each with its bin. It defines the shares, so it comes before any formula reads a factor."""
    for name, given in spec.risk_factors.items():
        location, group = key_path("risk_factors", name), name_group(name)
        # In `share`, the group is the one that is asked about. Elsewhere it is the person's.
        variables = {**scope.variables, name: None, group: given.groups}
        inner = Scope(variables, scope.definitions, scope.tables, scope.groups)
        inner.text_keys, inner.cycle_years = scope.text_keys, scope.cycle_years
        inner.clocks, inner.public = scope.clocks, scope.public
        shares = lower_shares(location, "share", given.share, group, given.groups, inner)
        personal = list_personal_variables(spec).keys() - spec.attributes.keys()
        for position, share in enumerate(shares):
            forbid_variables(share, *PERSONAL, AVERAGE, name, *sorted(personal))
            scope.define(_name_share(name, position), share)
        scope.enumerated.add(group)
        scope.adopt(inner)
        count = evaluate_scalar(scope.formula(given.bins, location.at("bins")), scope)
        if not count.is_integer() or not 2 <= count <= limits.BINS:
            raise ModelError(f"{location}.bins: expected a whole number from 2 to {limits.BINS:,}")
        names = name_bin(name), name_percentile(name), name_untreated(name)
        factor = RiskFactor(name, given.groups, given.bounds, int(count), *names)
        start = dict.fromkeys(range(factor.bins), scope.formula(1 / count, location.at("bins")))
        yield factor, Variable(factor.bin, "bin", factor.bins, start)


def _name_share(factor: str, group: int) -> str:
    return f"_{factor}_share_{group}"
