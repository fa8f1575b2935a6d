"""Formulas in the words of the model file, to label their columns."""

from jaxsim.formula.functions import AT_CYCLE_START, EXACT
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Choice, Lookup, Name, Node, Number, Text


def source_of(formula: Formula) -> str:
    """As the model file has it, unless an intervention has changed it."""
    if isinstance(formula.source, str):
        return " ".join(formula.source.split()) or in_words(formula.tree)
    return f"{formula.source:.15g}"


def in_words(node: Node, levels: int = 4) -> str:
    """What lies deeper than so many `levels` is left out."""

    def inner(part: Node) -> str:
        text = in_words(part, levels - 1)
        function = EXACT.get(part.function, part.function) if isinstance(part, Call) else "name"
        is_operation = not function[0].isalpha() and text != "…"
        return f"({text})" if is_operation else text

    match node:
        case Call(function, arguments) if function in EXACT:
            return in_words(Call(EXACT[function], arguments), levels)
        case Call(function, (operand,)) if function == AT_CYCLE_START:
            return in_words(operand, levels)
        case Number(value):
            return f"{value:.15g}"
        case Text(text):
            return f"'{text}'"
        case Name(name):
            return name.lstrip("_")
        case Lookup(table, column):
            return f"{table}.{column}"
        case _ if not levels:
            return "…"
        case Call("negate", (operand,)):
            return f"-{inner(operand)}"
        case Call(sign, (left, right)) if not sign.isidentifier() or sign in ("and", "or", "in"):
            return f"{inner(left)} {sign} {inner(right)}"
        case Call(function, arguments):
            parts = list(arguments)
        case Choice(conditions, branches, default):
            function = "if"
            parts = [own for case in zip(conditions, branches, strict=True) for own in case]
            parts += [default] if default else []
    shown = [in_words(part, levels - 1) for part in parts[:5]] + ["…"] * (len(parts) > 5)
    return f"{function}({', '.join(shown)})"
