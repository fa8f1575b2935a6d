"""Partial results as bytes, for checkpoints and other hosts."""

import dataclasses
import io
import pickle
from typing import Any

_RECORDS = (
    "jaxsim.engines.",
    "jaxsim.parallel.",
    "jaxsim.process.calendar",
    "jaxsim.results.",
    "jaxsim.runner.",
)
_NUMPY = {"ndarray", "dtype", "scalar", "_reconstruct", "_frombuffer"}


def serialise(value: Any) -> bytes:
    return pickle.dumps(value, protocol=5)


def deserialise(data: bytes) -> Any:
    return _DataOnly(io.BytesIO(data)).load()


class _DataOnly(pickle.Unpickler):
    """Builds arrays and the engines' own records, so that a foreign file can run no code."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in _NUMPY:
            return super().find_class(module, name)
        if module.startswith(_RECORDS) and "." not in name:
            record_class = super().find_class(module, name)
            if isinstance(record_class, type) and (
                dataclasses.is_dataclass(record_class) or issubclass(record_class, tuple)
            ):
                return record_class
        raise pickle.UnpicklingError(f"{module}.{name} is not data")
