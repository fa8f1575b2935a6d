"""What the benchmarks share."""

import importlib.util
import subprocess
import sys
import time
from pathlib import Path

SHARED = Path(__file__).parents[2] / "shared"


def need_shared():
    if not SHARED.is_dir():
        print("Skipped: needs the reference models and baselines in ../shared")
        sys.exit()


def import_baseline(name):
    spec = importlib.util.spec_from_file_location(name, SHARED / "baselines" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def measure_peak_memory(code):
    """In MB, of a process of its own. A child's `ru_maxrss` would start at its parent's."""
    script = f"import jaxsim; {code}; print(open('/proc/self/status').read())"
    status = subprocess.check_output([sys.executable, "-c", script], text=True)
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def side_by_side(title, unit, rivals, repeats=3):
    """Prints and returns the rate of each rival, given as name: (units of work, function).

    Each runs once to compile. They then take turns, and each one's best time counts.
    """
    first = {name: seconds(work) for name, (_, work) in rivals.items()}
    turns = [{name: seconds(work) for name, (_, work) in rivals.items()} for _ in range(repeats)]
    best = {name: min(turn[name] for turn in turns) for name in rivals}
    rates = {name: units / best[name] for name, (units, _) in rivals.items()}
    ours = next(iter(rates.values()))
    print(f"\n{title}\n{'':34}{unit + ' a second':>34}{'first / this':>14}{'compiling (s)':>15}")
    for name, rate in rates.items():
        print(f"{name:34}{rate:34,.0f}{ours / rate:14.2f}{max(0, first[name] - best[name]):15.1f}")
    return rates
