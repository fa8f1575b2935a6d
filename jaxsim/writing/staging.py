"""Temporary folders in which files are written, and the removal of those that were abandoned.

A writer holds a lock on a file in its folder, which the system releases however the writer dies.
A cluster's file system may not show one host's locks to another, so the file names its host, and
another host's folder counts as abandoned only once it has also lain untouched for a day.
"""

import platform
import re
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxsim.writing.signals import defer_signals, unwind_on_signals

_NAME = re.compile(r"\.writing-[a-z0-9_]{8}")
_LOCK = ".lock"
_ABANDONED_AFTER_SECONDS = 24 * 3600


@contextmanager
def stage_in(folder: Path) -> Iterator[Path]:
    """A temporary folder inside `folder`, from which files move in one step."""
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    staging = folder / f".writing-{secrets.token_hex(4)}"
    with unwind_on_signals():
        try:
            remove_abandoned(folder)
            staging.mkdir(parents=True)
            with (staging / _LOCK).open("wb", buffering=0) as lock:
                with suppress(OSError):  # without locks, only its age can condemn the folder
                    _acquire(lock)
                    lock.write(_identify_host())
                yield staging
        finally:
            with defer_signals():
                shutil.rmtree(staging, ignore_errors=True)
                for path in created:
                    with suppress(OSError):
                        path.rmdir()  # only if nothing was written


def remove_abandoned(folder: Path) -> None:
    for staging in folder.glob(".writing-*"):
        with suppress(OSError):  # it is gone already, or is another user's
            if _NAME.fullmatch(staging.name) and _is_abandoned(staging):
                shutil.rmtree(staging)


def _is_abandoned(staging: Path) -> bool:
    touched = max(path.stat().st_mtime for path in (staging, *staging.iterdir()))
    is_old = time.time() - touched > _ABANDONED_AFTER_SECONDS
    host = (staging / _LOCK).read_bytes() if (staging / _LOCK).exists() else b""
    if not host or not (is_old or host == _identify_host()):
        return is_old
    with (staging / _LOCK).open("r+b") as lock:
        try:
            _acquire(lock)
        except OSError:
            return False
    return True


def _acquire(lock: BinaryIO) -> None:
    """Lock a file until it is closed, or raise `OSError` at once."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _identify_host() -> bytes:
    boot = b""
    with suppress(OSError):  # containers and cloned nodes may share a name, but not this
        boot = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    return platform.node().encode(errors="replace") + b"\n" + boot
