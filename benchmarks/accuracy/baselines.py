"""What other tools would answer. None of this uses the project's estimators."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from app.core.arrays import Floats

MBI_ITERATIONS = 10_000


def estimated_total(strategy: Floats, observed: Floats) -> float:
    """The least-variance unbiased total, kept at 1 or more as `mbi` keeps it."""
    weights = np.linalg.solve(strategy @ strategy.T, strategy.sum(axis=1))
    return max(float(weights @ observed), 1.0)


def peers_recipe(strategy: Floats, observed: Floats) -> Floats:
    """Non-negative least squares on the measurement, with the total fixed at its estimate."""
    cells = strategy.shape[1]
    # A row this heavy holds the total to about a millionth.
    heavy = 1e3 * np.abs(strategy).max()
    histogram, _ = nnls(
        np.vstack([strategy, np.full(cells, heavy)]),
        np.append(observed, heavy * estimated_total(strategy, observed)),
        maxiter=30 * cells,
    )
    return histogram


def clipped_histogram(truth: Floats, noise: float, random: np.random.Generator) -> Floats:
    """Independent noise on each cell, with negative counts raised to zero."""
    return np.maximum(truth + random.normal(0, noise, len(truth)), 0)


def mbi_estimator(strategy: Floats) -> Callable[[Floats], Floats]:
    """The recipe as the `mbi` package carries it out. Raises ImportError without the package."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import mbi

    domain = mbi.Domain(["cell"], [strategy.shape[1]])
    descent = mbi.estimation.MirrorDescent()

    def query(factor: mbi.Factor) -> jax.Array:
        return strategy @ factor.datavector()

    def estimate(observed: Floats) -> Floats:
        measurement = mbi.LinearMeasurement(observed, ("cell",), 1.0, query)
        total = estimated_total(strategy, observed)
        model = descent.estimate(domain, [measurement], known_total=total, iters=MBI_ITERATIONS)
        return np.asarray(model.project(("cell",)).datavector())

    return estimate
