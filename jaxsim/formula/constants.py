"""Formulas that are worked out while a model is read, and limits on what a formula may use."""

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.errors import ModelError, locate_errors
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.explain import explain_undefined
from jaxsim.formula.scope import Formula, Scope

PERSONAL = ("state", "to", "time_in_state")


def forbid_variables(formula: Formula, *absent: str) -> Formula:
    """Refuse a formula that uses a variable which its place does not have."""
    for name in absent:
        if name in formula.uses:
            raise ModelError(f"{formula.location}: '{name}' has no value here")
    return formula


def evaluate_constant(formula: Formula, context: EvaluationContext) -> Floats:
    """A formula's finite values along the middle axis of a place in which nothing varies."""
    forbid_variables(
        formula, *(name for name in context.scope.variables if name not in context.variables)
    )
    with locate_errors(formula.location):
        values = context.evaluate(formula.tree)
        assert isinstance(values, np.ndarray)
        if (wrong := np.flatnonzero(~np.isfinite(values))).size:
            raise ModelError(
                explain_undefined(context.select_cell(0, int(wrong[0]), 0), formula.tree)
            )
    return values.ravel()


def evaluate_scalar(formula: Formula, scope: Scope) -> float:
    return float(evaluate_constant(formula, EvaluationContext(Compiler(scope), {}))[0])
