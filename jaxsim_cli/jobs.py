"""What `run` and `repeat` share."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxsim_cli import terminal
from jaxsim_cli.summary import show_files, show_summary

if TYPE_CHECKING:
    from jaxsim import Model

CHECKPOINT = "checkpoint.bin"


def run_and_save(
    model: "Model", folder: Path, *, report: bool, resume: bool, **options: Any
) -> None:
    import jaxsim
    from jaxsim.parallel import cluster
    from jaxsim.writing.output import refuse_to_replace

    checkpoint = folder / CHECKPOINT
    if cluster.is_first():
        refuse_to_replace(folder, "run")
    if (foreign := None if resume else _read_version(checkpoint)) and cluster.is_first():
        terminal.complain(
            f"Warning: {folder} holds an interrupted run, which a long run will overwrite. "
            "To finish that one, stop and add --resume"
        )
    with terminal.show_progress_bar("Running") as progress:
        result = jaxsim.run(
            model, checkpoint=checkpoint, resume=resume, progress=progress, **options
        )
        if not cluster.is_first():
            return
        files = result.save(folder, report=report)
    if _read_version(checkpoint) != foreign:
        checkpoint.unlink(missing_ok=True)
    show_summary(result)
    show_files(folder, files)


def _read_version(file: Path) -> int | None:
    return file.stat().st_mtime_ns if file.is_file() else None
