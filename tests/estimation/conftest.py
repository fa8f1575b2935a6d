import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def markov_panel():
    """Makes a panel whose moves follow `matrix(age, is_female)`, with states A, B and C."""

    def make(matrix, people=4000, waves=6, first_ages=(20, 35), seed=0):
        random = np.random.default_rng(seed)
        age, female = random.integers(*first_ages, people), np.arange(people) % 2
        table = np.array([[matrix(age, sex) for sex in (0, 1)] for age in range(100)]).cumsum(-1)
        state, frames = random.integers(0, table.shape[-1], people), []
        for wave in range(waves):
            wave_columns = {
                "id": np.arange(people),
                "sex": np.array(["M", "F"])[female],
                "age": age + wave,
            }
            frames.append(pd.DataFrame(wave_columns).assign(state=np.array(list("ABC"))[state]))
            state = (random.random((people, 1)) > table[age + wave, female, state][:, :-1]).sum(1)
        return pd.concat(frames, ignore_index=True)

    return make


@pytest.fixture
def log():
    """The counts of a panel's preparation, by their description."""
    return lambda estimate: dict(estimate.preparation[["what", "count"]].to_numpy())
