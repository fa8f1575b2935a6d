"""Formula text to a tree, by precedence climbing."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

from jaxsim import limits
from jaxsim.errors import ModelError, quote
from jaxsim.formula.recursion import recursive
from jaxsim.formula.references import ColumnReference, parse_reference
from jaxsim.formula.tree import Call, Lookup, Name, Node, Number, Text

NAME = re.compile(r"[^\W\d]\w*")
KEYWORDS = ("and", "or", "not")

_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
       | (?P<name>{NAME.pattern}(?:\.\w+)?)
       | (?P<text>'[^']*'|"[^"]*")
       | (?P<symbol>\*\*|<>|[=!<>]=|\S)""",
    re.VERBOSE,
)
_NOT, _COMPARISON, _SIGN = 3, 4, 7
_BINDING = {
    **{"or": 1, "and": 2},
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), _COMPARISON),
    **{"+": 5, "-": 5, "*": 6, "/": 6, "^": 8},
}
_HINTS = {
    "=": "compare with ==",
    "<>": "write != for 'not equal'",
    "**": "write ^ for a power",
    "&": "write 'and'",
    "|": "write 'or'",
    "%": "write 5% as 0.05",
    ";": "separate arguments with commas",
    ",": "write decimals with a point, and no thousands separators",
    "'": "the text has no closing quote",
}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(text: str) -> Node:
    limits.refuse_above(limits.FORMULA_CHARACTERS, len(text), "characters in a formula")
    parser = _Parser(text)
    tree = parser.parse_expression()
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.depth = 0
        tokens = [_Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(text)]
        self.ahead = [_Token("end", "", len(text)), *reversed(tokens)]

    @recursive
    def parse_expression(self, binding: int = 0) -> Node:
        self.depth += 1
        if self.depth > limits.FORMULA_NESTING:
            raise ModelError(
                f"the formula is nested too deeply: the limit is {limits.FORMULA_NESTING} levels"
            )
        left = self.parse_operand()
        compared = False
        while _BINDING.get(self.ahead[-1].text, 0) > binding:
            operator = self.ahead.pop()
            strength = _BINDING[operator.text]
            if compared and strength == _COMPARISON:
                raise self.describe_unexpected(operator, "join two comparisons with 'and'")
            compared = strength == _COMPARISON
            right = self.parse_expression(_SIGN if operator.text == "^" else strength)
            left = Call(operator.text, (left, right))
        self.depth -= 1
        return left

    def parse_operand(self) -> Node:
        token = self.ahead.pop()
        match token:
            case _Token("number", digits, _):
                if not math.isfinite(float(digits)):
                    raise self.describe_unexpected(token, "the number is too large")
                return Number(float(digits))
            case _Token("text", text, _):
                return Text(text[1:-1])
            case _Token(_, "not", _):
                return Call("not", (self.parse_expression(_NOT),))
            case _Token(_, "-", _):
                return Call("negate", (self.parse_expression(_SIGN),))
            case _Token(_, "+", _):
                return self.parse_expression(_SIGN)
            case _Token(_, "(", _):
                inner = self.parse_expression()
                self.expect(")")
                return inner
            case _Token("name", name, _) if name not in KEYWORDS:
                return self.parse_named(name)
        raise self.describe_unexpected(token, "a value should come here")

    def parse_named(self, name: str) -> Node:
        table, dot, column = name.partition(".")
        if dot:
            keys: list[tuple[str, Node]] = []
            if self.accept("("):
                while self.has_another(first=not keys):
                    key = self.ahead.pop()
                    if key.kind != "name" or not self.accept("="):
                        raise self.describe_unexpected(key, f"name the key, as in {name}(age = 40)")
                    keys.append((key.text, self.parse_expression()))
            return Lookup(table, column, tuple(keys))
        if not self.accept("("):
            return Name(name)
        arguments: list[Node] = []
        while self.has_another(first=not arguments):
            start = self.ahead[-1].position
            arguments.append(self.parse_expression())
            if name == "average":  # kept as written, since it is read with the names of `base`
                arguments[-1] = Text(self.text[start : self.ahead[-1].position].strip())
        return Call(name, tuple(arguments))

    def has_another(self, *, first: bool) -> bool:
        """Step to the next item of a bracketed list, or past its end."""
        if first:
            return not self.accept(")")
        if self.accept(","):
            return True
        self.expect(")")
        return False

    def accept(self, text: str) -> bool:
        is_next = self.ahead[-1].text == text
        if is_next:
            self.ahead.pop()
        return is_next

    def expect(self, text: str) -> None:
        if not self.accept(text):
            advice = f"'{text}' should come here" if text else "an operator should come here"
            raise self.describe_unexpected(self.ahead[-1], advice)

    def describe_unexpected(self, token: _Token, advice: str) -> ModelError:
        shown = f"{quote(token.text)} at character {token.position + 1}" if token.text else "end"
        return ModelError(
            f"unexpected {shown} of {quote(self.text)}: {_HINTS.get(token.text, advice)}"
        )


def replace_references(text: str, replace: Callable[[str, str], str | None]) -> str:
    """Edit the formula of a model file that is being written, and keep its spacing.

    `replace` gets each name or column, and any keys in brackets after a column, themselves edited.
    """
    tokens = list(_TOKEN.finditer(text))
    edited, done = "", 0
    for number, token in enumerate(tokens):
        if token.lastgroup != "name" or token.start() < done:
            continue
        reference, end = parse_reference(token[0]), token.end()
        if isinstance(reference, ColumnReference):
            depth = 0
            for later in tokens[number + 1 :]:
                if not depth and (later[0] != "(" or end > token.end()):
                    break
                depth, end = depth + (later[0] == "(") - (later[0] == ")"), later.end()
        keys = replace_references(text[token.end() : end], replace)
        replacement = replace(reference, keys.strip()) or reference + keys
        edited, done = edited + text[done : token.start()] + replacement, end
    return edited + text[done:]
