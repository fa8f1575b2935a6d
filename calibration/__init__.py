"""From data to model inputs.

    fit = calibration.calibrate("model.toml", "targets.csv")
    fit.estimates

The names in `__all__` are the public interface. The modules behind them may change.
"""

from typing import TYPE_CHECKING

from jaxsim import lazy

if TYPE_CHECKING:
    from calibration.estimators.common.result import Estimate
    from calibration.estimators.cross_sections.estimate import estimate_cross_sections
    from calibration.estimators.cross_sections.states import by_variable
    from calibration.estimators.cycle_length.estimate import convert_cycle
    from calibration.estimators.hazard.estimate import estimate_hazard
    from calibration.estimators.panel.estimate import estimate_panel
    from calibration.estimators.prevalence.estimate import estimate_prevalence
    from calibration.estimators.trend.estimate import estimate_trend
    from calibration.estimators.two_part.estimate import estimate_two_part
    from calibration.fitting.calibrate import calibrate
    from calibration.fitting.fit import Fit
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
    "Estimate": "estimators.common.result",
    "Fit": "fitting.fit",
    "Validation": "validation",
    "by_variable": "estimators.cross_sections.states",
    "calibrate": "fitting.calibrate",
    "convert_cycle": "estimators.cycle_length.estimate",
    "estimate_cross_sections": "estimators.cross_sections.estimate",
    "estimate_hazard": "estimators.hazard.estimate",
    "estimate_panel": "estimators.panel.estimate",
    "estimate_prevalence": "estimators.prevalence.estimate",
    "estimate_trend": "estimators.trend.estimate",
    "estimate_two_part": "estimators.two_part.estimate",
    "validate": "validation",
}
__getattr__ = lazy.build_importer(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
