"""The public interface is all in the manual, and loses nothing that `promised.txt` lists."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest
import typer

import calibration
import cohort_xlsx
import jaxsim
from jaxsim_cli.main import app
from tests.manual.reader import PAGES

PROMISED = set(Path(__file__).with_name("promised.txt").read_text("utf-8").splitlines())
MANUAL = "\n".join(page.read_text("utf-8") for page in PAGES.values())


def of_python():
    """A line for each name, attribute and argument, and the word that the manual has for it."""
    for package in (jaxsim, calibration, cohort_xlsx):
        for name in package.__all__:
            public, path = getattr(package, name), f"{package.__name__}.{name}"
            yield path, name
            if inspect.isfunction(public):
                yield from _arguments(path, public)
            elif inspect.isclass(public) and not issubclass(public, Exception):
                fields = dataclasses.fields(public) if dataclasses.is_dataclass(public) else ()
                for member in {*dir(public), *(field.name for field in fields)}:
                    if not member.startswith("_"):
                        yield f"{path}.{member}", member
                        if inspect.isfunction(method := getattr(public, member, None)):
                            yield from _arguments(f"{path}.{member}", method)


def _arguments(path, function):
    arguments = inspect.signature(function).parameters.values()
    for position, parameter in enumerate(
        argument for argument in arguments if argument.name != "self"
    ):
        place = "*" if parameter.kind is parameter.KEYWORD_ONLY else position
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{path}({place}: {parameter.name}{default})", parameter.name


def of_commands(command=None, path="jaxsim"):
    command = command or typer.main.get_command(app)
    yield path, path.split()[-1]
    for option in command.params:
        flags = [*option.opts, *option.secondary_opts]
        for flag in (flag for flag in flags if flag.startswith("--")):
            yield f"{path} {flag}", flags[-1]
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from of_commands(subcommand, f"{path} {name}")


@pytest.fixture(scope="module")
def interface():
    return dict([*of_python(), *of_commands()])


def test_nothing_promised_is_lost(interface):
    """As a default, "auto" takes the cohort engine wherever that ran."""
    widened = {line.replace("engine='auto'", "engine='cohort'") for line in interface}
    assert sorted(PROMISED - interface.keys() - widened) == []


def test_whatever_is_public_is_promised(interface):
    """Lines are added to the list, and never taken from it."""
    assert sorted(interface.keys() - PROMISED) == []


def test_whatever_is_public_is_in_the_manual(interface):
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", MANUAL, re.S))
    words = {*re.findall(r"[\w-]+", code)}
    words |= {word.removeprefix("--").replace("-", "_") for word in words}
    assert sorted(line for line, word in interface.items() if word not in words) == []
