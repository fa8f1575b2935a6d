import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from jaxsim import ModelError, __version__, examples
from jaxsim_cli import jobs, terminal
from jaxsim_cli.summary import ReportOption

_OPTIONS = ("engine", "people", "replications", "draws", "histories", "scenarios")


class _RecordedRun(NamedTuple):
    version: str
    model: str
    workbook: Path | None
    values: dict[str, Any]
    digests: dict[str, str]
    options: dict[str, Any]


def repeat(
    record: Annotated[Path, typer.Argument(metavar="RUN.json", help="What `run` wrote.")],
    model: Annotated[
        str | None, typer.Option("--model", metavar="MODEL", help="The model, if it has moved.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the results.  [default: results/MODEL-repeat]"),
    ] = None,
    report: ReportOption = True,
) -> None:
    """Repeat a run exactly, unless an input has changed."""
    from jaxsim.errors import join_names, locate_errors
    from jaxsim.model import open_model

    with locate_errors(str(record)):
        earlier = _read(record / "run.json" if record.is_dir() else record)
        if not (source := model or earlier.model):
            raise ModelError("this run's model was built in Python, and has no file")
        if not (model or os.path.exists(source) or source in examples.list_names()):
            raise ModelError(f"its model, {source}, is not found from here. Give it with --model")
        loaded = terminal.load_with_inputs(source, earlier.values, earlier.workbook)
        digests = open_model(loaded).digests
        if changed := sorted({name for name, _ in earlier.digests.items() ^ digests.items()}):
            raise ModelError(f"{join_names(changed)} changed since that run")
    if earlier.version != __version__:
        terminal.complain(f"Warning: that run was made by version {earlier.version}")
    folder = out or terminal.choose_default_folder(source, "-repeat")
    jobs.run_and_save(loaded, folder, report=report, resume=False, **earlier.options)


def _read(path: Path) -> _RecordedRun:
    from jaxsim import limits
    from jaxsim.data.files import read_bytes
    from jaxsim.writing.output import RECORD_FORMAT

    data = read_bytes(path, limits.MODEL_BYTES)
    trouble = "this is not the run.json of `jaxsim run`"
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        record = json.loads(data)
        if record["format"] > RECORD_FORMAT:
            trouble = "a later release wrote this. Upgrade jaxsim-health to repeat it"
        elif record["command"] != "run":
            trouble = f"this is from `jaxsim {record['command']}`, and only a `run` is repeated"
        else:
            given, workbook = record["options"], record.get("workbook")
            options = {name: given[name] for name in _OPTIONS}
            return _RecordedRun(
                str(record["version"]),
                str(record["model"]),
                Path(workbook) if workbook else None,
                dict(given["set"]),
                {name: str(digest) for name, digest in dict(record["inputs"]).items()},
                options | {"people": given["people"] or None, "seed": record["seed"]},
            )
    raise ModelError(trouble)
