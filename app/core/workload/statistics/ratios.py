"""Statistics that divide by the size of their group, and Fieller's (1954) limits for a ratio."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
from scipy.special import ndtri

from app.core.arrays import Bools, Floats
from app.core.workload.scores import Scores
from app.core.workload.statistics.base import Figures, Statistic
from app.core.workload.statistics.readings import Readings
from app.core.workload.terms import Term

FEWEST_ERRORS = 3
FEWEST_ROWS = 0.5
"""A statistic is null when its group's count is under this, or under that many standard errors."""
_SIZE_WEIGHT = 0.6
"""Of a ratio's count. Its error is multiplied by the mean, which on a scale from -1 to 1 is about
this large, while that of the centred sum counts in full."""

Limited: TypeAlias = tuple[Floats, Floats, Floats]
"""Estimates, with their lower and upper limits."""


@dataclass(frozen=True, eq=False)
class OfMoments(Statistic):
    """Worked out from the count and the centred sum of each group, and perhaps more.

    Centred scores run from -1 to 1, which halves the sensitivity of the sum, or better.
    """

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return self.sizes, self.times(self.scores.factor(self.scores.centred))

    @property
    def weighted_terms(self) -> tuple[Term, ...]:
        sizes, *others = self.terms
        return lighter(sizes), *others

    @property
    def main_term(self) -> Term:
        return self.terms[1]


def lighter(sizes: Term) -> Term:
    return Term(sizes.factors, sizes.weight * _SIZE_WEIGHT, sizes.unit)


def withheld_if_small(estimates: Limited, size: Readings) -> Figures:
    value, *limits = estimates
    null = np.full(len(value), np.nan)
    value = np.where(has_enough(size), value, np.nan)
    low, high = np.minimum(*limits), np.maximum(*limits)
    return Figures(value, null, null, low, high, np.maximum(size.value, 0))


def has_enough(size: Readings) -> Bools:
    """Whether groups can be told from empty ones."""
    return size.value >= np.maximum(FEWEST_ERRORS * size.over_error, FEWEST_ROWS)


class Weighted(Protocol):
    def weighted(self, coefficients: Floats) -> Readings:
        """The sum over each of some groups of a coefficient for each row's level."""


@dataclass(frozen=True)
class Means:
    """The means of any score of the rows' levels, in some groups."""

    values: Scores
    sums: Weighted

    @cached_property
    def count(self) -> Readings:
        return self.sums.weighted(np.ones(self.values.levels))

    def of(self, scores: Floats) -> Floats:
        return self.sums.weighted(scores).value / np.maximum(self.count.value, FEWEST_ROWS)

    def offset_variance(self, mean: Floats) -> Floats:
        """Of the sum of `score - mean` on the scale from -1 to 1, where that was measured."""
        centred = self.values.centred
        errors = (self.sums.weighted(scores).over_error for scores in (centred, centred + 1))
        of_sum, of_both, of_count = np.nan_to_num([*errors, self.count.over_error], posinf=0) ** 2
        variance: Floats = (1 + mean) * (of_sum + mean * of_count) - mean * of_both
        return np.maximum(variance, 0)

    def least(self, scores: Floats, tail: float) -> Floats:
        """A lower limit on the mean of a score between 0 and 1."""
        part, rest = self.sums.weighted(scores), self.sums.weighted(1 - scores)
        return least_share(part, rest, self.count, tail, float(scores.max()))

    def most(self, scores: Floats, tail: float) -> Floats:
        part, rest = self.sums.weighted(scores), self.sums.weighted(1 - scores)
        return 1 - least_share(rest, part, self.count, tail, 1 - float(scores.min()))


def least_share(
    part: Readings, rest: Readings, whole: Readings, tail: float, greatest: float = 1.0
) -> Floats:
    """A lower limit on `part / whole`, which is at most `greatest`. No row adds less than 0 to any.

    It is the least m for which `part - m·whole` is not significantly above zero. An estimate past
    `greatest` is first moved back to it, so that the limit never closes in on that bound.
    """
    measured = part.is_measured & rest.is_measured & whole.is_measured
    errors = np.where(measured, [part.over_error, rest.over_error, whole.over_error], 0)
    of_part, of_rest, of_whole = (float(ndtri(tail)) * errors) ** 2
    size = np.maximum(whole.over, 0)
    total, size = np.minimum(part.over, greatest * size) - part.rounding, size + whole.rounding
    # A random choice of rows adds at most m(1 - m) times this to the variance, as for a binomial.
    of_whole -= ndtri(tail) ** 2 * np.maximum(part.row_range, rest.row_range) * size
    # (total - m·size)² - z²·variance is a·m² - 2b·m + c, with a root below the estimate if c > 0.
    c = total**2 - of_part
    noise = (of_part - of_rest + of_whole) / 2
    # This is b² - ac without the two terms that cancel, which dwarf the rest when noise is slight.
    square = size**2 * of_part + total**2 * of_whole - 2 * total * size * noise
    square += noise**2 - of_whole * of_part
    divisor = total * size - noise + np.sqrt(np.maximum(square, 0))
    is_above = (total > 0) & (c > 0) & (divisor > 0)
    fieller = np.where(is_above, c, 0) / np.where(is_above, divisor, 1)
    if measured.all():
        return np.minimum(fieller, 1)
    # Merged cells leave only separate limits on the two parts.
    scored, unscored = part.lower(tail / 2), rest.upper(tail / 2)
    apart = scored / np.maximum(scored + unscored, 1e-300)
    return np.where(measured, np.minimum(fieller, 1), apart)
