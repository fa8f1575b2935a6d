"""A model and its targets, checked against each other. Nothing is compiled yet."""

from dataclasses import replace

import numpy as np

from calibration.fitting.draft import start_draft
from calibration.fitting.free import build_joint_priors, read_free_quantities
from calibration.fitting.holdout import select_held_out
from calibration.fitting.likelihood import build_likelihood
from calibration.fitting.objective import Objective
from calibration.fitting.space import Space
from calibration.modelling import add_sections, assemble_variant, load_targets
from calibration.targets.measures import Measures
from calibration.targets.reading import TargetSource
from jaxsim.process.process import BASE
from jaxsim.toolkit.models import LoadedModel
from jaxsim.toolkit.wording import join_series


class CalibrationProblem:
    def __init__(
        self, model: LoadedModel, source: TargetSource | None, holdout: float | None
    ) -> None:
        self.draft = start_draft(model)
        self.model = replace(
            assemble_variant(model, self.draft.build_sections()), overrides=model.overrides
        )
        self.targets = targets = load_targets(model, source)
        base = self.model.in_cycles[BASE]
        self.measures = Measures(self.model.in_cycles, targets)
        self.held = select_held_out(targets, holdout)
        self.likelihood, adjusted = build_likelihood(self.measures, ~self.held)
        quantities, notes = read_free_quantities(
            self.model, self.measures.find_last_cycles(~self.held)
        )
        self.space = space = Space(quantities, build_joint_priors(base, quantities))
        if (outside := (space.given < space.least) | (space.given > space.most)).any():
            names = join_series(list(np.array(space.labels)[outside]))
            notes.append(f"the model's value of {names} is out of bounds, so it starts inside them")
        self.notes = [*targets.notes, *self.measures.notes, *adjusted, *notes]
        self.warnings = [
            *targets.warnings,
            *self.measures.warnings,
            *self.measures.warn_of_double_counting(),
        ]

    def build_objective(self, width: int) -> Objective:
        return Objective(self.model, self.space, self.measures, self.likelihood, width)

    def build_shortened_objective(self, width: int) -> Objective | None:
        """Of a population that stops after the last target, if that saves much."""
        if list(self.measures.parts) != [BASE]:
            return None
        scenario, timeline = self.measures.scenario, self.measures.scenario.timeline
        cycles = self.measures.find_last_cycles(np.ones_like(self.held))[BASE] + 1
        rules = [scenario.get_counting(outcome).rule for outcome in scenario.outcomes.values()]
        if not timeline.ages or "simpson" in rules or cycles > 0.8 * timeline.rows:
            return None
        if cycles <= timeline.report_row or any(scenario.scope.average_rows.values()):
            return None
        short = add_sections(self.model, {"time": {"cycles": cycles}}, [BASE])
        measures = Measures(short.in_cycles, self.targets)
        return Objective(short, self.space, measures, self.likelihood, width)
