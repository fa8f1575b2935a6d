"""Lowers `[attributes]`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from jaxsim import limits
from jaxsim.errors import ModelError, locate_errors, unknown
from jaxsim.formula.constants import PERSONAL, forbid_variables
from jaxsim.formula.scope import AVERAGE, Formula, Scope
from jaxsim.formula.tree import Text, normalise_label
from jaxsim.location import Location, key_path
from jaxsim.lowering.names import forbid_undrawn, list_personal_variables
from jaxsim.process.states import refuse_clashes
from jaxsim.process.variables import Variable
from jaxsim.spec import schema


def lower_attributes(spec: schema.ScenarioSpec, scope: Scope) -> Iterator[Variable]:
    order = list(list_personal_variables(spec))
    for position, (name, given) in enumerate(spec.attributes.items()):
        location = key_path("attributes", name)
        if (given.share is None) == (given.logit is None):
            raise ModelError(f"{location}: give either 'share' or 'logit'")
        key = "logit" if given.share is None else "share"
        shares = lower_shares(location, key, getattr(given, key), name, given.levels, scope)
        for share in shares:
            forbid_undrawn(share, spec, order[position + 1 :])
            forbid_variables(share, *PERSONAL, AVERAGE)
        yield Variable(name, "attribute", len(shares), dict(enumerate(shares)), levels=given.levels)


def lower_shares(
    section: Location,
    key: str,
    given: Mapping[str, float | str],
    variable: str,
    levels: Sequence[str],
    scope: Scope,
) -> list[Formula]:
    """The share of each level, from one formula that sees the level, or from one for each.

    `key` is "share" or "logit".
    """
    location = section.at(key)
    with locate_errors(section):
        limits.refuse_above(limits.LEVELS, len(levels), "levels")
        refuse_clashes(levels, "its levels")
        if "all" in map(normalise_label, levels):
            raise ModelError("the level 'all' is reserved for pooled results")
    for level in sorted(given.keys() - {*levels, "*"}):
        raise ModelError(f"{location}: {unknown('level', level, levels)}")
    rests = [level for level in levels if given.get(level) == "rest" and key == "share"]
    if len(rests) > 1:
        raise ModelError(f'{location}: only one level may be "rest"')
    values = {}
    for level in (level for level in levels if level not in rests):
        entry = location.at(level) if level in given else location
        formula = scope.formula(given.get(level, given.get("*", 0.0)), entry)
        values[level] = scope.substitute_value(formula, variable, Text(level))
    if key == "logit":
        odds = [scope.from_template("exp(x)", x.location, x=x) for x in values.values()]
        return _divide(odds, scope.add_up(odds, location), scope)
    values = {
        n: scope.define_check("within(x, 0, 1)", x, location.at(n)) for n, x in values.items()
    }
    total = scope.add_up(list(values.values()), location)
    if rests:
        left = "max(0, within(1 - x, -1e-12, 1))"
        values[rests[0]] = scope.define_check(left, total, location.at(rests[0]))
        return [values[level] for level in levels]
    total = scope.define_check("within(x, 1 - 1e-9, 1 + 1e-9)", total)
    return _divide(values.values(), total, scope)


def _divide(parts: Iterable[Formula], total: Formula, scope: Scope) -> list[Formula]:
    return [scope.from_template("x / total", x.location, x=x, total=total) for x in parts]
