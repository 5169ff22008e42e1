"""Queries that take little more memory than their text, for whoever validates with `COMPACT`."""

import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import ValidationError, ValidationInfo, ValidatorFunctionWrapHandler

COMPACT = object()
"""A context for pydantic's validation."""

_COEFFICIENTS_AT_ONCE = 1 << 16


def matrix_as_array(rows: Any, validate: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    """A coefficient takes 8 bytes in an array, and 32 in a list."""
    if info.context is not COMPACT or not isinstance(rows, list) or not rows:
        return validate(rows)
    widths = {len(row) if isinstance(row, list) else None for row in rows}
    if None in widths:
        return validate(rows)  # which names the entry that is no row
    if not (width := widths.pop()) or widths:
        raise ValueError("Give every row the same number of entries, one for each cell")
    matrix = np.empty((len(rows), width), order="F")
    height = max(1, _COEFFICIENTS_AT_ONCE // width)
    for start in range(0, len(rows), height):
        try:
            matrix[start : start + height] = validate(rows[start : start + height])
        except ValidationError:
            return validate(rows)  # which counts the faulty row from the first
    return matrix


def packed(queries: list[Any], info: ValidationInfo) -> Sequence[Any]:
    return _PackedQueries(queries) if info.context is COMPACT else queries


class _PackedQueries(Sequence[Any]):
    """Keeps each query pickled until it is read. A condition of 12 bytes takes 600 as an object."""

    def __init__(self, queries: list[Any]):
        self._pickles = [_pickled(query) for query in queries]

    def __len__(self) -> int:
        return len(self._pickles)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        data, arrays = self._pickles[index]
        return pickle.loads(data, buffers=arrays)


def _pickled(query: object) -> tuple[bytes, list[pickle.PickleBuffer]]:
    """Arrays stay beside the pickle, so that reading it copies none."""
    arrays: list[pickle.PickleBuffer] = []
    return pickle.dumps(query, pickle.HIGHEST_PROTOCOL, buffer_callback=arrays.append), arrays
