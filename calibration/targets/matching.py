"""Checks the columns of a targets file against the names of a model."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from calibration.targets.table import ALL, Targets
from jaxsim import ModelError
from jaxsim.process.process import BASE
from jaxsim.toolkit import unknown
from jaxsim.toolkit.data import normalise_header
from jaxsim.toolkit.formulas import normalise_label
from jaxsim.toolkit.models import Scenario


def match_targets(targets: Targets, scenarios: Mapping[str, Scenario]) -> Targets:
    """The targets, with each scenario spelt as in the model."""
    for cause in _find_misnamed_columns(targets, scenarios):
        raise ModelError(f"{targets.origin}: {cause}")
    written, spelling = targets.table["scenario"], {}
    for name in written.unique():
        matches = [known for known in scenarios if normalise_label(known) == normalise_label(name)]
        if len(matches) != 1:
            place = targets.place(int(written.eq(name).argmax()))
            if matches:
                raise ModelError(
                    f"{place}: the scenarios {' and '.join(matches)} differ only by case"
                )
            raise ModelError(f"{place}: {unknown('scenario', name, scenarios)}")
        [spelling[name]] = matches
    return replace(targets, table=targets.table.assign(scenario=written.map(spelling)))


def _find_misnamed_columns(targets: Targets, scenarios: Mapping[str, Scenario]) -> Iterator[str]:
    """Those that are not read, although they plainly say whom a row is about."""
    for column, cells in targets.unread.items():
        words = cells - {"", ALL}
        if (
            words <= set(map(normalise_label, scenarios))
            and "scenario" not in targets.sheet.columns
        ):
            yield (
                f"column '{column}' holds the names of scenarios. Rename it, or declare "
                f'columns = {{ scenario = "{column}" }}'
            )
        for attribute in scenarios[BASE].declared.attributes:
            levels = attribute.levels or ()
            if column == normalise_header(attribute.name) or words <= set(
                map(normalise_label, levels)
            ):
                yield (
                    f"column '{column}' holds the attribute '{attribute.name}', which is no "
                    f"stratum. Write a level in the column 'among', as in "
                    f"'{attribute.name} {levels[0]}'"
                )
