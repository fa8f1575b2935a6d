import os
import subprocess
import sys
import zlib

import pytest

from jaxsim_cli import cache

# A command that compiles one function for three shapes.
COMPILER = """
import jaxsim_cli.main as m

@m.app.command()
def double():
    import jax, numpy as np
    print(*(jax.jit(lambda x: 2 * x.sum())(np.ones(n, int)) for n in (1, 2, 3)))

m.main(["double"])
"""


def test_damaged_entries_are_replaced_in_silence_and_the_others_kept(tmp_path):
    def run():
        settings = {cache.FOLDER: str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        arguments = [sys.executable, "-c", COMPILER]
        done = subprocess.run(arguments, env=os.environ | settings, capture_output=True, text=True)
        assert done.stdout.split() == ["2", "4", "6"]
        assert "Warning" not in done.stderr

    run()
    truncated, garbled, sound = tmp_path.iterdir()
    truncated.write_bytes(truncated.read_bytes()[:100])
    garbled.write_bytes(zlib.compress(b"this is no executable"))
    written = sound.stat().st_mtime_ns
    run()
    assert min(truncated.stat().st_size, garbled.stat().st_size) > 500
    assert sound.stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("limits", "settings", "kept"),
    [
        ({}, {}, "abcd"),
        ({"MAX_BYTES": 250}, {}, "ad"),
        ({"MAX_ENTRIES": 3}, {}, "acd"),
        ({"MAX_BYTES": 250}, {cache.MAX_SIZE: "100"}, "a"),
        ({"MAX_BYTES": 250}, {cache.MAX_SIZE: "-1"}, "abcd"),
        ({"MAX_BYTES": 250}, {cache.FOLDER: "compiled"}, "abcd"),
    ],
)
def test_the_entries_used_last_are_kept(command, tmp_path, monkeypatch, limits, settings, kept):
    others = {k: v for k, v in os.environ.items() if k not in (cache.FOLDER, cache.MAX_SIZE)}
    monkeypatch.setattr(os, "environ", others | settings)
    monkeypatch.setattr(cache, "user_cache_path", lambda _: tmp_path)
    for name, limit in limits.items():
        monkeypatch.setattr(cache, name, limit)
    folder = tmp_path / "compiled"
    folder.mkdir()
    for name, (read, written) in {"a": (9, 1), "b": (2, 2), "c": (3, 3), "d": (4, 4)}.items():
        (folder / f"{name}-cache").write_bytes(bytes(100))
        os.utime(folder / f"{name}-cache", (1e9 + 10 * read, 1e9 + 10 * written))
    assert command("--version")[0] == 0
    assert "".join(sorted(path.name[0] for path in folder.iterdir())) == kept
