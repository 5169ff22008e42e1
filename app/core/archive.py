"""The stored form of arrays: an `.npz` file with a JSON header, and never a pickle."""

import io
import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from fractions import Fraction
from math import prod
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

_HEADER = "header"
_FORMAT = 2
_MOST_POOLED_ENTRIES = 4096
"""Smaller arrays share one member of the file, since each member takes long to open."""
NOT_STORED = {"stored": False}
"""The `metadata` of a field that is left out. It has its default once it is loaded."""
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

    def to_bytes(self, known: Sequence[object] = ()) -> bytes:
        """Any of the `known` objects is stored as its position among them."""
        writer = _Writer(known)
        writer.write(self)
        pools = {name: np.concatenate(parts) for name, parts in writer.pools.items()}
        return pack({"format": _FORMAT, "objects": writer.objects}, writer.arrays | pools)

    @classmethod
    def from_bytes(cls, data: bytes, known: Sequence[object] = ()) -> Self:
        header, arrays = unpack(data)
        if header["format"] > _FORMAT:
            raise ValueError("This was stored by a later version of Quietcount.")
        reader = _Reader(arrays, known)
        for tag, values in header["objects"]:
            members = {name: reader.read(value) for name, value in values.items()}
            reader.objects.append(_classes[tag](**members))
        if not isinstance(reader.objects[-1], cls):
            raise ValueError(f"The stored object is no {cls.__name__}.")
        return reader.objects[-1]


class _Writer:
    """Lists objects after their members. One that is held twice is written once."""

    def __init__(self, known: Sequence[object]) -> None:
        self.objects: list[tuple[str, dict[str, Any]]] = []
        self.arrays: dict[str, NDArray[Any]] = {}
        self.pools: dict[str, list[NDArray[Any]]] = {}
        self._pooled: Counter[str] = Counter()
        self._written: dict[int, dict[str, Any]] = {
            id(value): {"known": position} for position, value in enumerate(known)
        }

    def write(self, value: Any) -> Any:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.generic):
            return value.item()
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
            return self._add_array(value)
        names = (field.name for field in fields(value) if field.metadata != NOT_STORED)
        members = {name: self.write(getattr(value, name)) for name in names}
        self.objects.append((_tags[type(value)], members))
        return {"object": len(self.objects) - 1}

    def _add_array(self, array: NDArray[Any]) -> dict[str, Any]:
        if array.size > _MOST_POOLED_ENTRIES:
            self.arrays[name := f"array{len(self.arrays)}"] = array
            return {"array": name}
        name, order = array.dtype.name, "C" if array.flags.c_contiguous else "F"
        self.pools.setdefault(name, []).append(array.T.ravel() if order == "F" else array.ravel())
        self._pooled[name] += array.size
        return {"pooled": [name, self._pooled[name] - array.size, array.shape, order]}


class _Reader:
    def __init__(self, arrays: Mapping[str, NDArray[Any]], known: Sequence[object]) -> None:
        self.objects: list[Any] = []
        self._arrays, self._known = arrays, known

    def read(self, value: Any) -> Any:
        match value:
            case list():
                return tuple(map(self.read, value))
            case {"object": number}:
                return self.objects[number]
            case {"pooled": [name, start, shape, order]}:
                return self._arrays[name][start : start + prod(shape)].reshape(shape, order=order)
            case {"array": name}:
                return self._arrays[name]
            case {"known": position}:
                return self._known[position]
            case {"dict": pairs}:
                return dict(self.read(pairs))
            case {"set": items}:
                return frozenset(items)
            case {"fraction": [numerator, denominator]}:
                return Fraction(int(numerator, 16), int(denominator, 16))
        return value
