"""Patients on several devices and hosts, on a GPU, and when a run is taken up again."""

import tomllib

import jax
import pandas as pd
import pytest

import jaxsim
from jaxsim.engines.patients import simulation
from jaxsim.parallel import checkpoints, devices
from jaxsim.result import open_result
from tests.devices.test_devices import for_cuda
from tests.devices.test_processes import alone, cluster, finished, start, tables  # noqa: F401

TEXT = """
format = 1
states = ["Alive", "Dead"]
dead = ["Dead"]
time = { cycles = 120, cycle_years = 0.1, moves = "several" }
start = { Alive = 1 }
parameters = { r = { value = 0.1, dist = "gamma", se = 0.01 } }
variables.x = { start = "random_gamma(2, 2)", next = "x * random_lognormal(0, 0.01)" }
conditions.c = { onset = "r * x", fatality = 0.1 }
rates = { "Alive -> Dead" = 0.1 }
"""
MODEL = tomllib.loads(TEXT)


@pytest.mark.slow
def test_two_hosts_with_two_devices_each_give_the_tables_of_one(start, alone, tmp_path):  # noqa: F811
    (tmp_path / "model.toml").write_text(TEXT)
    options = ["--people", 70_000, "--replications", 2, "--draws", 2, "--histories", 9]
    for process in [start("both", *options, "--devices", 2, *flags) for flags in cluster()]:
        finished(process)
    actual = tables(tmp_path / "both")
    assert {"conditions.csv", "draws.csv", "variables.csv", "histories.csv"} <= actual.keys()
    assert actual == tables(alone(*options))


def test_a_gpu_lowers_it_and_its_larger_blocks_change_no_count(monkeypatch):
    expected, run, lowered = jaxsim.run(MODEL, people=9_000), devices.run_sharded, []

    def lower_and_run(function, static, common, tiles, **options):
        leaves, shape = jax.tree.flatten((common, tiles))
        lowered.append(
            for_cuda(lambda *x: jax.tree.leaves(function(static, *shape.unflatten(x))), *leaves)
        )
        return run(function, static, common, tiles, **options)

    monkeypatch.setattr(devices, "is_on_cpu", lambda: False)
    monkeypatch.setattr(devices, "run_sharded", lower_and_run)
    monkeypatch.setattr(simulation, "_GPU_PEOPLE", 2**14)
    actual = jaxsim.run(MODEL, people=9_000)
    assert lowered and not any("callback" in code for code in lowered)
    assert actual.trace.equals(expected.trace)
    pd.testing.assert_frame_equal(actual.outcomes, expected.outcomes, rtol=1e-10)


def test_another_seed_sample_or_value_compiles_nothing():
    model, kernels = jaxsim.load(MODEL), devices.compile_static(devices._run_on_mesh)
    jaxsim.run(model, people=20_000)
    before = kernels._cache_size()
    jaxsim.run(model.with_parameters({"r": 0.3}), people=40_000, seed=9)
    assert kernels._cache_size() == before


def test_a_run_that_is_stopped_resumes_exactly(tmp_path, monkeypatch):
    monkeypatch.setenv(checkpoints.INTERVAL, "0")
    monkeypatch.setattr(checkpoints, "_WORK_PER_SAVE", 0)
    options = {"people": 120_000, "checkpoint": tmp_path / "saved"}
    shares = []

    def stop_halfway(share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxsim.run(MODEL, progress=stop_halfway, **options)
    resumed = jaxsim.run(MODEL, resume=True, progress=shares.append, **options)
    assert 0.4 < min(filter(None, shares)) < 1
    for name, table in open_result(jaxsim.run(MODEL, people=120_000)).list_tables().items():
        pd.testing.assert_frame_equal(getattr(resumed, name), table, check_exact=True)
