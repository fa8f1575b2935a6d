"""Writes files whole or not at all."""

import hashlib
import json
import os
import re
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jaxsim.errors import ModelError

RECORD, MODEL = "run.json", "model.toml"
RECORD_FORMAT = 1
Writer: TypeAlias = Callable[[Path], object]
_LIKE_A_FORMULA = re.compile(r"[=@\t\r]|[+-](?![0-9.]+$)")
_MAKE_INPUTS = ("calibrate", "estimate")  # whose files people edit and build on


class _Earlier(NamedTuple):
    """What a folder's record says of the files that are still there."""

    command: str
    files: list[Path]
    digests: dict[str, str]


def write_file(path: Path, writer: Writer) -> None:
    write_files(path.parent, {path.name: writer}, target=path)


def write_files(
    folder: Path,
    writers: Mapping[str, Writer],
    stale: Sequence[Path] = (),
    target: Path | None = None,
) -> list[Path]:
    """Write all the files and take the `stale` ones away, or else change nothing."""
    paths = [folder / name for name in writers]
    with _staging(folder, target or folder) as staging:
        for name, writer in writers.items():
            writer(staging / name)
        for path in (*stale, *paths):
            _refuse_unwritable(path)
        with _uninterrupted():
            for path in stale:
                path.unlink()
            for path in paths:
                os.replace(staging / path.name, path)
    return paths


def write_folder(
    folder: Path,
    writers: Mapping[str, Writer],
    record: Mapping[str, Any],
    inputs: Iterable[Path] = (),
) -> list[Path]:
    """Write the files and their record, and take away those that an earlier record lists."""
    names, protected = list(writers), {path.resolve() for path in inputs}
    refuse_inputs(folder, [*names, RECORD], protected)
    refuse_to_replace(folder, record["command"], writes_model=MODEL in names)

    def write_record(path: Path) -> None:
        whole = {"format": RECORD_FORMAT, **record, "files": names}
        if record["command"] in _MAKE_INPUTS:
            editable = (name for name in names if not name.endswith((".html", ".svg", ".png")))
            whole["outputs"] = {name: _digest(path.with_name(name)) for name in editable}
        path.write_text(json.dumps(whole, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")

    earlier = _earlier(folder).files
    stale = [path for path in earlier if path.name not in names and path.resolve() not in protected]
    return write_files(folder, {**writers, RECORD: write_record}, stale)


def refuse_inputs(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    protected = {path.resolve() for path in inputs}
    for name in names:
        if (folder / name).resolve() in protected:
            raise ModelError(f"{folder / name} is an input. Write the results to another folder")


def refuse_to_replace(folder: Path, command: str, *, writes_model: bool = False) -> None:
    """A fit or an estimate gives way only to its like, and only if nobody has edited it."""
    refuse_unusable_folder(folder)
    earlier, advice = _earlier(folder), "Write to another folder"
    kept = [path for path in earlier.files if path.name in earlier.digests]
    if kept and earlier.command != command:
        raise ModelError(f"{folder} holds the results of `jaxsim {earlier.command}`. {advice}")
    for path in kept:
        if _digest(path) != earlier.digests[path.name]:
            raise ModelError(f"{path} has been edited since it was written. {advice}")
    if writes_model and os.path.isfile(folder / MODEL) and folder / MODEL not in kept:
        raise ModelError(f"{folder / MODEL} is a model of your own. {advice}")


def refuse_unusable_folder(folder: Path) -> None:
    """For a long run, to fail before it and not after."""
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise ModelError(f"cannot write to {folder}: {existing} is a file, not a folder")
    if not os.access(existing, os.W_OK):
        raise ModelError(f"cannot write to {folder}: permission denied")


def csv_writer(table: pd.DataFrame) -> Writer:
    """Numbers at full precision, and text that a spreadsheet will not take for a formula."""

    def write(path: Path) -> None:
        texts = table.select_dtypes(exclude=["number", "bool"])
        safe = table.assign(**{str(n): texts[n].astype("category").map(_as_text) for n in texts})
        safe.rename(columns=_as_text).to_csv(path, index=False, lineterminator="\n")

    return write


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _LIKE_A_FORMULA.match(cell) else cell


def _earlier(folder: Path) -> _Earlier:
    try:
        record = json.loads((folder / RECORD).read_bytes())
        names = list(record["files"])
        files = [path for path in folder.iterdir() if path.name in names and path.is_file()]
        return _Earlier(str(record.get("command")), files, dict(record.get("outputs", {})))
    except (OSError, ValueError, KeyError, TypeError):
        return _Earlier("", [], {})


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}") from None


def _refuse_unwritable(path: Path) -> None:
    if path.is_dir():
        raise ModelError(f"cannot write {path}: it is a folder")
    # Excel leaves an owner file, and LibreOffice a lock file, beside a workbook that is open.
    locks = (f"~${path.name}", f".~lock.{path.name}#")
    if path.exists() and (held := [lock for lock in locks if (path.parent / lock).exists()]):
        raise ModelError(
            f"cannot write {path}: it is open in a spreadsheet. Close it and try again "
            f"(or, if it is closed, delete {held[0]})"
        )
    if path.exists():
        try:
            path.open("r+b").close()
        except PermissionError:
            raise ModelError(
                f"cannot write {path}: it is read-only, or open in Excel. Close it and try again"
            ) from None


@contextmanager
def _staging(folder: Path, target: Path) -> Iterator[Path]:
    """A temporary folder inside `folder`, from which files move in one step."""
    refuse_unusable_folder(folder)
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as staging:
            yield Path(staging)
    except OSError as error:
        raise ModelError(f"cannot write {target}: {error.strerror or error}") from None
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()  # only if nothing was written


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C for the moment in which a folder holds files of two runs."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
