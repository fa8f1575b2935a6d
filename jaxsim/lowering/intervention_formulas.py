"""Each key of an intervention as a named formula, `_NAME_KEY`.

A fault in one is then reported at its own location, and the workbook can show it apart.
"""

from collections.abc import Iterator

from jaxsim.formula.scope import Aliases, Definition, Scope
from jaxsim.formula.walking import is_test
from jaxsim.location import key_path
from jaxsim.lowering.names import name_untreated
from jaxsim.process.variables import NumericVariable, Variable
from jaxsim.spec import schema

# The keys of the file from which a formula comes, where that is not the key of its name.
_KEYS = {**dict.fromkeys(("first", "last", "offered"), ("period",)), "reach": (), "effect": ()}


def name_formula(intervention: str, key: str) -> str:
    return f"_{intervention}_{key}"


def has_effect(given: schema.InterventionSpec) -> bool:
    """Whether it is a procedure that acts on a person otherwise than by their state."""
    return given.kind == "procedure" and bool(given.add or given.ratio or given.set)


def is_taken_up_once(given: schema.InterventionSpec, spec: schema.ScenarioSpec) -> bool:
    """A share of a change in a risk factor is not the same as that change for a share of people."""
    changes_factor = not spec.risk_factors.keys().isdisjoint({*given.add, *given.ratio})
    return given.kind == "transitions" and changes_factor and given.uptake not in (0, 1)


def list_variables(spec: schema.ScenarioSpec) -> Iterator[str]:
    """The hidden ones that the applied interventions may give to each person."""
    for name, given in spec.interventions.items():
        keys = ["taker", "readiness"] * is_taken_up_once(given, spec)
        keys += ["succeeded", "years", *(f"without_{x}" for x in given.set)] * has_effect(given)
        yield from (name_formula(name, key) for key in keys if name in spec.apply)


def lower_uptake(
    spec: schema.ScenarioSpec, scope: Scope
) -> Iterator[tuple[str, Variable | NumericVariable]]:
    """Defines who takes each intervention up, so it comes before any formula reads that."""
    for name, given in spec.interventions.items():
        if not (name in spec.apply and is_taken_up_once(given, spec)):
            continue
        location = key_path("interventions", name, "uptake")
        taker, readiness = name_formula(name, "taker"), name_formula(name, "readiness")
        takes = share = scope.formula(f"within({name_formula(name, 'uptake')}, 0, 1)", location)
        if share.uses & scope.variables.keys() <= {*spec.strata, *spec.attributes}:
            takes, rest = (
                scope.formula(taker, location),
                scope.from_template("1 - x", location, x=share),
            )
            yield taker, Variable(taker, "uptake", 2, {0: rest, 1: share}, label=f"takes {name}")
        elif not is_test(scope, scope.definition(name_formula(name, "uptake")).tree):
            takes = scope.from_template(f"{readiness} < x", location, x=share)
            start = scope.formula("random_uniform()", location, stream=readiness)
            yield readiness, NumericVariable(start, is_shown=False)
        scope.define(name_formula(name, "takes"), takes)


def list_definitions(spec: schema.ScenarioSpec) -> Iterator[tuple[str, Definition]]:
    """Those of the interventions that are applied, and the risk factors under them."""
    for factor in spec.risk_factors:
        yield from _define_treated_factor(factor, spec)
    for name in spec.interventions:
        for key, source in _list_sources(name, spec).items() if name in spec.apply else ():
            location = key_path("interventions", name, *_KEYS.get(key, (key,)))
            yield name_formula(name, key), (location, source)


def list_aliases(spec: schema.ScenarioSpec) -> Iterator[tuple[str, Aliases]]:
    """An intervention that changes a risk factor reads it as it would be without any."""
    for name, given in spec.interventions.items():
        factors = [factor for factor in spec.risk_factors if factor in {*given.add, *given.ratio}]
        amounts = [f"{key}_{factor}" for key in ("add", "ratio") for factor in factors]
        for key in ("eligible", "uptake", "waning", *amounts) if factors else ():
            yield name_formula(name, key), tuple((f, name_untreated(f)) for f in factors)


def _list_sources(name: str, spec: schema.ScenarioSpec) -> dict[str, float | str]:
    given, prefix = spec.interventions[name], name_formula(name, "")
    clock = "time" if spec.time.start_year is None else "year"
    first, last = given.period or (f"{clock} - time", 0.0)
    sources = {"eligible": given.eligible, "uptake": given.uptake, "first": first}
    uptake = f"within({prefix}uptake, 0, 1)"
    if given.kind == "procedure":
        sources["success"] = given.success
        uptake = f"(1 - (1 - {uptake}) ^ cycle_years)"
    if is_taken_up_once(given, spec):
        uptake = f"{prefix}takes"
    if has_effect(given):
        sources["effect"] = f"{prefix}succeeded"
        if given.lasts is not None:
            sources["lasts"] = given.lasts
            sources["effect"] = f"{prefix}succeeded and {prefix}years < within({prefix}lasts, 0)"
    tests = []
    if given.kind == "entrants" and spec.population.ages:
        tests += ["cycle > 0", "cycle == _first_cycle"]
    if spec.time.warm_up_from is not None:
        # Without entrants the two are the same, and `time` needs no table for each cohort.
        has_entrants = spec.population.entrants is not None
        tests.append("cycle >= _first_cycle" if has_entrants else "time >= 0")
    if given.period:
        sources["last"] = last
        tests += [f"{clock} >= {prefix}first", f"{clock} < {prefix}last + 1"]
    sources["offered"] = " and ".join(tests) or 1.0
    sources["reach"] = f"if({prefix}offered, within({prefix}eligible, 0, 1) * {uptake}, 0)"
    if given.kind == "transitions":
        sources["waning"] = given.waning
        left = f"(1 - within({prefix}waning, 0, 1)) ^ ({clock} - {prefix}first)"
        sources["effect"] = f"if({prefix}reach > 0, {prefix}reach * {left}, 0)"
    return sources


def _define_treated_factor(
    factor: str, spec: schema.ScenarioSpec
) -> Iterator[tuple[str, Definition]]:
    value = name_untreated(factor)
    for key, change in (("ratio", "({}) * (1 + {})"), ("add", "{} + {}")):
        for name, given in spec.interventions.items():
            if name in spec.apply and given.kind != "entrants" and factor in getattr(given, key):
                amount, effect = name_formula(name, f"{key}_{factor}"), name_formula(name, "effect")
                location = key_path("interventions", name, key, factor)
                yield amount, (location, getattr(given, key)[factor])
                amount = f"(within({amount}, 0) - 1)" if key == "ratio" else amount
                value = change.format(value, f"if({effect} > 0, {effect} * {amount}, 0)")
    yield factor, (key_path("risk_factors", factor), value)
