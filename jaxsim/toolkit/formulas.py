"""Formula trees, their scope, and the registries of functions and curves."""

from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.constants import evaluate_constant, evaluate_scalar
from jaxsim.formula.curves import CURVES
from jaxsim.formula.family import Family
from jaxsim.formula.functions import FUNCTIONS
from jaxsim.formula.operations import AT_CYCLE_START, EDGE_TOLERANCE, EXACT
from jaxsim.formula.parser import replace_references
from jaxsim.formula.recursion import recursive
from jaxsim.formula.references import (
    ColumnReference,
    get_declaration,
    parse_reference,
    select_columns,
)
from jaxsim.formula.scope import AVERAGE, Formula, Scope
from jaxsim.formula.sources import RowIndex
from jaxsim.formula.tree import Call, Choice, Lookup, Name, Node, Number, Text, normalise_label
