"""Means and proportions: ratios of two noisy sums, with Fieller's (1954) intervals."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from app.core.answers.linear import Readings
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
        return self.count.value >= np.maximum(FEWEST_ERRORS * self.count.over_error, FEWEST_ROWS)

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
        """A lower limit on the mean of a score between 0 and 1.

        It is the least m for which the sum of `score - m` is not significantly above zero.
        """
        total, rest, count = self.weighted(scores), self.weighted(1 - scores), self.count
        measured = total.is_measured & rest.is_measured & count.is_measured
        own, other, whole = (np.where(measured, r.over_error, 0) ** 2 for r in (total, rest, count))
        fieller = np.zeros(len(own))
        # The excess is concave in m, so it changes sign once if it starts out positive.
        if (above := measured & (total.over + ndtri(tail) * np.sqrt(own) > 0)).any():
            sums = (each[above] for each in (total.over, count.over, own, other, whole))
            fieller[above] = _last_excess(ndtri(tail), *sums)
        # Merged cells leave only separate limits on the two parts of the count.
        scored, unscored = total.lower(tail / 2), rest.upper(tail / 2)
        return np.where(measured, fieller, scored / np.maximum(scored + unscored, 1e-300))

    def most(self, scores: Floats, tail: float) -> Floats:
        return 1 - self.least(1 - scores, tail)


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
