"""The seeded runs whose results are stored."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import jaxsim

SHARED = Path(__file__).parents[3] / "shared"
SEED = 20

RUNS = {
    "cohort": {"engine": "cohort"},
    "cohort-draws": {"engine": "cohort", "draws": 120},  # EVPPI needs 100
    "micro": {"engine": "micro", "people": 2000, "replications": 2, "histories": 3},
    "micro-draws": {"engine": "micro", "people": 1000, "draws": 3, "histories": 2},
    "event": {"engine": "event", "people": 2000, "replications": 2, "histories": 3},
    "event-draws": {"engine": "event", "people": 1000, "draws": 2, "histories": 2},
}
IN_CYCLES = ("cohort", "cohort-draws", "micro", "micro-draws")
IN_CONTINUOUS_TIME = ("event", "event-draws")

BUNDLED = {
    "sick-sicker": IN_CYCLES,
    "moon": IN_CYCLES,
    "us-adults": IN_CYCLES,
    "foresight": ("cohort",),
    "cardiovascular": ("cohort",),
    "england": ("cohort",),
    "weight-drug": ("micro", "micro-draws"),
}
RELEASED = dict.fromkeys(("foresight", "cardiovascular"), IN_CONTINUOUS_TIME)  # as first bundled
REFERENCE = dict.fromkeys(
    ("moon", "relative-survival", "sick-sicker", "sick-sicker-age"), IN_CYCLES
)


@dataclass(frozen=True)
class Case:
    """A model and one of `RUNS`. The runs of a model share a file."""

    model: str
    run: str
    source: object

    @property
    def name(self):
        return f"{self.model}/{self.run}"

    @property
    def path(self):
        return Path(__file__).parent / "expected" / f"{self.model}.json"

    @property
    def is_available(self):
        return not isinstance(self.source, Path) or self.source.exists()

    def simulate(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxsim.ModelWarning)
            return jaxsim.run(self.source, seed=SEED, **RUNS[self.run])


def list_bundled():
    folder = Path(__file__).parent / "released"
    cases = [Case(f"released/{n}", run, folder / n) for n, runs in RELEASED.items() for run in runs]
    return [Case(f"bundled/{n}", run, n) for n, runs in BUNDLED.items() for run in runs] + cases


def list_reference():
    return [
        Case(f"reference/{name}", run, SHARED / "models" / name)
        for name, runs in REFERENCE.items()
        for run in runs
    ]


def list_cases():
    return [*list_bundled(), *list_reference()]
