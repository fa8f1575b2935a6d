import time
from typing import Annotated, Any

import typer

from jaxsim_cli import terminal
from jaxsim_cli.terminal import DevicesOption, count_option

_SAME_TO = 1e-9


def benchmark(
    people: Annotated[int, count_option("N", "People in the microsimulation.")] = 5_000_000,
    draws: Annotated[int, count_option("D", "Draws of the cohort trace.")] = 20_000,
    devices: DevicesOption = None,
) -> None:
    """Time your devices, and check them against a CPU."""
    import jax
    import numpy as np

    import jaxsim
    from jaxsim.parallel import devices as hardware

    chosen, model = hardware.find_devices(devices), jaxsim.load("moon")
    cpu = jax.local_devices(backend="cpu")[:1]
    jobs: dict[str, dict[str, Any]] = {
        "people": {"engine": "micro", "people": people},
        "draws": {"draws": draws},
    }
    rows, agree = [], True
    for unit, options in jobs.items():
        results = []
        for used in [cpu] if list(chosen) == cpu else [cpu, chosen]:
            with hardware.use_devices(used):
                seconds = []
                for _ in ("compiling too", "compiled"):
                    start = time.perf_counter()
                    result = jaxsim.run(model, scenarios=[], **options)
                    seconds.append(time.perf_counter() - start)
            results.append(result)
            trace, outcomes = (
                [getattr(r, n) for r in (results[0], result)] for n in ("trace", "outcomes")
            )
            same = np.allclose(trace[0].people, trace[1].people, _SAME_TO * (unit == "draws"), 0)
            same &= np.allclose(outcomes[0].value, outcomes[1].value, _SAME_TO, 0)
            agree &= same
            verdict = "reference" if len(results) == 1 else "agrees" if same else "DIFFERS"
            times = [f"{second:.2f}" for second in seconds]
            job, rate = f"{options[unit]:,} {unit}", f"{options[unit] / seconds[1]:,.0f}"
            rows.append([job, result.record["device"], verdict, *times, rate])
    header = ["Job", "Device", "Results", "First run (s)", "Second run (s)", "Per second"]
    terminal.show_table(header, rows, left=3)
    if not agree:
        terminal.complain("Error: this device's results differ from the CPU's. Do not use it")
        raise typer.Exit(1)
