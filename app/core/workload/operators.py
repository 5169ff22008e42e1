"""Query matrices that are applied without being formed.

Every method works down the first axis of a two-dimensional array, on all its columns at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Protocol

import numpy as np

from app.core.archive import stored
from app.core.arrays import Floats, Ints

_BLOCK_ROWS = 256


class Rows(Protocol):
    """A matrix W, some rows of which can be applied."""

    @property
    def rows(self) -> int: ...

    @property
    def cells(self) -> int: ...

    def apply(self, values: Floats, rows: Ints) -> Floats:
        """`W[rows] @ values`."""


class Operator(Rows, Protocol):
    """A matrix W whose columns are distinct and not zero."""

    def explicit(self, rows: Ints) -> Floats:
        """`W[rows]`."""

    def root(self, values: Floats) -> Floats:
        """`R @ values` for some R with RᵀR = WᵀW and about as few rows as W has cells."""

    def gram(self) -> Floats:
        """WᵀW."""

    def column_squares(self) -> Floats:
        """The diagonal of WᵀW."""

    def squared(self) -> "Operator":
        """W with each entry squared."""


@dataclass(frozen=True)
class Intervals:
    """Rows that each count one run of cells."""

    cells: int

    @property
    def rows(self) -> int:
        return self.cells

    def ends(self, rows: Ints) -> tuple[Ints, Ints]:
        """The first and last cell that each row counts."""
        raise NotImplementedError

    def apply(self, values: Floats, rows: Ints) -> Floats:
        first, last = self.ends(rows)
        sums = _running_sums(values)
        counted: Floats = sums[last + 1]
        counted -= sums[first]
        return counted

    def explicit(self, rows: Ints) -> Floats:
        first, last = self.ends(rows)
        cells = np.arange(self.cells)
        return ((first[:, None] <= cells) & (cells <= last[:, None])).astype(np.float64)

    def squared(self) -> "Operator":
        return self  # type: ignore[return-value]


@stored("identity")
class Identity(Intervals):
    """Each cell by itself."""

    def ends(self, rows: Ints) -> tuple[Ints, Ints]:
        return rows, rows

    def apply(self, values: Floats, rows: Ints) -> Floats:
        return values[rows]

    def root(self, values: Floats) -> Floats:
        return values

    def gram(self) -> Floats:
        return np.eye(self.cells)

    def column_squares(self) -> Floats:
        return np.ones(self.cells)


@stored("prefixes")
class Prefixes(Intervals):
    """From the first cell up to each."""

    def ends(self, rows: Ints) -> tuple[Ints, Ints]:
        return np.zeros_like(rows), rows

    def root(self, values: Floats) -> Floats:
        return _running_sums(values)[1:]

    def gram(self) -> Floats:
        counted = self.column_squares()
        return np.minimum.outer(counted, counted)

    def column_squares(self) -> Floats:
        return np.arange(self.cells, 0, -1, dtype=np.float64)


@stored("ranges")
class Ranges(Intervals):
    """Every run of cells, by first cell and then by last."""

    @property
    def rows(self) -> int:
        return self.cells * (self.cells + 1) // 2

    def ends(self, rows: Ints) -> tuple[Ints, Ints]:
        cell = np.arange(self.cells)
        starts = cell * self.cells - cell * (cell - 1) // 2
        first = np.searchsorted(starts, rows, side="right") - 1
        return first, first + rows - starts[first]

    def root(self, values: Floats) -> Floats:
        # Ranges are the differences of all pairs of running sums, and Σ(a - b)² is a variance.
        sums = _running_sums(values)
        sums -= sums.mean(axis=0)
        sums *= np.sqrt(self.cells + 1)
        return sums

    def gram(self) -> Floats:
        starts = np.arange(1.0, self.cells + 1)
        gram: Floats = np.minimum.outer(starts, starts)
        gram *= np.minimum.outer(starts[::-1], starts[::-1])
        return gram

    def column_squares(self) -> Floats:
        starts = np.arange(1.0, self.cells + 1)
        squares: Floats = starts * starts[::-1]
        return squares


@stored("matrix")
@dataclass(frozen=True, eq=False)
class Matrix:
    """Rows given entry by entry."""

    entries: Floats

    @property
    def rows(self) -> int:
        return int(self.entries.shape[0])

    @property
    def cells(self) -> int:
        return int(self.entries.shape[1])

    def apply(self, values: Floats, rows: Ints) -> Floats:
        # BLAS rounds a row differently in different company, so rows keep the same company.
        applied = np.empty((len(rows), values.shape[1]))
        blocks, within = np.divmod(rows, _BLOCK_ROWS)
        for block in np.unique(blocks):
            entries = self.entries[block * _BLOCK_ROWS : (block + 1) * _BLOCK_ROWS]
            applied[blocks == block] = (entries @ values)[within[blocks == block]]
        return applied

    def explicit(self, rows: Ints) -> Floats:
        return self.entries[rows]

    def root(self, values: Floats) -> Floats:
        return self.entries @ values

    def gram(self) -> Floats:
        return self.entries.T @ self.entries

    def column_squares(self) -> Floats:
        squares: Floats = np.einsum("ij,ij->j", self.entries, self.entries)
        return squares

    def squared(self) -> "Matrix":
        return Matrix(self.entries**2)

    def extremes(self, rows: Ints) -> tuple[Floats, Floats]:
        """Bounds on the entries of each row that also hold zero."""
        least, most = self._extremes
        return least[rows], most[rows]

    @cached_property
    def _extremes(self) -> tuple[Floats, Floats]:
        return self.entries.min(axis=1, initial=0), self.entries.max(axis=1, initial=0)

    def row_scales(self) -> Floats:
        """The largest magnitude in each row."""
        least, most = self._extremes
        scales: Floats = np.maximum(np.abs(least), np.abs(most))
        return scales

    def balanced(self) -> "Matrix":
        """The same rows, all on one scale."""
        scales = self.row_scales()
        return Matrix(self.entries / np.where(scales > 0, scales, 1)[:, None])


def apply_product(matrices: Sequence[Rows], values: Floats, rows: Sequence[Ints]) -> Floats:
    """Some rows of a Kronecker product, each named by its row in every matrix, times `values`.

    Only the smallest box of rows that holds the wanted ones is computed. A page needs few rows of
    the first matrices, so they shrink the box most. Their order is fixed, so that an answer is the
    same to the last digit on any page.
    """
    if len(matrices) == 1:
        return matrices[0].apply(values, rows[0])
    box = values.reshape(*(matrix.cells for matrix in matrices), values.shape[1])
    is_all = len(rows[0]) >= prod(matrix.rows for matrix in matrices)
    needed = [
        (np.arange(matrix.rows), wanted) if is_all else distinct_rows(wanted, matrix.rows)
        for matrix, wanted in zip(matrices, rows, strict=True)
    ]
    for axis in range(len(matrices)):
        later = range(axis + 1, box.ndim)  # `moveaxis` takes longer than a small product does
        front = box.transpose(axis, *range(axis), *later)
        applied = matrices[axis].apply(front.reshape(len(front), -1), needed[axis][0])
        box = applied.reshape(-1, *front.shape[1:]).transpose(*range(1, axis + 1), 0, *later)
    return box[tuple(position for _, position in needed)]


def distinct_rows(wanted: Ints, rows: int) -> tuple[Ints, Ints]:
    """`np.unique` of some of so many rows, with its inverse. It sorts only if they are sparse."""
    if rows > _BLOCK_ROWS + len(wanted):
        return np.unique(wanted, return_inverse=True)
    is_wanted = np.zeros(rows, np.bool_)
    is_wanted[wanted] = True
    return is_wanted.nonzero()[0], (is_wanted.cumsum() - 1)[wanted]


def unravel(flat: Ints, sizes: Sequence[int]) -> list[Ints]:
    """The digits of row-major indexes. Unlike NumPy's, it takes any number of sizes, or none."""
    return [flat // prod(sizes[axis + 1 :]) % size for axis, size in enumerate(sizes)]


def _running_sums(values: Floats) -> Floats:
    sums = np.zeros((len(values) + 1, values.shape[1]))
    if values.shape[1] < 256:
        np.cumsum(values, axis=0, out=sums[1:])
    else:  # cumsum strides down each column, which is several times slower on wide arrays
        for row in range(len(values)):
            np.add(sums[row], values[row], out=sums[row + 1])
    return sums
