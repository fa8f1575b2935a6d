"""From data to model inputs.

    fit = calibration.calibrate("model.toml", "targets.csv")
    fit.estimates

The names in `__all__` are the public interface. The modules behind them may change.
"""

from typing import TYPE_CHECKING

from jaxsim import lazy

if TYPE_CHECKING:
    from calibration.cross_sections.estimate import estimate_cross_sections
    from calibration.cross_sections.states import by_variable
    from calibration.cycle_length.estimate import convert_cycle
    from calibration.estimation.result import Estimate
    from calibration.fitting.calibrate import calibrate
    from calibration.fitting.fit import Fit
    from calibration.hazard.estimate import estimate_hazard
    from calibration.panel.estimate import estimate_panel
    from calibration.prevalence.estimate import estimate_prevalence
    from calibration.trend.estimate import estimate_trend
    from calibration.two_part.estimate import estimate_two_part
    from calibration.validation import Validation, validate

__all__ = [
    "Estimate",
    "Fit",
    "Validation",
    "by_variable",
    "calibrate",
    "convert_cycle",
    "estimate_cross_sections",
    "estimate_hazard",
    "estimate_panel",
    "estimate_prevalence",
    "estimate_trend",
    "estimate_two_part",
    "validate",
]

# Imported on first use, so that an estimator need not wait for JAX and Optax.
_HOMES = {
    "Estimate": "estimation.result",
    "Fit": "fitting.fit",
    "Validation": "validation",
    "by_variable": "cross_sections.states",
    "calibrate": "fitting.calibrate",
    "convert_cycle": "cycle_length.estimate",
    "estimate_cross_sections": "cross_sections.estimate",
    "estimate_hazard": "hazard.estimate",
    "estimate_panel": "panel.estimate",
    "estimate_prevalence": "prevalence.estimate",
    "estimate_trend": "trend.estimate",
    "estimate_two_part": "two_part.estimate",
    "validate": "validation",
}
__getattr__ = lazy.importer(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
