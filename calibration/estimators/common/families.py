"""The survival curves that can be fitted, and the tables and formulas that hold their fits."""

from collections.abc import Iterable

from jaxsim.toolkit import Floats
from jaxsim.toolkit.formulas import CURVES

NO_CURVE = "none"  # the family of something that never happens


FAMILIES = {curve.fit.name: curve.fit for curve in CURVES.values() if curve.fit}


def write_family_switch(
    table: str, t: str, families: Iterable[str], *, hazard: bool = False
) -> str:
    """A formula that takes the family and the coefficients from a table of fits."""
    names = {"t": t, "a": f"{table}.a", "b": f"{table}.b"}
    formulas = {n: family.hazard if hazard else family.per_cycle for n, family in FAMILIES.items()}
    cases = [
        f"'{name}', {formulas.get(name, '0').format(**names)}" for name in dict.fromkeys(families)
    ]
    return f"switch({table}.family, {', '.join(cases)})"


def build_coefficient_columns(a: float, b: float, covariance: Floats) -> dict[str, float]:
    (var_a, cov_ab), (_, var_b) = covariance
    return {"a": a, "b": b, "var_a": var_a, "cov_ab": cov_ab, "var_b": var_b}
