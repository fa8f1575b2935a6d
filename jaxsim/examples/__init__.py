"""The bundled models: one folder each, with a `model.toml`."""

from pathlib import Path

from jaxsim.errors import unknown

FOLDER = Path(__file__).parent


def list_names() -> list[str]:
    return sorted(file.parent.name for file in FOLDER.glob("*/model.toml"))


def get_path(name: str) -> Path:
    if name not in list_names():
        raise unknown("example", name, list_names())
    return FOLDER / name / "model.toml"
