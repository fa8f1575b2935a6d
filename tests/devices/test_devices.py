import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsim
from jaxsim.engines.cohort.scenarios import CohortModel, run_cohort
from jaxsim.engines.micro.simulation import Microsimulation, _simulate_block
from jaxsim.model import open_model
from jaxsim.parallel import checkpoints, devices
from jaxsim.parallel import serialising as packing
from jaxsim.result import open_result
from tests.models import illness

UNCERTAIN = illness(
    parameters={"p": {"value": 0.2, "dist": "beta", "se": 0.05}},
    transitions={"Well -> Sick": "p", "* -> Dead": 0.05},
    scenarios={"s": {"transitions": {"* -> Dead": 0.04}}},
)
RATIONED = {
    "interventions": {"x": {"kind": "procedure", "to": "Well", "capacity": 0.01}},
    "apply": ["x"],
}
TIMED = {"transitions": {"Well -> Sick": "weibull(time_in_state, 1.2, 5)"}}


def for_cuda(function, *arguments):
    with jax.enable_x64(True):
        return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


@pytest.mark.parametrize("sections", [{}, RATIONED, TIMED, RATIONED | TIMED])
def test_the_cohort_engine_and_the_microsimulation_lower_for_cuda(sections):
    cohorts = CohortModel(open_model(illness(**sections)).in_cycles)
    plan, run = cohorts.plans["base"], cohorts.run_checked()["base"]
    assert "while" in for_cuda(lambda arrays: run_cohort(plan.layout, arrays, {}), plan.arrays)
    simulation = Microsimulation(plan, np.array([1000]), 1, seed=1)
    task = next(simulation._list_tasks({}, run, np.zeros(1, int)))
    static = (
        simulation.kernel.simulate,
        simulation.kernel.find_shape(plan.layout),
        simulation.chunk,
    )
    code = for_cuda(
        lambda *arrays: _simulate_block(static, *arrays), task.tables, task.blocks[0].tiles
    )
    assert "while" in code
    assert "callback" not in code
    assert not re.search(r"x(992|31x32)xf64", code)  # no 64-bit float for each person
    if not sections:
        assert "f64" not in code


def test_a_block_is_halved_when_memory_runs_out(monkeypatch):
    options = {"engine": "micro", "people": 900_000, "draws": 2, "scenarios": []}
    expected, compiled, refused = jaxsim.run(UNCERTAIN, **options), devices.compile_static, []

    def short_of_memory(function):
        def call(job, common, split):
            if (length := jax.tree.leaves(split)[0].shape[job[-1]]) > 256:
                refused.append(length)
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return compiled(function)(job, common, split)

        return call

    monkeypatch.setattr(devices, "compile_static", short_of_memory)
    monkeypatch.setattr(devices, "_too_long", {})
    pd.testing.assert_frame_equal(jaxsim.run(UNCERTAIN, **options).trace, expected.trace)
    assert refused == [4096, 2048, 1024, 512, 1024, 512]  # first the draws, then the people


def test_a_gpus_blocks_follow_its_memory_and_change_no_count(monkeypatch):
    options = {"engine": "micro", "people": 300_000, "scenarios": []}
    expected = jaxsim.run(UNCERTAIN, **options)
    monkeypatch.setattr(devices, "is_on_cpu", lambda: False)
    monkeypatch.setattr(devices, "_SHARE_OF_MEMORY", 1e-3)
    assert devices.batch_size_for_memory(2**33 // 100_000, most=4096) == 64
    pd.testing.assert_frame_equal(jaxsim.run(UNCERTAIN, **options).trace, expected.trace)


def test_another_seed_sample_or_value_compiles_nothing():
    model = jaxsim.load(
        UNCERTAIN
        | {"parameters": {**UNCERTAIN["parameters"], "k": 1}}
        | {"start": {"Well": "rest", "Sick": "k / 9"}}
    )
    kernel = devices.compile_static(devices._run_on_mesh)
    for first, second in (
        (
            {"engine": "micro", "people": 100},
            {"engine": "micro", "people": 70_000, "replications": 3},
        ),
        ({"draws": 10}, {"draws": 1500}),
    ):
        jaxsim.run(model, **first)
        before = kernel._cache_size()
        jaxsim.run(model.with_parameters({"k": 2}), seed=9, **second)
        assert kernel._cache_size() == before


@pytest.mark.parametrize("stop", [0.02, 0.5, 0.97])
@pytest.mark.parametrize(
    "options", [{"draws": 9000}, {"engine": "micro", "people": 700, "draws": 2500}]
)
def test_a_run_stopped_anywhere_resumes_exactly(options, stop, tmp_path, monkeypatch):
    monkeypatch.setenv(checkpoints.INTERVAL, "0")
    monkeypatch.setattr(checkpoints, "_WORK_PER_SAVE", 0)

    def interrupt(share):
        if share > stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxsim.run(UNCERTAIN, checkpoint=tmp_path / "saved", progress=interrupt, **options)
    shares = []
    resumed = jaxsim.run(
        UNCERTAIN, checkpoint=tmp_path / "saved", resume=True, progress=shares.append, **options
    )
    assert sum(share < stop for share in set(shares)) <= 4  # that work was not done again
    assert shares[-1] == pytest.approx(1, abs=1e-3)
    for name, table in open_result(jaxsim.run(UNCERTAIN, **options)).list_tables().items():
        pd.testing.assert_frame_equal(getattr(resumed, name), table, check_exact=True)


def test_a_damaged_or_foreign_checkpoint_is_refused(tmp_path):
    (tmp_path / "saved").write_bytes(b"not a checkpoint" * 9)
    with pytest.raises(jaxsim.ModelError, match="is damaged"):
        jaxsim.run(UNCERTAIN, draws=2, checkpoint=tmp_path / "saved", resume=True)
    with pytest.raises(pickle.UnpicklingError, match="is not data"):
        packing.deserialise(pickle.dumps(Path("any other object")))


def test_a_record_repeats_its_run_until_an_input_changes(command):
    command("new", "mine")
    options = [
        "--engine",
        "micro",
        "--people",
        500,
        "--seed",
        4,
        "--set",
        "sick_cost=5",
        "--no-report",
    ]
    assert command("run", "mine", *options, "--out", "first")[0] == 0
    assert command("repeat", "first/run.json", "--out", "second", "--no-report")[::2] == (0, "")
    for file in Path("first").iterdir():
        assert file.read_bytes() == Path("second", file.name).read_bytes()
    Path("mine/mortality.csv").write_text(
        Path("mine/mortality.csv").read_text().replace("0.27", "0.28")
    )
    code, _, errors = command("repeat", "first/run.json", "--out", "third")
    assert code == 2
    assert "mortality.csv" in errors
    assert command("repeat", "mine/model.toml")[0] == 2


def test_doctor_and_benchmark(command, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert "JAX_PLATFORMS is set to 'cpu'" in command("doctor")[1]
    code, printed, _ = command("benchmark", "--people", 1000, "--draws", 10)
    assert code == 0
    assert "1,000 people" in printed
    assert command("run", "moon", "--devices", 200)[0] == 2
