"""The stored form of arrays: an `.npz` file with a JSON header, and never a pickle."""

import io
import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from fractions import Fraction
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

_HEADER = "header"
_FORMAT = 1
_Class = TypeVar("_Class", bound=type)
_classes: dict[str, Any] = {}
_tags: dict[type, str] = {}


def pack(header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """One byte string that holds a JSON object and named arrays."""
    members: dict[str, Any] = {_HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)}
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **members, **arrays)
    return buffer.getvalue()


def unpack(data: bytes) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The header and arrays that `pack` was given."""
    with np.load(io.BytesIO(data), allow_pickle=False) as members:
        arrays = {name: members[name] for name in members.files}
    return json.loads(arrays.pop(_HEADER).tobytes()), arrays


def stored(tag: str) -> Callable[[_Class], _Class]:
    """Lets a dataclass be part of an `Archived` object.

    The tag and the names of the fields are the stored format. They never change, and a new field
    needs a default.
    """

    def register(cls: _Class) -> _Class:
        _classes[tag], _tags[cls] = cls, tag
        return cls

    return register


class Archived:
    """A `stored` dataclass that is saved whole."""

    def to_bytes(self) -> bytes:
        writer = _Writer()
        writer.write(self)
        return pack({"format": _FORMAT, "objects": writer.objects}, writer.arrays)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        header, arrays = unpack(data)
        if header["format"] > _FORMAT:
            raise ValueError("This was stored by a later version of Quietcount.")
        objects: list[Any] = []
        for tag, values in header["objects"]:
            members = {name: _read(value, objects, arrays) for name, value in values.items()}
            objects.append(_classes[tag](**members))
        if not isinstance(objects[-1], cls):
            raise ValueError(f"The stored object is no {cls.__name__}.")
        return objects[-1]


class _Writer:
    """Lists objects after their members. One that is held twice is written once."""

    def __init__(self) -> None:
        self.objects: list[tuple[str, dict[str, Any]]] = []
        self.arrays: dict[str, NDArray[Any]] = {}
        self._written: dict[int, dict[str, Any]] = {}

    def write(self, value: Any) -> Any:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, tuple):
            return [self.write(item) for item in value]
        if isinstance(value, dict):
            return {"dict": [[self.write(key), self.write(item)] for key, item in value.items()]}
        if isinstance(value, frozenset):
            return {"set": sorted(value)}
        if isinstance(value, Fraction):
            return {"fraction": [hex(value.numerator), hex(value.denominator)]}
        if id(value) not in self._written:
            self._written[id(value)] = self._add(value)
        return self._written[id(value)]

    def _add(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray):
            name = f"array{len(self.arrays)}"
            self.arrays[name] = value
            return {"array": name}
        members = {field.name: self.write(getattr(value, field.name)) for field in fields(value)}
        self.objects.append((_tags[type(value)], members))
        return {"object": len(self.objects) - 1}


def _read(value: Any, objects: list[Any], arrays: Mapping[str, NDArray[Any]]) -> Any:
    match value:
        case list():
            return tuple(_read(item, objects, arrays) for item in value)
        case {"dict": pairs}:
            return dict(_read(pairs, objects, arrays))
        case {"set": items}:
            return frozenset(items)
        case {"fraction": [numerator, denominator]}:
            return Fraction(int(numerator, 16), int(denominator, 16))
        case {"array": name}:
            return arrays[name]
        case {"object": number}:
            return objects[number]
    return value
