"""Shares tasks among the processes that `jax.distributed` has joined.

Every process runs the whole job, but works out only its own tasks and hears the answers to the
others. All therefore add up the same numbers in the same order as one process would.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsim.errors import ModelError
from jaxsim.parallel import serialising

Task = TypeVar("Task")
Answer = TypeVar("Answer")
_TASKS_PER_EXCHANGE = 16


def join(coordinator: str | None, processes: int | None, number: int | None) -> None:
    """Joins the processes that the arguments describe, or else those of a Slurm job step."""
    if given := [argument for argument in (coordinator, processes, number) if argument is not None]:
        if len(given) < 3:
            raise ModelError("--coordinator, --processes and --process go together")
        if not re.fullmatch(r".+:\d{1,5}", coordinator or ""):
            raise ModelError(f"--coordinator: expected HOST:PORT, not '{coordinator}'")
        if number not in range(processes or 0):
            raise ModelError("--process: expected a number from 0 to one less than --processes")
    elif os.environ.get("SLURM_STEP_NUM_TASKS", "1") == "1":
        return
    is_loopback = (coordinator or "").startswith(("127.", "localhost:"))
    bound = coordinator if is_loopback else None  # otherwise it listens on every interface
    jax.distributed.initialize(coordinator, processes, number, coordinator_bind_address=bound)
    exchange(None)
    # The processes are now connected to each other. Left running, the coordinator would abort
    # them all if it died, before they could say why.
    jax.distributed.shutdown()


def is_first() -> bool:
    return bool(jax.process_index() == 0)


def share_tasks(
    answers_to: Callable[[Iterable[Task]], Iterator[Answer]], tasks: Iterable[Task]
) -> Iterator[Answer]:
    processes = jax.process_count()
    local = answers_to(islice(tasks, jax.process_index(), None, processes))
    if processes == 1:
        yield from local
        return
    while count := sum(map(len, heard := exchange(list(islice(local, _TASKS_PER_EXCHANGE))))):
        yield from (heard[number % processes][number // processes] for number in range(count))


def refuse_disagreement(job: object) -> None:
    for number, other in enumerate(exchange(job)):
        if other != job:
            raise ModelError(
                f"process {number} of the cluster has another model, version, options or devices"
            )


def exchange(value: Any) -> list[Any]:
    """Each process's value, in their order."""
    if jax.process_count() == 1:
        return [value]
    data = np.frombuffer(serialising.serialise(value), np.uint8)
    try:
        # Padded to a power of two, since each length is compiled.
        bits = int(_gather(np.array([len(data).bit_length()], np.uint8)).max())
        everyones = _gather(np.pad(data, (0, 2**bits - len(data))))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionAbortedError("another process of the cluster has stopped") from error
    return [serialising.deserialise(everyone.tobytes()) for everyone in everyones]


def _gather(local: np.ndarray) -> np.ndarray:
    """Between CPUs even on hosts with GPUs: their sockets close when a process dies."""
    hosts = {device.process_index: device for device in jax.devices("cpu")}
    mesh = Mesh(np.array([hosts[number] for number in sorted(hosts)]), ("hosts",))
    parts = jax.make_array_from_process_local_data(
        NamedSharding(mesh, PartitionSpec("hosts")), local[None]
    )
    whole = jax.jit(_identity, out_shardings=NamedSharding(mesh, PartitionSpec()))(parts)
    return np.asarray(whole.addressable_data(0))


def _identity(values: jax.Array) -> jax.Array:
    return values
