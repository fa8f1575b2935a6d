"""Probabilistic analysis beside heormodel, and MOON's draws with gamma costs."""

import warnings

import numpy as np
from heormodel.models import CohortSpec, MarkovModel
from heormodel.params import Beta, Gamma, LogNormal, ParameterSet
from heormodel.run import SeedManager, run_psa

import jaxsim
from benchmarks.timing import SHARED, need_shared, side_by_side
from jaxsim.model import open_model


def distribution(given):
    if given.dist == "lognormal":
        return LogNormal(np.log(given.value), given.sdlog)
    if given.dist == "beta":
        return Beta(given.alpha, given.beta)
    return (
        Gamma.from_mean_se(given.value, given.se) if given.se else Gamma(given.shape, given.scale)
    )


def sick_sicker(p, strategy):
    a, b = "A" in strategy, "B" in strategy
    die = 1 - np.exp(-p["r_HD"] * np.array([1, p["hr_S1"], p["hr_S2"]]))
    matrix = np.zeros((4, 4))
    matrix[:3, 3] = die
    matrix[0, 1] = (1 - die[0]) * (1 - np.exp(-p["r_HS1"]))
    matrix[1, 0] = (1 - die[1]) * (1 - np.exp(-p["r_S1H"]))
    matrix[1, 2] = (1 - die[1]) * (1 - np.exp(-p["r_S1S2"] * (p["hr_B"] if b else 1)))
    matrix += np.diag(1 - matrix.sum(axis=1))
    drugs = a * p["c_A"] + b * p["c_B"]
    cost = np.array([p["c_H"], p["c_S1"] + drugs, p["c_S2"] + drugs, 0])
    return CohortSpec(
        matrix, cost, np.array([p["u_H"], p["u_A"] if a else p["u_S1"], p["u_S2"], 0])
    )


def heormodel(model, draws):
    given = open_model(model).in_cycles["base"].spec.parameters
    parameters = ParameterSet(
        {name: distribution(spec) for name, spec in given.items() if spec.dist}
    )
    engine = MarkovModel(
        states=("H", "S1", "S2", "D"),
        interventions=model.scenarios,
        transitions_and_rewards=sick_sicker,
        n_cycles=75,
        discount_rate=0.03,
        cycle_correction="simpson",
    )
    return lambda: run_psa(engine, parameters.sample(draws, seed=SeedManager(1).generator()))


def main():
    model = jaxsim.load("sick-sicker")
    rivals = {
        "jaxsim": (100_000, lambda: jaxsim.run(model, draws=100_000)),
        "heormodel": (2_000, heormodel(model, 2_000)),
    }
    side_by_side("Sick-sicker, four strategies", "draws", rivals)
    need_shared()
    # 6 draws in 10,000 are dropped.
    warnings.simplefilter("ignore", jaxsim.ModelWarning)
    moon = jaxsim.load(SHARED / "models/moon").with_parameters({"as_published": 0})
    rivals = {"jaxsim": (2 * 100_000, lambda: jaxsim.run(moon, draws=100_000, scenarios=[]))}
    side_by_side("MOON, 100,000 draws of two strata", "draws of one stratum", rivals)


if __name__ == "__main__":
    main()
