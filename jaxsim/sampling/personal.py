"""Each simulated patient's random numbers.

A person's key is two words from Threefry. A number mixes that key with a stream and a counter, in
the two rounds of Wellons's `lowbias32` hash (hash-prospector, 2018, public domain). The key alone
makes people independent, so the mixing has only to part one person's streams and rows, and can be
several times cheaper. `tests/patients/test_random.py` holds it to that.
"""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array
from jaxsim.sampling.streams import Words, derive_stream_key

_STEP, _FIRST, _SECOND = np.uint32(0x9E3779B9), np.uint32(0x7FEB352D), np.uint32(0x846CA68B)
Stream: TypeAlias = tuple[int, int]


def derive_stream(name: str) -> Stream:
    first, second = derive_stream_key(0, name)
    return int(first[0]), int(second[0])


def mix(key: Words, stream: Stream, counter: Array) -> Array:
    word = key[0] + (np.uint32(stream[0]) + counter * _STEP)
    word = (word ^ (word >> np.uint32(16))) * _FIRST
    word = (word ^ (word >> np.uint32(15)) ^ (key[1] + np.uint32(stream[1]))) * _SECOND
    return word ^ (word >> np.uint32(16))


class PersonalGenerator(NamedTuple):
    """The numbers of one stream at one count, such as a row. Most have 32 bits."""

    key: Words
    stream: Stream
    counter: Array

    def draw_word(self) -> Array:
        return mix(self.key, self.stream, jnp.asarray(self.counter).astype(jnp.uint32))

    def draw_uniform(self) -> Array:
        return jnp.minimum(_scale(self.draw_word()), np.float32(1 - 2**-24))

    def draw_exponential(self) -> Array:
        """The series keeps the relative precision near 0; `log1p` is not vectorised."""
        word = self.draw_word()
        u = _scale(word)
        series = u * (1 + u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u / 5))))
        return jnp.where(u < 1 / 32, series, -jnp.log(_scale(~word)))

    def draw_normal(self) -> Array:
        """By Box and Muller's method, which needs no branch for the tails."""
        radius = jnp.sqrt(2 * self.fork(1).draw_exponential())
        x = (self.draw_uniform() - 0.5) * np.float32(np.pi)
        series: Array = 0.0
        for power in (11, 9, 7, 5, 3, 1):  # of the sine, which is not vectorised
            series = 1 / math.factorial(power) - x * x * series
        return radius * x * series

    def draw_log_gamma(self, shape: Array, part: int = 0) -> Array:
        """Marsaglia and Tsang, ACM Trans Math Softw 2000;26:363-72, for one more than `shape`."""
        size = jnp.broadcast_shapes(shape.shape, self.key[0].shape)
        shape = jnp.where((shape > 0) & jnp.isfinite(shape), shape, 1.0).astype(float)
        d = shape + 2 / 3

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            number, drawn = carry
            again = self._replace(counter=self.counter + (number << 16))
            x = again.fork(8 * part + 2).draw_normal().astype(float)
            cube = (1 + x / jnp.sqrt(9 * d)) ** 3
            bar = x * x / 2 + d * (1 - cube + jnp.log(cube))
            is_kept = (cube > 0) & (-again.fork(8 * part + 4).draw_exponential() < bar)
            return number + 1, jnp.where(jnp.isnan(drawn) & is_kept, jnp.log(d * cube), drawn)

        first = jnp.int32(0), jnp.full(size, jnp.nan)
        _, drawn = jax.lax.while_loop(lambda carry: jnp.isnan(carry[1]).any(), attempt, first)
        return drawn - self.fork(8 * part + 6).draw_exponential() / shape

    def fork(self, number: int) -> "PersonalGenerator":
        return self._replace(stream=derive_stream(f"{self.stream} {number}"))


def _scale(word: Array) -> Array:
    """Signed numbers convert in one instruction."""
    return ((word >> np.uint32(1)).astype(jnp.int32).astype(jnp.float32) + 0.5) * np.float32(2**-31)
