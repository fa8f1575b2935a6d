"""Formulas in the words of the model file, to label their columns."""

from jaxsim.toolkit.formulas import (
    AT_CYCLE_START,
    EXACT,
    Call,
    Choice,
    Formula,
    Lookup,
    Name,
    Node,
    Number,
    Text,
)


def quote_source(formula: Formula) -> str:
    """As the model file has it, unless an intervention has changed it."""
    if isinstance(formula.source, str):
        return " ".join(formula.source.split()) or describe_tree(formula.tree)
    return f"{formula.source:.15g}"


def describe_tree(node: Node, levels: int = 4) -> str:
    """What lies deeper than so many `levels` is left out."""

    def inner(part: Node) -> str:
        text = describe_tree(part, levels - 1)
        function = EXACT.get(part.function, part.function) if isinstance(part, Call) else "name"
        is_operation = not function[0].isalpha() and text != "…"
        return f"({text})" if is_operation else text

    match node:
        case Call(function, arguments) if function in EXACT:
            return describe_tree(Call(EXACT[function], arguments), levels)
        case Call(function, (operand,)) if function == AT_CYCLE_START:
            return describe_tree(operand, levels)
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
            parts = [tree for case in zip(conditions, branches, strict=True) for tree in case]
            parts += [default] if default else []
    shown = [describe_tree(part, levels - 1) for part in parts[:5]] + ["…"] * (len(parts) > 5)
    return f"{function}({', '.join(shown)})"
