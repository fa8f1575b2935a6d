"""The formulas of `average()`, on the pages of `base`."""

from functools import cache
from typing import TYPE_CHECKING

from cohort_xlsx.cells.expression import TIME_IN_STATE_AXIS, Expr, Offset, choose
from cohort_xlsx.translate.labels import quote_source
from cohort_xlsx.translate.operators import compare
from cohort_xlsx.translate.translation import WORKINGS
from jaxsim.toolkit.formulas import Node, Number

if TYPE_CHECKING:
    from cohort_xlsx.traces.trace import TraceColumns


def write_average(trace: "TraceColumns", name: str) -> None:
    page, rows = trace.page, trace.scenario.scope.average_rows
    average = page.average(name)
    if name not in rows:
        average.define(_write_mean(trace, name))
    elif rows[name] is None:
        average.define(_write_mean_on_entry(trace, name), page.entering)
        average.define(page.read_previous(average))
    else:
        first = page.keep(
            WORKINGS,
            f"{average.label}, first",
            _write_mean(trace, name),
            axes=page.frame,
            where=page.row == 0,
        )
        average.define(Offset.fix_row(first, 0))


def _write_mean(trace: "TraceColumns", name: str) -> Expr:
    """Where nobody is alive, each living state counts the same."""
    page, formula = trace.page, trace.scenario.scope.averages[name]
    weighted, plain = [], []
    for state in trace.living:
        label = f"{quote_source(formula)} ({trace.names[state]})"
        value = trace.value(WORKINGS, label, formula, page.present, state)
        weighted.append(trace.write_expected(trace.offered[state], value))
        is_timed = TIME_IN_STATE_AXIS in value.axes
        plain.append(trace.translate(formula, state, new=True) if is_timed else value)
    mean = page.add_up(weighted) / trace.alive
    return choose(compare(trace.alive, ">", 0), mean, page.add_up(plain) / len(plain))


def _write_mean_on_entry(trace: "TraceColumns", name: str) -> Expr:
    """From the starting shares as they would be without it, since they read it."""
    scenario, scope = trace.scenario, trace.scenario.scope
    on_entry = [other for other, row in scope.average_rows.items() if row is None]
    unknown: dict[str, Node] = dict.fromkeys(on_entry[on_entry.index(name) :], Number(0.0))
    middles = {
        factor.percentile: scope.formula(f"({factor.bin} + 0.5) / {factor.bins}").tree
        for factor in scenario.declared.risk_factors
    }
    ratio = scope.substitute(scope.averages[name], middles)
    share = cache(lambda formula: scope.substitute(formula, unknown))
    return trace.page.add_up(
        [
            trace.translate(share(formula), state, new=True)
            * trace.translate(ratio, state, new=True)
            for state, formula in scenario.start.items()
        ]
    )
