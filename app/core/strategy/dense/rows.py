"""The answers of a dense workload one by one, without forming its query matrix A."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from app.core.arrays import Floats
from app.core.workload import limits
from app.core.workload.bound import AxisQuery
from app.core.workload.operators import Identity, Intervals, Operator, Prefixes, Ranges

_FEW_ROWS = 256


class QueryRows:
    """The rows of some queries on the same cells, numbered in their order."""

    def __init__(self, queries: Sequence[AxisQuery]) -> None:
        self._cells = queries[0].cells
        ends = np.cumsum([0, *(query.rows for query in queries)])
        self.count = int(ends[-1])
        places = [slice(start, stop) for start, stop in pairwise(ends)]
        self._factored = [(q, at) for q, at in zip(queries, places, strict=True) if is_factored(q)]
        self._is_explicit = np.ones(self.count, bool)
        for _, place in self._factored:
            self._is_explicit[place] = False
        explicit = [q.explicit(np.arange(q.rows)) for q in queries if not is_factored(q)]
        self._explicit = np.vstack([np.zeros((0, self._cells)), *explicit])

    def explicit(self) -> Floats:
        """A."""
        matrix = np.empty((self.count, self._cells))
        matrix[self._is_explicit] = self._explicit
        for query, place in self._factored:
            matrix[place] = query.explicit(np.arange(query.rows))
        return matrix

    def variances(self, noise: Floats) -> Floats:
        """The diagonal of `A F Fᵀ Aᵀ`, for the matrix F given."""
        variances = np.empty(self.count)
        variances[self._is_explicit] = np.square(self._explicit @ noise).sum(axis=1)
        covariance = noise @ noise.T if self._factored else noise
        for query, place in self._factored:
            variances[place] = factored_variances(query, covariance)
        return variances

    def gram(self, weights: Floats) -> Floats:
        """`Aᵀ diag(weights) A`."""
        scaled = self._explicit * np.sqrt(weights[self._is_explicit])[:, None]
        gram: Floats = scaled.T @ scaled
        for query, place in self._factored:
            inner = weights[place].reshape(-1, 1, 1)
            for operator in reversed(query.operators):
                side = inner.shape[1]
                rows = inner.reshape(-1, operator.rows, side * side).transpose(1, 0, 2)
                pairs = _weighted_gram(operator, rows.reshape(operator.rows, -1))
                pairs = pairs.reshape(operator.cells, operator.cells, -1, side, side)
                inner = pairs.transpose(2, 0, 3, 1, 4).reshape(-1, *[operator.cells * side] * 2)
            gram += query.gather.T @ (query.gather.T @ inner[0]).T
        return gram


def is_factored(query: AxisQuery) -> bool:
    """Whether it is quicker to work on the cells of its operators than on its rows."""
    return query.rows > _FEW_ROWS and query.inner_cells <= limits.DENSE_CELLS + 1


def factored_variances(query: AxisQuery, covariance: Floats) -> Floats:
    """The diagonal of `W C Wᵀ`, by turning each operator's pairs of cells into its rows."""
    if not query.is_in_order:
        covariance = query.gather @ (query.gather @ covariance).T
    inner = covariance[None]
    for operator in query.operators:
        cells, side = operator.cells, inner.shape[1] // operator.cells
        pairs = inner.reshape(-1, cells, side, cells, side).transpose(1, 3, 0, 2, 4)
        rows = _quadratic_forms(operator, pairs.reshape(cells, cells, -1))
        inner = rows.reshape(operator.rows, -1, side, side).swapaxes(0, 1).reshape(-1, side, side)
    return np.maximum(inner.ravel(), 0)


def _quadratic_forms(operator: Operator, matrices: Floats) -> Floats:
    """`wᵀMw` for each row w, and each M along the last axis."""
    if isinstance(operator, Identity):
        return matrices.diagonal().T
    if isinstance(operator, Prefixes | Ranges):
        # A run's form grows, cell by cell, by the row and the column that the cell adds to it.
        forms, stop = np.empty((operator.rows, matrices.shape[2])), operator.rows
        added = np.zeros(matrices.shape[1:])
        for first in reversed(range(operator.cells)):
            added[first] = matrices[first, first]
            added[first + 1 :] += matrices[first, first + 1 :] + matrices[first + 1 :, first]
            if first == 0 or isinstance(operator, Ranges):
                start = stop - (operator.cells - first)
                np.cumsum(added[first:], axis=0, out=forms[start:stop])
                stop = start
        return forms
    entries = operator.explicit(np.arange(operator.rows))
    return np.asarray(np.einsum("rjb,rj->rb", np.tensordot(entries, matrices, 1), entries))


def _weighted_gram(operator: Operator, weights: Floats) -> Floats:
    """`Wᵀ diag(p) W` for each column p, along the last axis."""
    every = np.arange(operator.rows)
    if not isinstance(operator, Intervals):
        entries = operator.explicit(every)
        return np.asarray(np.tensordot(entries.T, entries[:, :, None] * weights[:, None], 1))
    grams = np.zeros((operator.cells, operator.cells, weights.shape[1]))
    grams[operator.ends(every)] = weights
    if isinstance(operator, Identity):
        return grams
    # Cells i ≤ j share the runs that start by i and end at j or later.
    grams = grams.cumsum(axis=0)[:, ::-1].cumsum(axis=1)[:, ::-1]
    above = np.triu(np.ones(grams.shape[:2], bool))[:, :, None]
    return np.where(above, grams, grams.swapaxes(0, 1))
