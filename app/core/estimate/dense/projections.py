"""The two estimators that project the unbiased answers onto a polytope."""

import numpy as np

from app.core.arrays import Floats
from app.core.estimate.dense.interior import interior_point
from app.core.estimate.dense.pivoting import block_pivoting
from app.core.estimate.dense.problem import DenseProblem


def projection(problem: DenseProblem) -> Floats:
    """The histogram with x ≥ 0 and Σx ≤ n whose answers are nearest to the unbiased ones."""
    if not problem.root.size:
        return np.zeros(problem.root.shape[1])
    return nearest_histogram(problem, problem.preimage(problem.observed))


def nearest_histogram(problem: DenseProblem, histogram: Floats) -> Floats:
    """The feasible histogram whose answers are nearest to those of `histogram`."""
    root, total = problem.root, problem.max_rows
    if histogram.min() >= 0 and histogram.sum() <= total:
        return histogram
    nearest = block_pivoting(root, histogram, total) if len(root) == len(histogram) else None
    if nearest is None:
        nearest = interior_point(root, root @ histogram, total, _resolution(problem))
    return capped(nearest, total)


def paper(problem: DenseProblem) -> Floats:
    """Nikolov's Algorithm 1. The histogram that carries its answers may have negative cells.

    The noisy answers are kept in the top k directions Π of Σ, and in the others are projected
    onto n·(I - Π)·K, where K is the convex hull of the workload's columns and their negatives.
    """
    root, k = problem.root, problem.k
    rank, cells = root.shape
    if not root.size:
        return np.zeros(cells)
    if k >= rank:
        return problem.preimage(problem.observed)
    preimages = problem.preimage(np.column_stack([problem.observed, np.eye(rank, k)]))
    unbiased, leading = preimages[:, 0], preimages[:, 1:]
    basis, triangle = np.linalg.qr(root @ leading)
    tail = root - basis @ (basis.T @ root)
    inside = interior_point(
        tail, tail @ unbiased, problem.max_rows, _resolution(problem), signed=True
    )
    kept = np.linalg.solve(triangle, basis.T @ (root @ (unbiased - inside)))
    return np.asarray(inside + leading @ kept)


def capped(histogram: Floats, total: float) -> Floats:
    """`histogram` made non-negative and scaled, if need be, to sum to at most `total`."""
    feasible = np.maximum(histogram, 0)
    while (excess := feasible.sum() / total) > 1:
        feasible *= (1 - 1e-15) / excess
    return feasible


def _resolution(problem: DenseProblem) -> float:
    """A distance between answers that is negligible even for the lightest query."""
    noise_per_cell = 1 / np.sqrt(np.einsum("ij,ij->j", problem.strategy, problem.strategy).max())
    lightest = np.sqrt(np.einsum("ij,ij->i", problem.root, problem.root).min())
    return float(1e-4 * min(noise_per_cell, 1.0) * lightest)
