"""The microsimulation beside a Numba loop, vectorised NumPy and its own random generator.

The product is timed through `jaxsim.run` with its default settings, from a loaded model to the
result's tables. Speed is people x cycles / seconds, the dead included, for every rival.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsim
from benchmarks.timing import SHARED, import_baseline, need_shared, side_by_side
from jaxsim.model import open_model
from jaxsim.parallel import devices
from jaxsim.passes.folding import make_plan
from jaxsim.sampling.streams import threefry

UNIT = "million person-cycles"


def ours(model, people, cycles, replications=1, scenarios=()):
    options = {"people": people, "replications": replications, "scenarios": list(scenarios)}
    work = people * cycles * replications * (1 + len(scenarios)) / 1e6
    return work, lambda: jaxsim.run(model, engine="micro", **options)


def matrices(model):
    """[cycle, state, state] of the first stratum."""
    plan = make_plan(open_model(model).in_cycles["base"])
    layout = plan.layout
    matrix = np.zeros((layout.rows - 1, layout.states, layout.states))
    matrix[:, layout.sources, layout.targets] = plan.evaluate({}).read_whole(layout.probability)[
        :-1, 0, :, 0
    ]
    return matrix + np.eye(layout.states) * (1 - matrix.sum(axis=2, keepdims=True))


def numba_loop(matrix, people):
    loop = import_baseline("microsim_numba")
    loop.STATES = matrix.shape[1]
    edges, cost = loop.thresholds(matrix), np.ones(matrix.shape[:2])
    return people * len(matrix) / 1e6, lambda: loop.simulate(edges, cost, people)


def vectorised_numpy(matrix, people):
    edges, cost = np.cumsum(matrix, axis=2)[:, :, :-1], np.ones(matrix.shape[:2])

    def simulate():
        generator, state, total = np.random.default_rng(1), np.zeros(people, int), np.zeros(people)
        for cycle in range(len(matrix)):
            state = (generator.random((people, 1)) > edges[cycle, state]).sum(axis=1)
            np.bincount(state)
            total += cost[cycle, state]

    return people * len(matrix) / 1e6, simulate


def generator_alone(blocks, people=32_768, pairs=400):
    """One call gives the numbers of two cycles."""

    def numbers(_, key):
        person = jnp.arange(people, dtype=jnp.uint32)

        def draw(pair, mixed):
            a, b = threefry((key, key), (person, pair.astype(jnp.uint32)))
            return mixed ^ a ^ b

        return jax.lax.fori_loop(0, pairs, draw, person)

    def block(number):
        return np.asarray(devices.compile_static(numbers)(None, np.uint32(number)))

    return blocks * people * 2 * pairs / 1e6, lambda: list(
        devices.run_in_parallel(block, range(blocks))
    )


def large_model(exits):
    """180 states, each with so many ways out, and few deaths."""
    names = [f"S{number}" for number in range(179)]
    moves = [
        (a, names[(n + 1 + k) % 179], 0.3 / exits)
        for n, a in enumerate(names)
        for k in range(exits)
    ]
    return {
        "states": [*names, "Dead"],
        "dead": ["Dead"],
        "time": {"cycles": 60},
        "start": {"S0": 1},
        "tables": {
            "t": {
                "data": pd.DataFrame(moves, columns=["state", "to", "p"]),
                "keys": ["state", "to"],
            }
        },
        "transitions": {"* -> *": "t.p", "* -> Dead": 0.01},
        "outcomes": {"cost": {"state": {name: number for number, name in enumerate(names)}}},
    }


# The shape of the Canadian thesis's job. Its transition matrices were never released, and the
# numbers here are assumed.
THESIS = {
    "states": ["Under", "Normal", "Over", "Obese", "Dead"],
    "dead": ["Dead"],
    "strata": {"sex": ["female", "male"]},
    "time": {"cycles": 10, "cycle_years": 2, "start_year": 2010},
    "population": {
        "ages": [18, 80],
        "size": "260000 - 50 * (age - 40)^2 - 1000 * age",
        "entrants": 220_000,
    },
    "start": {"Under": 0.02, "Normal": "rest", "Over": 0.35, "Obese": 0.25},
    "formulas": {"rr": "switch(state, 'Under', 1.73, 'Over', 0.83, 'Obese', 1.05, 1)"},
    "transitions": {
        **{"Under -> Normal": 0.4, "Normal -> Under": 0.02, "Normal -> Over": 0.15},
        **{"Over -> Normal": 0.12, "Over -> Obese": 0.12, "Obese -> Over": 0.13},
        "* -> Dead": "gompertz(age, 0.09, 0.00004) * rr / average(rr)",
    },
    "outcomes": {"qaly": {"discount": 0.035, "state": {"*": 0.9, "Obese": 0.84}}},
    "interventions": {
        "prevention": {
            "kind": "transitions",
            "add": {"Normal -> Over": -0.02, "Over -> Obese": -0.02},
        },
        "surgery": {
            **{"kind": "procedure", "eligible": "state == 'Obese' and age <= 65"},
            **{"capacity": 10_000, "success": 0.7, "to": "Operated", "like": "Normal"},
        },
    },
    "scenarios": {name: {"apply": [name]} for name in ("prevention", "surgery")},
}


def main():
    need_shared()
    moon = jaxsim.load(SHARED / "models/moon")
    rivals = {
        "jaxsim": ours(moon, 20_000_000, 98),
        "Numba loop": numba_loop(matrices(moon), 5_000_000),
        "vectorised NumPy": vectorised_numpy(matrices(moon), 100_000),
        "the random generator alone": generator_alone(80),
    }
    side_by_side("MOON", UNIT, rivals)
    for exits in (12, 170):
        model = jaxsim.load(large_model(exits))
        rivals = {
            "jaxsim": ours(model, 2_000_000, 60),
            "Numba loop": numba_loop(matrices(model), 500_000),
        }
        side_by_side(f"180 states with {exits} exits each", UNIT, rivals, repeats=2)
    thesis = jaxsim.load(THESIS)
    rivals = {"MOON, a closed cohort": ours(moon, 10_000_000, 98)}
    rivals |= {
        f"base and {name}": ours(thesis, 500_000, 10, 30, [name])
        for name in ("prevention", "surgery")
    }
    side_by_side(
        "The thesis's job: 500,000 people, 30 replications, ten cycles", UNIT, rivals, repeats=2
    )


if __name__ == "__main__":
    main()
