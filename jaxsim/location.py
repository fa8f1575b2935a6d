"""Where something stands in a model file."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Location:
    """A path of keys. A formula that other keys have changed names those too."""

    keys: tuple[str | int, ...] = ()
    changed_by: tuple["Location", ...] = ()
    remark: str = ""

    def at(self, *keys: str | int) -> "Location":
        return Location((*self.keys, *keys))

    def with_change(self, other: "Location") -> "Location":
        return replace(self, changed_by=(*self.changed_by, other))

    def __bool__(self) -> bool:
        return bool(self.keys or self.remark)

    def __str__(self) -> str:
        """As TOML would write it."""
        path = ""
        for key in self.keys:
            if isinstance(key, int):
                path += f"[{key + 1}]"
            else:
                path += "." * bool(path) + (key if key.isidentifier() else f'"{key}"')
        text = " with ".join([path, *map(str, self.changed_by)])
        return ": ".join(filter(None, [text, self.remark]))


NOWHERE = Location()


def key_path(*keys: str | int) -> Location:
    return Location(keys)


def label_location(label: str) -> Location:
    """For a formula that stands under no key of a model file."""
    return Location(remark=label)
