"""The entry point. Subcommands import JAX and pandas only when they run."""

import _thread
import atexit
import gc
import importlib
import pkgutil
import sys
import threading
import warnings
from types import ModuleType
from typing import Annotated

import typer

from jaxsim import ModelError, ModelWarning, __version__
from jaxsim_cli import cache, commands
from jaxsim_cli.terminal import complain

BAD_INPUT = 2


def _group(package: ModuleType, description: str | None) -> typer.Typer:
    group = typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for module_info in pkgutil.iter_modules(package.__path__):
        module = importlib.import_module(f"{package.__name__}.{module_info.name}")
        if module_info.ispkg:
            group.add_typer(_group(module, module.__doc__), name=module_info.name)
        else:
            group.command()(getattr(module, module_info.name))
    return group


app = _group(commands, "Health-economic models from one file.")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsim-health {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _interrupt_again(ignored: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that lands in a callback, as JAX has for garbage collection."""
    if ignored.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(ignored)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.discard_unreadable_entry(str(message)):
        complain(f"Warning: {message}")


def main(arguments: list[str] | None = None) -> None:
    # Searching the libraries for garbage, as they load and at exit, is a fifth of a short run.
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)
    sys.unraisablehook = _interrupt_again
    with cache.keep_compiled_code(), warnings.catch_warnings():
        warnings.simplefilter("default", ModelWarning)
        warnings.filterwarnings("always", cache.READ_FAILURE)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxsim")
        except ModelError as error:
            complain(f"Error: {error}")
            sys.exit(BAD_INPUT)
        except ConnectionAbortedError as error:
            complain(f"Error: {error}. No results were written; --resume takes the run up again")
            sys.exit(1)
        except MemoryError:
            complain("Error: out of memory. Try fewer draws, histories, strata or scenarios")
            sys.exit(1)
        except SystemExit as stop:
            if stop.code == 130:
                complain("Interrupted.")
            raise
