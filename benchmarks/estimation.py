"""Times the estimators as a user runs them: each command in a new process, from file to folder.

python -m benchmarks estimation
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import SHARED

ROOT = Path(__file__).parents[1]
DATA = SHARED / "data"
JAXSIM = [sys.executable, "-m", "jaxsim_cli"]
QUIETLY = {"cwd": ROOT, "stdout": subprocess.DEVNULL}
BMI = ["--value", "bmi", "--cuts", "25,30", "--states", "NW,OW,OB"]
MOVES = [("NW", "OW"), ("OW", "OB"), ("OW", "NW"), ("OB", "OW")]
RISK_FACTORS = (
    "bmi=20,25,27,30",
    "tchol_mgdl=200,240",
    "sbp=120,140,160",
    "smoking=0:never,2:current,1:former",
)


def estimate(label, out, *arguments):
    started = time.perf_counter()
    process = subprocess.Popen([*JAXSIM, "estimate", *arguments, "--out", out], **QUIETLY)
    _, status, used = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{label} failed")
    megabytes = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(
        f"{label:<42}{time.perf_counter() - started:6.1f} s"
        f"{used.ru_utime + used.ru_stime:6.1f} s of CPU{megabytes:6.0f} MB",
        flush=True,
    )


def scaling(folder):
    """Ten waves a person, 200 resamples, and the validation of all four methods."""
    for rows in (100_000, 300_000, 1_000_000):
        random, people = np.random.default_rng(1), rows // 10
        person, wave = np.indices((people, 10))
        bmi = random.normal(26, 4, (people, 1)) + random.normal(0.1, 1, (people, 10)).cumsum(axis=1)
        columns = {
            "id": person,
            "sex": np.array(["F", "M"])[person % 2],
            "age": random.integers(20, 70, (people, 1)) + wave,
            "bmi": bmi.round(2),
            "weight": random.integers(500, 5000, people)[person],
        }
        file = folder / "panel.csv"
        pd.DataFrame({name: column.ravel() for name, column in columns.items()}).to_csv(
            file, index=False
        )
        options = [*BMI, "--method", "multinomial", "--valid", "10,70"]
        estimate(f"Panel of {rows:,} rows", folder / "panel", "panel", file, *options)


def nlsy97(folder):
    files = sorted(DATA.glob("panel_nlsy97_*.csv"))
    for method in ("empirical", "lowess", "multinomial", "survival"):
        out, options = folder / method, ["--method", method, "--ages", "20,30", "--no-compare"]
        estimate(f"NLSY97, {method}", out, "panel", *files, *BMI, *options)
        table = pd.read_csv(out / "transitions.csv").eval("moves = p * n")
        sums = table.groupby(["state", "to"])[["moves", "n"]].sum()
        rates = ", ".join(f"{a}-{b} {(sums.moves / sums.n)[a, b]:.3f}" for a, b in MOVES)
        errors = ", ".join(
            f"{error:+.1f}" for error in pd.read_csv(out / "errors.csv").mean_percentage_error
        )
        print(f"    pooled {rates}; mean percentage errors {errors}")


def nhanes(folder):
    options = [word for risk_factor in RISK_FACTORS for word in ("--variable", risk_factor)]
    options += ["--age-bands", ",".join(map(str, range(20, 81, 5))), "--weight", "wt_mec"]
    options += ["--leave-out", "pregnant=1", "--forbid", "* -> never", "--repair", "never"]
    files, out = sorted(DATA.glob("nhanes_*.csv")), folder / "nhanes"
    estimate("NHANES, 180 states, 12 age groups, 2 sexes", out, "cross-sections", *files, *options)
    subprocess.run([*JAXSIM, "run", out, "--out", out / "run"], check=True, **QUIETLY)
    trace, sections = (pd.read_csv(out / name) for name in ("run/trace.csv", "cross_sections.csv"))
    missed = trace.prevalence - sections.used
    print(f"    the cohort engine misses a cross-section by at most {missed.abs().max():.1e}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        if DATA.is_dir():
            nhanes(Path(scratch))
            nlsy97(Path(scratch))
        else:
            print("NHANES and NLSY97 are skipped: they need ../shared/data")
        scaling(Path(scratch))
