import os
import shutil
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from jaxsim import ModelError
from jaxsim_cli import terminal

_TEMPLATE = Path(__file__).parents[1] / "template"


def new(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="The folder to make.")],
    example: Annotated[
        str | None, typer.Option("--from", metavar="EXAMPLE", help="Copy a bundled model.")
    ] = None,
) -> None:
    """Start a model: a folder with a commented model.toml to edit."""
    from jaxsim import examples
    from jaxsim.writing.incomplete import read_marker
    from jaxsim.writing.output import write_files
    from jaxsim.writing.staging import remove_abandoned

    source = _TEMPLATE if example is None else examples.get_path(example).parent
    if name.suffix == ".toml":
        raise ModelError(f"{name}: a model is a folder. Try 'jaxsim new {name.with_suffix('')}'")
    remove_abandoned(name)
    if read_marker(name):
        raise ModelError(f"{name} was left half written. Delete it, or choose another name")
    if os.path.lexists(name) and (not name.is_dir() or any(name.iterdir())):
        raise ModelError(f"{name} exists already. Choose another name")

    write_files(name, {file.name: partial(shutil.copyfile, file) for file in source.iterdir()})
    terminal.say(f"Wrote {name / 'model.toml'}. Edit it, then: jaxsim run {name}")
