"""The public face of a model."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from jaxsim.loading import LoadedModel, assemble, read_model
from jaxsim.process.process import BASE


@dataclass(frozen=True, eq=False)
class Model:
    """A checked model, which never changes. Make one with `jaxsim.load`.

    Attributes:
        name: The `name` in the model file, or else the name of the file.
    """

    name: str
    _loaded: LoadedModel = field(repr=False)

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names of the scenarios, `base` first."""
        return self._loaded.scenarios

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter in `base`."""
        return dict(self._loaded.declared[BASE].parameters)

    def with_parameters(self, values: Mapping[str, float | str]) -> "Model":
        """Return a copy in which some parameters are fixed, in every draw too.

        Args:
            values: A number or a formula for each parameter. A scenario that gives a parameter
                a value of its own keeps it.

        Returns:
            The new model.

        Raises:
            ModelError: A name is no parameter, or a value makes the model invalid.

        Example:
            >>> jaxsim.load("sick-sicker").with_parameters({"c_B": 9000}).parameters["c_B"]
            9000.0
        """
        old = self._loaded
        return publish_model(assemble(old.document, {**old.overrides, **values}, old.warnings))


ModelSource: TypeAlias = Model | LoadedModel | str | os.PathLike[str] | Mapping[str, Any]


def load(source: str | os.PathLike[str] | Mapping[str, Any]) -> Model:
    """Read a model and check its structure.

    Input that is valid but probably not meant gives a `ModelWarning`.

    Args:
        source: The path of a model file or of its folder, the name of a bundled model, or a dict
            with the sections of a model file. In a dict, a table's rows may be a DataFrame under
            the key `data`, and paths are relative to the working directory.

    Returns:
        The model.

    Raises:
        ModelError: The model is invalid. The message names the file, the key and the cause.

    Example:
        >>> jaxsim.load("sick-sicker").scenarios
        ('base', 'A', 'B', 'AB')
    """
    return publish_model(read_model(source))


def open_model(source: ModelSource) -> LoadedModel:
    if isinstance(source, Model):
        return source._loaded  # noqa: SLF001
    return source if isinstance(source, LoadedModel) else read_model(source)


def publish_model(model: LoadedModel) -> Model:
    return Model(model.name, model)
