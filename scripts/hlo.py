"""Reads what a compiled program will cost on a GPU, from XLA's text of it."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_LINE = re.compile(r"\s+(?:ROOT )?%\S+ = (?P<type>.+?) (?P<operation>[a-z][\w-]*)\(")
_CALLED = re.compile(r"(?:calls|body|condition|to_apply|_computations?)=\{?((?:%[\w.-]+(?:, )?)+)")
_CONTROL = {"while", "conditional", "call"}
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", *_CONTROL}
_ARITHMETIC = {
    *("add", "subtract", "multiply", "divide", "power", "sqrt", "dot", "reduce"),
    *("exponential", "exponential-minus-one", "log", "log-plus-one"),
}
_WIDE = 256  # numbers, from which an array is taken to run over people or draws


class Instruction(NamedTuple):
    type: str
    operation: str
    text: str

    @property
    def called(self) -> list[str]:
        return [
            name
            for names in _CALLED.findall(self.text)
            for name in re.findall(r"%([\w.-]+)", names)
        ]

    @property
    def size(self) -> int:
        return math.prod(map(int, re.findall(r"\d+", self.type.split("[")[1].split("]")[0])))


class Costs(NamedTuple):
    launches: int  # in a trip of the loop that has most, with one trip of each loop inside it
    open_loops: int  # of unknown length: the host reads a flag after each trip
    branches: int  # inside loops, where the host likewise reads which to take
    scatters: int
    float_scatters: int  # that may add to one cell twice, in no fixed order
    wide_f64: int  # operations on 64-bit floats inside loops, over people or draws


def count_costs(text: str) -> Costs:
    computations = _parse(text)

    def walk(name: str, *, into_kernels: bool) -> Iterator[Instruction]:
        for step in computations[name]:
            yield step
            for called in step.called if into_kernels or step.operation in _CONTROL else ():
                yield from walk(called, into_kernels=into_kernels)

    entry = re.findall(r"^ENTRY %([\w.-]+)", text, re.M)[0]
    steps = list(walk(entry, into_kernels=True))
    loops = [step for step in steps if step.operation == "while"]
    trips = [[x for name in loop.called for x in walk(name, into_kernels=False)] for loop in loops]
    looped = {x for loop in loops for name in loop.called for x in walk(name, into_kernels=True)}
    scatters = [step for step in steps if step.operation == "scatter"]
    return Costs(
        max((sum(x.operation not in _NO_KERNEL for x in trip) for trip in trips), default=0),
        sum("known_trip_count" not in loop.text for loop in loops),
        sum(x.operation == "conditional" for x in looped),
        len(scatters),
        sum(
            x.type.lstrip("(").startswith("f")
            and "unique_indices=true" not in x.text
            and any(y.operation == "add" for name in x.called for y in computations[name])
            for x in scatters
        ),
        sum(
            x.operation in _ARITHMETIC and x.type.startswith("f64") and x.size >= _WIDE
            for x in looped
        ),
    )


def _parse(text: str) -> dict[str, list[Instruction]]:
    computations: dict[str, list[Instruction]] = {}
    steps: list[Instruction] = []
    for line in text.splitlines():
        if header := re.match(r"(?:ENTRY )?%([\w.-]+) .*\{$", line):
            steps = computations[header[1]] = []
        elif found := _LINE.match(line):
            steps.append(Instruction(found["type"], found["operation"], line))
    return computations
