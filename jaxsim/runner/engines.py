"""The engines by name, and the one message with which any of them refuses a model."""

from collections.abc import Mapping

from jaxsim.engines.cohort.engine import CohortEngine
from jaxsim.engines.event.engine import EventEngine
from jaxsim.engines.micro.engine import MicroEngine
from jaxsim.engines.protocol import Engine
from jaxsim.errors import ModelError
from jaxsim.passes.cycles import require_cycles
from jaxsim.process.process import Process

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


def choose_engine(name: str, processes: Mapping[str, Process]) -> Engine:
    """Raises `ModelError` if it cannot run one of them."""
    for process in processes.values():
        for problem in ENGINES[name].unsupported(process):
            if name != "event":
                require_cycles(process)
            others = "The cohort engine and the microsimulation can"
            for obstacle in ENGINES["cohort"].unsupported(process):
                others = f"Nor can the other engines: {obstacle}"
            raise ModelError(
                f"{process.origin}: the {name} engine cannot run this model: {problem}. {others}"
            )
    return ENGINES[name]
