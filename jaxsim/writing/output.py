"""Writes files whole or not at all."""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jaxsim.errors import ModelError, ModelWarning
from jaxsim.writing.incomplete import MARKER, read_marker, write_marker
from jaxsim.writing.signals import defer_signals
from jaxsim.writing.staging import stage_in

RECORD, MODEL = "run.json", "model.toml"
RECORD_FORMAT = 1
Writer: TypeAlias = Callable[[Path], object]
_LIKE_A_FORMULA = re.compile(r"[=@\t\r]|[+-](?![0-9.]+$)")
_MAKE_INPUTS = ("calibrate", "estimate")  # whose files people edit and build on


class _ExistingFiles(NamedTuple):
    """What a folder's record says of the files that are still there."""

    command: str  # that wrote the files with digests
    files: list[Path]
    digests: dict[str, list[str]]  # more than one only after an interrupted write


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
    refuse_unusable_folder(folder)
    try:
        with stage_in(folder) as staging:
            for name, writer in writers.items():
                writer(staging / name)
            for path in (*stale, *paths):
                _refuse_unwritable(path)
            if len(paths) == 1 and not stale and RECORD not in writers:
                os.replace(staging / paths[0].name, paths[0])
            else:
                _swap_in(staging, list(writers), stale)
    except OSError as error:
        raise ModelError(f"cannot write {target or folder}: {error.strerror or error}") from None
    return paths


def _swap_in(staging: Path, names: list[str], stale: Sequence[Path]) -> None:
    """Files move one at a time, so a marker stands in the folder until the last has moved."""
    folder = staging.parent
    interrupted = read_marker(folder)
    records = [*_read_record(folder), *interrupted, *_read_record(staging)]
    write_marker(staging / MARKER, [{"files": names}, *records])
    with defer_signals():
        os.replace(staging / MARKER, folder / MARKER)
        try:
            for path in stale:
                path.unlink(missing_ok=True)
            for name in names:
                os.replace(staging / name, folder / name)
        except OSError as error:
            raise ModelError(
                f"cannot write {error.filename2 or error.filename}: {error.strerror}. {folder} may "
                "hold a mix of two runs. Give the same command again"
            ) from None
        (folder / MARKER).unlink(missing_ok=True)
    if interrupted:
        warnings.warn(
            f"{folder} held a mix of files from an interrupted write. They have been replaced",
            ModelWarning,
            stacklevel=1,
        )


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
            whole["outputs"] = {name: _hash_file(path.with_name(name)) for name in editable}
        path.write_text(json.dumps(whole, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")

    earlier = _read_existing_files(folder).files
    writers = {**writers, RECORD: write_record}
    stale = [p for p in earlier if p.name not in writers and p.resolve() not in protected]
    return write_files(folder, writers, stale)


def refuse_inputs(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    protected = {path.resolve() for path in inputs}
    for name in names:
        if (folder / name).resolve() in protected:
            raise ModelError(f"{folder / name} is an input. Write the results to another folder")


def refuse_to_replace(folder: Path, command: str, *, writes_model: bool = False) -> None:
    """A fit or an estimate gives way only to its like, and only if nobody has edited it."""
    refuse_unusable_folder(folder)
    earlier, advice = _read_existing_files(folder), "Write to another folder"
    kept = [path for path in earlier.files if path.name in earlier.digests]
    if kept and earlier.command != command:
        raise ModelError(f"{folder} holds the results of `jaxsim {earlier.command}`. {advice}")
    for path in kept:
        if _hash_file(path) not in earlier.digests[path.name]:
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


def build_csv_writer(table: pd.DataFrame) -> Writer:
    """Numbers at full precision, and text that a spreadsheet will not take for a formula."""

    def write(path: Path) -> None:
        texts = table.select_dtypes(exclude=["number", "bool"])
        safe = table.assign(
            **{str(n): texts[n].astype("category").map(_escape_formula) for n in texts}
        )
        safe.rename(columns=_escape_formula).to_csv(path, index=False, lineterminator="\n")

    return write


def _escape_formula(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _LIKE_A_FORMULA.match(cell) else cell


def _read_record(folder: Path) -> list[dict[str, Any]]:
    """What the folder's record, if it has one, says about its files."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
        files, outputs = list(record["files"]), dict(record.get("outputs", {}))
        return [{"command": record.get("command"), "files": files, "outputs": outputs}]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _read_existing_files(folder: Path) -> _ExistingFiles:
    command, names, files = "", [], []
    digests: dict[str, list[str]] = {}
    for record in [*_read_record(folder), *read_marker(folder)]:
        names += record["files"]
        for name, digest in record.get("outputs", {}).items():
            command = str(record.get("command"))
            digests.setdefault(name, []).append(digest)
    with suppress(OSError):
        files = [path for path in folder.iterdir() if path.name in names and path.is_file()]
    return _ExistingFiles(command, files, digests)


def _hash_file(path: Path) -> str:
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
