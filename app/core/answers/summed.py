"""One statistic of the rows of several periods together.

Each period's values are shrunk and cut at 0, so adding them would add their biases. Their unbiased
sums are added instead, with their variances, and the result is shrunk and cut once.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from app.core.answers.groups import Groups
from app.core.arrays import Bools, Floats, Ints
from app.core.cache import SizedCache
from app.core.errors import Refusal
from app.core.estimate.wide.prior import Prior
from app.core.estimate.wide.shrinkage import shrink
from app.core.workload.operators import Identity, unravel
from app.core.workload.scores import Scores
from app.core.workload.statistics.readings import Ceiling, Readings
from app.core.workload.statistics.sums import Sums
from app.core.workload.terms import NOWHERE, Term, cells_factor

_MOST_ERRORS = 3
"""The most standard errors by which a count is moved. The prior takes their errors as alike."""


@dataclass(frozen=True)
class Addend:
    """All the groups of one period. Group `sources[i]` of them belongs to the sum's `targets[i]`.

    A pair that is not `is_sure` stands for rows of which any number may belong there, such as those
    that were `(other)` before a category was declared. The limits allow for all of them or none,
    and the value counts them if the pair `is_counted`.
    """

    groups: Groups
    sources: Ints
    targets: Ints
    is_sure: Bools
    is_counted: Bools


def summed(addends: Sequence[Addend], size: int) -> Groups:
    """The `size` groups of the sum."""
    statistics = [each.groups.statistic for each in addends]
    values, levels = None, [np.arange(0)] * len(addends)
    if scores := [each.values for each in statistics if each.values]:
        values, levels = _all_levels(scores, is_quantile=statistics[0].kind == "quantile")
    counts = Term((cells_factor((0,), np.arange(size), Identity(size)),))
    statistic = replace(statistics[0], counts=counts, values=values, whole_groups=None)

    def is_measured(term: Term) -> bool:
        """Whether every period measured its sizes, or else its widths."""
        return all(
            groups.sums.is_measured(its_term)
            for groups in (addend.groups for addend in addends)
            for its_term in (
                [groups.statistic.sizes]
                if term is statistic.sizes
                else groups.statistic.width_terms
            )
        )

    shrunk = addends[0].groups.sums.shrunk and SizedCache[Hashable, Any](0)
    reader = _Sum(addends, levels, size)
    return Groups(statistic, _Summed(counts, values, np.arange(size), reader, is_measured, shrunk))


class _Summed(Sums):
    def value_of(self, total: Readings) -> Floats:
        return np.clip(total.value, total.least, total.most)

    def rows_of(self, count: Readings) -> Floats:
        value = count.value
        if len(value) > 1 and self.shrunk and 0 < (noise := np.mean(count.over_error**2)) < np.inf:
            rows = max(value.sum(), 1e-3)
            prior = Prior(np.full(len(value), rows / len(value)), np.ones(len(value)))
            posterior, _ = shrink(value, float(noise), prior, [np.array(rows)], bends=False)
            reach = _MOST_ERRORS * count.over_error
            value = np.clip(posterior, value - reach, value + reach)
        return np.clip(value, count.least, count.most)


def _all_levels(scores: Sequence[Scores], is_quantile: bool) -> tuple[Scores, list[Ints]]:
    """Scores with every period's levels, and which of those each period's levels are."""
    triples = [np.column_stack([s.low, s.high, s.bend + 0 * s.low]) for s in scores]
    stacked = np.vstack(triples)
    least, greatest = stacked[:, 0].min(), stacked[:, 1].max()
    levels, numbers = np.unique(stacked, axis=0, return_inverse=True)
    if is_quantile and (levels[1:, 0] < levels[:-1, 1]).any():
        raise Refusal(
            "These periods cut the column into other steps, so they have no quantile together. "
            "Add period to GROUP BY.",
            "unsupported_sql",
            "text",
        )
    if (np.diff(levels[:, 1]) < 0).any():  # `Scores` takes its bounds from its first and last
        levels = np.vstack([[least, least, 0], levels, [greatest, greatest, 0]])
        numbers += 1
    each = np.arange(len(levels))
    low, high, bend = levels.T
    joined = Scores((1,), (each,), each, low, high, bend)
    return joined, np.split(numbers.ravel(), np.cumsum([len(rows) for rows in triples])[:-1])


@dataclass(frozen=True)
class _Sum:
    """Reads terms whose first factor picks a group of the sum, and whose next weighs its levels."""

    addends: Sequence[Addend]
    levels: Sequence[Ints]
    size: int

    def rows_at_once(self, term: Term) -> int:
        return term.rows

    def read(self, term: Term, rows: Sequence[Ints], count: int) -> Readings:
        parts = [
            self._read_part(addend, levels, term, rows)
            for addend, levels in zip(self.addends, self.levels, strict=True)
        ]

        def each(field: str) -> Floats:
            return np.array([getattr(part, field) for part in parts])

        ceilings: tuple[Ceiling, ...] = ()
        if len({len(part.ceilings) for part in parts}) == 1:
            ceilings = tuple(map(_added, zip(*(part.ceilings for part in parts), strict=True)))
        added = ("value", "under", "over", "least", "most", "rounding")
        return Readings(
            **{field: each(field).sum(axis=0) for field in added},
            under_error=np.linalg.norm(each("under_error"), axis=0),
            over_error=np.linalg.norm(each("over_error"), axis=0),
            is_measured=each("is_measured").min(axis=0) > 0,
            ceilings=ceilings,
            row_range=each("row_range").max(axis=0),
        )

    def _read_part(
        self, addend: Addend, levels: Ints, term: Term, rows: Sequence[Ints]
    ) -> Readings:
        """What one period adds. Within it errors add up in full, since they may be correlated."""
        statistic, count = addend.groups.statistic, len(rows[0])
        order = np.argsort(addend.targets, kind="stable")
        first, last = (addend.targets[order].searchsorted(rows[0], s) for s in ("left", "right"))
        places = np.repeat(np.arange(count), last - first)
        pairs = order[first[places] + np.arange(len(places)) - places.searchsorted(places)]
        asked, asked_rows = (
            statistic.counts,
            unravel(addend.sources[pairs], statistic.counts.shape),
        )
        if (values := statistic.values) is not None and len(term.factors) > 1:
            factor = term.factors[1]
            cells = np.append(factor.grid[factor.classes[0]][levels], NOWHERE)
            asked = statistic.times(values.on_cells(cells[values.grid], factor.operator))
            asked_rows = [*asked_rows, rows[1][places]]
        if not len(pairs):
            zeros = np.zeros(count)
            return replace(Readings.of_nothing(count), rounding=zeros, row_range=zeros)
        found = addend.groups.sums.reader.read(asked, asked_rows, len(pairs))
        is_sure = addend.is_sure[pairs]
        # Some of a group's rows add no more than all of them do, unless a row can subtract.
        bounds_any = is_sure | (found.least == 0)

        def total(figures: Floats | float) -> Floats:
            return np.bincount(places, figures + np.zeros(len(places)), count).astype(np.float64)

        return Readings(
            total(_unbiased(found) * addend.is_counted[pairs]),
            total(np.where(is_sure, found.under, found.least)),
            total(np.where(is_sure, found.under_error, 0)),
            total(np.where(bounds_any, found.over, found.most)),
            total(np.where(bounds_any, found.over_error, 0)),
            total(np.where(found.is_measured & is_sure, 0.0, 1.0)) == 0,
            total(found.least),
            total(found.most),
            tuple(
                each._replace(counts=total(each.counts), error=total(each.error))
                for each in (found.ceilings if addend.is_sure.all() else ())
            ),
            total(found.rounding),
            total(found.row_range),
        )


def _unbiased(readings: Readings) -> Floats:
    """Scouting merges the bins that look small, but its first stage has each of them unbiased."""
    for ceiling in readings.ceilings:
        if ceiling.is_cell:
            return ceiling.counts
    return np.where(readings.is_measured, readings.over, readings.value)


def _added(ceilings: Sequence[Ceiling]) -> Ceiling:
    return Ceiling(
        np.sum([each.counts for each in ceilings], axis=0),
        np.linalg.norm([each.error for each in ceilings], axis=0),
        ceilings[0].share,
        all(each.is_cell for each in ceilings),
    )
