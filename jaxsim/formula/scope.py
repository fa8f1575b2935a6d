"""Checks formulas against the names of one model, and rewrites them for the back ends.

A resolved tree has no unknown names and no mixed types. `if` and `switch` have become `Choice`,
groups have become their states, and look-ups and curves have all their arguments. Each `average`
has become a name in `averages`, and `compound` the arithmetic that it stands for.
"""

import difflib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import reduce
from typing import TypeAlias

from jaxsim import limits
from jaxsim.errors import ModelError, locate_errors, quote, unknown
from jaxsim.formula.curves import CURVES
from jaxsim.formula.functions import FUNCTIONS, PER_CYCLE
from jaxsim.formula.operations import AT_CYCLE_START, ON_CLOCKS
from jaxsim.formula.parser import KEYWORDS, NAME, parse
from jaxsim.formula.random_functions import RANDOM_FUNCTIONS
from jaxsim.formula.recursion import recursive
from jaxsim.formula.sources import TableSource
from jaxsim.formula.tree import Call, Choice, Lookup, Name, Node, Number, Text, normalise_label
from jaxsim.location import NOWHERE, Location

AVERAGE = "average()"  # among the `uses` of every formula that has one
_MOST_YEARS_COMPOUNDED = 100
_TESTS = ("==", "!=", "<", "<=", ">", ">=", "in", *KEYWORDS)

Definition: TypeAlias = tuple[Location, float | str]
Aliases: TypeAlias = tuple[tuple[str, str], ...]  # each name, and the one that is read in its place


class Clock(IntEnum):
    """How a value follows the clocks. Through a test or a table it does not: those are exact."""

    NONE = 0
    STEPPED = 1  # as `cycle` and `floor(age)` do
    CONTINUOUS = 2


@dataclass(frozen=True)
class Formula:
    """A resolved tree and what is known of it without evaluating it."""

    tree: Node
    uses: frozenset[str] = frozenset()  # names and `table.column`s, through named formulas too
    texts: frozenset[str] | None = None  # what it may be, if it is text
    is_state: bool = False
    is_per_cycle: bool = False  # built from a curve or `prob`
    clock: Clock = Clock.NONE
    depth: int = 1  # its steps, each of which needs the next
    chain: int = 0  # its named formulas, each of which reads the next
    location: Location = NOWHERE
    source: float | str = ""


class _LocatedError(ModelError):
    """Already names the formula at fault, so the formulas that use it need not be named."""


class Scope:
    """`variables` maps a name to its levels, or to None if it is a number; `definitions` maps a
    name to its place in the file and its formula. `base` is the scope that `average` reads."""

    # Names that have a value in every cell, so that one evaluation serves every branch.
    always_defined: frozenset[str] = frozenset()

    def __init__(
        self,
        variables: Mapping[str, Iterable[str] | None],
        definitions: Mapping[str, Definition],
        tables: Mapping[str, TableSource],
        groups: Mapping[str, Iterable[str]],
        base: "Scope | None" = None,
    ) -> None:
        self.base = base or self
        self.averages: dict[str, Formula] = base.averages if base else {}
        # Those that are taken in one row of base for all rows; with None, as each cohort enters.
        self.average_rows: dict[str, int | None] = base.average_rows if base else {}
        self.streams: dict[str, None] = {}  # the names that stand for random numbers
        self.group_clocks: Mapping[str, str] = {}  # for each state and group, the time in it
        self.spellings: Mapping[str, str] = {}  # the names in which case does not matter
        self.cycle_years: float | None = None  # once it has been worked out
        self.variables = variables
        self.definitions = dict(definitions)
        self.public = {*variables, *definitions}  # the names that a model file knows
        self.enumerated = set(variables)  # the names whose texts are all known
        self.tables = tables
        self.groups = {normalise_label(name): tuple(members) for name, members in groups.items()}
        self.text_keys: dict[Lookup, tuple[bool, ...]] = {}
        self.clocks: Mapping[str, Clock] = {}  # among the variables
        self.aliases: Mapping[str, Aliases] = {}  # that hold within some of the definitions
        self.curves: list[tuple[str, Formula]] = []  # each call of a survival curve, with its `t`
        self.warnings: list[str] = []
        self._resolved: dict[tuple[float | str, Aliases, str], Formula] = {}
        self.defined: dict[str, Formula] = {}
        self._open: dict[tuple[str, Aliases], None] = {}
        self._location = NOWHERE
        self._aliases: Aliases = ()
        self._random: Iterator[str] | None = None  # the streams of the formula in hand
        self._steps = 0  # that the formula in hand has expanded into
        self._parts: Mapping[str, Formula] = {}

    def formula(
        self, source: float | str, location: Location = NOWHERE, *, stream: str = ""
    ) -> Formula:
        """Resolve a formula that must give a number. With a `stream`, it may be random."""
        formula = self.resolve(source, location, stream=stream)
        with locate_errors(location):
            self._require_numbers("it", formula)
        return formula

    def from_template(self, template: str, location: Location, **parts: Formula) -> Formula:
        """A formula of the program's own, in which the names of `parts` stand for them."""
        self._parts = parts
        try:
            with locate_errors(location):
                return replace(self._resolve(parse(template)), location=location)
        finally:
            self._parts = {}

    def define(self, name: str, formula: Formula) -> Formula:
        """Give a name to a formula of the program's own, and return that name as a formula."""
        self.definitions[name] = (formula.location, formula.source)
        self.defined[name] = formula
        return _refer_by_name(name, formula)

    def adopt(self, other: "Scope") -> None:
        """Take over the names that another scope has defined, and what it has noted."""
        self.warnings += other.warnings
        self.curves += other.curves
        for name, formula in other.defined.items():
            self.define(name, formula)

    def define_check(
        self, template: str, formula: Formula, location: Location = NOWHERE
    ) -> Formula:
        """A check on `x`, under a name, so that its failure is reported at the formula's place."""
        location = location or formula.location
        return self.define(f"_{location}", self.from_template(template, location, x=formula))

    def add_up(self, terms: Sequence[Formula], location: Location) -> Formula:
        """Summed by halves, so that many terms do not make a deep tree."""
        if len(terms) < 2:
            return replace(terms[0] if terms else Formula(Number(0.0)), location=location)
        halves = terms[: len(terms) // 2], terms[len(terms) // 2 :]
        return replace(
            _apply("+", *(self.add_up(half, location) for half in halves)), location=location
        )

    def switch(
        self, variable: str, cases: Mapping[str | int, Formula], location: Location
    ) -> Formula:
        """The case for the value of a variable, or 0."""
        subject = self._name(variable)
        tests = [
            _apply("in", subject, Formula(Text(key) if isinstance(key, str) else Number(key)))
            for key in cases
        ]
        return replace(
            _build_choice(tests, list(cases.values()), Formula(Number(0.0))), location=location
        )

    def substitute_value(self, formula: Formula, variable: str, value: Node) -> Formula:
        """The formula where a variable has this value."""
        if variable not in formula.uses:
            return formula
        return replace(self.substitute(formula, {variable: value}), uses=formula.uses - {variable})

    def substitute(self, formula: Formula, changes: Mapping[str, Node]) -> Formula:
        """The formula with other trees for some variables, inside its named formulas too."""
        return replace(formula, tree=self.substitute_tree(formula.tree, changes, {}, inline=True))

    def substitute_tree(
        self, tree: Node, changes: Mapping[str, Node], done: dict[Node, Node], inline: bool = False
    ) -> Node:
        """`done` holds the trees that have had the same changes, so that they stay shared."""

        @recursive
        def rewrite(node: Node) -> Node:
            if node not in done:
                done[node] = changed(node)
            return done[node]

        def changed(node: Node) -> Node:
            match node:
                case Name(name) if name in changes:
                    return changes[name]
                case Name(name) if inline and name in self.definitions:
                    inner = self.definition(name)
                    return rewrite(inner.tree) if inner.uses & changes.keys() else node
                case Call(function, arguments):
                    return Call(function, tuple(map(rewrite, arguments)))
                case Choice(conditions, branches, default):
                    cases = tuple(map(rewrite, conditions)), tuple(map(rewrite, branches))
                    return Choice(*cases, rewrite(default) if default else None)
                case Lookup(table, column, keys):
                    lookup = Lookup(table, column, tuple((k, rewrite(tree)) for k, tree in keys))
                    self.text_keys[lookup] = self.text_keys[node]
                    return lookup
            return node

        return rewrite(tree)

    @property
    def resolved(self) -> list[Formula]:
        """Every formula of the file that has been read so far."""
        return list(self._resolved.values())

    @property
    def mentioned(self) -> frozenset[str]:
        """Every name and `table.column` that any formula so far has used."""
        return frozenset().union(*(formula.uses for formula in self._resolved.values()))

    def definition(self, name: str) -> Formula:
        if name in self.defined:
            return self.defined[name]
        return self._definition(name, self.aliases.get(name, ()))

    def _definition(self, name: str, aliases: Aliases) -> Formula:
        location, source = self.definitions[name]
        if (name, aliases) in self._open:
            names = [opened for opened, _ in self._open]
            circle = [*names[list(self._open).index((name, aliases)) :], name]
            raise _LocatedError(f"{location}: circular definition: {' -> '.join(circle)}")
        _refuse_chain(len(self._open))
        self._open[name, aliases] = None
        try:
            return self.resolve(source, location, aliases)
        finally:
            self._open.popitem()

    def resolve(
        self, source: float | str, location: Location, aliases: Aliases = (), stream: str = ""
    ) -> Formula:
        if (key := (source, aliases, stream)) not in self._resolved:
            outer = self._location, self._parts, self._aliases, self._random
            self._steps *= bool(self._location)
            self._location, self._parts, self._aliases = location, {}, aliases
            self._random = (f"_{stream}, call {n}" for n in itertools.count(1)) if stream else None
            try:
                tree = parse(source) if isinstance(source, str) else Number(source)
                self._resolved[key] = self._resolve(tree)
            except _LocatedError:
                raise
            except ModelError as error:
                raise _LocatedError(f"{location}: {error}") from None
            finally:
                self._location, self._parts, self._aliases, self._random = outer
        return replace(self._resolved[key], location=location, source=source)

    def resolve_average(self, source: str, location: Location, row: int | None) -> Formula:
        """`average(source)` as it is in one row of base or, with None, as each cohort enters."""
        outer, self._location = self._location, location
        try:
            when = "on entry" if row is None else f"in row {row}"
            formula = self._average(source, when)
        finally:
            self._location = outer
        assert isinstance(formula.tree, Name)
        self.average_rows[formula.tree.name] = row
        return replace(formula, location=location)

    @recursive
    def _resolve(self, node: Node) -> Formula:
        match node:
            case Text(text):
                return Formula(node, texts=frozenset([text]))
            case Name(name):
                return self._name(name)
            case Lookup():
                return self._resolve_lookup(node)
            case Call(function, arguments):
                self._check_call(function, len(arguments))
                if function == "average" and isinstance(arguments[0], Text):
                    return self._average(arguments[0].value)
                if function == "time_in":
                    return self._resolve_time_in(arguments[0])
                if function in RANDOM_FUNCTIONS:
                    return self._resolve_random(function, arguments)
                return self._call(function, [self._resolve(a) for a in arguments])
        return Formula(node)

    def _resolve_time_in(self, group: Node) -> Formula:
        if not isinstance(group, Name | Text):
            raise ModelError("time_in() takes the name of a group or a state, as in time_in(Ill)")
        if not self.group_clocks:
            raise ModelError("time_in() has no value here")
        written = group.name if isinstance(group, Name) else group.value
        known = {normalise_label(name): name for name in self.group_clocks}
        if normalise_label(written) not in known:
            raise unknown("state or group", written, self.group_clocks)
        name = known[normalise_label(written)]
        # An engine that has no clock for the group lets that of the state run on within it.
        self.definitions[self.group_clocks[name]] = (self._location, "time_in_state")
        clock = self._name(self.group_clocks[name])
        clock = replace(clock, uses=clock.uses | {"time_in_state"})
        is_in = self._is_one_of(self._name("state"), name, self.groups)
        return _build_choice([is_in], [clock], Formula(Number(0.0)))

    def _resolve_random(self, function: str, arguments: Sequence[Node]) -> Formula:
        if self._random is None:
            raise ModelError(
                f"{function}() is a person's own random number, so it belongs in the 'start' or "
                "'next' of an entry of [variables]. Read that variable here. For an uncertain "
                "input, give a parameter a 'dist'"
            )
        if function == "random_uniform" and len(arguments) == 1:
            raise ModelError("random_uniform() takes both a low and a high value, or neither")
        self.streams[stream := next(self._random)] = None
        values = [self._resolve(a) for a in arguments or (Number(0.0), Number(1.0))]
        self._require_numbers(f"{function}()", *values)
        return _apply(function, Formula(Name(stream), frozenset([stream])), *values)

    def _name(self, name: str) -> Formula:
        if name in self._parts:
            return self._parts[name]
        if name in self.variables:
            levels = self.variables[name]
            texts = None if levels is None else frozenset(levels)
            is_state, clock = name in ("state", "to"), self.clocks.get(name, Clock.NONE)
            return Formula(Name(name), frozenset([name]), texts, is_state, clock=clock)
        name = dict(self._aliases).get(name, name)
        if name in self.definitions:
            return self._resolve_alias(name) or _refer_by_name(name, self.definition(name))
        if name in self.tables:
            raise ModelError(f"'{name}' is a table: name one of its columns, as in {name}.column")
        if spelling := self.spellings.get(normalise_label(name)):
            return self._name(spelling)
        if name == "year":
            raise ModelError("'year' needs start_year in [time]")
        if any(name in (levels or ()) for levels in self.variables.values()):
            raise ModelError(f"unknown name '{name}'. For the text, put it in quotes: '{name}'")
        raise unknown("name", name, self._list_names())

    def _resolve_alias(self, name: str) -> Formula | None:
        """A named formula under the aliases in force, if they make another formula of it."""
        if not self._aliases or name in self.defined or name in self.aliases:
            return None
        inner = self._definition(name, self._aliases)
        if not (read := [alias for _, alias in self._aliases if alias in inner.uses]):
            return None
        twin = f"_{name} at {', '.join(read)}"
        if name in self.enumerated:
            self.enumerated.add(twin)
        return self.define(twin, inner)

    def _list_names(self) -> list[str]:
        names = (*self.variables, *self.definitions)
        return [name for name in names if name in self.public]

    def _average(self, source: str, when: str = "") -> Formula:
        if AVERAGE not in self.variables:
            raise ModelError(f"'{AVERAGE}' has no value here")
        location = replace(
            self._location, remark="" if self.base is self else "average() reads base"
        )
        inner = self.base.resolve(source, location, self._aliases)
        if when:
            inner = replace(inner, source=(source := f"{source} {when}"))
        if read := [alias for _, alias in self._aliases if alias in inner.uses]:
            inner = replace(inner, source=(source := f"{source} at {', '.join(read)}"))
        self._require_numbers("average()", inner)
        if "to" in inner.uses:
            raise ModelError("'to' has no value inside average(), which runs over states")
        known = {formula.source: name for name, formula in self.averages.items()}
        name = known.get(source, f"_average_{len(known) + 1}")
        self.averages.setdefault(name, inner)
        uses = inner.uses.difference(self.base.variables) | {name, AVERAGE}
        return Formula(Name(name), uses, is_per_cycle=inner.is_per_cycle, chain=inner.chain)

    def _expand_compound(self, yearly: Formula) -> Formula:
        """The chance over a cycle, from the chance in each of its years."""
        self._require_numbers("compound()", yearly)
        if self.cycle_years is None:
            raise ModelError("compound() has no value here")
        one, years = Formula(Number(1.0)), self.cycle_years
        if not years.is_integer() or years > _MOST_YEARS_COMPOUNDED:
            return self._call("prob", [_apply("rate", yearly, one)])
        spared = _apply("-", one, yearly)
        for later in range(1, int(years)):
            clocks = ("age", "year", "time", "time_in_state", *self.group_clocks.values())
            changes = {name: Call("+", (Name(name), Number(float(later)))) for name in clocks}
            copies: dict[Node, Node] = {}
            tree = self.substitute_tree(yearly.tree, changes, copies, inline=True)
            self._steps += len(copies)
            to_come = len(copies) * (int(years) - 1 - later)
            limits.refuse_above(limits.FORMULA_STEPS, self._steps + to_come, "steps in a formula")
            spared = _apply("*", spared, _apply("-", one, replace(yearly, tree=tree)))
        return replace(yearly if years == 1 else _apply("-", one, spared), is_per_cycle=True)

    def _resolve_lookup(self, node: Lookup) -> Formula:
        if node.table not in self.tables:
            raise unknown("table", node.table, self.tables)
        table = self.tables[node.table]
        column = table.column(node.column)
        given: dict[str, Node] = {}
        for key, value in node.keys:
            if normalise_label(key) not in table.keys:
                raise unknown(f"key of table '{node.table}',", key, table.keys)
            if normalise_label(key) in given:
                raise ModelError(f"the key '{key}' is given twice")
            given[normalise_label(key)] = value
        names = {normalise_label(name): name for name in self._list_names()}
        for key in table.keys:
            if key not in given and key not in names:
                raise ModelError(
                    f"table '{node.table}' has the key '{key}', and the model has nothing of that "
                    f"name. Give its value, as in {node.table}.{node.column}({key} = ...)"
                )
        keys = [self._resolve(given.get(key) or Name(names[key])) for key in table.keys]
        trees = tuple((name, key.tree) for name, key in zip(table.keys, keys, strict=True))
        lookup = Lookup(node.table, column.name, trees)
        self.text_keys[lookup] = tuple(key.texts is not None for key in keys)
        formula = _build_formula(lookup, keys)
        return replace(
            formula,
            clock=Clock.NONE,
            uses=formula.uses | {lookup.reference},
            texts=frozenset(column.texts) if column.numbers is None else None,
        )

    def _check_call(self, function: str, count: int) -> None:
        is_operator = not NAME.fullmatch(function) or function in KEYWORDS
        if is_operator or (function == "negate" and count == 1):
            return
        if function == "log":
            raise ModelError("unknown function 'log'. The natural logarithm is 'ln'")
        if function not in FUNCTIONS:
            raise unknown("function", function, FUNCTIONS)
        if not FUNCTIONS[function].accepts(count):
            given = f"{count} argument{'' if count == 1 else 's'}"
            raise ModelError(f"{function}({FUNCTIONS[function].arguments}) was given {given}")

    def _call(self, function: str, arguments: list[Formula]) -> Formula:
        match function, arguments:
            case "if", [condition, then, otherwise]:
                self._require_numbers("the condition of if()", condition)
                return _build_choice([condition], [then], otherwise)
            case "switch", [subject, *cases]:
                default = cases.pop() if len(cases) % 2 else None
                return _build_choice(
                    [self._resolve_equal(subject, k) for k in cases[::2]], cases[1::2], default
                )
            case "compound", [yearly]:
                return self._expand_compound(yearly)
            case "==", [left, right]:
                return self._resolve_equal(left, right)
            case "!=", [left, right] if left.texts is not None or right.texts is not None:
                return _apply("not", self._resolve_equal(left, right))
            case "rate", [probability]:
                if probability.is_per_cycle:
                    self.warnings.append(
                        f"{self._location}: rate(p) takes p to be a yearly probability, but a "
                        "curve or prob() gives one per cycle. Write rate(p, cycle_years)"
                    )
                arguments.append(Formula(Number(1.0)))
        self._require_numbers(f"'{function.replace('negate', '-')}'", *arguments)
        if function in CURVES:
            self.curves.append((function, replace(arguments[0], location=self._location)))
        if function in PER_CYCLE:
            arguments.append(self._name("cycle_years"))
        per_cycle = function in PER_CYCLE or any(a.is_per_cycle for a in arguments)
        formula = (
            _apply(function, *arguments) if self._parts else _apply_on_clocks(function, *arguments)
        )
        return replace(formula, is_per_cycle=per_cycle and function != "rate")

    def _resolve_equal(self, left: Formula, right: Formula) -> Formula:
        if left.texts is None and right.texts is None:
            return _apply_on_clocks("==", left, right)
        if left.texts is None or right.texts is None:
            raise ModelError("text is compared with a number. Put a level in quotes, as in '1'")
        if isinstance(left.tree, Text) or (right.is_state and not left.is_state):
            left, right = right, left
        assert left.texts is not None and right.texts is not None
        groups = self.groups if left.is_state else {}
        if isinstance(right.tree, Text):
            return self._is_one_of(left, right.tree.value, groups)
        # Text from a table or a formula may name a group, too.
        in_groups = [
            _apply("and", self._is_one_of(right, text, {}), self._is_one_of(left, text, groups))
            for text in sorted(right.texts)
            if normalise_label(text) in groups
        ]
        return reduce(lambda a, b: _apply("or", a, b), in_groups, _apply("in", left, right))

    def _is_one_of(
        self, subject: Formula, text: str, groups: Mapping[str, tuple[str, ...]]
    ) -> Formula:
        # A misspelt level would be silently false. Other text may differ from run to run.
        is_variable = isinstance(subject.tree, Name) and subject.tree.name in self.enumerated
        known = [*sorted(subject.texts or ()), *groups]
        if normalise_label(text) not in map(normalise_label, known):
            error = unknown("state or group" if subject.is_state else "level", text, known)
            if is_variable or subject.is_state:
                raise error
            if isinstance(subject.tree, Lookup) and _is_near(text, known):
                self.warnings.append(f"{self._location}: {error}")
        options = [Formula(Text(option)) for option in groups.get(normalise_label(text), [text])]
        return _apply("in", subject, *options)

    def _require_numbers(self, what: str, *formulas: Formula) -> None:
        for formula in formulas:
            if formula.texts is None:
                continue
            example = quote(max(formula.texts, default=""))
            if isinstance(tree := formula.tree, Lookup):
                example += f" in column '{tree.column}' of table '{tree.table}'"
            raise ModelError(f"{what} needs a number, but gets text such as {example}")


def add_formula(old: Formula | None, new: Formula, sign: str = "+") -> Formula:
    """The sum or difference, which stands where both do. A missing formula is 0."""
    if old is None:
        return new if sign == "+" else replace(_apply("negate", new), location=new.location)
    location = old.location.with_change(new.location)
    is_per_cycle = old.is_per_cycle or new.is_per_cycle
    return replace(_apply(sign, old, new), location=location, is_per_cycle=is_per_cycle)


def _is_near(text: str, known: list[str]) -> bool:
    return bool(
        difflib.get_close_matches(normalise_label(text), map(normalise_label, known), cutoff=0.85)
    )


def _build_formula(tree: Node, parts: list[Formula]) -> Formula:
    depth = 1 + max((part.depth for part in parts), default=0)
    limits.refuse_above(limits.FORMULA_DEPTH, depth, "steps that each need the one before")
    return Formula(
        tree,
        frozenset().union(*(part.uses for part in parts)),
        clock=max((part.clock for part in parts), default=Clock.NONE),
        depth=depth,
        chain=max((part.chain for part in parts), default=0),
    )


def _refer_by_name(name: str, formula: Formula) -> Formula:
    _refuse_chain(formula.chain + 1)
    return replace(formula, tree=Name(name), uses=formula.uses | {name}, chain=formula.chain + 1)


def _refuse_chain(length: int) -> None:
    limits.refuse_above(limits.FORMULA_CHAIN, length, "names that are each defined by the next")


def _apply(function: str, *arguments: Formula) -> Formula:
    formula = _build_formula(Call(function, tuple(a.tree for a in arguments)), list(arguments))
    return replace(formula, clock=Clock.NONE) if function in _TESTS else formula


def _apply_on_clocks(function: str, *arguments: Formula) -> Formula:
    """The function, in its form for clocks if it has one and an argument reads one."""
    clock = max(argument.clock for argument in arguments)
    if not clock or function not in ON_CLOCKS:
        return _apply(function, *arguments)
    if function in ("==", "!="):  # or in continuous time it would hold for an instant
        arguments = tuple(
            _apply(AT_CYCLE_START, a) if a.clock == Clock.CONTINUOUS else a for a in arguments
        )
    clock = {"floor": Clock.STEPPED, "mod": clock}.get(function, Clock.NONE)
    return replace(_apply(ON_CLOCKS[function], *arguments), clock=clock)


def _build_choice(
    conditions: list[Formula], branches: list[Formula], default: Formula | None
) -> Formula:
    results = [*branches, default] if default else branches
    texts = [result.texts for result in results if result.texts is not None]
    if 0 < len(texts) < len(results):
        raise ModelError("one branch gives text and another a number")
    tree = Choice(
        tuple(condition.tree for condition in conditions),
        tuple(branch.tree for branch in branches),
        default.tree if default else None,
    )
    return replace(
        _build_formula(tree, conditions + results),
        texts=frozenset().union(*texts) if texts else None,
        clock=max(result.clock for result in results),
        is_state=any(result.is_state for result in results),
        is_per_cycle=any(result.is_per_cycle for result in results),
    )
