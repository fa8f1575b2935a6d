"""The event engine's own tables: the log of events, outcomes by attribute, and the two errors."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxsim.analysis import epidemiology, frames
from jaxsim.analysis.estimate import Estimate, errors_of_mean
from jaxsim.analysis.event_run import Found
from jaxsim.analysis.frames import _long, _outcome_keys, _texts
from jaxsim.arrays import Floats
from jaxsim.engines.event.simulation import Simulation
from jaxsim.engines.event.terms import STATE, Hazard, kinds_of, sizes_of
from jaxsim.engines.micro.simulation import largest_remainder
from jaxsim.model.scenario import BASE, Scenario

START, MOVE = "start", "move"


def tables(
    scenarios: Mapping[str, Scenario], found: Mapping[str, Found], comparator: str
) -> dict[str, pd.DataFrame]:
    """Those that apply, by their names in a result, with the outcomes of `scenarios`."""
    health, made = scenarios[BASE].health, {}

    def each(make: Callable[[Scenario, Found], pd.DataFrame]) -> dict[str, pd.DataFrame]:
        return {name: make(scenarios[name], own) for name, own in found.items()}

    if health.conditions:
        censuses = {name: own.census for name, own in found.items()}
        made["conditions"] = epidemiology.conditions(scenarios, censuses, comparator)
        made["hazard_ratios"] = epidemiology.hazard_ratios(scenarios, censuses)
    if health.factors:
        parts = each(lambda scenario, own: epidemiology.risk_factors(scenario, own.census))
        made["risk_factors"] = frames.joined(scenarios, parts)
    if health.attributes:
        made["subgroups"] = frames.joined({}, each(_subgroups))
    if found[BASE].first_order is not None:
        made["uncertainty"] = frames.joined(scenarios, each(_uncertainty))
    return made


def event_log(simulation: Simulation, people: int) -> pd.DataFrame:
    """How each cohort's first people start, and every event of their lives."""
    scenario, sample = simulation.setting.scenario, largest_remainder(people, simulation.people)
    timeline, health, states = scenario.timeline, scenario.health, np.array(scenario.states.names)
    plain, firsts = ("attempt", "start", "end", "hazard", "state_after"), sample.cumsum() - sample
    spells = pd.concat(
        pd.DataFrame(
            {
                "cohort": own.cohort,
                "person": firsts[own.cohort] + own.block.number[own["person"]] + 1,
            }
            | {name: own[name] for name in plain}
            | {f" {name}": own.trait(name) for name in sizes_of(scenario)}
        )
        for own in simulation.lives.whole(sample, [*plain, "person", STATE, "held"])
    )
    spells = spells[spells.attempt == spells.groupby("person").attempt.transform("max")]
    spells = spells.sort_values(["person", "start"], kind="stable")
    starts, events = spells.drop_duplicates("person"), spells[spells.hazard >= 0]
    labels = np.array([_label(hazard) for hazard in simulation.hazards])
    parts = [starts.assign(time=starts.start, event=START, state=states[starts[f" {STATE}"]])]
    parts += [
        parts[0][starts[f" {name}"].to_numpy() == 1].assign(event=f"has {name}")
        for name in health.conditions
    ]
    parts.append(
        events.assign(
            time=events.end, event=labels[events.hazard], state=states[events.state_after]
        )
    )
    log = pd.concat(parts, ignore_index=True).sort_values(["person", "time"], kind="stable")
    cohort, time = log.cohort.to_numpy(), log.time.to_numpy()
    columns = {
        n: np.array(own)[simulation.setting.frame.levels[n][cohort]]
        for n, own in timeline.strata.items()
    }
    columns["person"] = log.person.to_numpy()
    columns |= {own.name: np.array(own.levels)[log[f" {own.name}"]] for own in health.attributes}
    for factor in health.factors:
        columns[f"{factor.name}_percentile"] = (
            100 * (log[f" {factor.bin}"].to_numpy() + 0.5) / factor.bins
        )
    columns |= {"time": time, "age": timeline.start_age[cohort] + time}
    columns |= {} if timeline.start_year is None else {"year": timeline.start_year + time}
    return pd.DataFrame(columns | {name: log[name].to_numpy() for name in ("event", "state")})


def _label(hazard: Hazard) -> str:
    if hazard.condition is None:
        return MOVE
    if not hazard.is_event:
        return f"death from {hazard.condition}"
    return f"{'recurrent' if hazard.is_recurrence else 'first'} {hazard.condition}"


def _subgroups(scenario: Scenario, found: Found) -> pd.DataFrame:
    (people, totals), drawn = found.subgroups, found.first_order is not None
    sizes, parts = list(kinds_of(scenario).values()), []
    totals = totals[: len(scenario.outcomes)]
    for position, trait in enumerate(scenario.health.attributes):

        def by_level(values: Floats, position: int = position) -> Floats:
            """From [..., kind, part] to [level, ..., part]."""
            split = values.reshape(*values.shape[:-2], *sizes, -1)
            split = np.moveaxis(split, position - len(sizes) - 1, 0)
            return split.reshape(len(split), *values.shape[:-2], -1, values.shape[-1]).sum(axis=-2)

        count, sums = by_level(people)[:, None, None], by_level(totals)
        mean = np.where(count.any(axis=-1), count.mean(axis=-1), np.nan)
        value = sums.mean(axis=-1) / mean
        if drawn:
            estimate = Estimate(value, sums / np.where(count > 0, count, np.nan))
        else:
            estimate = Estimate(
                value, errors=errors_of_mean(sums - value[..., None] * count) / mean[..., None]
            )
        columns = {
            "attribute": np.array(trait.name, dtype=object),
            "level": _texts(trait.levels or (), 3),
        }
        columns |= {
            "outcome": _texts(list(scenario.outcomes), 2),
            "discounted": _texts(frames.DISCOUNTED, 1),
        }
        size = count.mean(axis=-1) if drawn else count.sum(axis=-1)
        parts.append(_long(columns | {"people": size} | estimate.columns()))
    return pd.concat(parts, ignore_index=True)


def _uncertainty(scenario: Scenario, found: Found) -> pd.DataFrame:
    """Splits the spread of the draws into what their people and what their inputs cause."""
    assert found.first_order is not None
    errors = found.findings.per_person.columns()["se"], found.first_order
    total, first = (own[:, : len(scenario.outcomes)] for own in errors)
    keys = _outcome_keys(scenario, frames.groups(scenario.timeline), list(scenario.outcomes))
    second = np.sqrt(np.maximum(total**2 - first**2, 0))
    return _long(keys | {"se": total, "first_order": first, "second_order": second})
