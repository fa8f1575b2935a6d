"""Lowers `[risk_factors]`."""

from collections.abc import Iterator, Set

from jaxsim import limits
from jaxsim.errors import ModelError
from jaxsim.formula.constants import PERSONAL, evaluate_scalar, forbid_variables
from jaxsim.formula.scope import AVERAGE, Definition, Formula, Scope
from jaxsim.location import Location, key_path
from jaxsim.lowering.attributes import lower_shares
from jaxsim.lowering.names import (
    list_personal_variables,
    name_bin,
    name_group,
    name_half_width,
    name_percentile,
    name_untreated,
)
from jaxsim.lowering.shapes import build_shape, name_share
from jaxsim.process.variables import RiskFactor, Variable
from jaxsim.spec import schema


def list_definitions(spec: schema.ScenarioSpec) -> Iterator[tuple[str, Definition]]:
    """A risk factor is the quantile of a distribution that has the shares of its groups."""
    for name, given in spec.risk_factors.items():
        location = key_path("risk_factors", name)
        bounds, quantile, _, definitions = build_shape(name, given)
        for hidden, source in {**definitions, name_untreated(name): quantile}.items():
            yield hidden, (location, source)
        *lower_groups, source = (f'"{g}"' if "'" in g else f"'{g}'" for g in given.groups)
        for text, cut in reversed(list(zip(lower_groups, bounds[1:], strict=False))):
            source = f"if({name} < {cut!r}, {text}, {source})"
        yield name_group(name), (location, source)


def lower_risk_factors(
    spec: schema.ScenarioSpec, scope: Scope
) -> Iterator[tuple[RiskFactor, Variable]]:
    """Each with its bin. It defines the shares, so it comes before any formula reads a factor."""
    personal = list_personal_variables(spec).keys() - spec.attributes.keys()
    for name, given in spec.risk_factors.items():
        location, group = key_path("risk_factors", name), name_group(name)
        # In `share`, the group is the one that is asked about. Elsewhere it is the person's.
        variables = {**scope.variables, name: None, group: given.groups}
        inner = Scope(variables, scope.definitions, scope.tables, scope.groups)
        inner.text_keys, inner.cycle_years = scope.text_keys, scope.cycle_years
        inner.clocks, inner.public, inner.aliases = scope.clocks, scope.public, scope.aliases
        inner.defined, inner.spellings = dict(scope.defined), scope.spellings
        for later in list(spec.risk_factors)[list(spec.risk_factors).index(name) + 1 :]:
            variables[later], variables[name_group(later)] = None, spec.risk_factors[later].groups
        shares = lower_shares(location, "share", given.share, group, given.groups, inner)
        for position, share in enumerate(shares):
            _forbid_later_factors(
                share,
                location.at("share"),
                variables.keys() - scope.variables.keys() - {name, group},
            )
            forbid_variables(share, *PERSONAL, AVERAGE, name, *sorted(personal))
            scope.define(name_share(name, position), share)
        scope.enumerated.add(group)
        scope.adopt(inner)
        count = evaluate_scalar(scope.formula(given.bins, location.at("bins")), scope)
        if not count.is_integer() or not 2 <= count <= limits.BINS:
            raise ModelError(f"{location}.bins: expected a whole number from 2 to {limits.BINS:,}")
        personal -= {name_bin(name), name_percentile(name)}  # the next may read this one
        shape = build_shape(name, given)
        factor = RiskFactor(
            name,
            given.groups,
            shape.bounds,
            int(count),
            bin=name_bin(name),
            percentile=name_percentile(name),
            untreated=name_untreated(name),
            half_width=name_half_width(name),
            share_below=scope.formula(shape.share_below, location),
            is_even=given.shape == "even",
            is_changed=any(name in {*i.add, *i.ratio} for i in spec.interventions.values()),
        )
        start = dict.fromkeys(range(factor.bins), scope.formula(1 / count, location.at("bins")))
        yield factor, Variable(factor.bin, "bin", factor.bins, start)


def _forbid_later_factors(share: Formula, location: Location, later: Set[str]) -> None:
    for name in sorted(share.uses & later):
        raise ModelError(
            f"{location}: '{name}' has no value yet. A risk factor may read those before it "
            "in the file"
        )
