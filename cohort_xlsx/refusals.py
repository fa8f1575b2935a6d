"""What the cohort engine runs, but a workbook without macros or circular references cannot."""

from collections.abc import Iterator, Mapping

from jaxsim import ModelError
from jaxsim.passes.tensor.planning import require_cohort
from jaxsim.toolkit.formulas import AVERAGE
from jaxsim.toolkit.models import Scenario


def refuse_unwritable(scenarios: Mapping[str, Scenario]) -> None:
    for scenario in scenarios.values():
        require_cohort(scenario)
        for cause in _list_causes(scenario):
            raise ModelError(f"{scenario.origin}: a workbook cannot repeat this model: {cause}")


def _list_causes(scenario: Scenario) -> Iterator[str]:
    if scenario.timeline.warm_up_from is not None and scenario.scope.average_rows:
        yield (
            "time.warm_up_from has rows before those of an onset_year or a start_ratio, "
            "which they would read"
        )
    for priority in filter(None, (procedure.priority for procedure in scenario.procedures)):
        yield f"{priority.location} ranks everyone who waits, in each cycle anew"
    for name, row in scenario.scope.average_rows.items():
        if row:
            location = scenario.scope.averages[name].location
            yield f"{location} lies after the start, so earlier rows would read a later one"
    for condition in scenario.forced.values():
        if AVERAGE in condition.uses:
            yield f"{condition.location} reads an average or a risk factor, which it changes"
