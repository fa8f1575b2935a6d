"""Several devices, several processes, and runs that are killed. Each needs a process of its own."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from tests.manual.reader import follow

MODEL = """
format = 1
states = ["Well", "Sick", "Dead"]
dead = ["Dead"]
time = { cycles = 40 }
start = { Well = 1 }
parameters = { p = { value = 0.1, dist = "beta", se = 0.02 } }
transitions = { "Well -> Sick" = "p", "* -> Dead" = 0.03 }
outcomes = { sick = { state = { Sick = 1 } } }
interventions = { cure = { kind = "procedure", to = "Well", capacity = 0.01 } }
scenarios = { cured = { apply = ["cure"] } }
"""
MICRO = ["--engine", "micro", "--people", "40000", "--replications", "5"]


@pytest.fixture
def start(tmp_path):
    (tmp_path / "model.toml").write_text(MODEL)
    started = []

    def process(out, *options, **environment):
        arguments = [
            "run",
            tmp_path / "model.toml",
            "--no-report",
            "--out",
            tmp_path / out,
            *options,
        ]
        started.append(
            subprocess.Popen(
                [sys.executable, "-m", "jaxsim_cli", *map(str, arguments)],
                env=os.environ | environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
        )
        return started[-1]

    yield process
    for child in started:
        child.kill()
        child.communicate()


def finished(process, code=0):
    printed, errors = process.communicate(timeout=600)
    assert process.returncode == code, errors
    return printed, errors


def cluster():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    return [["--coordinator", address, "--processes", 2, "--process", n] for n in (0, 1)]


def tables(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.csv")}


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)


@pytest.fixture
def alone(command, tmp_path):
    def run(*options):
        assert command("run", "model.toml", "--no-report", "--out", "alone", *options)[0] == 0
        return tmp_path / "alone"

    return run


def test_three_devices_give_the_counts_of_one(start, alone, tmp_path):
    options = [*MICRO, "--draws", 2]
    finished(start("three", *options, "--devices", 3))
    one, three = alone(*options), tmp_path / "three"
    assert "3 x cpu" in (three / "run.json").read_text()
    for name in ("trace.csv", "draws.csv", "parameters.csv"):
        pd.testing.assert_frame_equal(
            pd.read_csv(one / name), pd.read_csv(three / name), rtol=1e-13
        )


SRUN = """#!/bin/bash
shift
export SLURM_JOB_ID=1 SLURM_STEP_NODELIST=127.0.0.1 SLURM_NTASKS=2 SLURM_STEP_NUM_TASKS=2
for n in 0 1; do
    mkdir host$n
    (cd host$n && SLURM_PROCID=$n SLURM_LOCALID=0 "$PYTHON" -m jaxsim_cli "$@" >printed) &
    started+=($!)
done
wait ${started[0]} && wait ${started[1]}
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs bash")
def test_under_slurm_two_processes_give_the_results_of_one_and_one_writes(alone, command, tmp_path):
    follow("devices.md", command)
    Path("model.toml").write_text(MODEL)
    Path("srun").write_text(SRUN)
    Path("srun").chmod(0o700)
    address = cluster()[0][1]
    environment = {
        "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        "PYTHON": sys.executable,
        "JAX_COORDINATOR_PORT": address.partition(":")[2],
        "JAX_COORDINATOR_BIND_ADDRESS": address,
    }
    arguments = ["../model.toml", *MICRO, "--no-report", "--out", "out"]
    subprocess.run(
        ["bash", "job.sh", *arguments], env=os.environ | environment, timeout=600, check=True
    )
    assert "Wrote" in Path("host0/printed").read_text()
    assert "Wrote" not in Path("host1/printed").read_text()
    assert not Path("host1/out").exists()
    assert tables(Path("host0/out")) == tables(alone(*MICRO))


@pytest.mark.parametrize("victim", [0, 1])
def test_when_a_process_dies_the_other_says_so(start, tmp_path, victim):
    options = ["--engine", "micro", "--people", "4e9", "--scenario", "base"]
    both = [start("out", *options, *flags, JAXSIM_CHECKPOINT_SECONDS="0") for flags in cluster()]
    wait_for(tmp_path / "out/checkpoint.bin", both[0])
    both[victim].kill()
    _, errors = finished(both[1 - victim], code=1)
    assert errors.splitlines()[-1].startswith("Error: another process of the cluster has stopped")
    assert "Traceback" not in errors
    assert not tables(tmp_path / "out")


def test_a_killed_run_resumes_exactly_unless_something_changed(start, alone, command, tmp_path):
    options = ["--engine", "micro", "--people", "2e7", "--scenario", "base"]
    process = start("out", *options, JAXSIM_CHECKPOINT_SECONDS="0")
    wait_for(tmp_path / "out/checkpoint.bin", process)
    process.kill()
    process.wait()
    assert not tables(tmp_path / "out")
    again = ["run", "model.toml", "--no-report", "--out", "out", "--resume", *options]
    assert command(*again, "--seed", 2)[::2] == (
        2,
        f"Error: cannot resume from out{os.sep}checkpoint.bin: 'seed' changed since it was saved\n",
    )
    (tmp_path / "model.toml").write_text(MODEL + "# edited")
    assert "'model.toml' changed" in command(*again)[2]
    (tmp_path / "model.toml").write_text(MODEL)
    assert command(*again)[::2] == (0, "")
    assert tables(tmp_path / "out") == tables(alone(*options))
    assert not (tmp_path / "out/checkpoint.bin").exists()
