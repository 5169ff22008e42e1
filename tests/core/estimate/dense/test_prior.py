import numpy as np
import pytest
from scipy import stats

from app.core.estimate.dense.prior import CountPrior, total_site

MAX_ROWS = 5000
MEAN = 4.0


def summed(shares, cavity, noise, b):
    """The evidence, mean and variance of one cell, by a sum over every count."""
    x = np.arange(MAX_ROWS + 1)
    lomax = stats.lomax(0.7, scale=0.3 * np.sqrt(b * MEAN))
    laws = [stats.nbinom.pmf(x, 1 / c, 1 / (1 + c * b)) for c in (0.03, 3)]
    laws += [lomax.sf(x) - lomax.sf(x + 1), x == 0, 1 / ((x + 1) * np.log(MAX_ROWS + 2))]
    mass = shares @ np.array(laws) * stats.norm.pdf(cavity, x, np.sqrt(noise))
    mean = mass @ x / mass.sum()
    return mass.sum(), mean, mass @ (x - mean) ** 2 / mass.sum()


@pytest.mark.parametrize(
    ("cavity", "noise", "b"),
    [(0.3, 1, 0.1), (-9, 16, 2), (7, 4, 5), (60, 400, 0.5), (900, 100, 3), (150, 900, 200)],
)
def test_the_quadrature_agrees_with_a_sum_over_every_count(cavity, noise, b):
    prior = CountPrior(MAX_ROWS, 1)
    found = prior.update(*np.array([[cavity], [noise], [b]], float), MEAN)
    _, mean, variance = summed(prior.shares, cavity, noise, b)
    assert found.mean[0] == pytest.approx(mean, abs=0.05 * variance**0.5)
    assert found.variance[0] == pytest.approx(variance, rel=0.05)
    up, down = (summed(prior.shares, cavity, noise, b * np.exp(step))[0] for step in (1e-4, -1e-4))
    assert found.score[0] == pytest.approx(np.log(up / down) / 2e-4, abs=0.05)


def test_the_shares_follow_the_table():
    expected, noise = np.full(200, 30.0), np.ones(200)
    tight, hollow = CountPrior(MAX_ROWS, 200), CountPrior(MAX_ROWS, 200)
    tight.update(np.random.default_rng(0).poisson(expected) * 1.0, noise, expected, 30)
    hollow.update(np.zeros(200), noise, expected, 30)
    assert tight.shares[0] > 0.9 and hollow.shares[3] > 0.9


@pytest.mark.parametrize(
    ("mean", "low", "high"), [(1100, 950, 1000), (-100, 0, 50), (200, 195, 205)]
)
def test_the_total_is_pulled_into_range_and_otherwise_barely_moved(mean, low, high):
    cavity, noise = total_site(mean, 50**2, 1000)
    assert low < mean + (cavity - mean) * 50**2 / (50**2 + noise) < high
