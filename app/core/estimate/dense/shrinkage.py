"""The `auto` estimator: an empirical-Bayes posterior mean, made feasible."""

import math

import numpy as np

from app.core.arrays import Bools, Floats
from app.core.estimate import constants
from app.core.estimate.dense.descent import nudge_inside
from app.core.estimate.dense.problem import DenseProblem
from app.core.estimate.dense.projections import capped, nearest_histogram
from app.core.estimate.dense.propagation import posterior_means


def auto(problem: DenseProblem) -> Floats:
    """The most accurate histogram we can give, with x ≥ 0 and Σx ≤ n."""
    if not problem.root.size:
        return np.zeros(problem.root.shape[1])
    # Made-up noise, the same every time, shows how far off the unbiased answers tend to be.
    probes = np.random.default_rng(0).standard_normal(
        (len(problem.observed), constants.ERROR_PROBES)
    )
    preimages = problem.preimage(np.column_stack([problem.observed, probes]))
    unbiased = preimages[:, 0].copy()
    typical_error = float(np.linalg.norm(problem.root @ preimages[:, 1:])) / math.sqrt(
        constants.ERROR_PROBES
    )
    projected = nearest_histogram(problem, unbiased)
    candidates = [projected, *posterior_means(problem, unbiased, projected)]
    plausible = _are_plausible(problem, unbiased, typical_error, candidates)
    posterior_mean = candidates[np.flatnonzero(plausible)[-1]]
    # The posterior mean is feasible but for the last of its convergence, so a nudge will do.
    gain = float(np.linalg.norm(problem.root @ (posterior_mean - projected)))
    nudged = nudge_inside(problem.root, posterior_mean, problem.max_rows, gain / 10)
    is_near = np.linalg.norm(problem.root @ (nudged - posterior_mean)) <= gain
    if is_near and _are_plausible(problem, unbiased, typical_error, [projected, nudged]).all():
        return capped(nudged, problem.max_rows)
    return projected


def _are_plausible(
    problem: DenseProblem, unbiased: Floats, typical_error: float, candidates: list[Floats]
) -> Bools:
    """Which candidates the measurement does not contradict. The first always passes.

    Expectation propagation need not converge, and can settle on wrong whole numbers where the
    noise is tiny. The true histogram's squared misfit is χ² with a degree of freedom for each
    measured value, and its answers are about `typical_error` from the unbiased ones.
    """
    offsets = np.array(candidates) - unbiased
    misfits = np.linalg.norm(offsets @ problem.strategy.T, axis=1)
    distances = np.linalg.norm(offsets @ problem.root.T, axis=1)
    plausible: Bools = (misfits <= max(math.sqrt(len(problem.observed)) + 3, misfits[0])) & (
        distances <= math.hypot(2 * typical_error, distances[0])
    )
    return plausible
