"""The standard error of a term's least accurate answer."""

from math import sqrt

import numpy as np

from app.core.arrays import Floats, Ints
from app.core.strategy.covariance import Covariance
from app.core.strategy.dense.rows import factored_variances, is_factored
from app.core.strategy.inverses import CentringInverse, MatrixInverse
from app.core.workload.bound import BoundTerm
from app.core.workload.layout import Layout
from app.core.workload.operators import unravel
from app.core.workload.terms import Term

_MOST_ROWS = 4096
_SWEEPS = 2


class LargestErrors:
    """Exact, but for a wide term of over 4,096 answers that is no marginal, which is searched."""

    def __init__(self, layout: Layout, covariance: Covariance) -> None:
        self._layout, self._covariance = layout.scratch(), covariance
        self._is_symmetric = not covariance.centres and all(
            isinstance(inverse, CentringInverse)
            for noise in covariance.blocks.values()
            for inverse in noise.inverses
        )
        self._whole: Floats | None = None

    def of(self, term: Term) -> float:
        return sqrt(max(map(self._variance, self._layout.bind_all([term])), default=0.0))

    def _variance(self, term: BoundTerm) -> float:
        if self._is_symmetric and term.is_plain:
            return self._covariance.total_variance([term]) / term.rows
        if self._layout.is_dense and is_factored(term.queries[0]):
            return float(factored_variances(term.queries[0], self._of_cells()).max())
        if term.rows > _MOST_ROWS:
            return self._search(term)
        rows = unravel(np.arange(term.rows), [query.rows for query in term.queries.values()])
        return float(self._variances(term, dict(zip(term.axes, rows, strict=True))).max())

    def _of_cells(self) -> Floats:
        if self._whole is None:
            noise = self._covariance.blocks[(0,)]
            (inverse,) = noise.inverses
            assert isinstance(inverse, MatrixInverse)
            self._whole = noise.deviation**2 * (inverse.matrix @ inverse.matrix.T)
        return self._whole

    def _search(self, term: BoundTerm) -> float:
        """Ascends one axis at a time. A longer axis is sampled, with its two ends."""
        random = np.random.default_rng(0)
        worst, largest = {axis: q.rows // 2 for axis, q in term.queries.items()}, 0.0
        for axis, query in _SWEEPS * list(term.queries.items()):
            tried = np.arange(query.rows) if query.rows <= _MOST_ROWS else None
            if tried is None:
                sample = random.integers(query.rows, size=_MOST_ROWS)
                tried = np.unique([*sample, 0, worst[axis], query.cells - 1, query.rows - 1])
                tried = tried[tried < query.rows]
            rows = {other_axis: np.full(len(tried), row) for other_axis, row in worst.items()}
            variances = self._variances(term, rows | {axis: tried})
            worst[axis], largest = int(tried[variances.argmax()]), float(variances.max())
        return largest

    def _variances(self, term: BoundTerm, rows: dict[int, Ints]) -> Floats:
        return self._covariance.variances(term, rows, max(map(len, rows.values()), default=1))
