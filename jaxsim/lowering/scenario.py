"""A process, with the inputs and the sections of the file that it was lowered from."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxsim.data.reader import DataSheet
from jaxsim.data.table import Table
from jaxsim.errors import ModelError
from jaxsim.formula.references import get_declaration
from jaxsim.lowering.standards import Standard
from jaxsim.process.outcomes import Outcome
from jaxsim.process.process import Process
from jaxsim.sampling.uncertainty import Uncertainty
from jaxsim.spec import schema


class MeasurePlan(NamedTuple):
    """What `[measures]` asks of one scenario."""

    burden: Mapping[Hashable, Outcome] = {}
    ages: tuple[int, ...] = ()  # for life expectancy
    standard: Standard | None = None
    is_counted: bool = False  # the scenario's observers are those of these measures


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario(Process):
    """Engines see only the `Process`. The rest is for analyses, reports and the way back."""

    spec: schema.ScenarioSpec
    tables: Mapping[str, Table]
    parameters: Mapping[str, float]  # those that are one number
    uncertainties: Sequence[Uncertainty]
    overridden_inputs: frozenset[str]  # the parameters and tables that it does not take from `base`
    record_sheet: DataSheet | None = None
    measures: MeasurePlan = field(default_factory=MeasurePlan)
    # What each intervention that it applies has added to each outcome.
    contributions: Mapping[str, Mapping[str, Outcome]] = field(default_factory=dict)

    @property
    def uncertain(self) -> frozenset[str]:
        return frozenset(name for source in self.uncertainties for name in source.inputs)


def select_inherited(scenario: Scenario, names: Iterable[str]) -> frozenset[str]:
    """Of the parameters and `table.column`s that vary in `base`, those that vary in `scenario`."""
    base = scenario.base or scenario
    kept = scenario.overridden_inputs & {*base.spec.parameters, *base.tables}
    varying = frozenset(name for name in names if get_declaration(name) not in kept)
    lasting = (p.lasts.uses for p in scenario.procedures if p.lasts and scenario.joint)
    for name in sorted(varying & scenario.structural.union(*lasting)):
        raise ModelError(
            f"{scenario.origin}: '{name}' shapes the trace through [time] or [population], "
            "so it cannot vary within a run"
        )
    return varying
