"""Terms: the linear queries behind a workload, as products of small factors."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from app.core.archive import stored
from app.core.arrays import Bools, Floats, Ints
from app.core.errors import Refusal
from app.core.workload import limits
from app.core.workload.operators import Identity, Matrix, Operator
from app.core.workload.selection import AllOf, InBins, Predicate

NOWHERE = -1
"""The cell of a row that a factor does not count."""
_BLOCK_ENTRIES = 1 << 17


@stored("factor")
@dataclass(frozen=True, eq=False)
class Factor:
    """An operator, and the cell of it that each row of the table falls in.

    `classes` maps each column's bins to the classes that this factor can tell apart, and `grid`
    maps one class per column to a cell, or to `NOWHERE`.

    A statistic of an expression is read through many factors, which all depend on the expression's
    value alone. They share a `root`, the factor with a cell for each value, so that one axis can be
    made for them all.
    """

    columns: tuple[int, ...]
    classes: tuple[Ints, ...]
    grid: Ints
    operator: Operator
    root: "Factor | None" = None

    def locate(self, bins: Mapping[int, Ints], count: int) -> Ints:
        """The cell of each of `count` rows. A column absent from `bins` is at its first bin."""
        first = np.zeros(count, np.int64)
        pairs = zip(self.columns, self.classes, strict=True)
        return self.grid[tuple(classes[bins.get(column, first)] for column, classes in pairs)]

    def through(self, maps: Sequence[Ints]) -> "Factor":
        """The same factor on other bins, given for each column the old bin of each new one."""
        pairs = zip(self.classes, maps, strict=True)
        return replace(self, classes=tuple(classes[old] for classes, old in pairs))

    @property
    def is_filter(self) -> bool:
        return self.operator == Identity(1)

    @property
    def digests(self) -> set[str]:
        """Those of the factors whose axis can hold this one."""
        return {self.digest, (self.root or self).digest}

    @cached_property
    def digest(self) -> str:
        """Tells apart factors on columns of the same sizes. Releases store it, so it is fixed."""
        operator = self.operator
        shape = (type(operator).__name__, operator.rows, operator.cells, self.grid.shape)
        digest = hashlib.sha256(repr((self.columns, shape)).encode())
        for array in (*self.classes, self.grid):
            digest.update(array.astype("<i8").tobytes())
        if isinstance(operator, Matrix):
            step = max(1, _BLOCK_ENTRIES // max(1, operator.cells))
            for start in range(0, operator.rows, step):
                digest.update(operator.entries[start : start + step].astype("<f8").tobytes())
        return digest.hexdigest()


@stored("term")
@dataclass(frozen=True, eq=False)
class Term:
    """One query per choice of a row in every factor, row-major.

    A table row counts with the product of its entries in the factors, which may share columns.
    `unit` is the size of a coefficient that is worth as much as one count.
    """

    factors: tuple[Factor, ...]
    weight: float = 1.0
    unit: float = 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(factor.operator.rows for factor in self.factors)

    @property
    def rows(self) -> int:
        return prod(self.shape)

    @property
    def is_zero(self) -> bool:
        """Whether some factor counts nothing at all."""
        return any(factor.grid.max() == NOWHERE for factor in self.factors)

    @property
    def is_constant(self) -> bool:
        """Whether every row of the table adds the same to it."""
        return not any(np.ptp(factor.grid) for factor in self.factors)

    def times(self, factor: Factor) -> "Term":
        """Each query weighted or subdivided by one more factor."""
        return Term((*self.factors, factor), self.weight, self.unit)

    def extremes(self, rows: Sequence[Ints], count: int) -> tuple[Floats, Floats]:
        """Bounds on what one table row can add to each query. They hold zero."""
        low, high = np.zeros(count), np.ones(count)
        for factor, wanted in zip(self.factors, rows, strict=True):
            if not isinstance(factor.operator, Matrix):
                continue  # its entries are 0 and 1
            least, most = factor.operator.extremes(wanted)
            corners = np.array([low * least, low * most, high * least, high * most])
            low, high = corners.min(axis=0), corners.max(axis=0)
        return low, high


def matrix_factor(columns: Sequence[int], sizes: Sequence[int], entries: Floats) -> Factor:
    """Explicit rows over the cells of some columns, with equal cells merged."""
    # Cells are told apart by a few rows at a time, since sorting takes several copies.
    counted = np.flatnonzero(entries.any(axis=0))
    labels, first = number_by_appearance(np.zeros(len(counted)))
    step = max(1, _BLOCK_ENTRIES // entries.shape[1])
    for start in range(0, len(entries), step):
        if len(first) == len(counted):
            break
        block = entries[start : start + step, counted].T + 0.0  # -0.0 has other bytes than 0.0
        labels, first = _distinct(np.column_stack([labels, block]))
    cells = np.full(entries.shape[1], NOWHERE)
    cells[counted] = labels
    # Picking columns gives a column-major copy, and BLAS rounds by the layout.
    if len(first) < entries.shape[1] or not entries.flags.f_contiguous:
        entries = entries[:, counted[first]]
    return cells_factor(tuple(columns), cells.reshape(sizes), Matrix(entries))


def filter_factor(predicate: Predicate) -> Factor:
    """One row that counts whatever meets a condition on one or more columns."""
    leaves = _leaves(predicate)
    columns = sorted({leaf.column for leaf in leaves})
    classes, examples = [], {}
    for column in columns:
        masks = np.column_stack([leaf.mask for leaf in leaves if leaf.column == column])
        labels, examples[column] = _distinct(masks)
        classes.append(labels)
    shape = [len(bins) for bins in examples.values()]
    if prod(shape) > limits.FILTER_CELLS:
        raise Refusal(
            f"a condition joins {len(columns)} columns by OR into more than "
            f"{limits.FILTER_CELLS:,} cases. Use fewer columns in it.",
            "workload_too_large",
        )
    met = meets(predicate, dict(zip(columns, np.ix_(*examples.values()), strict=True)))
    grid = np.where(np.broadcast_to(met, shape), 0, NOWHERE)
    return Factor(tuple(columns), tuple(classes), grid, Identity(1))


def meets(predicate: Predicate, bins: Mapping[int, Ints]) -> Bools:
    """Whether rows with these bins meet the predicate. The arrays broadcast."""
    if isinstance(predicate, InBins):
        return predicate.mask[bins[predicate.column]]
    every = isinstance(predicate, AllOf)
    met = np.array(every)
    for part in predicate.parts:
        met = met & meets(part, bins) if every else met | meets(part, bins)
    return met


def predicate_columns(predicate: Predicate) -> set[int]:
    return {leaf.column for leaf in _leaves(predicate)}


def _leaves(predicate: Predicate) -> list[InBins]:
    if isinstance(predicate, InBins):
        return [predicate]
    return [leaf for part in predicate.parts for leaf in _leaves(part)]


def cells_factor(columns: tuple[int, ...], cells: Ints, operator: Operator) -> Factor:
    """The factor that sends each combination of bins to the given cell."""
    classes = []
    for axis in range(cells.ndim):
        labels, first = _distinct(np.moveaxis(cells, axis, 0).reshape(cells.shape[axis], -1))
        classes.append(labels)
        cells = cells.take(first, axis)
    return Factor(columns, tuple(classes), cells, operator)


def _distinct(rows: Floats | Ints | Bools) -> tuple[Ints, Ints]:
    """Numbers equal rows alike, in order of first appearance; also where each first appears."""
    if rows.shape[1] == 1:
        return number_by_appearance(rows[:, 0])
    whole = np.dtype((np.void, rows.shape[1] * rows.itemsize))
    return number_by_appearance(np.ascontiguousarray(rows).view(whole).ravel())


def number_by_appearance(keys: np.ndarray) -> tuple[Ints, Ints]:
    """Numbers equal keys alike, in order of first appearance; also where each first appears."""
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[labels], first[order]
