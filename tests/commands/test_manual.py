"""The manual's examples and links."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer

import jaxsim
from jaxsim_cli.main import app

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text("utf-8"), re.S)


def commands(text):
    lines = re.findall(r"^ *(?:srun )?jaxsim (.*)", text.replace("\\\n", " "), re.M)
    return [shlex.split(line.partition("  (")[0], comments=True) for line in lines]


@pytest.mark.parametrize("page", PAGES)
def test_commands_parse_and_whole_models_run(page):
    for words in commands(PAGES[page].read_text("utf-8")):
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        options = {
            name for option in command.params for name in option.opts + option.secondary_opts
        }
        assert {word for word in words if word.startswith("--")} <= options
    for sections in map(tomllib.loads, blocks(page, "toml")):
        if "format" in sections:
            assert jaxsim.run(sections).outcomes.value.notna().all()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8")
    ):
        target = PAGES[page].parent / (file or page)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w-]", "", own.lower().replace(" ", "-")) for own in headings
            ]


def test_the_python_example(capsys):
    [code] = blocks("results.md", "python")
    exec(code, {})
    assert "{'hr_B': Array(-" in capsys.readouterr().out
