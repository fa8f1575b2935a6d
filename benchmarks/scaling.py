"""Time and peak memory as a run grows a hundredfold, and the time that a command takes to start."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.timing import seconds

RUN = """
import resource, time, jaxsim
moves = {{"A -> B": 0.1, "B -> A": 0.1}}
plain = dict(states=["A", "B"], time={{"cycles": {cycles}}}, start={{"A": 1}}, transitions=moves)
model, options = jaxsim.load(plain if {cycles} else "moon"), dict(scenarios=[], {options})
jaxsim.run(model, **{{key: 4 if type(own) is int else own for key, own in options.items()}})
start = time.perf_counter()
jaxsim.run(model, **options)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""
GROWTH = {
    "people": ("engine='micro', people={}", 1_000_000),
    "replications": ("engine='micro', people=100_000, replications={}", 10),
    "draws": ("draws={}", 2_000),
    "cycles": ("engine='micro', people=1_000_000", 100),
}


def printed(*arguments, **options):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, check=True, **options
    ).stdout


def growth():
    print(f"{'':14}{'from':>12}{'seconds':>18}{'time ratio':>12}{'peak MB':>16}")
    for name, (options, small) in GROWTH.items():
        scripts = (
            RUN.format(options=options.format(n), cycles=n * (name == "cycles"))
            for n in (small, 100 * small)
        )
        (t0, m0), (t1, m1) = (map(float, printed("-c", script).split()) for script in scripts)
        print(f"{name:14}{small:12,}{t0:9.2f} to {t1:5.1f}{t1 / t0:12.0f}{m0:8.0f} to {m1:4.0f}")


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        run = ["-m", "jaxsim_cli", "run", "moon", "--no-report", "--out", f"{folder}/out"]
        commands = {
            "import jax, pandas": ["-c", "import jax, pandas"],
            "jaxsim --help": ["-m", "jaxsim_cli", "--help"],
            "jaxsim run moon --no-report": run,
            "the same with --engine micro": [*run, "--engine", "micro"],
            "jaxsim excel moon": ["-m", "jaxsim_cli", "excel", "moon", "--out", f"{folder}/m.xlsx"],
            "jaxsim sensitivity moon": ["-m", "jaxsim_cli", "sensitivity", "moon", *run[-3:]],
        }
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        print(f"\n{'':32}{'first (s)':>10}{'later (s)':>10}{'over the import':>17}")
        runs = {
            name: partial(printed, *command, env=environment) for name, command in commands.items()
        }
        first, *later = ({name: seconds(run) for name, run in runs.items()} for _ in range(5))
        best = {name: min(turn[name] for turn in later) for name in commands}
        reference = best["import jax, pandas"]
        for name, fastest in best.items():
            print(f"{name:32}{first[name]:10.2f}{fastest:10.2f}{fastest / reference:17.2f}")


if __name__ == "__main__":
    start_up()
    print()
    growth()
