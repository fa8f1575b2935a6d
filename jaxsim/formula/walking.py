"""What a resolved formula is made of, through its named formulas too."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cache

from jaxsim.formula.functions import PER_CYCLE
from jaxsim.formula.operations import EXACT, TESTS
from jaxsim.formula.recursion import recursive
from jaxsim.formula.scope import Formula, Scope
from jaxsim.formula.tree import Call, Choice, Lookup, Name, Node, Number


def list_parts(scope: Scope, node: Node) -> Sequence[Node]:
    match node:
        case Name(name) if name in scope.definitions and name not in scope.variables:
            return [scope.definition(name).tree]
        case Choice(conditions, branches, default):
            return [*conditions, *branches, *([default] if default else [])]
        case Call(_, arguments):
            return arguments
        case Lookup(_, _, keys):
            return [tree for _, tree in keys]
    return []


def walk(scope: Scope, trees: Iterable[Node], closed: Collection[str] = ()) -> Iterator[Node]:
    """Each node once. The named formulas in `closed` are not looked into."""
    pending, seen = list(trees), set()
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            yield node
            if not (isinstance(node, Name) and node.name in closed):
                pending += list_parts(scope, node)


def list_names(scope: Scope, formulas: Iterable[Formula]) -> set[str]:
    """Unlike their `uses`, only those that stand in the trees."""
    nodes = walk(scope, (formula.tree for formula in formulas))
    return {node.name for node in nodes if isinstance(node, Name)}


def build_shrinking_test(scope: Scope) -> Callable[[Node], bool]:
    """A test of whether a probability goes to 0 with the length of a cycle."""

    @cache
    @recursive
    def shrinks(node: Node) -> bool:
        match node:
            case Name(name) if name in scope.definitions:
                return shrinks(scope.definition(name).tree)
            case Choice(_, branches, default):
                return all(map(shrinks, (*branches, default or Number(0.0))))
            case Call("+", parts):
                return all(map(shrinks, parts))
            case Call("*", parts):
                return any(map(shrinks, parts))
            case Call(function, parts):
                return function in PER_CYCLE or (function == "/" and shrinks(parts[0]))
        return isinstance(node, Number) and node.value == 0

    return shrinks


def is_test(scope: Scope, tree: Node) -> bool:
    """Whether it is a comparison or the like, and so 1 or 0, also through names and branches."""
    match tree:
        case Number(value):
            return value in (0, 1)
        case Name(name) if name in scope.definitions:
            formula = scope.definition(name)
            return not isinstance(formula.tree, Number) and is_test(scope, formula.tree)
        case Call("*", arguments):
            return all(is_test(scope, argument) for argument in arguments)
        case Call(function):
            return EXACT.get(function, function) in TESTS
        case Choice(_, branches, default):
            return all(is_test(scope, branch) for branch in (*branches, default) if branch)
    return False
