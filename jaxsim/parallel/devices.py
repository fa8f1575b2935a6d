"""Which devices a run uses, compiling for them, and keeping them busy."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import threadpool_limits

from jaxsim.arrays import Array
from jaxsim.errors import ModelError
from jaxsim.parallel import cluster
from jaxsim.parallel.cores import count_cores

Task = TypeVar("Task")
Answer = TypeVar("Answer")

MOST_DEVICES = 256
_AXIS = "devices"
_SHARE_OF_MEMORY = 1 / 8  # for one call; several are under way at a time
_CPU_BYTES = 2**26  # past this, a call's memory is fetched anew from the system each time
_FOR_CPU = {
    # XLA keeps to 256-bit vectors unless told, which halves the speed of the random generator.
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a task already, and waking another for half a kernel costs more than it saves.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# A GPU would add floats into shared cells in no fixed order, and a run would not repeat exactly.
IN_FIXED_ORDER = {"xla_gpu_exclude_nondeterministic_ops": True}
_chosen: ContextVar[Sequence[Any]] = ContextVar("devices", default=())


def split_cpu(count: int | None) -> None:
    """Makes so many devices of the CPU, unless JAX has started already."""
    if count is not None:
        if not isinstance(count, int) or not 1 <= count <= MOST_DEVICES:
            raise ModelError(f"devices: expected a whole number from 1 to {MOST_DEVICES}")
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count)


def find_devices(count: int | None = None) -> Sequence[Any]:
    """So many of this host's devices, or else all that are in use."""
    if count is None:
        return get_devices()
    split_cpu(count)
    local = jax.local_devices()
    if count > len(local):
        advice = ". On a CPU, ask for them before JAX is first used" * (local[0].platform == "cpu")
        raise ModelError(f"devices: {count} were asked for, but JAX has {len(local)}{advice}")
    return local[:count]


@contextmanager
def use_devices(devices: Sequence[Any]) -> Iterator[None]:
    token = _chosen.set(devices)
    try:
        yield
    finally:
        _chosen.reset(token)


def get_devices() -> tuple[Any, ...]:
    return tuple(_chosen.get() or jax.local_devices())


def is_on_cpu() -> bool:
    return bool(get_devices()[0].platform == "cpu")


def name_devices() -> str:
    first, *others = get_devices()
    name = "cpu" if is_on_cpu() else f"{first.platform} ({first.device_kind})"
    return f"{1 + len(others)} x {name}" if others else name


def batch_size_for_memory(bytes_each: int, most: int) -> int:
    """How many of a thing one call should hold, by the device's memory. A power of two."""
    memory = (get_devices()[0].memory_stats() or {}).get("bytes_limit", 2**33)
    room = _CPU_BYTES if is_on_cpu() else memory * _SHARE_OF_MEMORY
    return min(most, 1 << max(0, int(room / bytes_each).bit_length() - 1))


def put_on_every_device(arrays: Array) -> Array:
    with jax.enable_x64(True):
        return jax.device_put(arrays, NamedSharding(_build_mesh(get_devices()), PartitionSpec()))


def compile_static(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` of a function whose first argument is static."""
    return _compile(function, is_on_cpu())


def run_sharded(
    function: Callable[[Any, Array, Array], Array],
    static: Any,
    common: Array,
    split: Array,
    *,
    axis: int,
    may_halve: bool = True,
) -> Array:
    """`function(static, common, part)` on each device's part of `split`, joined on the host.

    Parts are cut along the first or the last axis. Where memory runs out, they are halved.
    """
    devices, length = get_devices(), jax.tree.leaves(split)[0].shape[axis]
    if length < _too_long.get(job := (function, static, devices), np.inf):
        try:
            with jax.enable_x64(True):
                return jax.device_get(compile_static(_run_on_mesh)((*job, axis), common, split))
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if not may_halve or length % (2 * len(devices)):
                raise MemoryError from None
            _too_long[job] = length
    halves = (jax.tree.map(lambda array, n=n: np.split(array, 2, axis)[n], split) for n in (0, 1))
    answers = (run_sharded(function, static, common, half, axis=axis) for half in halves)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *answers)


_too_long: dict[object, int] = {}  # for each job, the length at which memory ran out


def _run_on_mesh(job: tuple[Any, ...], common: Array, split: Array) -> Array:
    function, static, devices, axis = job
    work = partial(function, static)
    if len(devices) == 1:
        return work(common, split)

    def turned(arrays: Array, source: int, target: int) -> Array:
        return jax.tree.map(lambda array: jax.numpy.moveaxis(array, source, target), arrays)

    mapped = jax.shard_map(
        lambda common, part: turned(work(common, turned(part, 0, axis)), axis, 0),
        mesh=_build_mesh(devices),
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )
    return turned(mapped(common, turned(split, axis, 0)), 0, axis)


@cache
def _build_mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


@cache
def _compile(function: Callable[..., Any], for_cpu: bool) -> Callable[..., Any]:
    options = _FOR_CPU if for_cpu else IN_FIXED_ORDER
    return jax.jit(function, static_argnums=0, compiler_options=options)


def run_in_parallel(work: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
    """Answers in the order of the tasks, from all threads and hosts, a few at a time."""
    return cluster.share_tasks(partial(_run_on_threads, work), tasks)


def _run_on_threads(work: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
    def on_device(task: Task) -> Answer:
        with jax.enable_x64(True), jax.default_device(get_devices()[0]):
            return work(task)

    # Once it has freed a block this large, glibc reuses smaller ones, and saves their page faults.
    np.empty(30 * 2**20, np.uint8)
    # On a GPU, one thread prepares the next block while the device runs the last.
    threads = count_cores() if is_on_cpu() else 2
    pending: deque[Future[Answer]] = deque()
    pool = ThreadPoolExecutor(threads)
    # The threads of BLAS would spin on the cores that the tasks need.
    one_each = threadpool_limits(1, user_api="blas")
    try:
        for task in tasks:
            pending.append(pool.submit(copy_context().run, on_device, task))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        one_each.restore_original_limits()
