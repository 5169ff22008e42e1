"""How well two sets of observations can be told apart, judged from the observations alone.

If outputs on two tables are Gaussian with one covariance, the mechanism is μ-GDP for that pair
exactly when their means are within a Mahalanobis distance μ. Hotelling's T² estimates that
distance, over every linear attack at once, those that cancel correlated noise included. With n
observations of p values on each table, a multiple of it has the noncentral F distribution with
p and 2n - p - 1 degrees of freedom and noncentrality nμ²/2. So the chance of a wrong verdict
is known.
"""

import numpy as np
from scipy import stats

CHANCE = 1e-9
"""Of each wrong verdict. All the tests together reach fewer than 300 verdicts."""

_LEAST_SPREAD = 1e-6
"""Stands in for the spread of a direction without noise. It can only lower the distance."""


def exceeds(without, with_person, mu):
    """Whether the observations, one to a row, show a distance above `mu`."""
    trials, values = without.shape
    means = without.mean(axis=0), with_person.mean(axis=0)
    residuals = np.vstack([without - means[0], with_person - means[1]])
    _, spreads, directions = np.linalg.svd(residuals, full_matrices=False)
    shift = directions @ (means[1] - means[0]) / np.maximum(spreads, _LEAST_SPREAD)
    statistic = trials / 2 * (shift @ shift) * (2 * trials - values - 1) / values
    return bool(statistic > _distribution(trials, values, mu).isf(CHANCE))


def trials_to_catch(excess, values, mu):
    """Observations on each table at which a distance of `excess · mu` is missed only by CHANCE."""
    trials = values + 10
    while True:
        limit = _distribution(trials, values, mu).isf(CHANCE)
        if _distribution(trials, values, excess * mu).cdf(limit) < CHANCE:
            return trials
        trials += trials // 10


def _distribution(trials, values, mu):
    return stats.ncf(values, 2 * trials - values - 1, trials / 2 * mu**2)
