"""The thesis's validation: simulate the panel from its first wave, and compare prevalences.

Each person starts in the state first observed, and counts in the waves that they answered, with
their weight. The simulation is carried out in expectation, so it has no Monte Carlo error.
The dead count in every later wave, in the proportion in which the living answered it.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from calibration.estimators.panel.pairs import Panel
from jaxsim.toolkit import Floats

_MOST_WAVES = 200


def replay_panel(panel: Panel, methods: Mapping[str, Floats], min_people: int) -> pd.DataFrame:
    """By method, wave and state: the observed and the simulated prevalence."""
    records = panel.records[panel.records["real"]]
    end_age = panel.ages[-1] + 1 + panel.step
    records = records[records["age"].between(panel.ages[0], end_age, "left")]
    first = records.groupby("person")[["age", "state"]].transform("first")
    steps = np.rint((records["age"] - first["age"]) / panel.step).astype(int)
    year = records["year"]
    is_dated = year.notna().all() and 1 < year.nunique() <= _MOST_WAVES
    visits = records.assign(
        wave=year if is_dated else steps,
        steps=steps,
        first_age=first["age"].astype(int) - panel.ages[0],
        first_state=first["state"],
    )
    if panel.is_dead.any():
        visits = pd.concat([visits, *_impute_visits_of_the_dead(panel, visits, end_age)])
    alike = visits.groupby(["wave", "steps", "stratum", "first_age", "first_state"])["weight"].sum()
    groups = alike.reset_index()
    wave, waves = pd.factorize(groups["wave"], sort=True)
    cells = visits.groupby(["wave", "state"])["weight"].agg(["sum", "size"])
    weight, people = (
        cells[name].unstack(fill_value=0).reindex(columns=range(len(panel.states)), fill_value=0)
        for name in ("sum", "size")
    )
    totals = weight.to_numpy().sum(axis=1, keepdims=True)
    is_safe = ~((people > 0) & (people < min_people)).any(axis=1).to_numpy()
    tables = []
    for method, p in methods.items():
        simulated = np.zeros(weight.shape)
        np.add.at(
            simulated, wave, groups[["weight"]].to_numpy() * _compute_expected(panel, p, groups)
        )
        table = {
            "method": method,
            "year" if is_dated else "wave": np.repeat(waves[is_safe], len(panel.states)),
            "state": np.tile(panel.states, is_safe.sum()),
            "observed": (weight.to_numpy() / totals)[is_safe].ravel(),
            "predicted": (simulated / totals)[is_safe].ravel(),
            "first": np.repeat(np.arange(len(waves))[is_safe] == 0, len(panel.states)),
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def _impute_visits_of_the_dead(
    panel: Panel, visits: pd.DataFrame, end_age: float
) -> Iterator[pd.DataFrame]:
    """A record at each wave after a death, weighted by the chance of being seen there if alive."""
    people, step = visits.drop_duplicates("person").set_index("person"), panel.step
    last_seen = visits.groupby("person")["steps"].max()
    slack = 1e-9 if panel.follow_up.is_mostly_dated else 0.25
    death = np.ceil((people["death_age"] - people["age"]) / step - slack).clip(lower=last_seen + 1)
    death = death.fillna(np.inf)
    last_due = np.minimum(
        people["years_left"] / step + 0.25, (end_age - people["age"]) / step - 1e-9
    )
    is_traced = np.isfinite(death) | panel.follow_up.is_complete
    last_known = np.where(is_traced, np.inf, last_seen)
    waves, weight = np.unique(visits["wave"]), people["weight"]
    is_by_year = not visits["wave"].equals(visits["steps"])
    retained = pd.Series(1.0, people.index)  # since their death, of those who lived on
    for number in range(1, visits["steps"].max() + 1):
        is_due, is_known = last_due >= number, last_known >= number
        at_risk = is_due & (death >= number) & (last_known >= number - 1)
        alive = weight[is_due & is_known & (death > number)].sum()
        if not alive:
            return
        retained[death < number] *= weight[at_risk & is_known].sum() / weight[at_risk].sum()
        answered = weight[visits["person"][visits["steps"] == number].unique()].sum() / alive
        dead = people.assign(weight=weight * retained * answered)[is_due & (death <= number)]
        due = dead["wave"].to_numpy() + number * (step if is_by_year else 1)
        wave = waves[np.searchsorted((waves[:-1] + waves[1:]) / 2, due)]
        yield dead.assign(wave=wave, steps=number, state=dead["death"])


def _compute_expected(panel: Panel, p: Floats, groups: pd.DataFrame) -> Floats:
    """The chance of each state, for each group after its number of steps."""
    steps, *keys = (groups[n].to_numpy() for n in ("steps", "stratum", "first_age", "first_state"))
    stratum, age, state = keys
    oldest = len(panel.ages) - 1
    expected = np.zeros((len(groups), len(panel.states)))
    reached = np.broadcast_to(np.eye(len(panel.states)), p.shape)
    for step in range(steps.max() + 1):
        now = steps == step
        expected[now] = reached[stratum[now], np.minimum(age[now], oldest), state[now]]
        ages = (np.arange(oldest + 1) + step * panel.step + 1e-9).astype(int)
        reached = reached @ p[:, np.minimum(ages, oldest)]
    return expected


def compute_percentage_errors(replay: pd.DataFrame) -> pd.DataFrame:
    """The mean over the waves after the first in which anyone was in the state."""
    later = replay[~replay["first"] & (replay["observed"] > 0)]
    error = 100 * (later["predicted"] / later["observed"] - 1)
    gap = (later["predicted"] - later["observed"]).abs()
    errors = later.assign(error=error, size=error.abs(), gap=gap)
    return (
        errors.groupby(["method", "state"], sort=False)
        .agg(
            waves=("error", "size"),
            mean_absolute_error=("gap", "mean"),
            mean_percentage_error=("error", "mean"),
            mean_absolute_percentage_error=("size", "mean"),
        )
        .reset_index()
    )
