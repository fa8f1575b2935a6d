"""Health-economic models from one file.

    model = jaxsim.load("moon")
    result = jaxsim.run(model, engine="micro", people=1_000_000, seed=1)
    result.outcomes

The names in `__all__` are the public interface. The modules behind them may change.
"""

from typing import TYPE_CHECKING

from jaxsim import lazy
from jaxsim.errors import ModelError, ModelWarning
from jaxsim.version import __version__

if TYPE_CHECKING:
    from jaxsim.function import cohort_function
    from jaxsim.model import Model, load
    from jaxsim.result import Result
    from jaxsim.running import check, run
    from jaxsim.sensitivity_analysis import sensitivity

__all__ = [
    "Model",
    "ModelError",
    "ModelWarning",
    "Result",
    "__version__",
    "check",
    "cohort_function",
    "load",
    "run",
    "sensitivity",
]

# Imported on first use, so that `jaxsim --help` need not wait for JAX and pandas.
_HOMES = {
    "cohort_function": "function",
    "Model": "model",
    "load": "model",
    "Result": "result",
    "check": "running",
    "run": "running",
    "sensitivity": "sensitivity_analysis",
}
__getattr__ = lazy.build_importer(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
