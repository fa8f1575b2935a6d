"""The registry of survival curves. Each has a module with all its forms.

Each is arranged so that nothing cancels or underflows far in the tail, and so that its value and
its derivatives are right at t = 0. Arguments outside a curve's domain give NaN.
"""

from jaxsim.formula.curves import exponential, gamma, gompertz, loglogistic, lognormal, weibull

CURVES = {
    "exponential": exponential.CURVE,
    "weibull": weibull.CURVE,
    "weibull_ph": weibull.PROPORTIONAL_HAZARDS,
    "gompertz": gompertz.CURVE,
    "loglogistic": loglogistic.CURVE,
    "lognormal": lognormal.CURVE,
    "gamma": gamma.CURVE,
}
