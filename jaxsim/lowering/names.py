"""The names that a model file gets without declaring them, and those that it may not declare."""

from collections.abc import Iterable, Sequence

from jaxsim.errors import ModelError, locate_errors
from jaxsim.formula.parser import KEYWORDS, NAME
from jaxsim.formula.scope import AVERAGE, Formula
from jaxsim.formula.tree import normalise_label
from jaxsim.location import key_path
from jaxsim.process.states import refuse_clashes
from jaxsim.process.variables import TIME_IN_STATE
from jaxsim.spec import schema

_HIDDEN_VARIABLES = ("_first_cycle", "_last_cycle", AVERAGE)
NUMERIC_VARIABLES = ("cycle", "time", "age", "year", TIME_IN_STATE, *_HIDDEN_VARIABLES)
MODELLED_MORTALITY = "modelled_mortality"
DISUTILITIES = ("disutility_max", "disutility_sum", "disutility_product")
TRAIT_SECTIONS = ("attributes", "risk_factors", "conditions")
_NAMED_SECTIONS = ("strata", "parameters", "tables", "formulas", *TRAIT_SECTIONS, "variables")
_DISEASE_COLUMNS = (
    *("condition", "person_years", "first", "recurrent", "deaths", "incidence", "recurrence"),
    *("mortality", "simulated", "avoided", "event", "observed", "expected", "ratio"),
    *("factor", "group", "mean"),
)
_RESULT_COLUMNS = (
    *("scenario", "outcome", "discounted", "value", "se", "lower", "upper"),
    *("people", "prevalence", "draw", "replication", "person", "total", "ages"),
)


def name_clock(condition: str) -> str:
    return f"time_since_{condition}"


def name_count(condition: str) -> str:
    return f"count_{condition}"


def name_lost(condition: str) -> str:
    return f"_{condition}_lost"


def name_group_clock(group: str) -> str:
    return f"time_in({group})"


def name_had(procedure: str) -> str:
    return f"had_{procedure}"


def name_half_width(factor: str) -> str:
    return f"_{factor}_half_width"


def name_untreated(factor: str) -> str:
    return f"untreated_{factor}"


def name_group(factor: str) -> str:
    return f"{factor}_group"


def name_bin(factor: str) -> str:
    return f"_{factor}_bin"


def name_percentile(factor: str) -> str:
    return f"_{factor}_percentile"


def name_treated(intervention: str) -> str:
    """The outcome that counts whom it reaches."""
    return f"treated_{intervention}"


def list_personal_variables(spec: schema.ScenarioSpec) -> dict[str, Sequence[str] | None]:
    """In the order in which people draw them, each with its levels if it is text."""
    numeric = [name for f in spec.risk_factors for name in (name_bin(f), name_percentile(f))]
    numeric += [name for c in spec.conditions for name in (c, name_clock(c))]
    levels = {name: attribute.levels for name, attribute in spec.attributes.items()}
    return {**levels, **dict.fromkeys(numeric)}


def list_declared_names(spec: schema.ScenarioSpec) -> set[str]:
    return {name for section in _NAMED_SECTIONS for name in getattr(spec, section)}


def list_built_in(spec: schema.ScenarioSpec) -> set[str]:
    """Those that a file may not declare."""
    names = {*NUMERIC_VARIABLES, "state", "to", "cycle_years", *KEYWORDS}
    names |= {*map(name_untreated, spec.risk_factors), *map(name_group, spec.risk_factors)}
    if spec.conditions:
        names |= {*map(name_clock, spec.conditions), MODELLED_MORTALITY, *DISUTILITIES}
    return names


def list_public_names(spec: schema.ScenarioSpec) -> set[str]:
    """All that the formulas of a file are meant to read, but for the columns of its records."""
    procedures = [name for name, given in spec.interventions.items() if given.kind == "procedure"]
    optional = {*map(name_count, spec.conditions), *map(name_had, procedures)}
    return list_declared_names(spec) | optional | list_built_in(spec) - {*_HIDDEN_VARIABLES}


def check_names(spec: schema.ScenarioSpec) -> None:
    named = {section: getattr(spec, section) for section in _NAMED_SECTIONS}
    traits = [name for section in TRAIT_SECTIONS for name in named[section]]
    columns, reserved = _RESULT_COLUMNS + _DISEASE_COLUMNS * bool(traits), list_built_in(spec)
    for section, entries in {**named, "interventions": spec.interventions}.items():
        for name in entries:
            with locate_errors(key_path(section, name)):
                if not NAME.fullmatch(name) or name.startswith("_"):
                    raise ModelError("a name is a letter followed by letters, digits and _")
                is_column = section in ("strata", "attributes") and normalise_label(name) in columns
                is_column |= section == "variables" and name in ("scenario", "person")
                if name in reserved or is_column:
                    raise ModelError(f"the name '{name}' is reserved")
    names = [name for entries in named.values() for name in entries]
    others = "".join(f", {s.replace('_', ' ')}" for s in (*TRAIT_SECTIONS, "variables") if named[s])
    refuse_clashes(names, f"the strata{others}, parameters, tables and formulas")
    refuse_clashes([*spec.states, *spec.groups, *spec.conditions], "the states and conditions")
    refuse_clashes([*traits, *spec.interventions], "the interventions and what they act on")
    for name, levels in spec.strata.items():
        with locate_errors(key_path("strata", name)):
            refuse_clashes(levels, "its levels")
            if "all" in map(normalise_label, levels):
                raise ModelError("the level 'all' is reserved for results pooled over strata")


def forbid_undrawn(formula: Formula, spec: schema.ScenarioSpec, later: Iterable[str]) -> Formula:
    """Refuse a starting share that reads a variable which people draw after it."""
    shown = {name: f for f in spec.risk_factors for name in (name_bin(f), name_percentile(f))}
    for name in later:
        if name in formula.uses:
            raise ModelError(
                f"{formula.location}: '{shown.get(name, name)}' has no value yet. People draw "
                "their attributes, risk factors, state and conditions in that order, each in the "
                "order of the file"
            )
    return formula
