"""The least-squares inverse F of each kind of part, and the variances that it gives to queries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TypeAlias

import numpy as np
import scipy.linalg
from scipy import sparse

from app.core.archive import stored
from app.core.arrays import Floats, Ints, batches, padded
from app.core.privacy.blocks import Centring, Part, RunningSums, Wavelets
from app.core.workload import limits
from app.core.workload.bound import AxisQuery, root_product
from app.core.workload.operators import Intervals, Ranges, apply_product


@stored("centring-inverse")
@dataclass(frozen=True, eq=False)
class CentringInverse:
    """`(I - 11ᵀ/d) / d`."""

    axes: tuple[int, ...]
    cells: int

    def apply(self, values: Floats) -> Floats:
        inverted: Floats = (values - values.mean(axis=0)) / self.cells
        return inverted

    transposed = apply

    def variances(self, queries: Sequence[AxisQuery], rows: Sequence[Ints]) -> Floats:
        """`‖wF‖²` for each of the given rows w of the queries' Kronecker product."""
        (query,), (wanted,) = queries, rows
        if query.is_plain:
            return np.full(len(wanted), (1 - 1 / self.cells) / self.cells**2)
        ones = np.ones((self.cells, 1))
        squares, sums = query.squared().apply(ones, wanted), query.apply(ones, wanted)
        return np.maximum(squares - sums**2 / self.cells, 0)[:, 0] / self.cells**2

    def total(self, queries: Sequence[AxisQuery]) -> float:
        """The sum of `variances` over all rows."""
        (query,) = queries
        if query.is_plain:
            return (self.cells - 1) / self.cells**2
        sums = float((query.root(np.ones((self.cells, 1))) ** 2).sum())
        return max(float(query.column_squares().sum()) - sums / self.cells, 0) / self.cells**2


@stored("matrix-inverse")
@dataclass(frozen=True, eq=False)
class MatrixInverse:
    """An explicit F, with a row per cell."""

    axes: tuple[int, ...]
    matrix: Floats

    @cached_property
    def basis(self) -> Floats:
        """Orthonormal columns that span the queries which the part measures."""
        return np.asarray(scipy.linalg.qr(self.matrix, mode="economic", check_finite=False)[0])

    def apply(self, values: Floats) -> Floats:
        return self.matrix @ values

    def transposed(self, values: Floats) -> Floats:
        return self.matrix.T @ values

    def variances(self, queries: Sequence[AxisQuery], rows: Sequence[Ints]) -> Floats:
        variances = np.zeros(len(rows[0]))
        for batch in self._batches(queries):
            for part in batches(len(variances), batch.shape[1]):
                errors = apply_product(queries, batch, [wanted[part] for wanted in rows])
                variances[part] += np.square(errors, order="C").sum(axis=1)
        return variances

    def total(self, queries: Sequence[AxisQuery]) -> float:
        roots = (root_product(queries, batch).ravel("K") for batch in self._batches(queries))
        return sum(float(root @ root) for root in roots)

    def _batches(self, queries: Sequence[AxisQuery]) -> Iterator[Floats]:
        height = max(len(self.matrix), prod(query.inner_cells for query in queries))
        for columns in batches(self.matrix.shape[1], height):
            yield self.matrix[:, columns]


@stored("wavelets-inverse")
@dataclass(frozen=True, eq=False)
class WaveletsInverse:
    """Wavelets are orthogonal, so F is their transpose over their squared lengths."""

    wavelets: Wavelets

    @property
    def axes(self) -> tuple[int, ...]:
        return self.wavelets.axes

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return self._scaled(self.wavelets.matrix.data, shift=0)

    @cached_property
    def _running_sums(self) -> sparse.csr_array:
        # Each wavelet sums to zero, so one running sum over them all starts each afresh.
        return self._scaled(np.cumsum(self.wavelets.matrix.data), shift=1)

    def _scaled(self, entries: Ints, shift: int) -> sparse.csr_array:
        matrix = self.wavelets.matrix
        squares = np.add.reduceat(matrix.data.astype(float) ** 2, matrix.indptr[:-1])
        data = entries / np.repeat(squares, np.diff(matrix.indptr))
        shape = (self.wavelets.cells + shift, self.wavelets.rows)
        return sparse.csc_array((data, matrix.indices + shift, matrix.indptr), shape=shape).tocsr()

    def apply(self, values: Floats) -> Floats:
        inverted: Floats = self._matrix @ values
        return inverted

    def transposed(self, values: Floats) -> Floats:
        applied: Floats = self._matrix.T @ values
        return applied

    def variances(self, queries: Sequence[AxisQuery], rows: Sequence[Ints]) -> Floats:
        (query,), (wanted,) = queries, rows
        return _variances_on_long_axis(self, query, wanted)

    def between(self, starts: Ints, stops: Ints) -> Floats:
        """The variance of the count of each run of cells."""
        errors = self._running_sums[stops] - self._running_sums[starts]
        return np.asarray(errors.multiply(errors).sum(axis=1))

    def total(self, queries: Sequence[AxisQuery]) -> float:
        (query,) = queries
        if query.has_runs and not query.is_unbroken and query.cells <= limits.DENSE_CELLS + 1:
            return MatrixInverse(self.axes, self._matrix.toarray()).total(queries)
        if [type(operator) for operator in query.operators] == [Ranges]:
            counted = np.flatnonzero(query.coefficients)
            sums = self._running_sums[counted[0] : counted[-1] + 2]
            return float(sums.shape[0] * (sums.data**2).sum() - (sums.sum(axis=0) ** 2).sum())
        return float(self.variances(queries, [np.arange(query.rows)]).sum())


@stored("running-sums-inverse")
@dataclass(frozen=True, eq=False)
class RunningSumsInverse:
    """F is the differences of `M⁻¹ = (I + V diag(values) Vᵀ) / height`, for orthonormal V.

    V has a row for every running sum. Those of no cells and of all are zero, as are their errors.
    """

    axes: tuple[int, ...]
    vectors: Floats
    values: Floats
    height: float

    @classmethod
    def of(cls, part: RunningSums) -> "RunningSumsInverse":
        basis, triangle = np.linalg.qr(part.vectors.astype(np.float64))
        values, rotation = np.linalg.eigh(triangle * part.signs @ triangle.T / part.height)
        vectors = np.pad(basis @ rotation, ((1, 1), (0, 0)))
        return cls(part.axes, vectors, -values / (1 + values), float(part.height))

    def apply(self, values: Floats) -> Floats:
        return np.diff(self._solve(values), axis=0, prepend=0, append=0)

    def transposed(self, values: Floats) -> Floats:
        return self._solve(-np.diff(values, axis=0))

    def _solve(self, values: Floats) -> Floats:
        vectors = self.vectors[1:-1]
        return (values + vectors @ (self.values[:, None] * (vectors.T @ values))) / self.height

    def variances(self, queries: Sequence[AxisQuery], rows: Sequence[Ints]) -> Floats:
        (query,), (wanted,) = queries, rows
        return _variances_on_long_axis(self, query, wanted)

    def between(self, starts: Ints, stops: Ints) -> Floats:
        """The variance of the count of each run of cells."""
        ends = (starts > 0).astype(np.float64) + (stops < len(self.vectors) - 1)
        for part in batches(len(ends), len(self.values)):
            ends[part] += self._spikes(self.vectors[stops[part]] - self.vectors[starts[part]])
        return ends / self.height**2

    def _spikes(self, differences: Floats) -> Floats:
        return np.asarray((differences**2 * (self.values * (self.values + 2))).sum(axis=1))

    def total(self, queries: Sequence[AxisQuery]) -> float:
        (query,) = queries
        if [type(operator) for operator in query.operators] != [Ranges]:
            return float(self.variances(queries, [np.arange(query.rows)]).sum())
        counted = np.flatnonzero(query.coefficients)
        sums = self.vectors[counted[0] : counted[-1] + 2]
        noisy = len(sums) - (counted[0] == 0) - (counted[-1] == query.cells - 1)
        spikes = len(sums) * self._spikes(sums - sums.mean(axis=0)).sum()
        return float(noisy * (len(sums) - 1) + spikes) / self.height**2


def _variances_on_long_axis(
    inverse: WaveletsInverse | RunningSumsInverse, query: AxisQuery, wanted: Ints
) -> Floats:
    counted = np.flatnonzero(query.coefficients)
    counted = counted[np.argsort(query.targets[counted], kind="stable")]
    runs = query.operators[0] if len(query.operators) == 1 else None
    if (
        isinstance(runs, Intervals)
        and np.array_equal(query.targets[counted], np.arange(runs.cells))
        and (query.is_diagonal or (query.is_unbroken and query.coefficients.max() == 1))
    ):
        first, last = np.sort(counted[np.array(runs.ends(wanted))], axis=0)
        return np.asarray(inverse.between(first, last + 1) * query.coefficients[first] ** 2)
    explicit = (query.explicit(wanted[part]) for part in batches(len(wanted), query.cells))
    return np.concatenate([(inverse.transposed(rows.T) ** 2).sum(axis=0) for rows in explicit])


Inverse: TypeAlias = CentringInverse | MatrixInverse | WaveletsInverse | RunningSumsInverse


def invert(part: Part, sizes: Sequence[int] | None) -> Inverse:
    """The least-squares inverse of a part.

    Given the sizes of all axes, it is taken among tables that sum to zero along each of its own.
    """
    if isinstance(part, Centring):
        return CentringInverse(part.axes, part.cells)
    if isinstance(part, Wavelets):
        return WaveletsInverse(part)
    if isinstance(part, RunningSums):
        return RunningSumsInverse.of(part)
    entries = part.entries.astype(np.float64)
    if sizes is not None:
        entries = entries.reshape(part.rows, *(sizes[axis] for axis in part.axes))
        for position in range(1, entries.ndim):
            entries -= entries.mean(axis=position, keepdims=True)
        entries = entries.reshape(part.rows, part.cells)
    measured = np.asarray(entries.any(axis=0))
    if not measured.all():
        entries = entries[:, measured]
    if part.rows == entries.shape[1]:
        inverse = np.linalg.inv(entries)
    else:
        basis, triangle = scipy.linalg.qr(entries.T, mode="economic", check_finite=False)
        inverse = scipy.linalg.solve_triangular(triangle, basis.T, check_finite=False).T
    matrix = np.ascontiguousarray(inverse, np.float64)
    return MatrixInverse(part.axes, padded(matrix, measured, axis=0))
