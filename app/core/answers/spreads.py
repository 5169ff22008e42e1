"""Standard deviations, with intervals that allow for the error in the mean as well.

A variance is the mean of `(z - c)²` at c = the true mean, and for any fixed c that has a Fieller
interval. So its limits are the extremes of those, over a confidence interval for c (Berger and Boos
1994). All of it is on the scale on which the scores z run from -1 to 1.
"""

import numpy as np
from scipy.special import ndtri

from app.core.answers.means import Limited, Means
from app.core.arrays import Bools, Floats

_CENTRE_SHARE = 0.1
"""Of the allowed failure. An error in c is squared, so its interval can afford to be wide."""
_CENTRES = 33


def deviations(means: Means) -> Limited:
    """With Bessel's correction if the scores are a sample, which then needs two rows."""
    value, low, high = _own_deviations(means)
    if not means.values.are_sample:
        return value, low, high

    def bessel(rows: Floats) -> Floats:
        return np.sqrt(1 + 1 / np.maximum(rows - 1, 1))

    count = means.count
    return (
        np.where(count.value < 1.5, np.nan, value * bessel(count.value)),
        low * bessel(count.upper(means.tail)),
        high * bessel(count.lower(means.tail)),
    )


def _own_deviations(means: Means) -> Limited:
    """The standard deviation of each group's own rows, which divides by their number."""
    values, tail = means.values, means.tail
    scores, squares = values.centred, values.centred_squares
    variance = np.clip(means.of(squares) - np.clip(means.of(scores), -1, 1) ** 2, 0, 1)
    first, last = _limits(means, scores, _CENTRE_SHARE * tail)
    tail *= 1 - _CENTRE_SHARE
    low, high, measured = _over_centres(means, first, last, tail)
    if not measured.all():
        least, most = _limits(means, squares, tail)
        low = np.where(measured, low, least - np.maximum(first**2, last**2))
        unmeasured = np.maximum(most - np.clip(0, first, last) ** 2, (most - least) / 2)
        high = np.where(measured, high, unmeasured)
    # Moving each row by at most some distance moves a standard deviation by at most that.
    slack = float((values.high - values.middle).max())
    radius = float(values.high[-1] - values.low[0]) / 2
    value, low, high = (radius * np.sqrt(np.clip(each, 0, 1)) for each in (variance, low, high))
    return value, np.maximum(low - slack, 0), np.minimum(high + slack, radius)


def _limits(means: Means, scores: Floats, tail: float) -> tuple[Floats, Floats]:
    """On the mean of a score between -1 and 1."""
    halved = (scores + 1) / 2
    return 2 * means.least(halved, tail) - 1, 2 * means.most(halved, tail) - 1


def _over_centres(
    means: Means, first: Floats, last: Floats, tail: float
) -> tuple[Floats, Floats, Bools]:
    """The limits, and for which groups the sums had the known covariances that they rest on."""
    values = means.values
    powers = [np.ones(values.levels), values.centred, values.centred_squares]
    pairs = {(i, j): means.weighted(powers[i] + powers[j]) for i in range(3) for j in range(i + 1)}
    measured = np.all([each.is_measured for each in pairs.values()], axis=0)
    sums = np.array([pairs[i, i].over / 2 for i in range(3)])
    variances = {key: np.where(measured, each.over_error, 0) ** 2 for key, each in pairs.items()}
    covariance = np.empty((3, 3, len(first)))
    for (i, j), variance in variances.items():
        covariance[i, j] = covariance[j, i] = (
            variance - (variances[i, i] + variances[j, j]) / 4
        ) / 2

    centres = np.linspace(first, last, _CENTRES)
    weights = np.array([centres**2, -2 * centres, np.ones_like(centres)])
    total, count = np.einsum("icg,ig->cg", weights, sums), sums[0]
    own = np.einsum("icg,ijg,jcg->cg", weights, covariance, weights)
    shared = np.einsum("icg,ig->cg", weights, covariance[0])
    # A squared distance is at most `farthest`, so a random choice of rows adds at most
    # m(farthest - m) for each to the variance.
    farthest = (1 + np.abs(centres)) ** 2
    chosen = (pairs[1, 1].row_range > 0) * np.maximum(count, 0)
    rounding = farthest * np.max([each.rounding + 0 * count for each in pairs.values()], axis=0)
    z_squared = float(ndtri(tail)) ** 2
    is_bounded = (count**2 > z_squared * covariance[0, 0]) & (count > 0)
    a = np.where(is_bounded, count**2 - z_squared * (covariance[0, 0] - chosen), 1)

    def root(total: Floats, sign: int) -> Floats:
        """In m, of (total - m·count)² = z² Var(total - m·count)."""
        b = total * count - z_squared * (shared - chosen * farthest / 2)
        c = total**2 - z_squared * own
        return np.asarray((b + sign * np.sqrt(np.maximum(b**2 - a * c, 0))) / a)

    # An estimate outside the range of a variance, 0 to 1, is first moved back into it.
    between_centres = ((last - first) / (_CENTRES - 1) / 2) ** 2
    low = root(np.minimum(total, count) - rounding, -1).min(axis=0) - between_centres
    high = root(np.maximum(total, 0) + rounding, 1).max(axis=0)
    return np.where(is_bounded, low, 0), np.where(is_bounded, high, 1), measured
