import hashlib
import json
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import jaxsim
from jaxsim import examples
from jaxsim.writing import output


def test_version_and_help_import_nothing_heavy():
    script = (
        "import sys, jaxsim_cli.main as m\ntry: m.main(['--version'])\n"
        "finally: print(*{'jax', 'pandas', 'numpy'} & set(sys.modules))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert printed.stdout.split() == ["jaxsim-health", jaxsim.__version__]


def test_a_new_model_checks_and_runs(command):
    assert command("new", "mine")[0] == 0
    code, printed, _ = command("check", "mine")
    assert (code, printed.splitlines()[-1]) == (0, "No errors.")
    code, printed, errors = command(
        "run", "mine/model.toml", "--set", "onset_rate=0.03", "--seed", 7
    )
    assert (code, errors) == (0, "")
    assert "qaly, discounted" in printed
    folder = Path("results/mine")
    expected = jaxsim.run(jaxsim.load("mine").with_parameters({"onset_rate": 0.03})).outcomes
    saved = pd.read_csv(folder / "outcomes.csv", float_precision="round_trip")
    assert list(saved.value) == list(expected.value)
    assert (folder / "prevalence.png").read_bytes().startswith(b"\x89PNG")
    record = json.loads((folder / "run.json").read_text())
    assert (record["seed"], record["options"]["set"]) == (7, {"onset_rate": 0.03})
    assert record["inputs"] == {
        f.name: hashlib.sha256(f.read_bytes()).hexdigest() for f in Path("mine").iterdir()
    }
    assert command("new", "mine")[::2] == (2, "Error: mine exists already. Choose another name\n")


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n == "england")) for n in examples.list_names()],
)
def test_each_example_is_listed_and_can_be_copied(command, name):
    assert name in command("examples")[1]
    assert command("new", "copy", "--from", name)[0] == 0
    assert command("check", "copy")[::2] == (0, "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mon"], "Did you mean 'moon'"),
        (["moon", "--set", "discount=1"], "Did you mean 'discount_rate'"),
        (["moon", "--set", "discount_rate"], "PARAMETER=VALUE"),
        (["moon", "--set", "discount_rate=nan"], "must be finite"),
        (["moon", "--set", "start_OW=2"], "the share is 2"),
        (["moon", "--scenario", "no_ob"], "Did you mean 'no_OB2'"),
        (["moon", "--out", "broken.toml"], "is a file"),
        (["broken.toml"], "broken.toml: this is not valid TOML"),
    ],
)
def test_bad_input_gives_one_line_and_writes_nothing(command, arguments, message):
    Path("broken.toml").write_text("format = = 1")
    code, printed, errors = command("run", *arguments)
    assert (code, printed, len(errors.splitlines())) == (2, "", 1)
    assert message in errors
    assert not Path("results").exists()


def test_a_reused_folder_holds_one_run_and_the_users_own_files(tmp_path):
    def save(*names, fail=False):
        def write(path):
            path.write_text(str(names))
            if fail:
                raise OSError(28, "No space left on device")

        output.write_folder(tmp_path, dict.fromkeys(names, write), {"command": "run"})

    (tmp_path / "notes.txt").write_text("mine")
    save("a.csv", "b.csv")
    save("a.csv")
    with pytest.raises(jaxsim.ModelError, match="No space left"):
        save("a.csv", "c.csv", fail=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "notes.txt", "run.json"]
    assert (tmp_path / "a.csv").read_text() == "('a.csv',)"


def test_text_that_looks_like_a_formula_stays_text(tmp_path):
    output.build_csv_writer(pd.DataFrame({"=x": ["=1+1", "@a", "-5", "b"], "n": -1}))(
        tmp_path / "t.csv"
    )
    assert (tmp_path / "t.csv").read_text().split() == [
        "'=x,n",
        "'=1+1,-1",
        "'@a,-1",
        "-5,-1",
        "b,-1",
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX terminal and signals")
def test_a_terminal_gets_a_progress_bar_and_ctrl_c_stops_cleanly(tmp_path):
    import os
    import pty

    terminal, end = pty.openpty()
    arguments = [
        "run",
        "sick-sicker",
        "--engine",
        "micro",
        "--people",
        "3e9",
        "--out",
        tmp_path / "out",
    ]
    # A test run in the background inherits an ignored Ctrl-C.
    script = (
        "import signal, jaxsim_cli.main as m\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\nm.main()"
    )
    process = subprocess.Popen(
        [sys.executable, "-c", script, *arguments],
        stderr=end,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(end)
    shown, deadline = b"", time.monotonic() + 180
    try:
        for wanted in (b"Running", b"Interrupted"):
            while wanted not in shown:
                assert time.monotonic() < deadline, shown
                shown += os.read(terminal, 4096) if select.select([terminal], [], [], 1)[0] else b""
            if wanted == b"Running":
                time.sleep(3)
                process.send_signal(signal.SIGINT)
    except BaseException:
        process.kill()
        raise
    assert process.wait(60) == 130
    assert b"Traceback" not in shown
    assert not (tmp_path / "out").exists()


def test_a_run_on_a_workbooks_inputs_lists_the_changes_and_can_be_repeated(command):
    assert command("excel", "sick-sicker", "--out", "book.xlsx")[0] == 0
    book = openpyxl.load_workbook("book.xlsx")
    [(sheet, cell)] = book.defined_names["in_c_H"].destinations
    book[sheet][cell] = 2500
    book.save("book.xlsx")
    code, printed, _ = command(
        "run", "sick-sicker", "--inputs", "book.xlsx", "--no-report", "--out", "a"
    )
    assert code == 0
    assert "c_H" in printed.splitlines()[1]
    expected = jaxsim.run(jaxsim.load("sick-sicker").with_parameters({"c_H": 2500})).outcomes
    assert list(pd.read_csv("a/outcomes.csv").value) == pytest.approx(list(expected.value))
    assert command("repeat", "a", "--no-report", "--out", "b")[0] == 0
    assert Path("a/outcomes.csv").read_text() == Path("b/outcomes.csv").read_text()


def test_a_record_of_format_1_repeats_and_a_later_one_is_refused(command):
    model = b"""format = 1
states = ["Alive", "Dead"]
dead = ["Dead"]
time = { cycles = 2, count = "end" }
start = { Alive = 1 }
parameters = { p = 0.1 }
transitions = { "Alive -> Dead" = "p" }
"""
    Path("old.toml").write_bytes(model)
    options = {"engine": "cohort", "people": 0, "replications": 1, "draws": 0, "histories": 0}
    record = {
        "format": 1,
        "command": "run",
        "version": "0.1.0",
        "model": "old.toml",
        "seed": 1,
        "options": options | {"scenarios": ["base"], "set": {"p": 0.5}},
        "inputs": {"old.toml": hashlib.sha256(model).hexdigest()},
    }
    Path("run.json").write_text(json.dumps(record))
    assert command("repeat", "run.json", "--no-report")[0] == 0
    assert list(pd.read_csv("results/old-repeat/outcomes.csv").value) == [0.75, 0.75]
    Path("run.json").write_text(json.dumps(record | {"command": "sensitivity"}))
    assert "this is from `jaxsim sensitivity`" in command("repeat", "run.json")[2]
    Path("run.json").write_text(json.dumps(record | {"model": "moved.toml"}))
    assert "Give it with --model" in command("repeat", "run.json")[2]
    Path("run.json").write_text(json.dumps(record | {"format": 2}))
    assert command("repeat", "run.json")[::2] == (
        2,
        "Error: run.json: a later release wrote this. Upgrade jaxsim-health to repeat it\n",
    )


def test_a_model_that_lies_among_the_results_is_run_into_a_folder_of_its_own(command):
    command("new", "results/mine")
    assert command("run", "results/mine", "--no-report")[::2] == (0, "")
    assert Path("results/mine/run/outcomes.csv").exists()
