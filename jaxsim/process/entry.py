"""The order in which a person's variables get their first values."""

from graphlib import CycleError, TopologicalSorter

from jaxsim.errors import ModelError
from jaxsim.formula.walking import list_names
from jaxsim.process.process import Process


def order_starts(process: Process) -> list[str]:
    """Each variable comes after those that its start reads. Raises `ModelError` for a circle."""
    starts = {name: list(variable.start.values()) for name, variable in process.variables.items()}
    starts |= {name: [variable.start] for name, variable in process.numbers.items()}
    owners = {name: name for name in starts}
    owners |= {factor.percentile: factor.bin for factor in process.risk_factors}
    owners |= {c.count: name for name, c in process.conditions.items() if c.count}
    needs = {}
    for name, formulas in starts.items():
        read = {owners[other] for other in list_names(process.scope, formulas) & owners.keys()}
        needs[name] = sorted(read - {name} if name in process.variables else read)
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        first = next(name for name in circle if name in process.numbers)
        raise ModelError(
            f"{process.numbers[first].start.location}: circular definition of the starting "
            f"values: {' -> '.join(circle)}"
        ) from None
