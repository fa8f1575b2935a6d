"""The inputs of each draw, which are the same on every engine."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from jaxsim.arrays import Floats, Integers
from jaxsim.lowering.scenario import Scenario
from jaxsim.sampling.streams import draw_normal_scores


def draw_inputs(
    scenarios: Iterable[Scenario], seed: int, numbers: Integers
) -> tuple[dict[str, dict[str, Floats]], dict[str, Floats]]:
    """Each scenario's inputs [rows, draw], and the numbers to keep of each draw, by label."""
    used = [(scenario.name, source) for scenario in scenarios for source in scenario.uncertainties]
    streams = {source.identity: (source.stream, source.positions) for _, source in used}
    scores = dict(zip(streams, draw_normal_scores(seed, [*streams.values()], numbers), strict=True))
    inputs: dict[str, dict[str, Floats]] = defaultdict(dict)
    known: dict[str, Sequence[Floats]] = {}
    kept: dict[str, Floats] = {}
    for name, source in used:
        if source.identity not in known:
            known[source.identity], values = source.draw(scores[source.identity])
            for label, row in zip(source.labels, values, strict=True):
                kept[f"{label} in {name}" if label in kept else label] = row
        inputs[name].update(zip(source.inputs, known[source.identity], strict=True))
    return inputs, kept
