"""What takes no time as a row begins: forced moves, and procedures among joint states."""

from typing import TYPE_CHECKING

from cohort_xlsx.cells.expression import TIME_IN_STATE_AXIS, Block, Expr, choose
from cohort_xlsx.translate.operators import compare
from jaxsim.process.states import Move

if TYPE_CHECKING:
    from cohort_xlsx.traces.trace import TraceColumns

ARRIVING, FORCED = "As the row begins", "Forced moves"


class InstantColumns:
    """People come into `arriving`, and the trace shows them after all that takes no time."""

    def __init__(self, trace: "TraceColumns") -> None:
        self.trace, self.page, scenario = trace, trace.page, trace.scenario
        self.has_procedures = any(procedure.targets for procedure in scenario.procedures)
        self.flows: dict[Move, Block] = {}
        self.arriving = trace.split
        if scenario.forced or self.has_procedures:
            self.arriving = [
                self.page.add_block(ARRIVING, name, share.axes)
                for name, share in zip(trace.names, trace.split, strict=True)
            ]

    def force_moves(self) -> list[Block]:
        trace, page, forced = self.trace, self.page, self.trace.scenario.forced
        if not forced:
            return self.arriving
        shares: list[Expr] = list(self.arriving)
        for (source, to), condition in forced.items():
            label = f"{trace.names[source]} → {trace.names[to]}"
            holds = trace.value(FORCED, f"Whether {label}", condition, page.present, source, to)
            flow = self.flows[source, to] = page.keep(FORCED, label, self.arriving[source] * holds)
            is_timed, arrived = (
                TIME_IN_STATE_AXIS in self.arriving[to].axes,
                trace.write_expected(flow),
            )
            if is_timed and trace.scenario.states.keeps_clock((source, to)):
                arrived = flow
            elif is_timed:
                arrived = choose(compare(page.cycles_in_state, "==", 0), arrived, 0)
            shares[source], shares[to] = shares[source] - flow, shares[to] + arrived
        if self.has_procedures:
            return [
                page.keep(FORCED, f"{n}, after them", s)
                for n, s in zip(trace.names, shares, strict=True)
            ]
        return [block.define(share) for block, share in zip(trace.split, shares, strict=True)]

    def close(self, untreated: list[Block]) -> list[Block]:
        """Those who go on to make moves."""
        if not self.has_procedures:
            return untreated
        return [
            block.define(share) for block, share in zip(self.trace.split, untreated, strict=True)
        ]
