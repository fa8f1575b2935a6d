"""A model and its targets, checked against each other. Nothing is compiled yet."""

from dataclasses import replace

import numpy as np

from calibration.fitting.draft import draft_of
from calibration.fitting.free import free_quantities, joint_priors
from calibration.fitting.holdout import held_out
from calibration.fitting.likelihood import likelihood_of
from calibration.fitting.objective import Objective
from calibration.fitting.space import Space
from calibration.modelling import add_sections, targets_for, variant
from calibration.targets.measures import Measures
from calibration.targets.reading import TargetSource
from jaxsim.model.load import Model
from jaxsim.model.scenario import BASE
from jaxsim.report.wording import series


class Problem:
    def __init__(self, model: Model, source: TargetSource | None, holdout: float | None) -> None:
        self.draft = draft_of(model)
        self.model = replace(variant(model, self.draft.sections()), _set=model._set)
        self.targets = targets = targets_for(model, source)
        base = self.model._scenarios[BASE]
        self.measures = Measures(self.model._scenarios, targets)
        self.held = held_out(targets, holdout)
        self.likelihood, adjusted = likelihood_of(self.measures, ~self.held)
        quantities, notes = free_quantities(self.model, self.measures.last_cycles(~self.held))
        self.space = space = Space(quantities, joint_priors(base, quantities))
        if (outside := (space.given < space.least) | (space.given > space.most)).any():
            names = series(list(np.array(space.labels)[outside]))
            notes.append(f"the model's value of {names} is out of bounds, so it starts inside them")
        self.notes = [*targets.notes, *self.measures.notes, *adjusted, *notes]
        self.doubts = [*targets.warnings, *self.measures.doubts, *self.measures.counted_twice()]

    def objective(self, width: int) -> Objective:
        return Objective(self.model, self.space, self.measures, self.likelihood, width)

    def shortened_objective(self, width: int) -> Objective | None:
        """Of a population that stops after the last target, if that saves much."""
        if list(self.measures.parts) != [BASE]:
            return None
        timeline = self.measures.scenario.timeline
        cycles = self.measures.last_cycles(np.ones_like(self.held))[BASE] + 1
        if not timeline.ages or timeline.count == "simpson" or cycles > 0.8 * timeline.rows:
            return None
        short = add_sections(self.model, {"time": {"cycles": cycles}}, [BASE])
        measures = Measures(short._scenarios, self.targets)
        return Objective(short, self.space, measures, self.likelihood, width)
