"""What a dense estimator is given."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from app.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class DenseProblem:
    """A measurement `observed` = `strategy`·x + N(0, I) of a histogram x, and the public facts.

    `root` stands in for the query matrix, and `strategy` keeps the row order its solver gave it.
    `coordinates` holds one bin of each cell in each column, with the cells in lexicographic
    order, and `ordered` says which columns have an order. Cells that no query counts are absent,
    so x may total far less than `max_rows`.
    """

    root: Floats
    strategy: Floats
    observed: Floats
    max_rows: int
    k: int
    coordinates: Ints
    ordered: Bools | Sequence[bool]

    def preimage(self, measured: Floats) -> Floats:
        """The shortest histogram that the strategy maps to `measured`, or to each column of it."""
        rank, cells = self.strategy.shape
        if rank == cells:
            factors = linalg.lu_factor(self.strategy.T, check_finite=False)
            return np.asarray(linalg.lu_solve(factors, measured, trans=1, check_finite=False))
        (reflectors, scales), triangle = linalg.qr(self.strategy.T, mode="raw", check_finite=False)
        padded = np.zeros((cells, measured.size // rank))
        padded[:rank] = linalg.solve_triangular(triangle, measured.reshape(rank, -1), trans="T")
        work = 64 * (padded.shape[1] + 65)
        shortest, _, _ = linalg.lapack.dormqr("L", "N", reflectors, scales, padded, work)
        return np.asarray(shortest).reshape(cells, *measured.shape[1:])
