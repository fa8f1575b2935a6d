"""Every refusal that the matrix allows. `docs/engines.md` lists each with its reason."""

from typing import NamedTuple

from tests.matrix.cells import CELLS
from tests.matrix.models import expand_needs

ON_ANY = [("check",), ("sensitivity",), ("calibrate",)]
ON_EVENTS = [cell for cell in CELLS if "event" in cell]
IN_CYCLES = [cell for cell in CELLS if cell not in [*ON_EVENTS, *ON_ANY]]
ON_MICRO = [cell for cell in CELLS if "micro" in cell]
ON_THE_COHORT = [cell for cell in CELLS if "cohort" in cell]


class Refusal(NamedTuple):
    features: set[str]  # that a model must all have
    cells: list[tuple[str, ...]]
    words: str  # of the message
    unless: frozenset[str] | set[str] = frozenset()  # it has one of these


UNTABULATED = (
    *("procedure", "lasting_effect", "migration", "changing_discount", "each_cycle", "report_from"),
    *("forced", "time_in", "remission", "start_ratio", "variables", "records", "event_counts"),
)
REFUSALS = [
    Refusal({"transitions"}, ON_EVENTS, "[transitions] are probabilities per cycle"),
    Refusal(
        {"transitions", "conditions"},
        CELLS,
        "conditions compete with the other moves",
        {"several_moves"},
    ),
    Refusal({"warm_up", "ages"}, [("excel",)], "grids have no place for the years"),
    *(
        Refusal({"warm_up", x}, [("excel",)], "has rows before those of")
        for x in ("onset_year", "start_ratio")
    ),
    *(
        Refusal({"warm_up", x}, [("excel",)], "asks for lives before the start")
        for x in ("variables", "records")
    ),
    Refusal({"warm_up"}, ON_MICRO, "time.warm_up_from asks for lives before the start"),
    *(
        Refusal(
            {"warm_up", other}, ON_EVENTS, "time.warm_up_from needs hazards that can be tabulated"
        )
        for other in UNTABULATED
    ),
    Refusal({"variables"}, ON_THE_COHORT, "has their own [variables]"),
    Refusal({"records"}, ON_THE_COHORT, "comes from population.records"),
    Refusal({"priority"}, [("excel",)], "ranks everyone who waits", {"variables", "records"}),
]


def list_refusals(features, cell):
    """The words of each that applies. `check` and `sensitivity` take any engine that runs."""
    features = {*expand_needs(features)}
    applying = [r for r in REFUSALS if r.features <= features and not r.unless & features]
    refused = {cell for refusal in applying for cell in refusal.cells}
    if cell in ON_ANY and refused >= {*ON_EVENTS, *IN_CYCLES}:
        return [refusal.words for refusal in applying]
    return [refusal.words for refusal in applying if cell in refusal.cells]


def needs_patients(features):
    """Whether an engine runs it on the kernel for patients, which is slow to compile."""
    return bool(
        {*expand_needs(features)} & {*UNTABULATED, "several_moves", "condition_clock", "measures"}
    )
