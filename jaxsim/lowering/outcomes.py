"""Lowers `[outcomes]`."""

from functools import partial

from jaxsim.errors import ModelError, locate_errors, unknown
from jaxsim.formula.constants import PERSONAL, forbid_variables
from jaxsim.formula.scope import AVERAGE, Formula, Scope
from jaxsim.location import Location, key_path
from jaxsim.lowering.counting import lower_rule
from jaxsim.lowering.discounting import read_discount
from jaxsim.lowering.moves import resolve_entries
from jaxsim.lowering.names import list_personal_variables
from jaxsim.process.outcomes import Outcome
from jaxsim.process.states import Move, States, normalise_move, refuse_clashes
from jaxsim.process.timeline import Timeline
from jaxsim.spec import schema

_OTHER_COLUMNS = ("scenario", "draw", "replication", "discounted")


def lower_outcomes(
    spec: schema.ScenarioSpec,
    states: States,
    timeline: Timeline,
    scope: Scope,
    ties: dict[Move, str],
) -> dict[str, Outcome]:
    """Entries for moves that tie are gathered in `ties`."""
    given = spec.outcomes.get("life_years", schema.OutcomeSpec())
    if given.state or given.move or given.event or given.each_cycle or given.start is not None:
        raise ModelError(
            "outcomes.life_years: this outcome is built in, and takes only 'discount' and 'count'"
        )
    declared = {"life_years": given, **spec.outcomes}
    declared["life_years"] = given.model_copy(update={"state": {"*": 1.0}})
    with locate_errors("outcomes"):
        refuse_clashes(declared, "the outcomes")
        for name in declared.keys() & {*_OTHER_COLUMNS, *spec.strata}:
            raise ModelError(f"'{name}' is the name of another column in the results")
    return {
        name: _lower_outcome(
            key_path("outcomes", name), outcome, spec, states, timeline, scope, ties
        )
        for name, outcome in declared.items()
    }


def _lower_outcome(
    location: Location,
    given: schema.OutcomeSpec,
    spec: schema.ScenarioSpec,
    states: States,
    timeline: Timeline,
    scope: Scope,
    ties: dict[Move, str],
) -> Outcome:
    def resolve(source: float | str, *keys: str) -> Formula:
        return forbid_variables(scope.formula(source, location.at(*keys)), "to")

    def resolve_by_state(key: str) -> dict[int, Formula]:
        section, read_key = getattr(given, key), states.read_state_entry
        entries = resolve_entries(location.at(key), section, read_key, states, scope)
        return {state: forbid_variables(value, "to") for state, (_, value) in entries.items()}

    by_state = resolve_by_state("state")
    joint_move = {
        key: scope.formula(source, location.at("move", key))
        for key, source in given.move.items()
        if list_personal_variables(spec)
        and normalise_move(key).split(" -> ")[0] not in states.members
    }
    plain = {key: source for key, source in given.move.items() if key not in joint_move}
    read_move = partial(states.read_move_entry, to_groups=True)
    by_move = resolve_entries(location.at("move"), plain, read_move, states, scope, ties)
    for name in given.event.keys() - spec.conditions.keys():
        error = unknown("condition", name, spec.conditions)
        raise ModelError(f"{location.at('event', name)}: {error}")
    discount = read_discount(given.discount, location.at("discount"), scope, timeline.report_time)
    counting = None
    if given.count:
        rows = timeline.report_row, timeline.last_cycle
        counting = lower_rule(given.count, location.at("count"), *rows, scope)
    return Outcome(
        forbid_variables(discount, *PERSONAL, AVERAGE),
        state=by_state,
        move={move: value for move, (_, value) in by_move.items()},
        start=None if given.start is None else resolve(given.start, "start"),
        event={name: resolve(source, "event", name) for name, source in given.event.items()},
        joint_move=joint_move,
        each_cycle=resolve_by_state("each_cycle"),
        counting=counting,
    )
