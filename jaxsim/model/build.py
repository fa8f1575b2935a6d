"""Turns the validated sections of one scenario into a `Scenario`."""

from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import replace
from functools import partial

from jaxsim import limits
from jaxsim.arrays import Floats
from jaxsim.errors import ModelError, located, suggestion
from jaxsim.formula import builder
from jaxsim.formula.compiler import Compiler, Place
from jaxsim.formula.parser import KEYWORDS, NAME
from jaxsim.formula.scope import AVERAGE, Clock, Formula, Scope
from jaxsim.formula.tree import fold
from jaxsim.model import conditions, interventions, rates, schema, traits, uncertainty
from jaxsim.model.constants import PERSONAL, constant, restricted, scalar
from jaxsim.model.discounting import read_discount
from jaxsim.model.health import SINCE, UNTREATED, Health
from jaxsim.model.overlay import pair
from jaxsim.model.population import read_population
from jaxsim.model.sample_points import find_possible_moves
from jaxsim.model.scenario import Outcome, Scenario
from jaxsim.model.schema import key_path
from jaxsim.model.states import Cell, Entry, Move, States, refuse_clashes, refuse_ties
from jaxsim.model.tables import Shelf
from jaxsim.model.timeline import read_timeline
from jaxsim.tables.table import Table

_NUMERIC_VARIABLES = (
    *("cycle", "time", "age", "year", "time_in_state"),
    *("_first_cycle", "_last_cycle", AVERAGE),
)
_BUILT_IN = (*_NUMERIC_VARIABLES, "state", "to", "cycle_years", *KEYWORDS)
_OF_TRAITS = ("attributes", "risk_factors", "conditions")
_DISEASE_COLUMNS = (
    *("condition", "person_years", "first", "recurrent", "deaths", "incidence", "recurrence"),
    *("mortality", "simulated", "avoided", "event", "observed", "expected", "ratio"),
    *("factor", "group", "mean"),
)
_RESULT_COLUMNS = (
    *("scenario", "outcome", "discounted", "value", "se", "lower", "upper"),
    *("people", "prevalence", "draw", "replication", "person", "total", "ages"),
)


def build_scenario(
    name: str,
    origin: str,
    spec: schema.Scenario,
    fixed: Set[str],
    own: frozenset[str],
    shelf: Shelf,
    base: Scenario | None,
) -> Scenario:
    states = States(spec.states, spec.dead, spec.groups)
    _check_names(spec)
    _check_sections(spec, base)
    tables = {table: shelf.table(table, spec, states) for table in spec.tables}
    scope = _scope(spec, states, tables, base)
    health = _health(spec, states, scope)
    section = "rates" if spec.rates or spec.conditions else "transitions"
    for table in _tables_of_transitions(section, spec, scope):
        tables[table] = replace(tables[table], of_transitions=True)
    for definition in list(scope.definitions):
        if definition != conditions.MODELLED:  # whose averages are wanted only if it is used
            scope.definition(definition)
    move_entry = partial(states.move_entry, to_groups=False)
    transitions = _entries((section,), getattr(spec, section), move_entry, states, scope)
    for rate in transitions.values() if spec.rates else ():
        rates.yearly(rate)
    start, rest = _start(spec, states, scope)
    timeline = read_timeline(spec, scope)
    ties: dict[Move, str] = {}
    scenario = Scenario(
        name=name,
        origin=origin,
        spec=spec,
        scope=scope,
        tables=tables,
        states=states,
        timeline=timeline,
        population=read_population(spec.population, timeline, scope),
        start=start,
        rest=rest,
        transitions=transitions,
        outcomes=_outcomes(spec, states, scope, ties),
        parameters=_scalar_parameters(spec, scope),
        uncertainties=[u for u in _uncertainties(name, spec, fixed, tables, scope) if u.inputs],
        base=base,
        own=own,
        health=health,
        warm_up_from=_warm_up(spec, scope),
    )
    scenario = interventions.applied(conditions.valued(scenario), has_rates=section == "rates")
    refuse_ties(ties, partial(find_possible_moves, scenario))
    for lookup, text_keys in scope.text_keys.items():
        tables[lookup.table].index(text_keys)
    _check_uncertain(scenario)
    _check_migration(scenario)
    _check_traits(scenario)
    return scenario


def _check_names(spec: schema.Scenario) -> None:
    sections = ("strata", "parameters", "tables", "formulas", *_OF_TRAITS)
    named = {name: getattr(spec, name) for name in sections}
    columns = _RESULT_COLUMNS + _DISEASE_COLUMNS * any(named[own] for own in _OF_TRAITS)
    reserved = {*_BUILT_IN, *(SINCE + name for name in spec.conditions)}
    reserved |= {own for name in spec.risk_factors for own in (UNTREATED + name, f"{name}_group")}
    reserved |= {conditions.MODELLED, *conditions.DISUTILITIES} if spec.conditions else set()
    for section, entries in {**named, "interventions": spec.interventions}.items():
        for name in entries:
            with located(key_path(section, name)):
                if not NAME.fullmatch(name) or name.startswith("_"):
                    raise ModelError("a name is a letter followed by letters, digits and _")
                is_column = section in ("strata", "attributes") and fold(name) in columns
                if name in reserved or is_column:
                    raise ModelError(f"the name '{name}' is reserved")
    names = [name for entries in named.values() for name in entries]
    others = "".join(f", {own.replace('_', ' ')}" for own in _OF_TRAITS if named[own])
    refuse_clashes(names, f"the strata{others}, parameters, tables and formulas")
    refuse_clashes([*spec.states, *spec.groups, *spec.conditions], "the states and conditions")
    own = [name for section in _OF_TRAITS for name in named[section]]
    refuse_clashes([*own, *spec.interventions], "the interventions and what they act on")
    for name, levels in spec.strata.items():
        with located(key_path("strata", name)):
            refuse_clashes(levels, "its levels")
            if "all" in map(fold, levels):
                raise ModelError("the level 'all' is reserved for results pooled over strata")


def _check_sections(spec: schema.Scenario, base: Scenario | None) -> None:
    if spec.transitions and (spec.rates or spec.conditions):
        raise ModelError(
            "transitions: give [transitions] or [rates], not both"
            if spec.rates
            else "transitions: conditions compete with the other moves, so those need [rates]"
        )
    inputs: dict[str, Mapping[str, schema.Parameter | schema.Table]]
    inputs = {} if base else {"parameters": spec.parameters, "tables": spec.tables}
    for section, entries in inputs.items():
        for name in (name for name, given in entries.items() if given.together is not None):
            raise ModelError(
                f"{key_path(section, name, 'together')}: this says whether a scenario draws it "
                "together with base, so it belongs in a scenario"
            )
    limits.refuse_above(limits.CONDITIONS, len(spec.conditions), "conditions")
    others = len(spec.attributes) + len(spec.risk_factors)
    limits.refuse_above(limits.ATTRIBUTES, others, "attributes and risk factors")
    for section in _OF_TRAITS if base else ():
        assert base
        for name in getattr(spec, section):
            if name not in (known := getattr(base.spec, section)):
                hint = suggestion(name, known)
                raise ModelError(
                    f"{key_path(section, name)}: base has no '{name}'. {hint}".rstrip()
                )
    if base and any(
        own.levels != base.spec.attributes[n].levels for n, own in spec.attributes.items()
    ):
        raise ModelError("attributes: a scenario may change their shares, but not their levels")


def _health(spec: schema.Scenario, states: States, scope: Scope) -> Health:
    factors = list(traits.read_risk_factors(spec, scope))
    attributes = list(traits.read_attributes(spec, scope))
    held = list(conditions.read_conditions(spec, states, scope))
    return Health(
        [*attributes, *(trait for _, trait in [*factors, *held])],
        [factor for factor, _ in factors],
        {condition.name: condition for condition, _ in held},
    )


def _warm_up(spec: schema.Scenario, scope: Scope) -> float | None:
    if spec.time.warm_up_from is None:
        return None
    age = scalar(scope.formula(spec.time.warm_up_from, "time.warm_up_from"), scope)
    if not (age.is_integer() and 0 <= age <= limits.AGE):
        raise ModelError(f"time.warm_up_from: expected a whole age, not {age:g}")
    return age


def _scope(
    spec: schema.Scenario, states: States, tables: Mapping[str, Table], base: Scenario | None
) -> Scope:
    numeric = [v for v in _NUMERIC_VARIABLES if v != "year" or spec.time.start_year is not None]
    texts = {"state": spec.states, "to": spec.states, **spec.strata}
    variables = {**dict.fromkeys(numeric), **texts, **traits.variables(spec)}
    definitions = {
        "cycle_years": ("time.cycle_years", spec.time.cycle_years),
        **{n: (key_path("parameters", n), given.value) for n, given in spec.parameters.items()},
        **{n: (key_path("formulas", n), source) for n, source in spec.formulas.items()},
        **dict(traits.definitions(spec)),
        **dict(conditions.definitions(spec, base.spec if base else spec)),
        **dict(interventions.definitions(spec)),
    }
    groups = {**states.groups, "*": states.members["*"]}
    scope = Scope(variables, definitions, tables, groups, base.scope if base else None)
    clocks = ["time", "age", "year", "time_in_state", *(SINCE + name for name in spec.conditions)]
    scope.clocks = {"cycle": Clock.STEPPED, **dict.fromkeys(clocks, Clock.CONTINUOUS)}
    scope.aliases = dict(interventions.list_aliases(spec))
    scope.cycle_years = scalar(scope.formula("cycle_years", "time.cycle_years"), scope)
    if not 0 < scope.cycle_years <= limits.CYCLE_YEARS:
        raise ModelError(
            f"time.cycle_years: must be above 0 and at most {limits.CYCLE_YEARS:,}, "
            f"not {scope.cycle_years:g}"
        )
    return scope


def _tables_of_transitions(section: str, spec: schema.Scenario, scope: Scope) -> set[str]:
    """The tables with the key `to` that "* -> *" reads."""
    return {
        name.partition(".")[0]
        for key, source in getattr(spec, section).items()
        if pair(key) == "* -> *"
        for name in scope.formula(source, key_path(section, key)).uses
        if (table := scope.tables.get(name.partition(".")[0])) and "to" in table.keys
    }


def _entries(
    path: tuple[str, ...],
    section: Mapping[str, float | str],
    read_key: Callable[[str], Entry[Cell]],
    states: States,
    scope: Scope,
    ties: dict[Cell, str] | None = None,
) -> dict[Cell, Formula]:
    """The formula that holds for each state or move that a section covers.

    Ties are refused, unless they are to be gathered in `ties` until the moves are all known.
    """
    entries = []
    for key in section:
        with located(key_path(*path, key)):
            entries.append(read_key(key))
    formulas = {key: scope.formula(source, key_path(*path, key)) for key, source in section.items()}
    winners, tied = states.winners(entries)
    tied = {cell: f"{key_path(*path)}: {message}" for cell, message in tied.items()}
    if ties is None:
        refuse_ties(tied, winners.keys)
    else:
        ties |= tied
    return {cell: formulas[key] for cell, key in sorted(winners.items())}


def _start(
    spec: schema.Scenario, states: States, scope: Scope
) -> tuple[dict[int, Formula], int | None]:
    shares, rest = {}, None
    for name, source in spec.start.items():
        place = key_path("start", name)
        with located(place):
            state = states.position(name)
            if source == "rest" and rest is not None:
                raise ModelError('only one state may be "rest"')
        if source == "rest":
            rest = state
        else:
            shares[state] = restricted(scope.formula(source, place), "to")
            later = [own for name in spec.conditions for own in (name, SINCE + name)]
            traits.drawn_before(shares[state], later)
            if scope.base is scope:
                restricted(shares[state], AVERAGE)  # which would be an average over itself
    return shares, rest


def _outcomes(
    spec: schema.Scenario, states: States, scope: Scope, ties: dict[Move, str]
) -> dict[str, Outcome]:
    given = spec.outcomes.get("life_years", schema.Outcome())
    if given.state or given.move or given.event or given.start is not None:
        raise ModelError("outcomes.life_years: this outcome is built in, and takes only 'discount'")
    declared = {"life_years": given, **spec.outcomes}
    declared["life_years"] = given.model_copy(update={"state": {"*": 1.0}})
    with located("outcomes"):
        refuse_clashes(declared, "the outcomes")
        for name in declared.keys() & {
            "scenario",
            "draw",
            "replication",
            "discounted",
            *spec.strata,
        }:
            raise ModelError(f"'{name}' is the name of another column in the results")
    outcomes = {}
    for name, outcome in declared.items():
        path = ("outcomes", name)
        state = _entries((*path, "state"), outcome.state, states.state_entry, states, scope)
        move_entry = partial(states.move_entry, to_groups=True)
        move: dict[Move, Formula]
        joint = {
            key: scope.formula(source, key_path(*path, "move", key))
            for key, source in outcome.move.items()
            if traits.variables(spec) and _is_joint(key, states)
        }
        plain = {key: source for key, source in outcome.move.items() if key not in joint}
        move = _entries((*path, "move"), plain, move_entry, states, scope, ties)
        start = None
        if outcome.start is not None:
            start = restricted(scope.formula(outcome.start, key_path(*path, "start")), "to")
        discount = read_discount(outcome.discount, (*path, "discount"), scope)
        outcomes[name] = Outcome(
            {position: restricted(formula, "to") for position, formula in state.items()},
            move,
            start,
            restricted(discount, *PERSONAL, AVERAGE),
            conditions.event_values(name, outcome.event, spec, scope),
            joint=joint,
        )
    return outcomes


def _is_joint(move: str, states: States) -> bool:
    """Whether a move leaves a state of the mirror, as those that calibration counts do."""
    source = pair(move).split(" -> ")[0]
    return source not in states.members and source.endswith(")")


def _scalar_parameters(spec: schema.Scenario, scope: Scope) -> dict[str, float]:
    """A parameter whose formula gives text or reads `age` or the like acts as a named formula."""
    formulas = {name: scope.definition(name) for name in spec.parameters}
    compiler, values = Compiler(scope), dict[str, Floats]()
    # Each after those that it reads, so that a long chain of them is worked out once.
    for name, formula in sorted(formulas.items(), key=lambda item: item[1].chain):
        if formula.texts is None and not formula.uses & scope.variables.keys():
            place = Place(compiler, {used: values[used] for used in values.keys() & formula.uses})
            values[name] = builder.fixed(constant(formula, place)[0])
    return {name: values[name].item() for name in formulas if name in values}


def _uncertainties(
    scenario: str, spec: schema.Scenario, fixed: Set[str], tables: Mapping[str, Table], scope: Scope
) -> Iterator[uncertainty.Uncertainty]:
    for source in uncertainty.of_parameters(spec.parameters, fixed, scope):
        is_apart = any(spec.parameters[name].together is False for name in source.inputs)
        yield source.apart(scenario) if is_apart else source
    for name, table in spec.tables.items():
        for position, entry in enumerate(table.uncertain):
            place = key_path("tables", name, "uncertain", position)
            source = uncertainty.of_table(tables[name], entry, place)
            yield source.apart(scenario) if table.together is False else source


def _check_uncertain(scenario: Scenario) -> None:
    seen: set[str] = set()
    for source in scenario.uncertainties:
        for name in source.inputs:
            if name in seen:
                raise ModelError(f"{source.place}: '{name}' has two distributions")
            if name in scenario.structural:
                raise ModelError(
                    f"{source.place}: '{name}' shapes the trace through [time] or [population], "
                    "so it cannot have a distribution"
                )
            seen.add(name)


def _check_traits(scenario: Scenario) -> None:
    """Refuse them in formulas that are not about one living person."""
    health, population = scenario.health, scenario.population
    formulas = [scenario.timeline.weights, population.size, population.entrants]
    formulas += [population.migration, *(own.discount for own in scenario.outcomes.values())]
    for outcome in scenario.outcomes.values():
        formulas += [f for s, f in outcome.state.items() if s not in scenario.states.living]
    for formula in filter(None, formulas):
        restricted(formula, *(own.name for own in health.factors), *health.variables)
    if health.traits and scenario.procedures:
        raise ModelError(
            f"interventions.{scenario.procedures[0].name}: a procedure cannot be combined with "
            "attributes, risk factors or conditions. Give it as a move, with 'add'"
        )
    for factor in scenario.spec.risk_factors:
        bins = scenario.scope.formula(scenario.spec.risk_factors[factor].bins, "")
        if bins.uses & scenario.uncertain:
            raise ModelError(f"risk_factors.{factor}.bins: this cannot have a distribution")
    if scenario.base and [f.bins for f in health.factors] != [
        factor.bins for factor in scenario.base.health.factors
    ]:
        raise ModelError("risk_factors: every scenario has the 'bins' of base")


def _check_migration(scenario: Scenario) -> None:
    for outcome in scenario.outcomes.values() if scenario.population.migration else ():
        for state in outcome.state.keys() - scenario.states.living:
            raise ModelError(
                f"{outcome.state[state].place}: with migration, time spent dead has no value. "
                "Put the value on the move to that state"
            )
