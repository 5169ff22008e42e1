"""The Ky Fan program stated directly in cvxpy: slow, and independent of the dual iteration."""

import math
import warnings

import numpy as np

from app.core.arrays import Floats
from app.core.errors import Refusal
from app.core.strategy.dense.solution import Solution
from app.core.strategy.dense.spectrum import FullSpectrum, column_loads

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
    with warnings.catch_warnings():
        # The certificate says how inaccurate a solution is.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            program.solve(solver=solver)
        except cp.SolverError:
            block.value = None
    if block.value is None:
        raise Refusal(
            "The sdp solver failed on this workload. Use the dual solver.", field="solver"
        )
    return np.asarray(covariance.value), np.asarray(enclosed.dual_value).ravel()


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
