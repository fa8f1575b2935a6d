"""Lowers `[population]`."""

import numpy as np

from jaxsim.arrays import Floats, Integers
from jaxsim.errors import ModelError
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.constants import PERSONAL, evaluate_constant, forbid_variables
from jaxsim.formula.scope import AVERAGE, Formula, Scope
from jaxsim.location import key_path
from jaxsim.process.population import Population
from jaxsim.process.timeline import Timeline, encode_strata
from jaxsim.spec import schema


def lower_population(spec: schema.PopulationSpec, timeline: Timeline, scope: Scope) -> Population:
    if not timeline.ages and (given := spec.model_fields_set - {"size", "records"}):
        raise ModelError(f"population.{min(given)}: this needs population.ages")
    if spec.birth_share is not None and spec.fertility is None:
        raise ModelError("population.birth_share: this needs population.fertility")
    youngest, oldest = timeline.ages or (0, 0)
    if spec.fertility is not None and youngest != 0:
        raise ModelError(
            f"population.fertility: births enter at age 0, but population.ages starts at "
            f"{youngest}. Give those who reach that age as 'entrants'"
        )
    uses: set[str] = set()

    def formula(key: str, *absent: str) -> Formula | None:
        if (source := getattr(spec, key)) is None:
            return None
        return forbid_variables(scope.formula(source, key_path("population", key)), *absent)

    def by_stratum(key: str, ages: range | None = None) -> Floats | None:
        if not (given := formula(key)):
            return None
        uses.update(given.uses)
        levels = [combination for combination in timeline.combinations for _ in ages or [0]]
        compiler = Compiler(scope)
        variables = encode_strata(compiler, timeline.strata, levels)
        if ages:
            variables["age"] = np.tile(np.array(ages, float), len(timeline.combinations))[
                None, :, None
            ]
        values = np.broadcast_to(
            evaluate_constant(given, EvaluationContext(compiler, variables)), len(levels)
        )
        if values.min() < 0 or not values.any():
            raise ModelError(f"{given.location}: these weights are negative, or all 0")
        return values.reshape(len(timeline.combinations), -1)

    strata = len(timeline.combinations)
    shares = by_stratum("birth_share")
    if shares is not None and abs(shares.sum() - 1) > 1e-12:
        raise ModelError(f"population.birth_share: the strata sum to {shares.sum():.14g}, not 1")
    standard = by_stratum("standard", range(youngest, oldest + 1))
    size = formula("size", *PERSONAL, AVERAGE)
    assert size
    return Population(
        size=size,
        entrants=formula("entrants", *PERSONAL, AVERAGE),
        migration=formula("migration", *PERSONAL),
        fertility=formula("fertility", "to"),
        birth_share=np.full(strata, 1 / strata) if shares is None else shares.ravel(),
        birth_share_formula=formula("birth_share"),
        age_bands=_read_age_bands(spec.age_bands, youngest, oldest),
        standard=standard,
        standard_formula=formula("standard"),
        structural=frozenset(uses),
    )


def _read_age_bands(given: list[int] | None, youngest: int, oldest: int) -> Integers:
    firsts = (
        given if given is not None else [age for age in range(youngest, oldest) if age % 10 == 0]
    )
    if firsts != sorted(set(firsts)) or not all(youngest <= age <= oldest for age in firsts):
        raise ModelError(
            f"population.age_bands: expected the first age of each band, rising, from {youngest} "
            f"to {oldest}"
        )
    return np.array(sorted({youngest, *firsts}))
