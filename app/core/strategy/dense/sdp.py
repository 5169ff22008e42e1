"""The dense programs stated directly in cvxpy: slow, and independent of the dual iterations."""

import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from app.core.arrays import Floats
from app.core.errors import Refusal
from app.core.strategy.dense.solution import Solution
from app.core.strategy.dense.spectrum import FullSpectrum, column_loads
from app.core.strategy.dense.worst_case import WorstCase

SDP_MAX_CELLS = 32


def solve_sdp(root: Floats, k: int) -> Solution:
    """Minimise the sum of Σ's k largest eigenvalues subject to aᵀΣ⁻¹a ≤ 1 for each column a."""
    if k < 1:
        raise ValueError("k must be at least 1")
    if len(root) == 0:
        return Solution(root.copy(), 0.0, 0.0)
    k = min(k, len(root))
    radius = math.sqrt(column_loads(root).max())
    covariance, multipliers = solve_program(root / radius, k, "CLARABEL")
    return certify(root, k, covariance, multipliers)


def solve_program(root: Floats, k: int, solver: str) -> tuple[Floats, Floats]:
    """Σ as the named cvxpy solver leaves it, and the multiplier of each column's constraint."""
    # Importing cvxpy takes about a second, which the default solver should not pay.
    import cvxpy as cp

    rank, cells = root.shape
    # By the Schur complement this block is semidefinite when its corner is at least RᵀΣ⁻¹R.
    block = cp.Variable((rank + cells, rank + cells), PSD=True)
    covariance = block[:rank, :rank]
    enclosed = cp.diag(block)[rank:] <= 1
    norm = cp.trace(covariance) if k == rank else cp.lambda_sum_largest(covariance, k)
    program = cp.Problem(cp.Minimize(norm), [block[:rank, rank:] == root, enclosed])
    _solve(program, solver)
    return np.asarray(covariance.value), np.asarray(enclosed.dual_value).ravel()


def solve_worst_case_sdp(dual: WorstCase) -> Solution:
    """Minimise the largest variance over the information J whose diagonal is at most 1."""
    import cvxpy as cp

    rank, cells = dual.rank, dual.combinations
    answers = dual.rows.explicit()
    scale = np.abs(answers).max()
    # By the Schur complement the lower corner is at least J⁻¹.
    block, largest = cp.Variable((2 * rank, 2 * rank), PSD=True), cp.Variable()
    met, enclosed = (
        cp.sum(cp.multiply(rows @ corner, rows), axis=1) <= limit
        for rows, corner, limit in (
            (answers / scale, block[rank:, rank:], largest),
            (cells.T, block[:rank, :rank], 1),
        )
    )
    is_inverse = block[:rank, rank:] == np.eye(rank)
    _solve(cp.Problem(cp.Minimize(largest), [is_inverse, met, enclosed]), "CLARABEL")
    values, vectors = np.linalg.eigh(np.asarray(block.value)[:rank, :rank])
    core = (vectors * np.sqrt(np.maximum(values, 1e-12))).T
    load = float(column_loads(core @ cells).max())
    objective = load * float(dual.rows.variances(np.linalg.inv(core)).max())
    p, q = (np.maximum(np.ravel(constraint.dual_value), 1e-14) for constraint in (met, enclosed))
    lower_bound = dual.lower_bound(dual.at(np.concatenate([p / p.sum(), q / q.sum()])))
    return Solution(core @ cells / math.sqrt(load), objective, min(lower_bound, objective))


def _solve(program: Any, solver: str) -> None:
    import cvxpy as cp

    with warnings.catch_warnings(), suppress(cp.SolverError):
        # The certificate says how inaccurate a solution is.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        program.solve(solver=solver)
    if any(variable.value is None for variable in program.variables()):
        raise Refusal(
            "The sdp solver failed on this workload. Use the dual solver.", field="solver"
        )


def certify(root: Floats, k: int, covariance: Floats, multipliers: Floats) -> Solution:
    """An exactly feasible strategy from an approximate Σ, and the bound its multipliers give."""
    weights = np.maximum(multipliers, 1e-300)
    weights /= weights.sum()
    moment = (root * weights) @ root.T
    # The nudge orders Σ's flat tail, and is small enough not to matter to the objective.
    nudged = covariance / np.trace(covariance) + 1e-5 * moment / np.trace(moment)
    values, vectors = np.linalg.eigh(nudged)
    candidates = []
    # The solver's tolerance leaves the smallest eigenvalues meaningless, even negative.
    for floor in 10.0 ** np.arange(-14, -4):
        lifted = np.maximum(values[::-1], floor)
        matrix = (vectors[:, ::-1] / np.sqrt(lifted)).T @ root
        load = float(column_loads(matrix).max())
        candidates.append((load * float(lifted[:k].sum()), matrix / math.sqrt(load)))
    objective, matrix = min(candidates, key=lambda candidate: candidate[0])
    lower_bound = FullSpectrum(root, k).at(weights).value ** 2
    return Solution(matrix, objective, min(lower_bound, objective))
