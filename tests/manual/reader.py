"""Does what a page of the manual says, from top to bottom, in the current folder.

```sh            every line is a `jaxsim` command, which must exit with 0
```python        is run; the blocks of a page share their names
```toml FILE     is merged into FILE key by key, and a model must then pass `jaxsim check`
```csv FILE      is written to FILE, as is ```bash FILE
```text          is not an example
"""

import re
import shlex
import tomllib
from pathlib import Path

import tomlkit

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(page):
    """The language, file and text of each."""
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", PAGES[page].read_text("utf-8"), re.S | re.M)


def commands(text):
    lines = [shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines()]
    assert all(words[0] == "jaxsim" for words in lines if words)
    return [words[1:] for words in lines if words]


def follow(page, command, before=None):
    """Gives the names that its Python made, and the output and errors of each command.

    `before` does what the page asks for in prose: {words in a block: a function to call first}.
    """
    names, printed, steps = {}, {}, dict(before or {})
    for language, file, text in blocks(page):
        for words in [words for words in steps if words in text]:
            steps.pop(words)()
        match language:
            case "sh":
                for words in commands(text):
                    code, *printed[shlex.join(words)] = command(*words)
                    assert code == 0, printed[shlex.join(words)]
            case "python":
                exec(text, names)
            case "toml":
                _merge(Path(file), text, command)
            case "csv" | "bash":
                Path(file).write_text(text, "utf-8")
            case _:
                assert language == "text"
    assert not steps
    return names, printed


def _merge(file, text, command):
    old = tomllib.loads(file.read_text("utf-8")) if file.exists() else {}
    merged = merge_sections(old, tomllib.loads(text))
    file.parent.mkdir(exist_ok=True)
    file.write_text(tomlkit.dumps(merged), "utf-8")
    if "format" in merged:
        code, _, errors = command("check", file)
        assert code == 0, errors


def merge_sections(old, new):
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: merge_sections(old.get(key), value) for key, value in new.items()}
