"""Patients with their own variables: beside a Numba loop, and as people and variables grow.

The product is timed from a loaded model to every table of the result, for both scenarios.
"""

import jaxsim
from benchmarks.timing import (
    SHARED,
    import_baseline,
    measure_peak_memory,
    need_shared,
    side_by_side,
)

UNIT, PEOPLE, CYCLES = "thousand lives", 2_000_000, 100


def ours(model, people):
    def work():
        result = jaxsim.run(model, people=people)
        return [getattr(result, name) for name in dir(result) if not name.startswith("_")]

    return people * len(model.scenarios) / 1e3, work


def numba_loop(people):
    loop = import_baseline("patients_numba")
    return 2 * people / 1e3, lambda: [loop.simulate(people, treated) for treated in (0, 1)]


def grow(variables=1, conditions=0):
    drifting = {
        f"x{n}": {"start": "random_normal(0, 1)", "next": f"x{n} + random_normal(0, 0.1)"}
        for n in range(variables)
    }
    risk = f"exp(0.02 * ({' + '.join(drifting)}))"
    diseases = {
        f"c{n}": {"onset": f"0.00{n + 1} * {risk}", "fatality": 0.1, "cost": 100 + n}
        for n in range(conditions)
    }
    sections = {"states": ["Alive", "Dead"], "dead": ["Dead"], "start": {"Alive": 1}}
    sections |= {"time": {"cycles": CYCLES, "moves": "several"}, "outcomes": {"cost": {}}}
    sections |= {"variables": drifting, "conditions": diseases}
    return jaxsim.load(sections | {"rates": {"Alive -> Dead": f"0.005 * {risk}"}})


def main():
    need_shared()
    model = jaxsim.load(SHARED / "models/weight-drug")
    rivals = {"jaxsim": ours(model, PEOPLE), "Numba loop": numba_loop(PEOPLE)}
    side_by_side("weight-drug", UNIT, rivals)
    for part, fewest in (("variables", 20), ("conditions", 3)):
        rivals = {f"{n} {part}": ours(grow(**{part: n}), 300_000) for n in (fewest, 10 * fewest)}
        side_by_side(f"Ten times the {part}", UNIT, rivals, repeats=1)
    for people in (1_000_000, 100_000_000):
        code = f"jaxsim.run('weight-drug', people={people}, scenarios=[]).outcomes"
        print(f"{people:>12,} people: {measure_peak_memory(code):,.0f} MB at most")


if __name__ == "__main__":
    main()
