"""Lowers `count` and `weights`: how many cycles each row of the trace counts for."""

from jaxsim.arrays import Integers
from jaxsim.errors import ModelError
from jaxsim.formula.constants import PERSONAL, forbid_variables
from jaxsim.formula.scope import AVERAGE, Formula, Scope
from jaxsim.location import Location, key_path
from jaxsim.process.outcomes import skip_run_in
from jaxsim.process.timeline import Counting

_ENDS = "cycle == {first} or cycle == _last_cycle"
_RULES = {
    "half-cycle": f"if({_ENDS}, 1 / 2, 1)",
    "life-table": "if(cycle < _last_cycle, 1 / 2, 0)",
    "start": "cycle < _last_cycle",
    "end": "cycle > {first}",
    "all": "1",
    "simpson": f"if({_ENDS}, 1 / 3, if(mod(cycle, 2) == {{odd}}, 4 / 3, 2 / 3))",
}


def lower_rule(
    rule: str, location: Location, first: int, cycles: Integers, scope: Scope
) -> Counting:
    """`first` is the first row that counts, and `cycles` are the numbers that lives may have."""
    if rule == "simpson" and (odd := cycles[(cycles - first) % 2 == 1]).size:
        raise ModelError(
            f"{location}: 'simpson' needs an even number of cycles, not {odd[0] - first}"
        )
    source = _RULES[rule].format(first=first, odd=(first + 1) % 2)
    return Counting(rule, lower_weights(source, first, scope))


def lower_weights(source: float | str, first: int, scope: Scope) -> Formula:
    weights = scope.formula(source, key_path("time", "weights"))
    return skip_run_in(scope, forbid_variables(weights, *PERSONAL, AVERAGE), first)
