"""The lives of some simulated people, as tables."""

import numpy as np
import pandas as pd

from jaxsim.engines.protocol import CycleHistories, EventHistories
from jaxsim.lowering.scenario import Scenario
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
    timeline, (cohort, person, time, event, state, traits) = scenario.timeline, histories
    columns = {
        n: levels[cohort] for n, levels in build_level_columns(timeline, timeline.levels, 1).items()
    }
    columns["person"] = person
    for trait in scenario.attributes:
        columns[trait.name] = build_text_column(trait.levels, 1)[traits[trait.name]]
    for factor in scenario.risk_factors:
        columns[f"{factor.name}_percentile"] = 100 * (traits[factor.bin] + 0.5) / factor.bins
    columns |= {"time": time, "age": timeline.start_age[cohort] + time}
    columns |= {} if timeline.start_year is None else {"year": timeline.start_year + time}
    names = build_text_column(scenario.states.names, 1)
    return pd.DataFrame(columns | {"event": event, "state": names[state]})
