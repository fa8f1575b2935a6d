"""Counter-based random numbers: Threefry-2x32-20.

Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3", SC11, 2011. A number
is a function of a key and a counter alone, so no result depends on the order or size of blocks.
It is written as plain arithmetic so that it runs on NumPy, and fuses with its neighbours in XLA.
"""

import hashlib
from collections.abc import Sequence
from enum import IntEnum
from typing import TypeAlias

import numpy as np

from jaxsim.arrays import Array, Floats, Integers, special

Words: TypeAlias = tuple[Array, Array]
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


class Purpose(IntEnum):
    """What a person's random number is for. The values are part of every seeded result."""

    MOVE = 0
    START = 1
    TREATMENT = 2  # the nth procedure adds 2 * n to this and the next
    QUEUE = 3


def threefry(key: Words, counter: Words) -> Words:
    """Two random words from a key and a counter of two uint32 arrays each."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a, b = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits))) ^ a
        a = a + keys[group % 3]
        b = b + (keys[(group + 1) % 3] + np.uint32(group))
    return a, b


def derive_stream_key(seed: int, name: str) -> Words:
    """The key of a named stream, so that adding a parameter or a stratum changes no other."""
    digest = hashlib.sha256(f"{seed}:{name}".encode()).digest()
    words = np.frombuffer(digest, dtype="<u4")
    return words[0:1], words[1:2]


def derive_cohort_streams(seed: int, kind: str, cohort_names: Sequence[str]) -> Words:
    keys = np.array([derive_stream_key(seed, f"{kind} {name}") for name in cohort_names])[..., 0]
    return keys[:, 0], keys[:, 1]


def derive_replication_keys(stream: Words, draw: Integers, replication: Integers) -> Words:
    return threefry(stream, (draw.astype(np.uint32), replication.astype(np.uint32)))


def draw_uniforms(key: Words, person: Array, decision: int, cycle_pair: Array) -> Words:
    """Whole numbers below 2^31 for cycles `2 * cycle_pair` and the next.

    With 31 bits, the thresholds for probabilities 0 and 1 both fit a uint32 exactly.
    """
    a, b = threefry(key, (person, cycle_pair + np.uint32(decision << 24)))
    return a >> np.uint32(1), b >> np.uint32(1)


def draw_normal_scores(
    seed: int, streams: Sequence[tuple[str, Integers]], draws: Integers
) -> list[Floats]:
    """Standard normal scores [position, draw], at some positions of each named stream."""
    if not streams:
        return []
    lengths = [len(positions) for _, positions in streams]
    keys = np.repeat([derive_stream_key(seed, name) for name, _ in streams], lengths, axis=0)
    positions = np.concatenate([positions for _, positions in streams])
    counter = (positions.astype(np.uint32)[:, None], draws.astype(np.uint32)[None])
    words, _ = threefry((keys[:, 0], keys[:, 1]), counter)
    return np.split(special(np).ndtri((words + 0.5) / 2**32), np.cumsum(lengths)[:-1])
