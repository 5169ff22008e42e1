"""Reading the queries of a term from one estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from app.core.answers.explicit import ExplicitRows, axes_of
from app.core.arrays import Floats, Ints, batches
from app.core.estimate.tables import Estimate
from app.core.strategy.fitting import merged_terms
from app.core.workload.bound import BoundTerm
from app.core.workload.layout import Layout
from app.core.workload.statistics.readings import Ceiling, Readings
from app.core.workload.terms import Term

_DENSE_ROWS_AT_ONCE = 1024
"""Or one for each cell, since a reading passes over the covariance, which has a row for each."""
_WIDE_ROWS_AT_ONCE = 4096
_CELLS_PER_ROW = 64
"""A wide reading passes over its whole table. This many cells cost a fraction of one query."""
_EXPLICIT_ENTRIES_AT_ONCE = 2**20


class Reader:
    """Reads terms from an estimate. They must lie in the span of what it measured."""

    def __init__(self, estimate: Estimate, layout: Layout) -> None:
        self._estimate = estimate
        self._layout = layout

    def read(self, term: Term, rows: Sequence[Ints], count: int) -> Readings:
        estimate = self._estimate
        least, most = (estimate.max_rows * extreme for extreme in term.extremes(rows, count))
        if term.is_zero:
            return Readings.of_nothing(count)
        if (bound := self._as_product(term)) is not None:
            return self._read_product(bound, bound.axis_rows(rows, count), least, most)
        parts = [
            self._read_explicit(term, [wanted[part] for wanted in rows], len(least[part]))
            for part in batches(count, self._layout.cells(axes_of(term, self._layout)))
        ]
        value, under, under_error, over, over_error, measured = map(
            np.concatenate, zip(*parts, strict=True)
        )
        return Readings(value, under, under_error, over, over_error, measured, least, most)

    def rows_at_once(self, term: Term) -> int:
        cells = self._layout.cells(axes_of(term, self._layout))
        if self._as_product(term) is None:
            return min(_WIDE_ROWS_AT_ONCE, _EXPLICIT_ENTRIES_AT_ONCE // cells)
        if self._layout.is_dense:
            return max(_DENSE_ROWS_AT_ONCE, cells)
        return max(_WIDE_ROWS_AT_ONCE, cells // _CELLS_PER_ROW)

    def _as_product(self, term: Term) -> BoundTerm | None:
        """None if the term must be written out cell by cell."""
        if self._layout.place(term) is None:
            return None
        estimate, bound = self._estimate, self._layout.bind(term)
        merged = estimate.merges.keys() & bound.axes
        is_held = estimate.values.covering(bound.axes) is not None
        return bound if is_held and (not merged or merged <= bound.plain_axes) else None

    def _read_product(
        self, term: BoundTerm, rows: dict[int, Ints], least: Floats, most: Floats
    ) -> Readings:
        estimate, count = self._estimate, len(least)
        value = term.apply(estimate.values.margin(term.axes), rows, count)
        alone = np.ones(count, bool)
        merges = {axis: estimate.merges[axis] for axis in term.axes if axis in estimate.merges}
        scouted = [axis for axis in term.axes if axis in estimate.scouted and term.is_plain]
        bins = {a: np.argsort(term.queries[a].targets)[rows[a]] for a in {*scouted, *merges}}
        # The more bins an axis has, the likelier that one of them is the tightest limit.
        tables = {axis: estimate.scouted[axis] for axis in scouted}
        share = estimate.ceiling_share / max(sum(len(table) for table, _ in tables.values()), 1)
        ceilings = tuple(
            Ceiling(table[bins[a]], np.full(count, error), share * len(table), len(term.axes) == 1)
            for a, (table, error) in tables.items()
        )
        for axis, cells in merges.items():
            rows[axis] = cells[bins[axis]]
            alone &= np.bincount(cells)[rows[axis]] == 1
        (term,) = merged_terms([term], merges)
        unbiased = term.apply(estimate.unbiased.margin(term.axes), rows, count)
        error = np.sqrt(estimate.covariance.variances(term, rows, count))
        return Readings(
            value, unbiased * alone, error * alone, unbiased, error, alone, least, most, ceilings
        )

    def _read_explicit(self, term: Term, rows: Sequence[Ints], count: int) -> tuple[Any, ...]:
        """The fields of `Readings` up to `is_measured`."""
        estimate = self._estimate
        explicit = ExplicitRows.of(term, self._layout, rows, count)
        under, over = (explicit.on_merged(estimate.merges, f) for f in (np.minimum, np.maximum))
        same = (under.entries == over.entries).reshape(count, -1).all(axis=1)
        low = self._unbiased(under)
        high = low if same.all() else self._unbiased(over)
        value = np.nan_to_num(explicit.apply(estimate.values))
        return value, *low, *high, same & np.isfinite(low[1])

    def _unbiased(self, rows: ExplicitRows) -> tuple[Floats, Floats]:
        answers = rows.apply(self._estimate.unbiased)
        errors = np.sqrt(rows.variances(self._estimate.covariance))
        return np.nan_to_num(answers), np.where(np.isnan(answers), np.inf, errors)
