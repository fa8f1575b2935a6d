"""Checks the columns of a targets file against the names of a model."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from calibration.targets.table import ALL, Targets
from jaxsim.errors import ModelError, unknown
from jaxsim.formula.tree import fold
from jaxsim.model.scenario import BASE, Scenario
from jaxsim.tables.reader import column_name


def match_targets(targets: Targets, scenarios: Mapping[str, Scenario]) -> Targets:
    """The targets, with each scenario spelt as in the model."""
    for cause in _misnamed_columns(targets, scenarios):
        raise ModelError(f"{targets.origin}: {cause}")
    written, spelling = targets.table["scenario"], {}
    for name in written.unique():
        matches = [known for known in scenarios if fold(known) == fold(name)]
        if len(matches) != 1:
            place = targets.place(int(written.eq(name).argmax()))
            if matches:
                raise ModelError(
                    f"{place}: the scenarios {' and '.join(matches)} differ only by case"
                )
            raise ModelError(f"{place}: {unknown('scenario', name, scenarios)}")
        [spelling[name]] = matches
    return replace(targets, table=targets.table.assign(scenario=written.map(spelling)))


def _misnamed_columns(targets: Targets, scenarios: Mapping[str, Scenario]) -> Iterator[str]:
    """Those that are not read, although they plainly say whom a row is about."""
    for column, cells in targets.unread.items():
        words = cells - {"", ALL}
        if words <= set(map(fold, scenarios)) and "scenario" not in targets.sheet.columns:
            yield (
                f"column '{column}' holds the names of scenarios. Rename it, or declare "
                f'columns = {{ scenario = "{column}" }}'
            )
        for attribute in scenarios[BASE].health.attributes:
            levels = attribute.levels or ()
            if column == column_name(attribute.name) or words <= set(map(fold, levels)):
                yield (
                    f"column '{column}' holds the attribute '{attribute.name}', which is no "
                    f"stratum. Write a level in the column 'among', as in "
                    f"'{attribute.name} {levels[0]}'"
                )
