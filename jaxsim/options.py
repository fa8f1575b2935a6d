"""The options of a run, checked, and the record from which it can be repeated."""

import numbers
import platform
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from importlib import metadata
from typing import Any

from jaxsim import limits
from jaxsim.engines import devices
from jaxsim.errors import ModelError, unknown
from jaxsim.model.load import Model
from jaxsim.version import __version__

ENGINES = ("cohort", "micro", "event")
USUAL_PEOPLE = 100_000


@dataclass(frozen=True)
class Options:
    engine: str
    people: int
    replications: int
    draws: int
    histories: int
    seed: int
    scenarios: Sequence[str]

    def record(self, model: Model) -> dict[str, Any]:
        options = asdict(self) | {"set": dict(model._set)}
        return {
            "command": "run",
            "version": __version__,
            "model": model._document.reference,
            **({"workbook": model._document.workbook[0]} if model._document.workbook else {}),
            "seed": options.pop("seed"),
            "options": options,
            "device": devices.device_name(),
            "inputs": model._digests,
            "libraries": {
                "python": platform.python_version(),
                **{name: metadata.version(name) for name in ("jax", "numpy", "scipy")},
            },
        }


def checked(
    engine: str,
    people: float | None,
    replications: float,
    draws: float | None,
    histories: float,
    seed: float,
    scenarios: Sequence[str],
) -> tuple[Options, list[str]]:
    """The options, and a warning for each that has no effect."""
    if engine not in ENGINES:
        raise unknown("engine", str(engine), ENGINES)
    options = Options(
        engine,
        whole_number("people", USUAL_PEOPLE if people is None else people, 1, limits.PEOPLE),
        whole_number("replications", replications, 1, limits.RUNS),
        whole_number("draws", draws or 0, 0, limits.RUNS),
        whole_number("histories", histories, 0, limits.HISTORY_ROWS),
        whole_number("seed", seed, 0, 2**64),
        scenarios,
    )
    if engine != "cohort":
        if options.histories > options.people:
            raise ModelError(f"histories: only {options.people:,} people are simulated")
        return options, []
    given = {
        "people": people is not None,
        "replications": replications != 1,
        "histories": histories,
    }
    idle = [name for name, is_given in given.items() if is_given]
    doubts = [
        f"'{name}' has no effect on the cohort engine. It is for 'micro' and 'event'"
        for name in idle
    ]
    return Options(engine, 0, 1, options.draws, 0, options.seed, scenarios), doubts


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    is_number = isinstance(value, numbers.Real)
    if not is_number or not least <= value <= most or value % 1:
        raise ModelError(f"{name}: expected a whole number from {least} to {most:,}, not {value!r}")
    return int(value)
