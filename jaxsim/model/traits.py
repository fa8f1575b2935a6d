"""Reads `[attributes]` and `[risk_factors]`."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

from jaxsim import limits
from jaxsim.errors import ModelError, located, unknown
from jaxsim.formula.scope import AVERAGE, Formula, Scope
from jaxsim.formula.tree import Text, fold
from jaxsim.model import schema
from jaxsim.model.constants import PERSONAL, restricted, scalar
from jaxsim.model.health import SINCE, UNTREATED, RiskFactor, Trait, bin_of, percentile_of
from jaxsim.model.schema import key_path
from jaxsim.model.states import refuse_clashes


def variables(spec: schema.Scenario) -> dict[str, Sequence[str] | None]:
    """All that `Health.variables` will name, each with its levels if it is text."""
    numeric = [name for own in spec.risk_factors for name in (bin_of(own), percentile_of(own))]
    numeric += [name for own in spec.conditions for name in (own, SINCE + own)]
    return {name: own.levels for name, own in spec.attributes.items()} | dict.fromkeys(numeric)


def definitions(spec: schema.Scenario) -> Iterator[tuple[str, tuple[str, str]]]:
    """A risk factor is the quantile of a distribution that is even within each group."""
    for name, given in spec.risk_factors.items():
        place, bounds = key_path("risk_factors", name), given.bounds
        if len(bounds) != len(given.groups) + 1 or bounds != sorted(set(bounds)):
            raise ModelError(
                f"{place}.bounds: expected {len(given.groups) + 1} rising numbers: the lowest "
                "value, the cuts between the groups and the highest value"
            )
        parts, below = [repr(bounds[0])], ["0"]
        for group, (lower, upper) in enumerate(itertools.pairwise(bounds)):
            share = f"_{name}_share_{group}"
            passed = f"({percentile_of(name)} - ({' + '.join(below)})) / max({share}, 1e-12)"
            parts.append(f"{upper - lower!r} * min(1, max(0, {passed}))")
            below.append(share)
        yield UNTREATED + name, (place, " + ".join(parts))
        *lower_groups, source = (f'"{g}"' if "'" in g else f"'{g}'" for g in given.groups)
        for text, cut in reversed(list(zip(lower_groups, bounds[1:], strict=False))):
            source = f"if({name} < {cut!r}, {text}, {source})"
        yield f"{name}_group", (place, source)


def read_attributes(spec: schema.Scenario, scope: Scope) -> Iterator[Trait]:
    names = list(variables(spec))
    for position, (name, given) in enumerate(spec.attributes.items()):
        with located(key_path("attributes", name)):
            if (given.share is None) == (given.logit is None):
                raise ModelError("give either 'share' or 'logit'")
        key = "logit" if given.share is None else "share"
        path = ("attributes", name, key)
        shares = _shares(path, getattr(given, key), name, given.levels, scope)
        for share in shares:
            drawn_before(share, names[position + 1 :])
            restricted(share, *PERSONAL, AVERAGE)
        yield Trait(name, shares, given.levels)


def read_risk_factors(spec: schema.Scenario, scope: Scope) -> Iterator[tuple[RiskFactor, Trait]]:
    """Defines the names that `definitions` left open, so it comes before any formula uses them."""
    for name, given in spec.risk_factors.items():
        path, group = ("risk_factors", name), f"{name}_group"
        # In `share`, the group is the one that is asked about. Elsewhere it is the person's.
        own = {name: None, group: given.groups}
        asking = Scope({**scope.variables, **own}, scope.definitions, scope.tables, scope.groups)
        asking.text_keys, asking.cycle_years = scope.text_keys, scope.cycle_years
        asking.clocks = scope.clocks
        shares = _shares((*path, "share"), given.share, group, given.groups, asking)
        personal = variables(spec).keys() - spec.attributes.keys()
        for position, share in enumerate(shares):
            restricted(share, *PERSONAL, AVERAGE, name, *sorted(personal))
            scope.define(f"_{name}_share_{position}", share)
        scope.enumerated.add(group)
        scope.adopt(asking)
        place = key_path(*path, "bins")
        count = scalar(scope.formula(given.bins, place), scope)
        if not count.is_integer() or not 2 <= count <= limits.BINS:
            raise ModelError(f"{place}: expected a whole number from 2 to {limits.BINS:,}")
        factor = RiskFactor(name, given.groups, given.bounds, int(count))
        yield factor, Trait(factor.bin, [scope.formula(1 / count, place)] * factor.bins)


def drawn_before(formula: Formula, later: Sequence[str]) -> Formula:
    for name in later:
        if name in formula.uses:
            shown = name[1:].rpartition("_")[0] if name[0] == "_" else name
            raise ModelError(
                f"{formula.place}: '{shown}' has no value yet. People draw their attributes, "
                "risk factors, state and conditions in that order, each in the order of the file"
            )
    return formula


def _shares(
    path: tuple[str, ...],
    given: Mapping[str, float | str],
    variable: str,
    levels: Sequence[str],
    scope: Scope,
) -> list[Formula]:
    """The share of each level, from one formula that sees the level, or from one for each."""
    place = key_path(*path)
    with located(key_path(*path[:-1])):
        limits.refuse_above(limits.LEVELS, len(levels), "levels")
        refuse_clashes(levels, "its levels")
        if "all" in map(fold, levels):
            raise ModelError("the level 'all' is reserved for pooled results")
    for level in sorted(given.keys() - {*levels, "*"}):
        raise ModelError(f"{place}: {unknown('level', level, levels)}")
    rests = [level for level in levels if given.get(level) == "rest" and path[-1] == "share"]
    if len(rests) > 1:
        raise ModelError(f'{place}: only one level may be "rest"')
    values = {}
    for level in (level for level in levels if level not in rests):
        own = key_path(*path, level) if level in given else place
        formula = scope.formula(given.get(level, given.get("*", 0.0)), own)
        values[level] = scope.settled(formula, variable, Text(level))
    if path[-1] == "logit":
        odds = [scope.composed("exp(x)", own.place, x=own) for own in values.values()]
        total = scope.total(odds, place)
        return [scope.composed("x / total", own.place, x=own, total=total) for own in odds]
    values = {n: scope.checked("within(x, 0, 1)", x, key_path(*path, n)) for n, x in values.items()}
    total = scope.total(list(values.values()), place)
    if rests:
        values[rests[0]] = scope.checked(
            "max(0, within(1 - x, -1e-12, 1))", total, key_path(*path, rests[0])
        )
        return [values[level] for level in levels]
    total = scope.checked("within(x, 1 - 1e-9, 1 + 1e-9)", total)
    return [scope.composed("x / total", own.place, x=own, total=total) for own in values.values()]
