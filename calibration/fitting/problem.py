"""A model and its targets, checked against each other. Nothing is compiled yet."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from calibration.fitting.draft import start_draft
from calibration.fitting.free import build_joint_priors, read_free_quantities
from calibration.fitting.holdout import select_held_out
from calibration.fitting.likelihood import build_likelihood, compute_standard_errors
from calibration.fitting.objective import Objective
from calibration.fitting.space import Space
from calibration.modelling import add_sections, assemble_variant, load_targets
from calibration.targets.measures import Measures, needs_observers
from calibration.targets.reading import TargetSource
from jaxsim import ModelError
from jaxsim.process.process import BASE
from jaxsim.toolkit import Floats
from jaxsim.toolkit.models import LoadedModel, select_scenarios
from jaxsim.toolkit.runs import choose_engine, name_engine
from jaxsim.toolkit.wording import join_series


class CalibrationProblem:
    def __init__(
        self,
        model: LoadedModel,
        source: TargetSource | None,
        holdout: float | None,
        engine: str = "auto",
    ) -> None:
        self.draft = start_draft(model)
        self.model = replace(
            assemble_variant(model, self.draft.build_sections()), overrides=model.overrides
        )
        self.targets = targets = load_targets(model, source)
        base = self.model.in_cycles[BASE]
        fitted = select_scenarios(
            self.model.declared, list(targets.split_rows_by_scenario(model.scenarios))
        )
        self.engine = name_engine(engine, fitted)
        choose_engine(self.engine, fitted)
        is_observed = self.engine != "cohort" or needs_observers(self.model.in_cycles, targets)
        self.measures = Measures(
            self.model.declared if is_observed else self.model.in_cycles, targets
        )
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

    def list_quicker_objectives(self, width: int) -> Iterator[tuple[Objective, bool]]:
        """Those of smaller models that may give the same, and whether each lacks the conditions."""
        short = self._shorten()
        plain = []
        if self.measures.scenario.conditions and not self.measures.scenario.before_passes:
            with suppress(ModelError):  # a formula or a target reads a condition
                plain.append((self._build_for(_drop_conditions(short or self.model), width), True))
        yield from plain
        if short:
            yield self._build_for(short, width), False

    def agree(self, predicted: Floats, others: Floats) -> bool:
        """Whether the difference could move no estimate by a tenth of its standard error."""
        errors = compute_standard_errors(self.targets.table, predicted, self.measures.cycle_years)
        return bool(
            np.nansum(((predicted - others) / np.where(errors > 0, errors, np.nan)) ** 2) < 0.1**2
        )

    def _build_for(self, model: LoadedModel, width: int) -> Objective:
        measures = Measures(
            model.in_cycles if self.measures.scenario.before_passes else model.declared,
            self.targets,
        )
        if not all(map(np.array_equal, measures.ratios, self.measures.ratios)):
            raise ModelError("the targets count other things in it")
        return Objective(model, self.space, measures, self.likelihood, width)

    def _shorten(self) -> LoadedModel | None:
        """A population that stops after the last target, if that saves much."""
        if list(self.measures.parts) != [BASE]:
            return None
        scenario, timeline = self.measures.scenario, self.measures.scenario.timeline
        cycles = self.measures.find_last_cycles(np.ones_like(self.held))[BASE] + 1
        rules = [scenario.get_counting(outcome).rule for outcome in scenario.outcomes.values()]
        if not timeline.ages or "simpson" in rules or cycles > 0.8 * timeline.rows:
            return None
        if any(scenario.scope.average_rows.values()):
            return None
        cycles = max(cycles, timeline.report_row + 1)
        return add_sections(self.model, {"time": {"cycles": cycles}}, [BASE])


def _drop_conditions(model: LoadedModel) -> LoadedModel:
    """Their deaths are then among those of other causes."""
    sections = {
        key: x
        for key, x in model.document.sections.items()
        if key not in ("conditions", "measures")
    }
    nothing = dict.fromkeys(
        ["modelled_mortality", "disutility_max", "disutility_sum", "disutility_product"], 0
    )
    return assemble_variant(
        model, sections | {"formulas": {**sections.get("formulas", {}), **nothing}}
    )
