"""A group's mean less that of the rest.

The interval joins those of the two means, allowing for the correlation of their noise (the method
of variance estimates recovery: Zou and Donner 2008). So it is lopsided where theirs are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from app.core.arrays import Floats, Ints
from app.core.workload.operators import unravel
from app.core.workload.scores import Scores
from app.core.workload.statistics.ratios import FEWEST_ROWS, Limited, Means, Weighted, has_enough
from app.core.workload.statistics.readings import Operand, Readings
from app.core.workload.statistics.sums import Sums
from app.core.workload.terms import Factor, Term, matrix_factor

_GROUPS_AT_ONCE = 64


class Rest:
    """For each of the groups `inside`, the sums over everyone else that the query keeps.

    They are everyone's less the group's. Only their errors need terms of their own, in `others`.
    """

    def __init__(
        self, inside: Sums, everyone: Term, others: Sequence[Term], wanted: Sequence[Floats]
    ) -> None:
        self.inside, self.everyone = inside, inside.of(everyone, np.arange(1))
        self._others = [inside.of(term, np.arange(term.rows)) for term in others]
        self._kept: dict[bytes, Readings] = {}
        for sums in (self.everyone, *self._others):
            sums.prepare(wanted)

    def weighted(self, coefficients: Floats) -> Readings:
        if (key := coefficients.tobytes()) not in self._kept:
            inside, everyone = (
                self.inside.weighted(coefficients),
                self.everyone.weighted(coefficients),
            )
            others = [sums.weighted(coefficients) for sums in self._others]
            error = np.concatenate([part.over_error for part in others])
            measured = np.concatenate([part.is_measured for part in others])
            measured &= inside.is_measured & everyone.is_measured
            rest = everyone.less(inside)
            self._kept[key] = replace(
                rest,
                under_error=np.where(measured, error, rest.under_error),
                over_error=np.where(measured, error, rest.over_error),
                is_measured=measured,
            )
        return self._kept[key]


def outside(counts: Term, everyone: Term, groups: Ints) -> list[Term]:
    """Terms whose rows, one after another, count those of `everyone` who are not in each group."""
    batches = np.split(groups, range(_GROUPS_AT_ONCE, len(groups), _GROUPS_AT_ONCE))
    factors = (_not_in(counts, everyone, batch) for batch in batches)
    return [replace(everyone, factors=(factor, *everyone.factors)) for factor in factors]


def _not_in(counts: Term, everyone: Term, groups: Ints) -> Factor:
    """Row r counts whatever is not in group r. It tells apart only what it must."""
    filters = {factor.digest for factor in everyone.factors}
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


def differences(scores: Scores, rest: Rest, inside: Limited, beyond: Limited) -> Limited:
    """From the means of the groups and of their rests. The interval is stretched to hold it."""
    least, most = bounds = scores.low[:1], scores.high[-1:]
    sides, is_shown = [], np.ones(len(inside[0]), np.bool_)
    for sums, (_, low, high) in ((rest.inside, inside), (rest, beyond)):
        centre = np.clip(scores.centre + scores.radius * _unbiased_mean(scores, sums), low, high)
        sides.append(Operand.of((centre, centre), (low, high), bounds))
        is_shown &= has_enough(Means(scores, sums).count)
    limits = sides[0].less(sides[1], _correlation(scores, rest))
    lower, upper = np.clip(limits, least - most, most - least)
    value = np.where(is_shown, inside[0] - beyond[0], np.nan)
    return value, np.fmin(lower, value), np.fmax(upper, value)


def _unbiased_mean(scores: Scores, sums: Weighted) -> Floats:
    """On the scale from -1 to 1, with no estimator's bias in it."""
    count = np.maximum(sums.weighted(np.ones(scores.levels)).over, FEWEST_ROWS)
    return sums.weighted(scores.centred).over / count


def _correlation(scores: Scores, rest: Rest) -> Floats:
    """Of the two means' errors, or the worst, -1, where it is unknown or bins add to the errors."""
    known = rest.weighted(scores.centred + 1).is_measured & (scores.low == scores.high).all()
    mean = np.clip(_unbiased_mean(scores, rest.everyone), -1, 1)
    inside, beyond, everyone = (
        np.where(known, Means(scores, sums).offset_variance(mean), 0)
        for sums in (rest.inside, rest, rest.everyone)
    )
    product = 2 * np.sqrt(inside * beyond)
    # A positive one would narrow the interval, on the strength of means that are only estimated.
    found = np.clip((everyone - inside - beyond) / np.where(product > 0, product, 1), -1, 0)
    return np.where(known, found, -1)
