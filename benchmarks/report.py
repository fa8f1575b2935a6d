"""How long the report adds to `jaxsim run moon`: python -m benchmarks.report [MODEL] [REPEATS]"""

import statistics
import subprocess
import sys
import tempfile
import time


def seconds(model: str, *flags: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxsim_cli", "run", model, "--out", folder, *flags]
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start


def main(model: str = "moon", repeats: str = "5") -> None:
    seconds(model)  # Matplotlib lists the fonts on its first use
    pairs = [(seconds(model, "--no-report"), seconds(model)) for _ in range(int(repeats))]
    without, whole = map(statistics.median, zip(*pairs, strict=True))
    added = sorted(b - a for a, b in pairs)
    print(f"jaxsim run {model}: {without:.2f} s without the report, {whole:.2f} s with it")
    print(f"The report adds {statistics.median(added):.2f} s ({added[0]:.2f} to {added[-1]:.2f})")


if __name__ == "__main__":
    main(*sys.argv[1:])
