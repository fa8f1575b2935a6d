"""What the commands add to the estimators, beyond the manual's examples."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import calibration
import jaxsim
from jaxsim_cli.main import app

PANEL = ["estimate", "panel", "panel.csv", "--value", "bmi", "--cuts", "25,30", "--out", "out"]


@pytest.fixture
def files(command):
    random = np.random.default_rng(9)
    person, wave = np.indices((400, 4)).reshape(2, -1)
    bmi = (random.normal(27, 4, 400)[person] + random.normal(0, 1.5, 1600)).round(1)
    columns = {"id": person, "age": 20 + person % 3 + wave, "bmi": bmi}
    pd.DataFrame(columns).to_csv("panel.csv", index=False)
    rows = [f"{y},{s},{v},500" for y in range(2000, 2008) for s, v in (("A", 0.6), ("B", 0.4))]
    Path("trend.csv").write_text("\n".join(["year,state,value,n", *rows]))


def test_each_command_has_the_options_and_defaults_of_its_function():
    for name, command in typer.main.get_command(app).commands["estimate"].commands.items():
        function_name = {"cycle-length": "convert_cycle"}.get(
            name, f"estimate_{name.replace('-', '_')}"
        )
        _, *options = inspect.signature(getattr(calibration, function_name)).parameters.values()
        flags = {flag.name: flag.default for flag in command.params}
        about_files = {"files", "out", "report", "sheet", "decimal", "encoding"}
        assert flags.keys() == {option.name for option in options} | about_files
        assert all(flags[option.name] in (None, option.default) for option in options)


def test_corrected_curves_give_a_model_with_uncertainty(command, files):
    options = ["--method", "survival", "--correct", "0,1.02", "--no-compare", "--no-report"]
    assert command(*PANEL, *options)[0] == 0
    assert pd.read_csv("out/correction.csv").slope.tolist() == [1.02]
    assert jaxsim.run("out", draws=20).outcomes.query("outcome != 'life_years'").se.max() > 0


def test_transitions_plug_into_a_model_of_ones_own_and_convert(command, files):
    assert command(*PANEL, "--states", "=A,+B,@C", "--no-report", "--resamples", 20)[0] == 0
    table = pd.read_csv("out/transitions.csv")
    assert list(table)[:4] == ["age", "state", "to", "p"]
    assert set(table.state) == {"'=A", "'+B", "'@C"}
    moves = {"file": "out/transitions.csv", "keys": ["age", "state", "to"]}
    moves["uncertain"] = [{"column": "p", "dist": "dirichlet", "count": "count"}]
    model = {
        "states": ["=A", "+B", "@C"],
        "time": {"start_age": 22, "cycles": 1},
        "start": {"+B": 1},
        "tables": {"moves": moves},
        "transitions": {"* -> *": "moves.p"},
        "outcomes": {"rises": {"move": {"* -> @C": 1}}},
    }
    drawn = jaxsim.run(model, draws=2000).outcomes.iloc[-1]
    [row] = table[(table.age == 22) & (table.state == "'+B") & (table.to == "'@C")].itertuples()
    assert (drawn.value, drawn.se) == pytest.approx((row.p, row.se), rel=0.25)

    converting = ["estimate", "cycle-length", "out/transitions.csv", "--cycle-years", "1/2"]
    assert "no valid root" in command(*converting, "--out", "half")[2]
    assert command(*converting, "--out", "half", "--nearest")[0] == 0
    assert pd.read_csv("half/transitions.csv").years.eq(0.5).all()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--correct", "F=0,1", "--correct", "F=0,2"], "--correct: 'F' is given twice"),
        (["--weight", "wt"], "panel.csv has no column 'wt'"),
        (["--states", "A,a,B"], "differ only by case"),
        (["--correct", "1"], "expected an intercept and a slope"),
        (["panel.csv"], "the same file is given twice"),
    ],
)
def test_bad_input_writes_nothing(command, files, more, message):
    code, _, complained = command(*PANEL, *more)
    assert (code, complained.count("\n")) == (2, 1)
    assert message in complained
    assert not Path("out").exists()


def test_a_model_of_ones_own_is_not_written_over(command, files):
    Path("model.toml").write_text("format = 1\n")
    code, _, complained = command("estimate", "trend", "trend.csv", "--until", 2020, "--out", ".")
    assert code == 2
    assert "a model of your own" in complained
    assert Path("model.toml").read_text() == "format = 1\n"
