"""The least μ² at which every answer's variance is under its own limit, with a certificate.

With each row of A divided by its limit on the error, that μ² is the squared factorisation norm
γ₂(A) (Edmonds, Nikolov and Ullman 2020). It is the dual of `dual.py` with weights p on the answers
as well as q on the cells: h, the trace norm of `diag(√p) A diag(√q)`, is at most γ₂ on the two
simplices. The strategy for p and q has loads d and variances v with `Σ qd = Σ pv = h`, so it needs
`μ² = max(d)·max(v)`, and d and v are the slopes of 2h. So one ascent on p and q together serves.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from app.core.arrays import Floats, Progress, silent
from app.core.strategy.dense.ascent import Ascent
from app.core.strategy.dense.root import definite_root, pivoted_cholesky
from app.core.strategy.dense.rows import QueryRows
from app.core.strategy.dense.solution import Solution
from app.core.strategy.dense.spectrum import DualPoint, FullSpectrum, column_loads
from app.core.workload.bound import AxisQuery

_MAX_STEPS = 3000
_LEAST_STEPS = 40
_MAX_WORK = 3e12
"""Over all steps, in cubes of the rank. It allows 40 steps at 4,096 cells."""


def solve_worst_case(dual: "WorstCase", gap: float = 3e-3, progress: Progress = silent) -> Solution:
    """The strategy whose `objective`, its largest ratio of a variance to its limit, is least."""
    steps = int(np.clip(_MAX_WORK / dual.rank**3, _LEAST_STEPS, _MAX_STEPS))
    weights, ascent = dual.start(), Ascent(power=2)
    upper, lower, done = math.inf, 0.0, 0.0
    for step in range(steps):
        point = dual.at(weights)
        if (objective := dual.objective(point)) < upper:
            upper, best = objective, point
        lower = max(lower, dual.lower_bound(point))
        if upper <= lower * (1 + gap):
            break
        done = max(done, step / steps, math.log(upper / lower - 1) / math.log(gap))
        progress(done)
        weights = ascent.after(point)
    matrix = best.strategy()
    return Solution(matrix / math.sqrt(column_loads(matrix).max()), upper, min(lower, upper))


class WorstCase:
    """The dual, whose weights are p and then q.

    `balanced` is the Gram matrix of the queries at equal norms, which decides their span. A query
    in that span is known by its entries on the independent cells, so `rows` keeps only those, and
    `combinations` gives every cell in terms of them.
    """

    def __init__(
        self, queries: Sequence[AxisQuery], error_limits: Sequence[float], balanced: Floats
    ) -> None:
        span, independent = pivoted_cholesky(balanced)
        self.rank, self._independent = len(independent), independent
        self.combinations = linalg.solve_triangular(span[:, independent], span, check_finite=False)
        self.rows = QueryRows(
            [
                AxisQuery(q.operators, q.targets[independent], q.coefficients[independent] / limit)
                for q, limit in zip(queries, error_limits, strict=True)
            ]
        )
        self._sizes = [query.rows for query in queries]

    def start(self) -> Floats:
        """Each query alike, and each counted cell alike."""
        answers = np.repeat(1 / np.array(self._sizes), self._sizes) / len(self._sizes)
        counted = self.combinations.any(axis=0)
        return np.asarray(np.concatenate([answers, counted / counted.sum()]) / 2 + 1e-300)

    def at(self, weights: Floats) -> DualPoint:
        answers, cells = self._split(weights)
        core = definite_root(self.rows.gram(answers))
        point = FullSpectrum(core @ self.combinations, self.rank).at(cells)
        noise = np.asarray(np.linalg.inv(point.strategy()[:, self._independent]), np.float64)
        loads = np.concatenate([self.rows.variances(noise), point.loads])
        return replace(
            point, weights=weights, value=2 * point.value, norm=2 * point.norm, loads=loads
        )

    def objective(self, point: DualPoint) -> float:
        variances, loads = self._split(point.loads)
        return float(variances.max() * loads.max())

    def lower_bound(self, point: DualPoint) -> float:
        answers, cells = self._split(point.weights)
        return float((point.value / 2) ** 2 / answers.sum() / cells.sum())

    def _split(self, both: Floats) -> tuple[Floats, Floats]:
        return both[: self.rows.count], both[self.rows.count :]
