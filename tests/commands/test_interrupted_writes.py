import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import jaxsim
from jaxsim.writing import output, staging

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

# Writes a fit, and stops at a chosen point until its input is closed.
WRITER = """
import os, signal, sys, types
from pathlib import Path
sys.modules["pandas"] = types.SimpleNamespace(DataFrame=None)  # unused here, and slow to load
from jaxsim.writing import output

folder, pause_at = Path(sys.argv[1]), sys.argv[2]
signal.signal(signal.SIGINT, signal.default_int_handler)
for name in {"SIGTERM", "SIGHUP"} & set(dir(signal)):
    signal.signal(getattr(signal, name), signal.SIG_DFL)

def reach(point):
    if point == pause_at:
        print("paused", flush=True)
        sys.stdin.read()

def write(path):
    path.write_text("new")
    reach(f"write {path.name}")

def replace(source, target, replace=os.replace):
    replace(source, target)
    reach(f"move {target.name}")

os.replace = replace
if pause_at.endswith(".xlsx"):
    output.write_file(folder / "book.xlsx", write)
else:
    writers = dict.fromkeys(["added.csv", "model.toml", "both.csv"], write)
    output.write_folder(folder, writers, {"command": "calibrate"})
"""
OLD = dict.fromkeys(["model.toml", "both.csv", "dropped.csv"], "old")
NEW = dict.fromkeys(["added.csv", "model.toml", "both.csv"], "new")


def save(folder, texts=OLD):
    writers = {name: partial(Path.write_text, data=text) for name, text in texts.items()}
    output.write_folder(folder, writers, {"command": "calibrate"})


def contents(folder):
    paths = (path for path in folder.iterdir() if path.name != "run.json")
    return {path.name: path.is_file() and path.read_text() for path in paths}


@pytest.fixture
def pause_writer():
    processes = []

    def start(folder, point):
        arguments = [sys.executable, "-c", WRITER, folder, point]
        process = subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        processes.append(process)
        assert process.stdout.readline().strip() == b"paused"
        return process

    yield start
    for process in processes:
        with process:
            process.kill()


def kill(process):
    process.kill()
    process.wait()


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGINT"])
@pytest.mark.parametrize(("point", "expected"), [("write both.csv", OLD), ("move added.csv", NEW)])
def test_a_signal_leaves_one_whole_run_and_still_stops(
    tmp_path, pause_writer, name, point, expected
):
    save(tmp_path)
    process = pause_writer(tmp_path, point)
    process.send_signal(getattr(signal, name))
    process.communicate(timeout=60)
    assert process.returncode == -getattr(signal, name)
    assert contents(tmp_path) == expected


@posix
def test_a_terminated_workbook_leaves_not_even_its_folder(tmp_path, pause_writer):
    process = pause_writer(tmp_path / "a/b", "write book.xlsx")
    process.terminate()
    assert process.wait(60) == -signal.SIGTERM
    assert contents(tmp_path) == {}


@pytest.mark.parametrize("last", ["INCOMPLETE.txt", "added.csv", "model.toml", "run.json"])
def test_a_mix_is_marked_refused_and_replaced(tmp_path, pause_writer, command, last):
    fit = tmp_path / "fit"
    save(fit)
    kill(pause_writer(fit, f"move {last}"))
    output.write_file(fit / "notes.txt", partial(Path.write_text, data="mine"))
    assert "mix of two runs" in (fit / "INCOMPLETE.txt").read_text()
    for reader in ("check", "repeat"):
        code, _, errors = command(reader, fit)
        assert (code, "may be a mix of two runs" in errors) == (2, True)
    assert "half written" in command("new", fit)[2]
    with pytest.warns(jaxsim.ModelWarning, match="held a mix of files"):
        save(fit)
    assert contents(fit) == OLD | {"notes.txt": "mine"}


def test_an_edit_among_mixed_files_is_kept(tmp_path, pause_writer):
    kill(pause_writer(tmp_path, "move model.toml"))
    (tmp_path / "model.toml").write_text("edited")
    with pytest.raises(jaxsim.ModelError, match="has been edited"):
        save(tmp_path)


def test_a_move_that_fails_leaves_the_mark(tmp_path, monkeypatch):
    def replace(source, target, replace=os.replace):
        if target.name == "both.csv":
            raise PermissionError(13, "Access is denied", str(source), None, str(target))
        replace(source, target)

    save(tmp_path)
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(jaxsim.ModelError, match=r"both.csv: Access is denied.* mix of two runs"):
        save(tmp_path, NEW)
    assert (tmp_path / "INCOMPLETE.txt").exists()


def age_by_two_days(folder):
    for path in (folder, *folder.iterdir()):
        os.utime(path, (time.time() - 2 * 86400,) * 2)


def test_a_live_writers_folder_stays_however_old_and_a_dead_ones_goes(tmp_path, pause_writer):
    kill(pause_writer(tmp_path, "write book.xlsx"))
    [dead] = tmp_path.iterdir()
    process = pause_writer(tmp_path, "write book.xlsx")
    [live] = tmp_path.iterdir()
    assert live != dead
    save(tmp_path)
    age_by_two_days(live)
    save(tmp_path)
    process.communicate(timeout=60)
    assert contents(tmp_path) == OLD | {"book.xlsx": "new"}


def test_another_hosts_folder_stays_for_a_day(tmp_path, pause_writer, monkeypatch):
    kill(pause_writer(tmp_path, "write book.xlsx"))  # to us, a lock that cannot be seen
    monkeypatch.setattr(staging.platform, "node", lambda: "another-node")
    for name in (".writing-k3_x9a0b", ".writing-my-thesis"):
        (tmp_path / name).mkdir()
    folders = list(tmp_path.iterdir())
    save(tmp_path)
    for folder in folders:
        age_by_two_days(folder)
    save(tmp_path)
    assert contents(tmp_path) == OLD | {".writing-my-thesis": False}


def test_any_thread_can_save_and_handlers_are_restored(tmp_path):
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    save(tmp_path)
    with ThreadPoolExecutor() as pool:
        pool.submit(save, tmp_path, NEW).result()
    assert contents(tmp_path) == NEW
    assert handlers == [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
