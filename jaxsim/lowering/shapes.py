"""A risk factor's distribution, from the shares of its groups, as formulas.

The even shape is straight between the cuts. The others are curves of a transformed value against
the normal score: a lognormal one is straight between the cuts, and a smooth one is Gregory and
Delbourgo's monotone rational quadratic (IMA J Numer Anal 1982;2:123-30). Both go on straight past
the outer cuts, and keep the share of every group.
"""

import itertools
import math
from typing import Literal, NamedTuple

from jaxsim.errors import ModelError
from jaxsim.location import Location, key_path
from jaxsim.lowering.names import name_percentile, name_untreated
from jaxsim.spec import schema

_TAIL = 1e-7  # of people, beyond whom a curve without bounds is not followed


class Shape(NamedTuple):
    """The formulas that it needs are hidden, and named after the factor."""

    bounds: list[float]  # where only cuts are given, the outer two are rough
    quantile: str  # of the percentile
    share_below: str  # of the untreated value
    definitions: dict[str, str]


def name_share(factor: str, group: int) -> str:
    return f"_{factor}_share_{group}"


def build_shape(name: str, given: schema.RiskFactorSpec) -> Shape:
    cuts, shares = (
        _read_cuts(given, key_path("risk_factors", name)),
        [name_share(name, n) for n in range(len(given.groups))],
    )
    if given.shape != "even":
        return _Curve(name, given, cuts, shares).build()
    assert given.bounds
    values, below, passed = [repr(given.bounds[0])], ["0"], []
    for share, (lower, upper) in zip(shares, itertools.pairwise(given.bounds), strict=True):
        part = f"({name_percentile(name)} - ({' + '.join(below)})) / max({share}, 1e-12)"
        values.append(f"{upper - lower!r} * {_clamp(part)}")
        passed.append(
            f"{share} * {_clamp(f'({name_untreated(name)} - {lower!r}) / {upper - lower!r}')}"
        )
        below.append(share)
    return Shape(given.bounds, " + ".join(values), " + ".join(passed), {})


def _read_cuts(given: schema.RiskFactorSpec, location: Location) -> list[float]:
    if (given.bounds is None) == (given.cuts is None):
        raise ModelError(f"{location}: give either 'bounds' or 'cuts'")
    if given.bounds is not None:
        if len(given.bounds) != len(given.groups) + 1 or given.bounds != sorted(set(given.bounds)):
            raise ModelError(
                f"{location}.bounds: expected {len(given.groups) + 1} rising numbers: the lowest "
                "value, the cuts between the groups and the highest value"
            )
        cuts = given.bounds[1:-1]
    elif given.shape == "even":
        raise ModelError(
            f"{location}.cuts: the even shape needs 'bounds'. Or add shape = \"lognormal\""
        )
    elif len(cuts := given.cuts or []) != len(given.groups) - 1 or cuts != sorted(set(cuts)):
        raise ModelError(
            f"{location}.cuts: expected {len(given.groups) - 1} rising numbers between the groups"
        )
    fewest = 0 if given.shape == "even" else 1 if given.shape == "smooth" and given.bounds else 2
    if len(cuts) < fewest:
        raise ModelError(
            f"{location}.shape: '{given.shape}' needs {fewest + 1} groups or more to give its "
            "spread"
        )
    if given.shape == "lognormal" and cuts[0] <= 0:
        raise ModelError(f"{location}.shape: a lognormal value is above 0, and so must its cuts be")
    return cuts


def _clamp(source: str) -> str:
    return f"min(1, max(0, {source}))"


def _score(share: str) -> str:
    return f"normal_quantile(min(1 - {_TAIL}, max({_TAIL}, {share})))"


class _Curve:
    def __init__(
        self, name: str, given: schema.RiskFactorSpec, cuts: list[float], shares: list[str]
    ) -> None:
        self.name, self.given, self.cuts = name, given, cuts
        self.definitions: dict[str, str] = {}
        self.heights = self._transform_cuts()
        self.scores = [
            self._define(f"score_{n}", _score(" + ".join(shares[: n + 1])))
            for n in range(len(cuts))
        ]
        self.rises = [upper - lower for lower, upper in itertools.pairwise(self.heights)]
        self.widths = [
            self._define(f"width_{n}", f"max({upper} - {lower}, 1e-6)")
            for n, (lower, upper) in enumerate(itertools.pairwise(self.scores))
        ]
        self.slopes = [
            self._define(f"slope_{n}", f"{rise!r} / {width}")
            for n, (rise, width) in enumerate(zip(self.rises, self.widths, strict=True))
        ]
        inner = [
            self._define(f"tangent_{n}", f"2 / (1 / {a} + 1 / {b})")
            for n, (a, b) in enumerate(itertools.pairwise(self.slopes))
        ]
        # With one cut, this slope makes the value nearly even between its bounds.
        self.tangents = [self.slopes[0], *inner, self.slopes[-1]] if self.slopes else ["1.7"]

    def build(self) -> Shape:
        span = self.cuts[-1] - self.cuts[0]
        bounds = self.given.bounds or [self.cuts[0] - span, *self.cuts, self.cuts[-1] + 2 * span]
        return Shape(bounds, self._write_quantile(), self._write_share_below(), self.definitions)

    @property
    def _scale(self) -> Literal["logit", "log", "plain"]:
        if self.given.shape == "smooth" and self.given.bounds:
            return "logit"
        return "log" if self.cuts[0] > 0 else "plain"

    def _transform_cuts(self) -> list[float]:
        if self._scale == "logit" and (bounds := self.given.bounds):
            return [math.log((cut - bounds[0]) / (bounds[-1] - cut)) for cut in self.cuts]
        return list(map(math.log, self.cuts)) if self._scale == "log" else self.cuts

    def _write_quantile(self) -> str:
        z, scores = self._define("score", _score(name_percentile(self.name))), self.scores
        parts = [repr(self.heights[0]), f"{self.tangents[0]} * min(0, {z} - {scores[0]})"]
        parts.append(f"{self.tangents[-1]} * max(0, {z} - {scores[-1]})")
        for n, (rise, width, s) in enumerate(
            zip(self.rises, self.widths, self.slopes, strict=True)
        ):
            t = self._define(f"part_{n}", _clamp(f"({z} - {scores[n]}) / {width}"))
            if self.given.shape == "smooth":
                (a, b), bend = self.tangents[n : n + 2], f"{t} * (1 - {t})"
                t = f"({s} * {t} * {t} + {a} * {bend}) / ({s} + ({a} + {b} - 2 * {s}) * {bend})"
            parts.append(f"{rise!r} * {t}")
        height, bounds = " + ".join(parts), self.given.bounds
        if self._scale == "logit" and bounds:
            return f"{bounds[0]!r} + {bounds[-1] - bounds[0]!r} * expit({height})"
        value = f"exp({height})" if self._scale == "log" else height
        return f"min({bounds[-1]!r}, max({bounds[0]!r}, {value}))" if bounds else value

    def _write_share_below(self) -> str:
        y, heights = name_untreated(self.name), self.heights
        if self._scale == "logit" and (bounds := self.given.bounds):
            share = f"({y} - {bounds[0]!r}) / {bounds[-1] - bounds[0]!r}"
            y = f"logit(min(1 - 1e-12, max(1e-12, {share})))"
        y = self._define("height", f"ln({y})" if self._scale == "log" else y)
        parts = [self.scores[0], f"min(0, {y} - {heights[0]!r}) / {self.tangents[0]}"]
        parts.append(f"max(0, {y} - {heights[-1]!r}) / {self.tangents[-1]}")
        for n, (rise, width, s) in enumerate(
            zip(self.rises, self.widths, self.slopes, strict=True)
        ):
            e = self._define(f"risen_{n}", _clamp(f"({y} - {heights[n]!r}) / {rise!r}"))
            if self.given.shape == "smooth":  # the root of a quadratic
                a, b = self.tangents[n : n + 2]
                linear = self._define(f"linear_{n}", f"{a} - {e} * ({a} + {b} - 2 * {s})")
                root = f"sqrt(max(0, {linear} * {linear} + 4 * ({s} - {linear}) * {s} * {e}))"
                e = f"2 * {s} * {e} / ({linear} + {root})"
            parts.append(f"{width} * {e}")
        return f"normal_cdf({' + '.join(parts)})"

    def _define(self, key: str, source: str) -> str:
        self.definitions[name := f"_{self.name}_{key}"] = source
        return name
