"""The lives of some simulated people, as tables."""

import numpy as np
import pandas as pd

from jaxsim.engines.protocol import CycleHistories, EventHistories, PatientHistories
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.variables import STATE
from jaxsim.results.columns import (
    build_date_columns,
    build_level_columns,
    build_long_table,
    build_text_column,
)


def tabulate_cycles(scenario: Scenario, histories: CycleHistories) -> pd.DataFrame:
    timeline, states = scenario.timeline, histories.states
    cohort = np.repeat(np.arange(timeline.cohorts), [state.shape[1] for state in states])
    levels = timeline.levels
    columns = build_level_columns(timeline, [levels[number] for number in cohort], 2)
    columns |= {"person": np.arange(1, len(cohort) + 1)[:, None]}
    columns |= build_date_columns(timeline, 1, timeline.age.T[cohort])
    columns |= {
        "state": build_text_column(scenario.states.names, 1)[np.concatenate(states, axis=1).T]
    }
    return build_long_table(columns, timeline.present.T[cohort])


def tabulate_events(scenario: Scenario, histories: EventHistories) -> pd.DataFrame:
    timeline, (cohort, person, time, event, state, traits, start_age) = scenario.timeline, histories
    start_age = timeline.start_age[cohort] if start_age is None else start_age
    columns = {
        n: levels[cohort] for n, levels in build_level_columns(timeline, timeline.levels, 1).items()
    }
    columns["person"] = person
    for trait in scenario.attributes:
        columns[trait.name] = build_text_column(trait.levels, 1)[traits[trait.name]]
    for factor in scenario.risk_factors:
        columns[f"{factor.name}_percentile"] = 100 * (traits[factor.bin] + 0.5) / factor.bins
    columns |= {"time": time, "age": start_age + time}
    columns |= {} if timeline.start_year is None else {"year": timeline.start_year + time}
    names = build_text_column(scenario.states.names, 1)
    return pd.DataFrame(columns | {"event": event, "state": names[state]})


def tabulate_patients(scenario: Scenario, histories: PatientHistories) -> pd.DataFrame:
    timeline, (cohort, start_age, record, traits, rows, *_) = scenario.timeline, histories
    columns = {
        n: levels[cohort] for n, levels in build_level_columns(timeline, timeline.levels, 2).items()
    }
    columns |= {"person": np.arange(1, len(cohort) + 1)[:, None]}
    columns |= build_date_columns(
        timeline, 1, timeline.convert_to_years(timeline.cycle.T, start_age[:, None])
    )
    columns |= {"state": build_text_column(scenario.states.names, 1)[rows[STATE]]}
    fixed = {t.name: build_text_column(t.levels, 1)[traits[t.name]] for t in scenario.attributes}
    records = scenario.population.records
    for name, values in records.columns.items() if records else ():
        levels = list(scenario.scope.variables[name] or ())
        fixed[name] = (
            build_text_column(levels, 1)[values[record].astype(int)] if levels else values[record]
        )
    carried = {name: values[:, None] for name, values in fixed.items()}
    carried |= {name: rows[name].astype(float) for name in scenario.numbers if name in rows}
    carried |= {factor.name: rows[factor.name].astype(float) for factor in scenario.risk_factors}
    carried |= {name: rows[name].astype(int) for name in scenario.conditions}
    columns |= {f"{n}_value" if n in (*columns, "scenario") else n: x for n, x in carried.items()}
    return build_long_table(columns, rows[STATE] >= 0)
