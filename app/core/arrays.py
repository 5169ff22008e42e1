"""Names for the array types that the core passes around."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

Codes: TypeAlias = Sequence[NDArray[Any]]
"""A table's rows: for each declared column, the bin number of every row.

An exact column has each row's value instead, as a float64, with NaN for missing.
"""

Progress: TypeAlias = Callable[[float], None]
"""Told how far a long computation is, from 0 to 1."""

_BATCH_ENTRIES = 2**22


def silent(fraction: float) -> None:
    """The `Progress` of a caller who does not watch."""


def part_of(progress: Progress, step: int, steps: int) -> Progress:
    """The `Progress` of one of several equal steps, counted from 0."""
    return lambda fraction: progress((step + fraction) / steps)


def digest_of(*arrays: NDArray[Any]) -> bytes:
    """Equal just for arrays of the same shapes, types and entries."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr((array.shape, array.dtype.str)).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def batches(count: int, entries_each: int) -> Iterator[slice]:
    """Slices of `range(count)` that are small enough to work on in memory."""
    step = max(1, _BATCH_ENTRIES // max(1, entries_each))
    return (slice(start, start + step) for start in range(0, count, step))


def padded(matrix: Floats, present: Bools, axis: int) -> Floats:
    """The matrix with a row (axis 0) or a column of zeros wherever none is `present`."""
    if present.all():
        return matrix
    whole = np.zeros((len(present), matrix.shape[1]) if axis == 0 else (len(matrix), len(present)))
    np.moveaxis(whole, axis, 0)[present] = np.moveaxis(matrix, axis, 0)
    return whole


def kronecker(factors: Iterable[Floats]) -> Floats:
    """The Kronecker product of vectors or of matrices. A lone factor is not copied."""
    product, *rest = list(factors) or [np.ones(1)]
    for factor in rest:
        product = np.asarray(np.kron(product, factor), np.float64)
    return product
