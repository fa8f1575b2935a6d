"""The model's operators and functions, in functions that every version of Excel has.

Excel has no infinity, and its tails underflow. The forms that cope with both are long, so they are
kept for `extreme` models: those whose results the short forms do not give.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cohort_xlsx.expression import (
    ONE,
    UNDEFINED,
    ZERO,
    Apply,
    Expr,
    Literal,
    Operand,
    as_number,
    call,
    choose,
    wrapped,
)
from jaxsim.formula.functions import EDGE_TOLERANCE
from jaxsim.formula.tree import fold

INFINITE = 1e99
ARITHMETIC: dict[str, Callable[..., Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
    "sqrt": lambda x: call("SQRT", x),
    "abs": lambda x: call("ABS", x),
    "floor": lambda x: call("INT", x),
    "mod": lambda x, divisor: call("MOD", x, divisor),
    "prob": lambda rate, step: ONE - call("EXP", -rate * step),
    "exponential": lambda _, rate, step: ONE - call("EXP", -rate * step),
}
RELATIONS = {
    "==": ("=", operator.eq),
    "!=": ("<>", operator.ne),
    "<": ("<", operator.lt),
    "<=": ("<=", operator.le),
    ">": (">", operator.gt),
    ">=": (">=", operator.ge),
}


def compared(left: Operand, relation: str, right: Operand) -> Expr:
    """`=` ignores case, as the model does, and unlike MATCH it knows no wildcards."""
    sign, holds = RELATIONS[relation]
    left, right = wrapped(left), wrapped(right)
    if isinstance(left, Literal) and isinstance(right, Literal):
        plain = (fold(x) if isinstance(x, str) else x for x in (left.value, right.value))
        return wrapped(holds(*plain))
    return call(sign, left, right)


def on_clocks(function: str, x: Expr, other: Expr = ZERO) -> Expr:
    """A comparison, `floor` or `mod` that takes numbers within the tolerance as equal."""
    match function:
        case "floor":
            return call("INT", x + EDGE_TOLERANCE)
        case "mod":
            rest = call("MOD", x, other)
            gap = call("MIN", call("ABS", rest), call("ABS", other - rest))
            return choose(compared(gap, "<=", EDGE_TOLERANCE), 0, rest)
        case "==" | "!=":
            return compared(
                call("ABS", x - other), "<=" if function == "==" else ">", EDGE_TOLERANCE
            )
        case "<" | ">=":
            return compared(x, function, other - EDGE_TOLERANCE)
    return compared(x, function, other + EDGE_TOLERANCE)


def joined(function: str, tests: Sequence[Expr]) -> Expr:
    """AND or OR, without the tests that are settled already."""
    decisive = function == "OR"
    if any(isinstance(test, Literal) and bool(test.value) == decisive for test in tests):
        return wrapped(decisive)
    unsettled = [test for test in tests if not isinstance(test, Literal)]
    flat = [part for own in unsettled for part in (own.parts if _is(own, function) else [own])]
    if len(flat) == 1:
        return flat[0] if as_number(flat[0]) is not flat[0] else compared(flat[0], "!=", 0)
    return call(function, *flat) if flat else wrapped(not decisive)


def negated(test: Expr) -> Expr:
    return wrapped(not test.value) if isinstance(test, Literal) else call("NOT", test)


def _is(formula: Expr, function: str) -> bool:
    return isinstance(formula, Apply) and formula.function == function


def _power(base: Expr, exponent: Expr) -> Expr:
    """To Excel, 0^0 is an error."""
    if any(isinstance(own, Literal) and own != ZERO for own in (base, exponent)):
        return base**exponent
    return choose(compared(exponent, "==", 0), 1, base**exponent)


@dataclass(frozen=True)
class Functions:
    """Those that mention an argument more than once. `step` gives a working a cell of its own."""

    step: Callable[[str, Expr], Expr]
    extreme: bool

    def applied(self, function: str, arguments: Sequence[Expr]) -> Expr:
        return (_power if function == "^" else getattr(self, function))(*arguments)

    def exp(self, x: Expr) -> Expr:
        return call("EXP", call("MIN", x, 500) if self.extreme else x)

    def ln(self, x: Expr) -> Expr:
        return choose(compared(x, "==", 0) if self.extreme else ZERO, -INFINITE, call("LN", x))

    def logit(self, p: Expr) -> Expr:
        return self.ln(p) - self.ln(ONE - p) if self.extreme else call("LN", p / (ONE - p))

    def expit(self, x: Expr) -> Expr:
        return ONE / (ONE + self.exp(-x))

    def rate(self, p: Expr, years: Expr) -> Expr:
        """A life table often ends in a probability of 1."""
        return choose(compared(p, "==", 1), INFINITE, -call("LN", ONE - p) / years)

    def within(self, x: Expr, lower: Expr, upper: Expr | None = None) -> Expr:
        tests = [compared(x, ">=", lower), ONE if upper is None else compared(x, "<=", upper)]
        return choose(joined("AND", tests), x, UNDEFINED)

    def weibull(self, t: Expr, shape: Expr, scale: Expr, step: Expr) -> Expr:
        return ONE - call("EXP", (t / scale) ** shape - ((t + step) / scale) ** shape)

    def weibull_ph(self, t: Expr, shape: Expr, scale: Expr, step: Expr) -> Expr:
        return ONE - call("EXP", scale * (t**shape - (t + step) ** shape))

    def loglogistic(self, t: Expr, shape: Expr, scale: Expr, step: Expr) -> Expr:
        return ONE - (ONE + (t / scale) ** shape) / (ONE + ((t + step) / scale) ** shape)

    def gompertz(self, t: Expr, shape: Expr, rate: Expr, step: Expr) -> Expr:
        """About the middle of the cycle, since EXP(x)-1 loses its digits at shapes near 0."""
        length = choose(compared(shape, "==", 0), step, call("SINH", shape * step / 2) * 2 / shape)
        return ONE - call("EXP", -rate * self.exp(shape * (t + step / 2)) * length)

    def lognormal(self, t: Expr, meanlog: Expr, sdlog: Expr, step: Expr) -> Expr:
        def survival(time: Expr) -> Expr:
            return call("NORMSDIST", (meanlog - call("LN", time)) / sdlog)

        def log_survival(time: Expr) -> Expr:
            z = self.step("lognormal: z", (call("LN", call("MAX", time, 1e-300)) - meanlog) / sdlog)
            fraction = z
            for term in range(8, 0, -1):
                fraction = z + wrapped(term) / fraction
            tail = -(z**2) / 2 - call("LN", fraction * math.sqrt(2 * math.pi))
            return choose(compared(z, "<", 30), call("LN", call("NORMSDIST", -z)), tail)

        if self.extreme:
            return self._from_log_survival("lognormal", log_survival, t, step)
        return ONE - survival(t + step) / choose(compared(t, "==", 0), 1, survival(t))

    def gamma(self, t: Expr, shape: Expr, rate: Expr, step: Expr) -> Expr:
        """1-GAMMADIST loses its digits in the tail, where Legendre's fraction keeps them."""

        def log_survival(time: Expr) -> Expr:
            x = self.step("gamma: rate × t", rate * time)
            failed = self.step("gamma: 1 − S(t)", call("GAMMADIST", x, shape, 1, 1))
            fraction = x + 25 - shape
            for term in range(12, 0, -1):
                fraction = x + (2 * term - 1) - shape + (shape - term) * term / fraction
            tail = shape * call("LN", x) - x - call("GAMMALN", shape) - call("LN", fraction)
            return choose(compared(failed, "<", 0.9999), call("LN", ONE - failed), tail)

        return self._from_log_survival("gamma", log_survival, t, step)

    def _from_log_survival(
        self, curve: str, log_survival: Callable[[Expr], Expr], t: Expr, step: Expr
    ) -> Expr:
        before = self.step(f"{curve}: ln S(t)", choose(compared(t, "==", 0), 0, log_survival(t)))
        after = self.step(f"{curve}: ln S(t + cycle)", log_survival(t + step))
        return ONE - call("EXP", after - before)
