"""A group's mean less that of the rest.

The interval joins those of the two means, allowing for the correlation of their noise (the method
of variance estimates recovery: Zou and Donner 2008). So it is lopsided where theirs are.
"""

from dataclasses import replace

import numpy as np

from app.core.answers.means import FEWEST_ROWS, Limited, Means
from app.core.answers.readings import Readings, Reads, uncut_reaches
from app.core.arrays import Floats, Ints
from app.core.workload.operators import unravel
from app.core.workload.sections import Statistic
from app.core.workload.terms import Factor, Term, matrix_factor

_GROUPS_AT_ONCE = 64


class Rest:
    """For each of some groups, everyone else that the query keeps."""

    def __init__(self, statistic: Statistic, groups: Ints, reader: Reads) -> None:
        assert statistic.overall is not None and statistic.values is not None
        self._statistic, self._overall, self._values = (
            statistic,
            statistic.overall,
            statistic.values,
        )
        self._groups, self._reader = groups, reader
        starts = range(0, len(groups), _GROUPS_AT_ONCE)
        self._outside = [self._not_in(groups[start : start + _GROUPS_AT_ONCE]) for start in starts]

    def overall(self, coefficients: Floats) -> Readings:
        """The one sum over everyone."""
        return self._read(self._overall.times(self._values.factor(coefficients)), np.arange(1))

    def weighted(self, coefficients: Floats) -> Readings:
        """Everyone's sum less the group's. Only its standard error needs a term of its own."""
        factor, everyone = self._values.factor(coefficients), self.overall(coefficients)
        own, whole = (
            self._read(self._statistic.times(factor), self._groups),
            self._overall.times(factor),
        )
        apart = [
            self._read(
                replace(whole, factors=(each, *whole.factors)), np.arange(each.operator.rows)
            )
            for each in self._outside
        ]
        error = np.concatenate([each.over_error for each in apart])
        measured = np.concatenate([each.is_measured for each in apart])
        measured &= own.is_measured & everyone.is_measured
        rest = everyone.less(own)
        return replace(
            rest,
            under_error=np.where(measured, error, rest.under_error),
            over_error=np.where(measured, error, rest.over_error),
            is_measured=measured,
        )

    def _read(self, term: Term, groups: Ints) -> Readings:
        return self._reader.read(term, unravel(groups, term.shape), len(groups))

    def _not_in(self, groups: Ints) -> Factor:
        """Row r counts whatever is not in group r. It tells apart only what it must."""
        counts = self._statistic.counts
        filters = {factor.digest for factor in self._overall.counts.factors}
        columns: list[int] = []
        classes, places, sizes = [], [], []
        for factor, rows in zip(counts.factors, unravel(groups, counts.shape), strict=True):
            if columns and factor.digest in filters:
                continue
            listed, place = np.unique(rows, return_inverse=True)
            cells = factor.grid[factor.classes[0]]
            columns.append(factor.columns[0])
            classes.append(
                np.where(np.isin(cells, listed), np.searchsorted(listed, cells), len(listed))
            )
            places.append(place)
            sizes.append(len(listed) + 1)
        entries = np.ones((len(groups), *sizes))
        entries[np.arange(len(groups)), *places] = 0
        return matrix_factor(columns, sizes, entries.reshape(len(groups), -1)).through(classes)


def differences(own: Means, others: Means, rest: Rest) -> Limited:
    """`others` are the means of `rest`. The interval is stretched to hold the value."""
    (mean, low, high), (other, other_low, other_high) = own.estimates(), others.estimates()
    centre = np.clip(_measured_mean(own), low, high)
    other_centre = np.clip(_measured_mean(others), other_low, other_high)
    correlation = _correlation(own, others, rest)

    def joined(first: Floats, second: Floats) -> Floats:
        return np.sqrt(np.maximum(first**2 + second**2 - 2 * correlation * first * second, 0))

    least, most = bounds = own.values.low[:1], own.values.high[-1:]
    below, above = uncut_reaches((centre, centre), (low, high), bounds)
    other_below, other_above = uncut_reaches((other_centre,) * 2, (other_low, other_high), bounds)
    lower = np.maximum(centre - other_centre - joined(below, other_above), least - most)
    upper = np.minimum(centre - other_centre + joined(above, other_below), most - least)
    value = np.where(own.has_enough & others.has_enough, mean - other, np.nan)
    return value, np.fmin(lower, value), np.fmax(upper, value)


def _measured_mean(means: Means) -> Floats:
    """With no estimator's bias in it."""
    values = means.values
    total = means.weighted(values.centred).over
    return values.centre + values.radius * total / np.maximum(means.count.over, FEWEST_ROWS)


def _correlation(own: Means, others: Means, rest: Rest) -> Floats:
    """Of the two means' errors, or the worst, -1, where it is unknown or bins add to the errors."""
    values = own.values
    count = np.maximum(rest.overall(np.ones(values.levels)).over, FEWEST_ROWS)
    scores = values.centred - np.clip(rest.overall(values.centred).over / count, -1, 1)
    inside, outside, both = own.weighted(scores), others.weighted(scores), rest.overall(scores)
    known = outside.is_measured & (values.low == values.high).all()
    first, second, whole = (np.where(known, r.over_error, 0) for r in (inside, outside, both))
    product = 2 * first * second
    # A positive one would narrow the interval, on the strength of means that are only estimated.
    found = np.clip((whole**2 - first**2 - second**2) / np.where(product > 0, product, 1), -1, 0)
    return np.where(known, found, -1)
