"""The engines by name, and the one message with which any of them refuses a model."""

from collections.abc import Mapping

from jaxsim.engines.cohort.engine import CohortEngine
from jaxsim.engines.event.engine import EventEngine
from jaxsim.engines.micro.engine import MicroEngine
from jaxsim.engines.protocol import Engine
from jaxsim.errors import ModelError
from jaxsim.process.process import Process

AUTO = "auto"
ENGINES: Mapping[str, Engine] = {
    "cohort": CohortEngine(),
    "micro": MicroEngine(CohortEngine()),
    "event": EventEngine(),
}


def list_engines(processes: Mapping[str, Process]) -> list[str]:
    """Those that can run them all."""
    engines = ENGINES.items()
    return [
        name for name, engine in engines if not any(map(engine.unsupported, processes.values()))
    ]


def name_engine(name: str, processes: Mapping[str, Process]) -> str:
    """For "auto", the first that runs them all, or else the one whose refusal says most."""
    if name != AUTO:
        return name
    suited = (
        n for n, engine in ENGINES.items() if not any(map(engine.unsupported, processes.values()))
    )
    return next(suited, "event")


def choose_engine(name: str, processes: Mapping[str, Process]) -> Engine:
    """Raises `ModelError` if it cannot run one of them."""
    for process in processes.values():
        for problem in ENGINES[name].unsupported(process):
            others = [f"--engine {other}" for other in list_engines(processes)]
            advice = f"Use {' or '.join(others)}" if others else "No engine runs all its scenarios"
            for obstacle in (
                ()
                if others
                else ENGINES["micro" if name == "event" else "event"].unsupported(process)[:1]
            ):
                advice = f"Nor can the other engines: {obstacle}"
            title = "the microsimulation" if name == "micro" else f"the {name} engine"
            raise ModelError(
                f"{process.origin}: {title} cannot run this model: {problem}. {advice}"
            )
    return ENGINES[name]
