"""Lets JAX keep compiled code from one command to the next, within a limit.

JAX's own limit needs another package, and fails on entries that were written without it.
"""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

FOLDER = "JAX_COMPILATION_CACHE_DIR"
MAX_SIZE = "JAX_COMPILATION_CACHE_MAX_SIZE"
MAX_BYTES = 500_000_000
MAX_ENTRIES = 2_000  # so that listing them takes no time
READ_FAILURE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


@contextmanager
def keep_compiled_code() -> Iterator[None]:
    """Through the environment, which JAX reads when it is imported. The user's own choice wins."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    folder = user_cache_path("jaxsim-health") / "compiled"
    if FOLDER in os.environ or not _make_writable(folder):
        yield
        return
    os.environ[FOLDER] = str(folder)
    max_bytes, max_entries = MAX_BYTES, MAX_ENTRIES
    with suppress(KeyError, ValueError):
        max_bytes, max_entries = int(os.environ.pop(MAX_SIZE)), sys.maxsize
    try:
        yield
    finally:
        if max_bytes >= 0:  # -1 is JAX's word for no limit
            _evict(folder, max_bytes, max_entries)


def discard_unreadable_entry(warning: str) -> bool:
    """Remove the entry that JAX is warning of, if any. It never overwrites one by itself.

    JAX warns while it handles the error, and then compiles the code and saves it.
    """
    match, error = re.match(READ_FAILURE, warning), sys.exception()
    if not match or error is None or error.__traceback__ is None or FOLDER not in os.environ:
        return False
    if type(error) is RuntimeError or isinstance(error, TimeoutError):  # about the folder's lock
        return False
    # The warning names only the function, whose other entries are sound.
    key = error.__traceback__.tb_frame.f_locals.get("cache_key", f"{match[1]}-*")
    try:
        entries = list(Path(os.environ[FOLDER]).glob(f"{key}-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def _make_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)


def _evict(folder: Path, max_bytes: int, max_entries: int) -> None:
    """Keep the entries that were used last. Other commands may be evicting too."""
    entries = []
    with suppress(OSError), os.scandir(folder) as listing:
        for entry in listing:
            with suppress(OSError):
                if entry.name.endswith("-cache"):
                    stat = entry.stat()
                    entries.append((max(stat.st_atime, stat.st_mtime), stat.st_size, entry.path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), start=1):
        total += size
        if total > max_bytes or count > max_entries:
            with suppress(OSError):
                os.unlink(path)
