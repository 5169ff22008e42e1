"""Queries that take little more memory than their text, for whoever validates with `COMPACT`."""

import pickle
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
from pydantic import ValidationError, ValidationInfo, ValidatorFunctionWrapHandler

COMPACT = object()
"""A context for pydantic's validation."""


def matrix_as_array(rows: Any, validate: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    """A coefficient takes 8 bytes in an array, and 32 in a list."""
    if info.context is COMPACT and isinstance(rows, np.ndarray):
        return rows  # of a packed query
    if info.context is not COMPACT or not isinstance(rows, list) or set(map(type, rows)) != {list}:
        return validate(rows)
    if not rows[0] or len(set(map(len, rows))) > 1:
        raise ValueError("Give every row the same number of entries, one for each cell")
    if set(map(type, chain.from_iterable(rows))) <= {int, float}:
        with suppress(OverflowError, ValidationError):
            matrix = np.array(rows, np.float64)
            validate([[matrix.min(), matrix.max()]])
            return matrix
    return validate(rows)  # which names the faulty entry


def packed(written: Any, validate: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    """One query, checked and then pickled as it was written. Its arrays stay beside the pickle."""
    query = validate(written)
    if info.context is not COMPACT:
        return query
    if "matrix" in written:
        written = written | {"matrix": query.matrix}
    arrays: list[pickle.PickleBuffer] = []
    data = pickle.dumps(written, pickle.HIGHEST_PROTOCOL, buffer_callback=arrays.append)
    return type(query), data, arrays


def unpacking(queries: list[Any], info: ValidationInfo) -> Sequence[Any]:
    return _PackedQueries(queries) if info.context is COMPACT else queries


class _PackedQueries(Sequence[Any]):
    """Builds each query only when it is read. A condition of 12 bytes takes 600 as an object."""

    def __init__(self, queries: list[Any]):
        self._queries = queries

    def __len__(self) -> int:
        return len(self._queries)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        model, data, arrays = self._queries[index]
        return model.model_validate(pickle.loads(data, buffers=arrays), context=COMPACT)
