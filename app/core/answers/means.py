"""Means and proportions: ratios of two noisy sums, with Fieller's (1954) intervals."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from app.core.answers.readings import Readings
from app.core.arrays import Bools, Floats
from app.core.workload.scores import Scores

FEWEST_ERRORS = 3
FEWEST_ROWS = 0.5
"""A statistic is null when its group's count is under this, or under that many standard errors."""

Limited: TypeAlias = tuple[Floats, Floats, Floats]
"""Estimates, with their lower and upper limits."""


class Means:
    """The means of some groups. `weighted` reads their sums, given a coefficient for each level.

    Each limit fails with probability at most `tail`. Without `has_widths`, the widths of the levels
    were not measured, and the limits allow for the widest.
    """

    def __init__(
        self, values: Scores, weighted: Callable[[Floats], Readings], tail: float, has_widths: bool
    ) -> None:
        self.values, self.weighted, self.tail = values, weighted, tail
        self._has_widths = has_widths

    @cached_property
    def count(self) -> Readings:
        return self.weighted(np.ones(self.values.levels))

    @property
    def has_enough(self) -> Bools:
        return has_enough(self.count)

    def estimates(self) -> Limited:
        """Works on a scale on which the scores run from 0 to 1."""
        values = self.values
        least, length = values.low[0], 2 * values.radius
        low, middle, high = ((v - least) / length for v in (values.low, values.middle, values.high))
        mean = np.clip(self.of(middle), middle[0], middle[-1])
        slack = 0.0
        if not self._has_widths:
            low, high, slack = middle, middle, float((high - middle).max())
        lower = self.least(low, self.tail) - slack
        upper = self.most(high, self.tail) + slack
        top = values.high[-1]
        mean, lower, upper = (np.clip(least + length * v, least, top) for v in (mean, lower, upper))
        return mean, lower, upper

    def of(self, scores: Floats) -> Floats:
        """The estimated mean of any score."""
        return self.weighted(scores).value / np.maximum(self.count.value, FEWEST_ROWS)

    def least(self, scores: Floats, tail: float) -> Floats:
        """A lower limit on the mean of a score between 0 and 1."""
        sums = self.weighted(scores), self.weighted(1 - scores), self.count
        return least_share(*sums, tail, float(scores.max()))

    def most(self, scores: Floats, tail: float) -> Floats:
        return 1 - self.least(1 - scores, tail)


def least_share(
    part: Readings, rest: Readings, whole: Readings, tail: float, greatest: float = 1.0
) -> Floats:
    """A lower limit on `part / whole`, which is at most `greatest`. No row adds less than 0 to any.

    It is the least m for which `part - m·whole` is not significantly above zero. An estimate past
    `greatest` is first moved back to it, so that the limit never closes in on that bound.
    """
    measured = part.is_measured & rest.is_measured & whole.is_measured
    part_variance, rest_variance, whole_variance = (
        np.where(measured, each.over_error, 0) ** 2 for each in (part, rest, whole)
    )
    size = whole.over + whole.rounding
    total = np.minimum(part.over, greatest * np.maximum(whole.over, 0)) - part.rounding
    # A random choice of rows adds at most m(1 - m) times this to the variance, as for a binomial.
    choice = np.maximum(part.row_range, rest.row_range) * np.maximum(size, 0)
    fieller = np.zeros(len(total))
    # The squared excess is a quadratic in m, so it changes sign once if it starts out positive.
    if (above := measured & (total + ndtri(tail) * np.sqrt(part_variance) > 0)).any():
        sums = total, size, part_variance, rest_variance, whole_variance - choice
        fieller[above] = _last_excess(ndtri(tail), *(each[above] for each in sums))
    if measured.all():
        return fieller
    # Merged cells leave only separate limits on the two parts.
    scored, unscored = part.lower(tail / 2), rest.upper(tail / 2)
    return np.where(measured, fieller, scored / np.maximum(scored + unscored, 1e-300))


def has_enough(size: Readings) -> Bools:
    """Whether groups can be told from empty ones."""
    return size.value >= np.maximum(FEWEST_ERRORS * size.over_error, FEWEST_ROWS)


def _last_excess(
    z: float, total: Floats, count: Floats, own: Floats, other: Floats, whole: Floats
) -> Floats:
    """The greatest m at which `total - m·count` is over -z standard errors, by bisection.

    The last three are the variances of the total, of the count less the total, and of the count.
    """
    low = np.zeros(len(total))
    for step in 0.5 ** np.arange(1, 46):
        mean = low + step
        rest = 1 - mean
        variance = np.maximum(rest * own + mean * other - mean * rest * whole, 0)
        np.copyto(low, mean, where=total - mean * count > -z * np.sqrt(variance))
    return low
