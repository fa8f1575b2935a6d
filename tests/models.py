"""Small models for tests, and ways to read their results."""

import numpy as np
import pandas as pd

import jaxsim
from jaxsim.engines.cohort.scenarios import CohortModel
from jaxsim.engines.micro.simulation import Microsimulation
from jaxsim.model import open_model


def simple(**sections):
    """Two states, with a tenth dying in each of ten cycles."""
    return {
        "states": ["Alive", "Dead"],
        "dead": ["Dead"],
        "time": {"cycles": 10},
        "start": {"Alive": 1},
        "transitions": {"Alive -> Dead": 0.1},
        **sections,
    }


def illness(**sections):
    return simple(
        **{
            "states": ["Well", "Sick", "Dead"],
            "start": {"Well": 1},
            "transitions": {"Well -> Sick": 0.2, "Sick -> Well": 0.1, "* -> Dead": 0.05},
            **sections,
        }
    )


def pick(table, **keys):
    """The rows with these keys."""
    return table[np.logical_and.reduce([table[key] == wanted for key, wanted in keys.items()])]


def row(table, outcome, scenario="base", discounted="no", **levels):
    strata = table.columns[1 : list(table.columns).index("outcome")]
    levels = dict.fromkeys(strata, "all") | levels
    [actual] = pick(
        table, outcome=outcome, scenario=scenario, discounted=discounted, **levels
    ).index
    return table.loc[actual]


def value(result, *keys, **levels):
    return row(result.outcomes, *keys, **levels).value


def evaluated(formula, **sections):
    """A formula's value at the start."""
    model = simple(**{"outcomes": {"x": {"start": formula}}, **sections})
    return value(jaxsim.run(model), "x")


def tally(model, people, replications=2, kernel=None, **options):
    """What the microsimulation counts, with so many people in each cohort."""
    cohorts = CohortModel(open_model(model).in_cycles)
    runs = cohorts.run_checked()
    simulation = Microsimulation(
        cohorts.given_averages["base"], np.array(people), replications, 5, **options
    )
    simulation.kernel = kernel or simulation.kernel
    return simulation.run(runs["base"].averages, runs["base"], np.zeros(1, int))


def random_model(seed, *, timed=False):
    """A valid model, and the arrays [stratum, row, ...] that it was written from."""
    rng = np.random.default_rng(seed)
    living, cycles = int(rng.integers(2, 5)), int(rng.integers(3, 9))
    names = [f"S{n}" for n in range(living)] + ["Dead"]
    shape = (2, cycles + 1, living)
    arrays = {
        "start": np.append(rng.dirichlet(np.ones(living)), 0),
        "matrix": rng.dirichlet(np.ones(living + 1), shape),
        "state": rng.normal(5, 3, shape),
        "move": rng.normal(0, 9, (*shape, living + 1)),
        "discount": rng.uniform(0, 0.1),
        "years": rng.choice([0.25, 1, 2]),
        "size": rng.uniform(10, 100, 2),
        "fading": rng.uniform(0.5, 0.9) if timed else 1.0,
    }
    keys = [["a", "b"], range(cycles + 1), names[:-1], names]
    index = pd.MultiIndex.from_product(keys, names=["group", "cycle", "state", "to"])
    moves = pd.DataFrame({"p": arrays["matrix"].ravel(), "x": arrays["move"].ravel()}, index)
    stays = pd.DataFrame({"x": arrays["state"].ravel()}, index.droplevel("to").unique())
    fade = f" * {arrays['fading']} ^ (time_in_state / cycle_years)" if timed else ""
    model = {
        "states": names,
        "dead": ["Dead"],
        "strata": {"group": ["a", "b"]},
        "time": {"cycles": cycles, "cycle_years": arrays["years"]},
        "population": {"size": "if(group == 'a', {}, {})".format(*arrays["size"])},
        "start": dict(zip(names[:-1], arrays["start"], strict=False)),
        "tables": {
            "moves": {"data": moves, "keys": list(index.names)},
            "stays": {"data": stays, "keys": list(stays.index.names)},
        },
        "transitions": {"* -> *": "moves.p" + fade, "* -> Dead": "moves.p"},
        "outcomes": {
            "x": {
                "discount": arrays["discount"],
                "start": 3,
                "state": {"*": "stays.x" + fade},
                "move": {"* -> *": "moves.x", "* -> Dead": "moves.x"},
            }
        },
    }
    return model, arrays


def by_hand(arrays, stratum):
    """The trace and the discounted outcome of `random_model`, person by kind of person."""
    matrix, years = arrays["matrix"][stratum], arrays["years"]
    last, dead = len(matrix) - 1, matrix.shape[1]
    people = {(state, 0): share for state, share in enumerate(arrays["start"])}
    trace, total = np.zeros((last + 1, dead + 1)), 3.0
    for t in range(last + 1):
        following = {}
        for (state, since), share in people.items():
            trace[t, state] += share
            staying = share
            if state != dead:
                fade, growth = arrays["fading"] ** since, (1 + arrays["discount"]) ** years
                weight = 0.5 if t in (0, last) else 1
                total += (
                    weight * years * share * fade * arrays["state"][stratum, t, state] / growth**t
                )
                for to in {*range(dead + 1)} - {state} if t < last else ():
                    flow = share * matrix[t, state, to] * (1 if to == dead else fade)
                    total += flow * arrays["move"][stratum, t, state, to] / growth ** (t + 1)
                    following[to, 0] = following.get((to, 0), 0) + flow
                    staying -= flow
            following[state, since + 1] = staying
        people = following
    return trace, total
