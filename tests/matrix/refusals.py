"""Every refusal that the matrix allows. `docs/engines.md` lists each with its reason."""

from typing import NamedTuple

from tests.matrix.cells import CELLS
from tests.matrix.models import expand_needs

ON_EVENTS = [cell for cell in CELLS if "event" in cell]
IN_CYCLES = [cell for cell in CELLS if cell not in [*ON_EVENTS, ("check",)]]


class Refusal(NamedTuple):
    features: set[str]  # that a model must all have
    cells: list[tuple[str, ...]]
    words: str  # of the message


REFUSALS = [
    Refusal({"transitions"}, ON_EVENTS, "[transitions] are probabilities per cycle"),
    Refusal({"procedure"}, ON_EVENTS, "is offered once a cycle"),
    Refusal({"migration"}, ON_EVENTS, "population.migration adds people with no history"),
    Refusal({"changing_discount"}, ON_EVENTS, "discount changes with time or age"),
    Refusal({"warm_up"}, IN_CYCLES, "time.warm_up_from asks for lives before the start"),
    Refusal({"condition_clock"}, IN_CYCLES, "read the time since an event"),
    Refusal({"conditions", "time_in_state"}, IN_CYCLES, "read the time since an event"),
    Refusal({"conditions", "transitions"}, CELLS, "conditions compete with the other moves"),
    *(
        Refusal({"procedure", other}, CELLS, "a procedure cannot be combined with")
        for other in ("attributes", "risk_factors", "conditions")
    ),
]


def list_refusals(features, cell):
    """The words of each that applies. `check` refuses a model that no engine runs."""
    applying = [refusal for refusal in REFUSALS if refusal.features <= {*expand_needs(features)}]
    refused = {cell for refusal in applying for cell in refusal.cells}
    if cell == ("check",) and refused >= {*ON_EVENTS, *IN_CYCLES}:
        return [refusal.words for refusal in applying]
    return [refusal.words for refusal in applying if cell in refusal.cells]
