"""Long sums that can be taken up again where they stopped.

A run is a fixed sequence of sums over tasks. A checkpoint holds each sum so far and the number of
its tasks that are done, so a resumed run adds the same numbers in the same order.
"""

import hashlib
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jaxsim.errors import ModelError, ModelWarning, join_names
from jaxsim.parallel import cluster, devices, serialising
from jaxsim.writing import output

Task = TypeVar("Task")
Answer = TypeVar("Answer")
Total = TypeVar("Total")

INTERVAL = "JAXSIM_CHECKPOINT_SECONDS"
_USUAL_SECONDS = 60
_WORK_PER_SAVE = 20  # times as long as a save takes


class _Sum(NamedTuple):
    total: Any
    tasks: int
    units: int  # of progress


class _Checkpoint:
    """Sums are numbered in the order in which they start."""

    def __init__(self, path: Path | None = None, job: Mapping[str, Any] | None = None) -> None:
        self.path, self.job = path, job
        self.sums: dict[int, _Sum] = {}
        self.started = 0
        try:
            self.interval = float(os.environ.get(INTERVAL, _USUAL_SECONDS))
        except ValueError:
            raise ModelError(f"{INTERVAL}: expected a number of seconds") from None
        self.due = time.monotonic() + self.interval

    def save_if_due(self) -> None:
        if self.path is None or (now := time.monotonic()) < self.due:
            return
        data = serialising.serialise((self.job, self.sums))
        try:
            output.write_file(self.path, lambda staged: staged.write_bytes(_hash(data) + data))
        except ModelError as error:
            warnings.warn(
                f"{error}. The run goes on without this checkpoint", ModelWarning, stacklevel=1
            )
        took = time.monotonic() - now
        self.due = now + max(self.interval, _WORK_PER_SAVE * took)


_current: ContextVar[_Checkpoint | None] = ContextVar("checkpoint", default=None)


@contextmanager
def checkpointing(path: Path | None, job: Mapping[str, Any], *, resume: bool) -> Iterator[None]:
    """Saves the sums made inside to `path` now and then. `job` is all that they depend on."""
    checkpoint = _Checkpoint(path if cluster.is_first() else None, job)
    cluster.refuse_disagreement((job, resume))
    if path and resume:
        data = cluster.exchange(_read(path) if cluster.is_first() else None)[0]
        checkpoint.sums = _restore_sums(path, data, job)
    token = _current.set(checkpoint)
    try:
        yield
    finally:
        _current.reset(token)


def accumulate(
    work: Callable[[Task], Answer],
    tasks: Iterable[Task],
    total: Total,
    add: Callable[[Total, Answer], int],
    advance: Callable[[int], None],
    *,
    nested: bool = False,
) -> Total:
    """Adds each task's answer to `total`. `add` gives the progress made, for `advance`.

    Tasks run in parallel, unless they are `nested`: made of sums that report their own progress.
    """
    checkpoint = _current.get() or _Checkpoint()
    number = checkpoint.started
    total, done, units = checkpoint.sums.get(number, (total, 0, 0))
    checkpoint.started += 1
    advance(units)
    for answer in (map if nested else devices.run_in_parallel)(work, islice(tasks, done, None)):
        step = add(total, answer)
        if nested:  # the sums of a finished task are spent, and the next task takes their numbers
            spent = [checkpoint.sums.pop(n) for n in list(checkpoint.sums) if n > number]
            checkpoint.started, step = number + 1, sum(inner_sum.units for inner_sum in spent)
        done, units = done + 1, units + step
        checkpoint.sums[number] = _Sum(total, done, units)
        checkpoint.save_if_due()
        advance(0 if nested else step)
    return total


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}") from None


def _restore_sums(path: Path, saved: bytes | None, job: Mapping[str, Any]) -> dict[int, _Sum]:
    if saved is None:
        warnings.warn(
            f"there is no {path}, so the run starts from the beginning", ModelWarning, stacklevel=1
        )
        return {}
    data = saved[len(_hash(b"")) :]
    try:
        if saved != _hash(data) + data:
            raise ValueError
        earlier, sums = serialising.deserialise(data)
    except Exception:  # unpickling has no one error class
        raise ModelError(f"cannot resume: {path} is damaged, or is from another version") from None
    if changes := list(_list_changes(earlier, job)):
        raise ModelError(
            f"cannot resume from {path}: {join_names(changes)} changed since it was saved"
        )
    return dict(sums)


def _list_changes(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    for key in dict.fromkeys([*earlier, *now]):
        old, new = earlier.get(key), now.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            yield from _list_changes(old, new)
        elif old != new:
            yield f"'{key}'"


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
