"""The real people for whom each cohort's simulated ones stand."""

from collections.abc import Set
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.engines.protocol import Inputs
from jaxsim.errors import locate_errors
from jaxsim.formula.builder import Value, fill_grid
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.explain import evaluate_cell, explain_undefined
from jaxsim.formula.program import Evaluation
from jaxsim.formula.scope import AVERAGE
from jaxsim.passes.folding import add_average_inputs
from jaxsim.process.process import Process


class CohortWeights(NamedTuple):
    """Each is [row, cohort, draw]."""

    people: Floats  # for a share of 1
    new: Floats  # the part of them that joins in the row
    lost: float = 0.0  # migrants who could not be placed


class PopulationSizes:
    def __init__(self, process: Process, varying: Set[str]) -> None:
        self.process, timeline, population = process, process.timeline, process.population
        compiler = Compiler(process.scope, varying)
        self.builder, variables = (
            compiler.builder,
            dict[str, Value](timeline.list_variables(compiler)),
        )
        context = EvaluationContext(
            compiler, variables | add_average_inputs(process, self.builder, process.scope.averages)
        )
        first = timeline.cycle == 0
        self.parts = [
            (population.size, timeline.entering & first),
            (population.entrants, timeline.entering & ~first),
            (population.migration, timeline.present & ~first),
        ]
        self.fields = []
        for formula, needed in self.parts:
            with locate_errors(formula.location if formula else ""):
                value = (
                    context.evaluate_where(needed[..., None], formula.tree)
                    if formula
                    else fill_grid(0.0)
                )
            self.fields.append(
                self.builder.build_field(
                    (timeline.rows, timeline.cohorts, 1), [(np.zeros(1, int), value)]
                )
            )

    @property
    def needs_pilot(self) -> bool:
        return bool(self.process.population.fertility or self.process.population.migration)

    def evaluate(self, inputs: Inputs, draws: int) -> list[Floats]:
        """The sizes, the entrants and the yearly migrants."""
        evaluation = Evaluation(np, self.builder.steps, self.builder.constants, inputs)
        shape = (*self.process.timeline.present.shape, draws)
        size, *others = (
            np.broadcast_to(evaluation.read_whole(field)[:, :, 0], shape) for field in self.fields
        )
        records = self.process.population.records
        return [size * records.size_factor[None, :, None] if records else size, *others]

    def explain_invalid(self, inputs: Inputs, draws: int) -> dict[int, str]:
        """For each draw that has a wrong size, the cause."""
        timeline, causes = self.process.timeline, dict[int, str]()
        values = self.evaluate(inputs, draws)
        for (formula, _), sizes, least in zip(self.parts, values, (0, 0, -np.inf), strict=True):
            for row, cohort, draw in np.argwhere(~(np.isfinite(sizes) & (sizes >= least))).tolist():
                if formula and draw not in causes:
                    compiler = Compiler(self.process.scope)
                    cell = EvaluationContext(
                        compiler, timeline.list_variables(compiler)
                    ).select_cell(row, cohort, 0)
                    cause = f"the size is {sizes[row, cohort, draw]:.6g}"
                    if AVERAGE not in formula.uses and not np.isfinite(
                        evaluate_cell(cell, formula.tree)
                    ):
                        cause = explain_undefined(cell, formula.tree)
                    causes[draw] = (
                        f"{formula.location}, at age {timeline.age[row, cohort]:g}, cycle {row}: "
                        f"{cause}"
                    )
        for draw in np.flatnonzero(~(values[0] + values[1]).any(axis=(0, 1))).tolist():
            causes[draw] = "population.size: the size is 0 in every stratum"
        return causes

    def weigh(
        self, inputs: Inputs, draws: int, alive: Floats | None = None, births: Floats | None = None
    ) -> CohortWeights:
        """From the share `alive` and the `births` to a share of 1. Without them, nobody migrates,
        and as many are born each year as there are babies at the start."""
        timeline, population = self.process.timeline, self.process.population
        size, entrants, migrants = map(np.nan_to_num, self.evaluate(inputs, draws))
        new, people = size + entrants, np.zeros_like(size)
        share = population.birth_share[timeline.stratum, None] / max(1.0, timeline.cycle_years)
        babies = (
            size[0, timeline.start_age == 0].sum(axis=0)
            * timeline.cycle_years
            * bool(population.fertility)
        )
        born, lost = np.zeros(draws), 0.0
        for row in range(timeline.rows):
            if row and timeline.entering[row].any():
                new[row], born = (
                    new[row] + timeline.entering[row, :, None] * share * born,
                    np.zeros(draws),
                )
            people[row] = people[row - 1] * bool(row) + new[row]
            if alive is not None:
                arriving = migrants[row] * timeline.cycle_years
                added = np.maximum(
                    arriving / np.where(alive[row] > 0, alive[row], np.inf), -people[row]
                )
                people[row], new[row] = people[row] + added, new[row] + np.maximum(added, 0)
                lost += np.abs(arriving - added * alive[row]).sum() / draws
            born = born + (babies if births is None else (people[row] * births[row]).sum(axis=0))
        return CohortWeights(people, new, lost if lost > 1e-9 * people.max() else 0.0)
