"""The strategy that keeps some pivots' errors under their limits at the least μ².

Only the ratios of the limits matter to it. Its `objective` is that μ², for one row a person and
limits scaled so that the tightest is 1. What has no limit is measured too, but barely.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from math import prod, sqrt

import numpy as np

from app.core.arrays import Floats, Progress, part_of, silent
from app.core.strategy import dense
from app.core.strategy.covariance import Covariance
from app.core.strategy.dense.rows import is_factored
from app.core.strategy.dense.spectrum import column_loads
from app.core.strategy.errors import LargestErrors
from app.core.strategy.fitting import (
    Fit,
    Optimised,
    Solver,
    balanced_gram,
    dense_root,
    dense_strategy,
    find,
    summarised,
)
from app.core.workload.balance import rescaled
from app.core.workload.bound import BoundTerm
from app.core.workload.compile import Workload, statistics_of
from app.core.workload.pivots import Errors, reach
from app.core.workload.statistics import Statistic

SPARE = 0.004
"""The share of μ² for what has no limit. With the solver's gap it stays under 1%."""
_LOOSEST = 1e4
"""A limit this many times looser than the tightest costs nothing, and rounding would lose more."""
_MOST_ANSWERS = 2**20
_MOST_ENTRIES = 2**25
"""Past either, a weight for each answer takes too much memory, and each statistic gets one."""
_ROUNDS = 12
_BALANCED = 0.01
_LIGHTEST = 1e-3
"""Of a statistic's share, over the one that it started with."""


def relative(limits: Errors) -> dict[str, float]:
    """Rounded, so that targets which are all tightened alike find the same fit."""
    least = min(limits.values())
    return {key: float(f"{limit / least:.6g}") for key, limit in sorted(limits.items())}


def digest(limits: Errors) -> str:
    """Equal for limits that have the same fit."""
    return hashlib.sha256(repr(relative(limits)).encode()).hexdigest()[:32]


def fit_to_limits(
    workload: Workload, limits: Errors, solver: Solver = "dual", progress: Progress = silent
) -> Fit:
    """Every limit must be that of a pivot of the workload which counts something."""
    limits = relative(limits)
    pivots = {key: workload.pivot_terms[key] for key in limits}
    loosest = _LOOSEST * min(limits[key] / reach(term) for key, term in pivots.items())
    usable = {key: min(limits[key], loosest * reach(term)) for key, term in pivots.items()}
    terms = workload.layout.scratch().bind_all(pivots.values())
    if workload.layout.is_dense and _is_small(terms):
        found = _by_answer(workload, terms, list(usable.values()), solver, progress)
    else:
        found = _by_statistic(workload, usable, progress)
    fit = summarised(workload, found)
    objective = max(fit.summary.unit_errors[key] / limit for key, limit in limits.items()) ** 2
    bound = found.lower_bound and min(found.lower_bound, objective)
    gap = bound and objective / bound - 1
    summary = replace(fit.summary, objective=objective, lower_bound=bound, gap=gap)
    return replace(fit, summary=summary)


def _is_small(terms: Sequence[BoundTerm]) -> bool:
    queries = [term.queries[0] for term in terms]
    entries = sum(query.rows * query.cells for query in queries if not is_factored(query))
    return sum(query.rows for query in queries) <= _MOST_ANSWERS and entries <= _MOST_ENTRIES


def _by_answer(
    workload: Workload,
    terms: Sequence[BoundTerm],
    limits: Sequence[float],
    solver: Solver,
    progress: Progress,
) -> Optimised:
    queries = [term.queries[0] for term in terms]
    dual = dense.WorstCase(queries, limits, balanced_gram(queries))
    if solver == "sdp":
        best = dense.solve_worst_case_sdp(dual)
    else:
        best = dense.solve_worst_case(dual, progress=progress)
    matrix, root = best.matrix, dense_root(workload.layout.bind_all(workload.terms))
    if len(root) != len(matrix):
        matrix = _with_spare(matrix, dense.solve_dual(root, len(root), gap=0.05).matrix)
    strategy = dense_strategy(workload.layout, matrix)
    return Optimised(strategy, "dense", len(root), len(root), best.objective, best.lower_bound)


def _with_spare(matrix: Floats, whole: Floats) -> Floats:
    """One strategy with the information of `matrix`, and a little of one that spans it."""
    room = 1 + SPARE - column_loads(matrix)
    share = float((room / np.maximum(column_loads(whole), 1e-300)).min())
    stacked = np.vstack([matrix, sqrt(share) * whole])
    rotated: Floats = np.linalg.qr(stacked @ whole.T)[0].T @ stacked
    return rotated


def _by_statistic(workload: Workload, limits: Errors, progress: Progress) -> Optimised:
    """Fits for the least total variance, again and again, with more weight on what falls short."""
    statistics = [statistic for _, statistic in statistics_of(workload.sections)]
    pivots = [workload.pivots[statistic] for statistic in statistics]
    allowed = np.array([limits.get(pivot.key, np.inf) for pivot in pivots])
    is_limited = np.isfinite(allowed)
    # The total variance of a statistic's terms at a weight of 1, and its pivot's, each alone.
    totals = np.array([_total_alone(workload, statistic) for statistic in statistics])
    alone = np.array([_alone(workload.layout.scratch().bind_all([p.term]), 0) for p in pivots])
    # Alone, its share of μ² would go by the root of its weighted total.
    first = np.where(is_limited, alone / allowed**2, 0)
    shares = first = first / first.sum()
    best = None
    for done in range(_ROUNDS):
        spare = np.where(is_limited, 0, SPARE / max(1, (~is_limited).sum()))
        weights = (shares + spare) / np.sqrt(totals)
        weighted = _weighted(workload, dict(zip(statistics, weights / weights.max(), strict=True)))
        found = find(weighted, None, "dual", part_of(progress, done, _ROUNDS))
        largest = LargestErrors(found.strategy.layout, Covariance.of(found.strategy))
        errors = {key: largest.of(workload.pivot_terms[key]) for key in limits}
        excess = (np.array([errors.get(pivot.key, 0) for pivot in pivots]) / allowed) ** 2
        if best is None or excess.max() < best.objective:
            best = replace(found, objective=float(excess.max()), lower_bound=None)
        # At the optimum, all that has any weight is at its limit.
        duals = shares**2 / np.where(is_limited, first, 1)
        if excess.max() <= (1 + _BALANCED) * (excess @ duals) / duals.sum():
            break
        shares = shares * excess
        shares = np.maximum(shares / shares.sum(), _LIGHTEST * first)
    assert best is not None
    return best


def _total_alone(workload: Workload, statistic: Statistic) -> float:
    return _alone(workload.layout.bind_all(statistic.terms), 1) or 1.0


def _alone(terms: Sequence[BoundTerm], power: int) -> float:
    """Under independent noise at μ = 1: one answer's variance, or for power 1 the weighted sum."""
    return sum(
        prod(float(query.column_squares().max()) for query in term.queries.values())
        * (term.rows * term.importance) ** power
        for term in terms
    )


def _weighted(workload: Workload, factors: dict[Statistic, float]) -> Workload:
    return replace(workload, sections=rescaled(workload.sections, lambda _, each: factors[each]))
