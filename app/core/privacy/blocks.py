"""Strategies in integers, and their sensitivities.

A block is `scale · (P₁ ⊗ P₂ ⊗ …)` applied to the table of its parts' axes. A row lies in one cell
of that table, or is shared among a few, so adding it moves the block by a column of the product or
a convex combination of some. Its squared length is at most `scale² · Π max‖column of Pᵢ‖²`. This
holds for any integers, whoever chose them.
"""

from dataclasses import dataclass, field
from functools import cached_property
from math import ceil, prod
from operator import index
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from app.core.archive import stored
from app.core.arrays import Floats, Ints
from app.core.workload.axes import Axis
from app.core.workload.cuts import Cuts
from app.core.workload.layout import Layout

PRECISION_BITS = 24
POSITION_BITS = 31
LARGEST_WEIGHT = 2**31
"""The most weight that a row may have to share out. Times a position, it fits in an int64."""
_Values = TypeVar("_Values", Ints, Floats)


@stored("centring")
@dataclass(frozen=True, eq=False)
class Centring:
    """`d·I - 11ᵀ` on an axis of d cells."""

    axes: tuple[int, ...]
    cells: int

    def __post_init__(self) -> None:
        _make_exact(self, "cells")

    @property
    def rows(self) -> int:
        return self.cells

    @property
    def largest_entry(self) -> int:
        return self.cells

    @property
    def squared_sensitivity(self) -> int:
        return (self.cells - 1) ** 2 + (self.cells - 1)

    def explicit(self) -> NDArray[Any]:
        return self.apply(np.eye(self.cells, dtype=np.int64))

    def apply(self, values: _Values) -> _Values:
        centred: _Values = self.cells * values - values.sum(axis=0)
        return centred


@stored("integer-matrix")
@dataclass(frozen=True, eq=False)
class IntegerMatrix:
    """Explicit integers over the cells of one or more axes."""

    axes: tuple[int, ...]
    entries: NDArray[np.int32]

    @classmethod
    def rounding(
        cls, axes: tuple[int, ...], matrix: NDArray[Any], bits: int = PRECISION_BITS
    ) -> "IntegerMatrix":
        """A multiple of `matrix` with 2**bits as its largest entry, to the nearest integers.

        A row so faint that rounding would lose it is made larger, which costs next to nothing.
        """
        largest = np.maximum(matrix.max(axis=1), -matrix.min(axis=1)).astype(np.float64)
        heights = np.maximum(largest / largest.max() * 2.0**bits, max(2.0 ** (bits - 14), 2))
        scaled = matrix * (heights / np.where(largest > 0, largest, 1))[:, None]
        return cls(axes, np.rint(scaled, out=scaled).astype(np.int32))

    @property
    def rows(self) -> int:
        return int(self.entries.shape[0])

    @property
    def cells(self) -> int:
        return int(self.entries.shape[1])

    @cached_property
    def largest_entry(self) -> int:
        return _magnitude(self.entries)

    @cached_property
    def squared_sensitivity(self) -> int:
        _require_exact_squares(self.entries, self.largest_entry, self.rows)
        return int(np.einsum("ij,ij->j", self.entries, self.entries, dtype=np.int64).max())

    def explicit(self) -> NDArray[Any]:
        return self.entries

    def apply(self, values: _Values) -> _Values:
        applied: _Values = self.entries.astype(values.dtype) @ values
        return applied


@stored("wavelets")
@dataclass(frozen=True, eq=False)
class Wavelets:
    """Sparse rows on a long axis, each comparing two neighbouring runs of cells.

    A row `(start, middle, stop, height)` is `height · (stop - middle)` on `[start, middle)` and
    `-height · (middle - start)` on `[middle, stop)`.
    """

    axes: tuple[int, ...]
    cells: int
    nodes: Ints

    @cached_property
    def matrix(self) -> sparse.csr_array:
        start, middle, stop, height = self.nodes.astype(np.int64).T
        # SciPy does not check indices, and would read whatever lies beside the table in memory.
        if ((start < 0) | (stop <= start) | (stop > self.cells)).any():
            raise ValueError("A row of wavelets is not within its axis.")
        offsets = np.concatenate([[0], np.cumsum(stop - start)])
        row = np.repeat(np.arange(self.rows), stop - start)
        cell = np.arange(offsets[-1]) - offsets[row] + start[row]
        left, right = height * (stop - middle), height * (start - middle)
        entries = np.where(cell < middle[row], left[row], right[row])
        return sparse.csr_array((entries, cell, offsets), shape=(self.rows, self.cells))

    @property
    def rows(self) -> int:
        return len(self.nodes)

    @cached_property
    def largest_entry(self) -> int:
        return _magnitude(self.matrix.data)

    @cached_property
    def squared_sensitivity(self) -> int:
        depth = int(np.bincount(self.matrix.indices).max())
        _require_exact_squares(self.matrix.data, self.largest_entry, depth)
        return int(self.matrix.multiply(self.matrix).sum(axis=0).max())

    def explicit(self) -> NDArray[Any]:
        return np.asarray(self.matrix.toarray())

    def apply(self, values: _Values) -> _Values:
        applied: _Values = self.matrix @ values
        return applied


@stored("running-sums")
@dataclass(frozen=True, eq=False)
class RunningSums:
    """Rows on a long axis that are its running sums, corrected along a few directions.

    With s the running sums of all cells but the last, they are `M s - offsets · total`, where
    `M = height·I + V diag(signs) Vᵀ`. The offsets make the rows vanish on the table `centre`.
    """

    axes: tuple[int, ...]
    height: int
    vectors: NDArray[np.int32]
    signs: Ints
    offsets: Ints
    centre: Floats

    def __post_init__(self) -> None:
        _make_exact(self, "height")

    @classmethod
    def rounding(
        cls, axes: tuple[int, ...], spikes: Floats, signs: Ints, centre: Floats, bits: int
    ) -> "RunningSums":
        """M is a multiple of `I + spikes diag(signs) spikesᵀ`, as nearly as `bits` allow."""
        unit = 2 ** (4 + 2 * bits // 3)
        # Each entry makes up for the rounding before it, so that errors do not add up along a run.
        vectors = np.diff(np.rint(np.cumsum(spikes * unit, axis=0)), axis=0, prepend=0)
        sums = np.cumsum(centre)[:-1]
        offsets = np.rint(unit**2 * sums + vectors @ (signs * (sums @ vectors)))
        return cls(axes, unit**2, vectors.astype(np.int32), signs, offsets.astype(np.int64), centre)

    @property
    def rows(self) -> int:
        return len(self.offsets)

    @property
    def cells(self) -> int:
        return self.rows + 1

    @cached_property
    def _factors(self) -> tuple[Ints, Ints]:
        """The matrix is `height` times that of the running sums, plus the product of these."""
        left = np.column_stack([self.vectors, self.offsets]).astype(np.int64)
        right = np.column_stack([_tails(left[:, :-1]) * self.signs, np.full(self.cells, -1)])
        return left, right.astype(np.int64).T

    @cached_property
    def largest_entry(self) -> int:
        """A bound on the sum of the magnitudes of an entry's terms."""
        left, right = self._factors
        terms = (_magnitude(a) * _magnitude(b) for a, b in zip(left.T, right, strict=True))
        return abs(self.height) + sum(terms)

    @cached_property
    def squared_sensitivity(self) -> int:
        """An upper bound: the value in floats, plus the most that their rounding can lose."""
        left, right = (factor.astype(np.float64) for factor in self._factors)
        inner = left.T @ left @ right + 2.0 * self.height * _tails(left).T
        squares = float(self.height**2) * np.arange(self.rows, -1, -1) + (right * inner).sum(axis=0)
        roundings = self.rows + 2 * len(right) + 16
        lost = roundings * self.rows * self.largest_entry**2 // 2**52 + 1
        return ceil(float(squares.max())) + lost

    def explicit(self) -> NDArray[Any]:
        return self.apply(np.eye(self.cells, dtype=np.int64))

    def apply(self, values: _Values) -> _Values:
        left, right = (factor.astype(values.dtype, copy=False) for factor in self._factors)
        applied: _Values = self.height * values.cumsum(axis=0)[:-1] + left @ (right @ values)
        return applied


def _tails(matrix: NDArray[Any]) -> NDArray[Any]:
    """The sum of the rows from each one on, and then a row of zeros."""
    return np.pad(matrix, ((0, 1), (0, 0)))[::-1].cumsum(axis=0)[::-1]


def _magnitude(entries: NDArray[Any]) -> int:
    return max(int(entries.max()), -int(entries.min()))


Part: TypeAlias = Centring | IntegerMatrix | Wavelets | RunningSums


@stored("block")
@dataclass(frozen=True, eq=False)
class Block:
    """A multiple of a Kronecker product of parts. With no parts it counts the rows."""

    parts: tuple[Part, ...]
    scale: int = 1

    def __post_init__(self) -> None:
        _make_exact(self, "scale")

    @property
    def axes(self) -> tuple[int, ...]:
        """In the order of the parts."""
        return tuple(axis for part in self.parts for axis in part.axes)

    @property
    def rows(self) -> int:
        return prod(part.rows for part in self.parts)

    @property
    def largest_entry(self) -> int:
        return abs(self.scale) * prod(part.largest_entry for part in self.parts)

    @property
    def squared_sensitivity(self) -> int:
        """Δ² for one row: never less, and exact but for `RunningSums`."""
        return self.scale**2 * prod(part.squared_sensitivity for part in self.parts)

    def apply(self, table: _Values) -> _Values:
        """The block times a table over `axes`, flat.

        In int64 no step overflows while `largest_entry` times the table's total fits.
        """
        return self.apply_parts(table) * self.scale

    def apply_parts(self, table: _Values) -> _Values:
        """The same, for a table in which each row already weighs `scale`."""
        for part in self.parts:
            # Each pass moves the finished part to the back, which brings the next to the front.
            table = part.apply(table.reshape(part.cells, -1)).T
        return table.ravel()


@stored("strategy")
@dataclass(frozen=True, eq=False)
class Strategy:
    """What to measure, and the share of μ² that each block gets.

    `merges` coarsens axes of the layout: it has the new cell of each old one. In a wide layout a
    block measures what its table holds beyond its margins, each spread over the rest in the
    proportions `centres` (uniform where absent).
    """

    layout: Layout
    blocks: tuple[Block, ...]
    shares: Floats
    centres: dict[int, Floats] = field(default_factory=dict)
    merges: dict[int, Ints] = field(default_factory=dict)

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The axes as they are measured."""
        return tuple(
            axis.merged(self.merges[number]) if number in self.merges else axis
            for number, axis in enumerate(self.layout.axes)
        )

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    def splits(self, block: Block) -> tuple[int, ...]:
        """The exact columns whose nodes a block tells apart, each once for each of its degrees."""
        columns = sorted({column for axis in block.axes for column in self._split_by[axis]})
        return tuple(c for c in columns for _ in range(self.layout.cuts[c].degree))

    @cached_property
    def _split_by(self) -> list[list[int]]:
        def has_nodes(classes: Ints, cuts: Cuts) -> bool:
            by_piece = classes.take(np.arange(cuts.value_bins), mode="clip").reshape(-1, cuts.nodes)
            return bool(np.ptp(by_piece, axis=1).any())

        cuts = self.layout.cuts
        return [
            [
                column
                for column, classes in zip(axis.columns, axis.classes, strict=True)
                if column in cuts and has_nodes(classes, cuts[column])
            ]
            for axis in self.axes
        ]


def _make_exact(frozen: object, name: str) -> None:
    """Makes a field one of Python's integers, since the square of NumPy's can wrap around."""
    object.__setattr__(frozen, name, index(getattr(frozen, name)))


def _require_exact_squares(entries: NDArray[Any], largest: int, count: int) -> None:
    if entries.dtype.kind != "i" or largest**2 * count >= 2**63:
        raise OverflowError("The strategy's sensitivity cannot be computed exactly.")
