"""How simulated people are laid out for the patient kernel.

A tile is [depth, lane] people of one cohort, replication and draw. Sums run down the lanes, which
are the batches from which standard errors come. People are dealt to a cohort's tiles in turn, so
that every batch has its share of the records.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Array, Integers
from jaxsim.sampling.streams import Words, derive_replication_keys

LANES, MOST_DEPTH = 32, 64


class PatientTiles(NamedTuple):
    """Arrays over tiles. Tiles of no people pad the last block."""

    key: Words
    cohort: Array
    column: Array  # of the draw
    first: Array  # the number of its first person
    stride: Array  # between the numbers of its people
    people: Array
    sample_size: Array  # of its cohort and replication


class PatientBlock(NamedTuple):
    tiles: PatientTiles
    replication: Integers
    number: Integers  # of each tile within its cohort and draw


class PatientSample(NamedTuple):
    people: Integers  # [cohort], in one replication
    streams: Words
    depth: int

    @classmethod
    def arrange(cls, people: Integers, streams: Words) -> "PatientSample":
        """In tiles that are small enough to be nearly full."""
        depth = MOST_DEPTH
        while depth > 1 and (-people % (depth * LANES)).sum() > people.sum() / 8:
            depth = max(1, depth // 4)
        return cls(people, streams, depth)

    @property
    def tiles(self) -> Integers:
        return -(-self.people // (self.depth * LANES))

    def list_blocks(
        self,
        draws: Mapping[int, int],
        replications: range,
        size: int,
        chosen: Integers | None = None,
    ) -> Iterator[PatientBlock]:
        """By draw, cohort and replication. `draws` has the number that keys each column's luck.

        With `chosen`, only so many people of each cohort, at even steps through them all.
        """
        people = self.people if chosen is None else chosen
        per_cohort = self._replace(people=people).tiles
        ends = np.cumsum(per_cohort * len(replications))
        starts, total = ends - per_cohort * len(replications), int(ends[-1]) * len(draws)
        columns, numbers = np.array(list(draws.items())).T
        for first in range(0, total, size):
            position = np.arange(first, first + size)
            draw, within = np.divmod(np.minimum(position, total - 1), ends[-1])
            cohort = np.searchsorted(ends, within, side="right")
            count, step = per_cohort[cohort], self.people[cohort] / people[cohort]
            number = within - starts[cohort] + replications.start * count
            replication, tile = np.divmod(number, count)
            streams = self.streams[0][cohort], self.streams[1][cohort]
            tiles = PatientTiles(
                key=derive_replication_keys(streams, numbers[draw], replication),
                cohort=cohort.astype(np.int32),
                column=columns[draw].astype(np.int32),
                first=(tile + 0.5) * step,
                stride=count * step,
                people=(-((tile - people[cohort]) // count) * (position < total)).astype(np.int32),
                sample_size=self.people[cohort].astype(float),
            )
            yield PatientBlock(tiles, replication, number)
