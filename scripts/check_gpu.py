"""Compiles each engine's kernel with XLA's CUDA compiler, and says what it would cost a GPU.

    make gpu-check

It needs no GPU, and runs nothing on one. `python -m scripts.check_gpu WORD` takes the jobs whose
names hold that word.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn
from unittest.mock import patch

import jax
from jax.experimental import topologies

import calibration
import jaxsim
from calibration.fitting import objective
from jaxsim.parallel import devices
from scripts.hlo import count_costs

MEMORY = 8 * 2**30  # which the engines also assume of a device that does not say
# NVIDIA's published figures for the GeForce RTX 3070, a card of 8 GB.
CARD = f"""
gpu_device_info {{
  cuda_compute_capability {{ major: 8 minor: 6 }}
  core_count: 46 fpus_per_core: 128 clock_rate_ghz: 1.725
  device_memory_size: {MEMORY} memory_bandwidth: 448000000000 l2_cache_size: 4194304
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 1536
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_core: 102400 shared_memory_per_block: 49152
  shared_memory_per_block_optin: 101376
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}
platform_name: "CUDA" device_description_str: "NVIDIA GeForce RTX 3070"
runtime_version {{ major: 12 minor: 9 }} dnn_version_info {{ major: 9 minor: 7 }}
"""
JOBS: dict[str, Callable[[], object]] = {
    "cohort, moon's draws": partial(jaxsim.run, "moon", draws=100_000),
    "cohort, foresight's draws": partial(jaxsim.run, "foresight", draws=1_000),
    "micro, moon": partial(jaxsim.run, "moon", engine="micro", people=10**8),
    "micro, us-adults": partial(jaxsim.run, "us-adults", engine="micro", people=10**7),
    "micro, weight-drug": partial(jaxsim.run, "weight-drug", people=10**7),
    "event, cardiovascular": partial(jaxsim.run, "cardiovascular", engine="event", people=10**6),
    "event, weight-drug": partial(jaxsim.run, "weight-drug", engine="event", people=10**7),
    "gradient, us-adults": partial(calibration.calibrate, "us-adults"),
}
COLUMNS = (
    *("Job", "Launches in a cycle", "Loops of unknown length", "Branches in loops", "Scatters"),
    *("Unordered sums", "64-bit operations", "Memory, MB", "To the host, MB"),
)


class Intercepted(BaseException):
    """Ends a job at its first call of a kernel, and holds the function and its arguments."""


def intercept_kernel(job: Callable[[], object]) -> tuple[Any, ...]:
    def stop(function: Callable[..., Any], static: Any, *arrays: Any, **_: Any) -> NoReturn:
        raise Intercepted(partial(function, static), *arrays)

    gradient = vars(objective)["_evaluate"].__wrapped__
    with (
        patch.object(devices, "is_on_cpu", lambda: False),
        patch.object(devices, "run_sharded", stop),
        patch.object(objective, "_evaluate", partial(stop, gradient)),
    ):
        try:
            job()
        except Intercepted as call:
            return call.args
    raise RuntimeError("the job called no kernel")


def compile_for_card(function: Callable[..., Any], *arrays: Any) -> Any:
    topology = topologies.get_topology_desc("card", "cuda", target_config=CARD, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    with jax.enable_x64(True):
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place),
            jax.eval_shape(lambda: arrays),
        )
        return jax.jit(function).lower(*shapes).compile(devices.IN_FIXED_ORDER)


def main(word: str = "") -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)  # no card could load what it keeps
    warnings.simplefilter("ignore", jaxsim.ModelWarning)
    print("|", " | ".join(COLUMNS), "|\n|---|" + "--:|" * (len(COLUMNS) - 1))
    too_large = []
    for name in (name for name in JOBS if word in name):
        compiled = compile_for_card(*intercept_kernel(JOBS[name]))
        memory = compiled.memory_analysis()
        fetched = memory.output_size_in_bytes
        used = memory.argument_size_in_bytes + memory.temp_size_in_bytes + fetched
        cells = [
            name,
            *count_costs(compiled.as_text()),
            f"{used / 1e6:,.0f}",
            f"{fetched / 1e6:,.1f}",
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        too_large += [name] * (used > MEMORY / 2)  # two calls are under way at a time
    if too_large:
        sys.exit(f"Too large for a card of 8 GB: {'; '.join(too_large)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
