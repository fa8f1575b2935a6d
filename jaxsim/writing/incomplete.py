"""The file that marks a folder for as long as it holds the files of two runs."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxsim.errors import ModelError

MARKER = "INCOMPLETE.txt"
_NOTICE = (
    "jaxsim was stopped while it replaced the files in this folder, so they may be a mix of two "
    "runs. Do not use them. Give the same command again.\n"
)


def write_marker(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """Each record lists the `files` of one of the runs, as `run.json` does."""
    path.write_text(_NOTICE + json.dumps(records, indent=2) + "\n", encoding="utf-8")


def read_marker(folder: Path) -> list[dict[str, Any]]:
    """The records of the runs that are mixed in a folder, the latest last. Usually none."""
    try:
        records = json.loads((folder / MARKER).read_bytes().partition(b"\n")[2])
        return [{**record, "files": list(record["files"])} for record in records]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def refuse_incomplete(path: Path) -> None:
    """Refuse to read a file that may not belong with those beside it."""
    name = path.name.casefold()
    for record in read_marker(path.parent):
        if any(str(file).casefold() == name for file in record["files"]):
            raise ModelError(
                "the writing of its folder was not finished, so the files there may be a mix of "
                f"two runs (see {path.parent / MARKER}). Give the command that wrote them again"
            )
