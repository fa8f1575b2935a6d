"""The options of a run, checked, and the record from which it can be repeated."""

import numbers
import platform
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from importlib import metadata
from typing import Any

from jaxsim import limits
from jaxsim.engines.protocol import Advance, Sampling
from jaxsim.errors import ModelError, unknown
from jaxsim.loading import LoadedModel
from jaxsim.parallel import devices
from jaxsim.runner.engines import AUTO, ENGINES
from jaxsim.version import __version__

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

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.people, self.replications, self.seed)

    def record(self, model: LoadedModel) -> dict[str, Any]:
        options = asdict(self) | {"set": dict(model.overrides)}
        return {
            "command": "run",
            "version": __version__,
            "model": model.document.reference,
            **({"workbook": model.document.workbook[0]} if model.document.workbook else {}),
            "seed": options.pop("seed"),
            "options": options,
            "device": devices.name_devices(),
            "inputs": model.digests,
            "libraries": {
                "python": platform.python_version(),
                **{name: metadata.version(name) for name in ("jax", "numpy", "scipy")},
            },
        }


def check_options(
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
        raise unknown("engine", str(engine), [AUTO, *ENGINES])
    options = Options(
        engine,
        require_whole_number(
            "people", USUAL_PEOPLE if people is None else people, 1, limits.PEOPLE
        ),
        require_whole_number("replications", replications, 1, limits.RUNS),
        require_whole_number("draws", draws or 0, 0, limits.RUNS),
        require_whole_number("histories", histories, 0, limits.HISTORY_ROWS),
        require_whole_number("seed", seed, 0, 2**64),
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
    messages = [
        f"'{name}' has no effect on the cohort engine. It is for 'micro' and 'event'"
        for name in idle
    ]
    return Options(engine, 0, 1, options.draws, 0, options.seed, scenarios), messages


def require_whole_number(name: str, value: Any, least: int, most: int) -> int:
    is_number = isinstance(value, numbers.Real)
    if not is_number or not least <= value <= most or value % 1:
        raise ModelError(f"{name}: expected a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def track_progress(
    options: Options, scenarios: int, progress: Callable[[float], None] | None
) -> Advance:
    """Turn the people or the draws that are done into shares of the whole run."""
    work, done = (
        max(1, options.draws) * max(1, options.people * options.replications * scenarios),
        0,
    )

    def advance(units: int) -> None:
        nonlocal done
        done += units
        if progress:
            progress(min(1.0, done / work))

    return advance
