"""All that some measurements say about the cells of one axis.

Independent measurements `Bᵢx + N(0, I)` add their information, `J = Σ BᵢᵀBᵢ`. Any B with BᵀB = J,
with the matching values, then stands for them all, and least squares on it is the best unbiased
estimate (Aitken 1935).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from app.core.arrays import Bools, Floats
from app.core.columns import Column
from app.core.estimate.dense.problem import DenseProblem
from app.core.estimate.pooling import pooled
from app.core.estimate.tables import Estimate, Tables
from app.core.estimate.unbiased import block_values, unbiased_tables
from app.core.privacy.measure import Measurement
from app.core.strategy.covariance import BlockNoise, Covariance
from app.core.strategy.fitting import dense_root
from app.core.strategy.inverses import MatrixInverse
from app.core.workload.bound import BoundTerm
from app.core.workload.layout import Layout

Whitened: TypeAlias = tuple[Floats, Floats]
"""A matrix B with a column per cell, and values that are `Bx + N(0, I)`."""

_FAINTEST = 1e-11
"""Eigenvalues of J under this share of the largest come from rounding strategies to integers."""


@dataclass(frozen=True, eq=False)
class DenseEvidence:
    """`terms` are the queries whose errors matter. Without any, all that was measured does."""

    measured: Estimate
    strategy: Floats
    observed: Floats
    columns: Sequence[Column]
    terms: Sequence[BoundTerm] = ()
    k: int | None = None

    @classmethod
    def of(
        cls,
        measurements: Sequence[Measurement],
        columns: Sequence[Column],
        terms: Sequence[BoundTerm],
        k: int | None,
    ) -> Self:
        """From measurements that have one dense layout."""
        first, *others = distinct = pooled(measurements)
        strategy, max_rows = first.stage.strategy, max(m.stage.max_rows for m in distinct)
        if others:
            return cls.of_rows(map(_whitened, distinct), strategy.layout, max_rows, columns, terms)
        covariance = Covariance.of(strategy, first.stage.sigmas)
        unbiased = unbiased_tables(first, covariance, [(0,)])
        measured = Estimate(strategy.layout, {}, unbiased, unbiased, covariance, max_rows, {})
        return cls(measured, *_whitened(first), columns, terms, k)

    @classmethod
    def of_rows(
        cls,
        pieces: Iterable[Whitened],
        layout: Layout,
        max_rows: int,
        columns: Sequence[Column],
        terms: Sequence[BoundTerm] = (),
    ) -> Self:
        """From independent pieces on the cells of a dense layout."""
        roots, basis, score = information(pieces, layout.sizes[0])
        inverse, observed = basis / roots, (score @ basis) / roots
        noise = BlockNoise((MatrixInverse((0,), inverse),), 1.0)
        covariance = Covariance({(0,): noise}, layout.sizes, {})
        unbiased = Tables({(0,): inverse @ observed})
        measured = Estimate(layout, {}, unbiased, unbiased, covariance, max_rows, {})
        return cls(measured, np.ascontiguousarray((basis * roots).T), observed, columns, terms)

    def problem(self) -> tuple[DenseProblem, Bools]:
        """The problem on the cells that some query counts, and which those are."""
        (axis,) = self.measured.layout.axes
        root = dense_root(self.terms) if self.terms else self.strategy
        counted = np.asarray(root.any(axis=0))
        kept = slice(None) if counted.all() else counted
        used = sorted(axis.columns)
        coordinates = np.array([axis.examples[column] for column in used], np.int64)
        problem = DenseProblem(
            root=root[:, kept],
            strategy=self.strategy[:, kept],
            observed=self.observed,
            max_rows=self.measured.max_rows,
            k=self.k or len(root),
            coordinates=coordinates.reshape(len(used), axis.size).T[kept],
            ordered=[self.columns[column].is_ordered for column in used],
        )
        return problem, counted


def _whitened(measurement: Measurement) -> Whitened:
    ((block, values),), (sigma,) = block_values(measurement), measurement.stage.sigmas
    (part,) = block.parts
    return np.multiply(part.explicit(), block.scale / sigma, dtype=np.float64), values / sigma


def information(pieces: Iterable[Whitened], cells: int) -> tuple[Floats, Floats, Floats]:
    """The roots of J's eigenvalues, its eigenvectors as columns, and `Σ Bᵢᵀyᵢ`."""
    stack, gram, score = [np.zeros((0, cells))], None, np.zeros(cells)
    for matrix, observed in pieces:
        score += observed @ matrix
        stack.append(matrix)
        if sum(map(len, stack)) > cells:
            rows, stack = np.vstack(stack), stack[:1]
            gram = rows.T @ rows if gram is None else gram + rows.T @ rows
    rows = np.vstack(stack)
    # With fewer rows than cells, the smaller Gram matrix has the same eigenvalues.
    small = rows @ rows.T if gram is None else gram + rows.T @ rows
    values, vectors = np.linalg.eigh(small)
    kept = values > _FAINTEST * values.max(initial=0)
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    basis = rows.T @ vectors / roots if gram is None else vectors
    # A cell that nothing counts must stay exactly out, as it does in a single measurement.
    known = ((basis * roots) ** 2).sum(axis=1)
    basis[known <= _FAINTEST * known.max()] = 0
    return roots, basis, score
