"""Lets a walk over a formula go deeper than Python's recursion limit, and leaves that limit alone.

The limit holds for each thread, so a walk that is halfway to it goes on in a new one.
"""

import contextvars
import functools
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def recursive(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that calls itself for each level of a tree. Not for code that JAX traces."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not _is_deep():
            return function(*args, **kwargs)
        with ThreadPoolExecutor(1) as thread:
            bound = functools.partial(function, *args, **kwargs)
            return thread.submit(contextvars.copy_context().run, bound).result()

    return call


def _is_deep() -> bool:
    try:
        sys._getframe(sys.getrecursionlimit() // 2)  # noqa: SLF001
    except ValueError:
        return False
    return True
