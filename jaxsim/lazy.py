"""Public names that are imported on first use, so that `jaxsim --help` need not wait for JAX."""

import importlib
from collections.abc import Callable, Mapping


def build_importer(package: str, homes: Mapping[str, str]) -> Callable[[str], object]:
    """The `__getattr__` of a package, from the module inside it that defines each name."""

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)

    return find
