"""Spreads, with intervals that allow for the error in the mean as well.

A variance is the mean of `(z - c)²` at c = the true mean, and for any fixed c that has a Fieller
interval. So its limits are the extremes of those, over a confidence interval for c (Berger and Boos
1994). All of it is on the scale on which the scores z run from -1 to 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from app.core.archive import stored
from app.core.arrays import Bools, Floats
from app.core.workload.pivots import Pivot
from app.core.workload.statistics.base import Figures
from app.core.workload.statistics.ratios import Limited, Means, OfMoments, withheld_if_small
from app.core.workload.statistics.sums import Sums
from app.core.workload.terms import Term

_CENTRE_SHARE = 0.1
"""Of the allowed failure. An error in c is squared, so its interval can afford to be wide."""
_CENTRES = 33
_DEVIATION = 0.4
_MEANS = (-0.7, 0.0, 0.7)
"""A margin assumes that standard deviation, about any of these means. It takes three for a target
to pin down all of a group's count, its sum and its squares."""


@stored("stddev")
@dataclass(frozen=True, eq=False)
class Deviation(OfMoments):
    of_sample: bool = False
    """Whether it divides by one less than the number of rows, of which it then needs two."""

    kind = "stddev"
    power = 2

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return *super().terms, self.times(self.scores.factor(2 * self.scores.centred_squares - 1))

    def pivot(self) -> Pivot:
        scores = self.scores
        squares = scores.centred_squares - _DEVIATION**2
        rows = np.array([squares - 2 * mean * scores.centred + mean**2 for mean in _MEANS])
        gain, slack = scores.radius / (2 * _DEVIATION), float((scores.high - scores.middle).max())
        return Pivot(self.times(scores.factor(rows)), gain, slack, scores.radius / 2, self.sizes)

    def figures(self, sums: Sums, tail: float) -> Figures:
        means = Means(self.scores, sums)
        (value, low, high), count = _deviations(means, tail), means.count
        if self.of_sample:
            value = np.where(count.value < 1.5, np.nan, value * _bessel(count.value))
            low, high = low * _bessel(count.upper(tail)), high * _bessel(count.lower(tail))
        return withheld_if_small((value, low, high), count)


@stored("variance")
@dataclass(frozen=True, eq=False)
class Variance(Deviation):
    kind = "variance"

    def pivot(self) -> Pivot:
        root, radius = super().pivot(), self.scores.radius
        slack = root.slack * 2 * _DEVIATION * radius
        return Pivot(root.term, radius**2, slack, radius**2 / 2, self.sizes)

    def figures(self, sums: Sums, tail: float) -> Figures:
        roots = super().figures(sums, tail)
        return roots._replace(value=roots.value**2, low=roots.low**2, high=roots.high**2)


def _bessel(rows: Floats) -> Floats:
    return np.sqrt(1 + 1 / np.maximum(rows - 1, 1))


def _deviations(means: Means, tail: float) -> Limited:
    """The standard deviation of each group's own rows, which divides by their number."""
    values = means.values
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
    pairs = {
        (i, j): means.sums.weighted(powers[i] + powers[j]) for i in range(3) for j in range(i + 1)
    }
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
    of_total = np.einsum("icg,ijg,jcg->cg", weights, covariance, weights)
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
        c = total**2 - z_squared * of_total
        return np.asarray((b + sign * np.sqrt(np.maximum(b**2 - a * c, 0))) / a)

    # An estimate outside the range of a variance, 0 to 1, is first moved back into it.
    between_centres = ((last - first) / (_CENTRES - 1) / 2) ** 2
    low = root(np.minimum(total, count) - rounding, -1).min(axis=0) - between_centres
    high = root(np.maximum(total, 0) + rounding, 1).max(axis=0)
    return np.where(is_bounded, low, 0), np.where(is_bounded, high, 1), measured
