"""The event engine on several devices and hosts, on a GPU, and when it is taken up again."""

import re
import tomllib
from itertools import pairwise

import jax
import pandas as pd
import pytest

import jaxsim
from jaxsim.engines.event import kernel, paths, pilot
from jaxsim.engines.event.engine import EventEngine, EventSimulator
from jaxsim.engines.event.people import BLOCK, PopulationSampler
from jaxsim.engines.protocol import POINT, Sampling
from jaxsim.model import open_model
from jaxsim.parallel import checkpoints, devices
from jaxsim.result import open_result
from tests.devices.test_devices import for_cuda
from tests.devices.test_processes import alone, cluster, finished, start, tables  # noqa: F401
from tests.diseases.cases import simulate

TEXT = """
format = 1
states = ["Alive", "Dead"]
dead = ["Dead"]
time = { cycles = 3 }
start = { Alive = 1 }
parameters = { r = { value = 0.1, dist = "gamma", se = 0.01 } }
attributes.class = { levels = ["low", "high"], share = 0.5 }
conditions.c = { onset = "r", ratio = "if(class == 'low', 2, 1)", recurrence = 0.2, fatality = 0.1 }
rates = { "Alive -> Dead" = "0.1 - modelled_mortality" }
"""
MODEL = tomllib.loads(TEXT)


def test_two_hosts_with_two_devices_each_give_the_tables_of_one(start, alone, tmp_path):  # noqa: F811
    """Three blocks, in the pilot too: one for each device of the first host, and one left."""
    (tmp_path / "model.toml").write_text(TEXT)
    options = ["--engine", "event", "--people", 2 * BLOCK + 999, "--draws", 2, "--histories", 9]
    for process in [start("both", *options, "--devices", 2, *flags) for flags in cluster()]:
        finished(process)
    assert "2 x cpu" in (tmp_path / "both/run.json").read_text()
    actual = tables(tmp_path / "both")
    assert {"conditions.csv", "draws.csv", "events.csv"} <= actual.keys()
    assert actual == tables(alone(*options))


def test_every_host_hears_of_a_refusal_in_any_block(monkeypatch):
    """If it stayed with its host, that one alone would drop the draw."""
    heard, in_parallel = [], devices.run_in_parallel

    def listening(work, tasks):
        for answer in in_parallel(work, tasks):
            heard.append(answer)
            yield answer

    monkeypatch.setattr(devices, "run_in_parallel", listening)
    with pytest.raises(jaxsim.ModelError, match=r"outcomes.x.event.c.*undefined"):
        simulate(MODEL | {"outcomes": {"x": {"event": {"c": "ln(-age)"}}}}, 100)
    assert "undefined" in heard[-1]


def test_the_kernel_lowers_for_cuda_as_one_loop(monkeypatch):
    monkeypatch.setattr(devices, "is_on_cpu", lambda: False)
    run = EventSimulator(EventEngine().prepare(open_model(MODEL).declared), Sampling(100))
    simulation = run.build_simulation("base", POINT, run.first_guess)
    blocks = simulation.sampler.draw_blocks(simulation.people) * 2
    arguments, shape = jax.tree.flatten(simulation.paths.pack_arguments(blocks, warm_up=False))
    code = for_cuda(
        lambda *leaves: jax.tree.leaves(kernel.advance(8, *shape.unflatten(leaves))), *arguments
    )
    assert re.findall(r"stablehlo\.(while|case|if|custom_call)\b", code) == ["while"]


def test_a_gpus_blocks_follow_its_memory_and_are_halved_and_change_no_count(monkeypatch):
    model = MODEL | {"conditions": {"c": {"onset": 0.1}}, "rates": {"Alive -> Dead": 0.1}}
    expected, lengths = simulate(model, 4 * BLOCK + 1), []
    kernels = devices.compile_static(devices._run_on_mesh)

    def short_of_memory(job, common, split):
        lengths.append(len(split[0].count))
        if lengths[-1] > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return kernels(job, common, jax.tree.map(lambda array: array[[0, -1]], split))

    monkeypatch.setattr(devices, "is_on_cpu", lambda: False)
    monkeypatch.setattr(devices, "compile_static", lambda _: short_of_memory)
    monkeypatch.setattr(devices, "_too_long", {})
    monkeypatch.setattr(devices, "_SHARE_OF_MEMORY", 0.02)  # of 8 GB, which holds four blocks
    actual = simulate(model, 4 * BLOCK + 1)
    assert lengths == [4, 2, 2, 1]
    assert actual.trace.equals(expected.trace)
    pd.testing.assert_frame_equal(actual.conditions, expected.conditions, rtol=1e-12)


def test_another_seed_sample_or_value_compiles_nothing():
    model, kernels = jaxsim.load(MODEL), devices.compile_static(devices._run_on_mesh)
    jaxsim.run(model, engine="event", people=100)
    before = kernels._cache_size()
    jaxsim.run(model.with_parameters({"r": 0.3}), engine="event", people=BLOCK + 1, seed=9)
    assert kernels._cache_size() == before


def test_the_size_of_a_block_changes_no_life(monkeypatch):
    """The last to die stand in for their cohort, and not the last of each block."""
    model = MODEL | {"time": {"cycles": 120}}
    whole = simulate(model, 20_000)

    def cut(sampler, people, chosen=None, blocks=PopulationSampler.draw_blocks):
        ends = [0, 700, 701, people.sum()]
        return [blocks(sampler, people, range(*span))[0] for span in pairwise(ends)]

    monkeypatch.setattr(PopulationSampler, "draw_blocks", cut)
    pd.testing.assert_frame_equal(simulate(model, 20_000).outcomes, whole.outcomes, rtol=1e-9)


@pytest.mark.parametrize("draws", [0, 2])
def test_a_run_stopped_at_any_checkpoint_resumes_exactly(draws, tmp_path, monkeypatch):
    saves, calls, lived = [], [], paths.PathSimulator.simulate
    monkeypatch.setenv(checkpoints.INTERVAL, "0")
    monkeypatch.setattr(checkpoints, "_WORK_PER_SAVE", 0)
    monkeypatch.setattr(pilot, "_FEWEST", 2000)

    def counted(*arguments, **options):
        if (tmp_path / "saved").exists():
            saves.append((len(calls), (tmp_path / "saved").read_bytes()))
        calls.append(options)
        return lived(*arguments, **options)

    monkeypatch.setattr(paths.PathSimulator, "simulate", counted)
    options = {"draws": draws, "checkpoint": tmp_path / "saved"}
    whole, every = simulate(MODEL, 500, **options), len(calls)
    assert len(saves) == every - 1 > 2 * (1 + draws)  # each pass of each pilot, and each run
    for done, saved in saves[:: 1 + draws]:
        (tmp_path / "saved").write_bytes(saved)
        calls.clear()
        resumed = simulate(MODEL, 500, resume=True, **options)
        assert len(calls) == every - done
        for name, table in open_result(whole).list_tables().items():
            pd.testing.assert_frame_equal(getattr(resumed, name), table, check_exact=True)
