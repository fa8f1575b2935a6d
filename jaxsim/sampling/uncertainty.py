"""Inputs that have a distribution."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsim.arrays import Floats, Integers
from jaxsim.location import Location


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Inputs that are drawn together, from one stream of standard normal scores."""

    location: Location
    stream: str
    positions: Integers  # of its scores in the stream
    inputs: tuple[str, ...]
    # From scores [positions, draws]: each input's values, and the numbers to keep of each draw.
    draw: Callable[[Floats], tuple[Sequence[Floats], Floats]]
    labels: Mapping[str, str]  # of the numbers kept, each with the input that it is of
    identity: str  # equal where two scenarios draw the same values
    is_by_quantile: bool = False  # whether all rows of a column share one

    def make_independent(self, scenario: str) -> "Uncertainty":
        """The same distribution, drawn independently of every other scenario's."""
        identity = hash_parts(self.identity, scenario)
        return replace(self, stream=f"{self.stream} in {scenario}", identity=identity)


def hash_parts(*parts: object) -> str:
    plain = [part.tobytes() if isinstance(part, np.ndarray) else part for part in parts]
    return hashlib.sha256(repr(plain).encode()).hexdigest()
