"""Reading independent estimates as one, by weights that do not depend on their noise."""

from collections.abc import Sequence
from math import inf

import numpy as np

from app.core.answers.linear import Reader
from app.core.arrays import Floats, Ints
from app.core.estimate.tables import Estimate
from app.core.workload.statistics import Statistic
from app.core.workload.statistics.readings import Readings, Reads
from app.core.workload.terms import Term
from app.core.workload.translation import Translations, translate

_LEAST_VARIANCE = 1e-150


def total_variance(estimate: Estimate, terms: Sequence[Term]) -> float:
    """The sum of the variances of the terms' unbiased answers, which the estimate must span.

    It is exact for one part and an upper bound for several. Infinite if it is not known.
    """
    variances = np.array([_part_variance(part, terms) for part in estimate.parts])
    with np.errstate(divide="ignore"):
        return float(1 / (1 / variances).sum())


def _part_variance(part: Estimate, terms: Sequence[Term]) -> float:
    layout = part.layout.scratch()
    translated = [each for term in terms if (each := translate(term, layout.translations))]
    if len(translated) < len(terms) or any(layout.place(term) is None for term in translated):
        return inf
    bound = layout.bind_all(translated)
    if any(part.merges.keys() & t.axes or part.unbiased.covering(t.axes) is None for t in bound):
        return inf
    return part.covariance.total_variance(bound)


def reader_for(estimate: Estimate, statistic: Statistic) -> Reads:
    """Terms are not remembered, since anyone may ask for any."""
    parts = estimate.parts
    layouts = {part.layout: part.layout.scratch() for part in parts}
    readers = [_Translated(Reader(p, layouts[p.layout]), p.layout.translations) for p in parts]
    if len(readers) == 1:
        return readers[0]
    if statistic.is_linear:
        return _Pooled(readers, None)
    # A ratio's interval needs its terms' covariances, so they must all be weighed alike.
    variances = np.array([_part_variance(part, statistic.terms) for part in parts])
    precisions = 1 / np.maximum(variances, _LEAST_VARIANCE)
    if not precisions.any():
        return readers[0]
    kept = [reader for reader, precision in zip(readers, precisions, strict=True) if precision]
    return _Pooled(kept, precisions[precisions > 0, None])


class _Translated:
    def __init__(self, reader: Reader, translations: Translations) -> None:
        self._reader, self._translations = reader, translations

    def read(self, term: Term, rows: Sequence[Ints], count: int) -> Readings:
        return self._reader.read(self._as_measured(term), rows, count)

    def rows_at_once(self, term: Term) -> int:
        return self._reader.rows_at_once(self._as_measured(term))

    def _as_measured(self, term: Term) -> Term:
        translated = translate(term, self._translations)
        assert translated is not None
        return translated


class _Pooled:
    """Without fixed `precisions`, each answer is weighted by its own inverse variances."""

    def __init__(self, readers: Sequence[Reads], precisions: Floats | None) -> None:
        self._readers, self._precisions = readers, precisions

    def rows_at_once(self, term: Term) -> int:
        return min(reader.rows_at_once(term) for reader in self._readers)

    def read(self, term: Term, rows: Sequence[Ints], count: int) -> Readings:
        each = [reader.read(term, rows, count) for reader in self._readers]
        measured = np.array([readings.is_measured for readings in each])
        precisions = self._precisions
        if precisions is None:
            variances = np.array([readings.over_error for readings in each]) ** 2
            # An answer that was merged with others counts only where every part merged it.
            usable = measured | ~measured.any(axis=0)
            precisions = usable / np.clip(variances, _LEAST_VARIANCE, 1 / _LEAST_VARIANCE)
        weights = precisions / precisions.sum(axis=0)

        def weighted(field: str) -> Floats:
            terms: Floats = weights * np.where(weights > 0, [getattr(r, field) for r in each], 0)
            return terms

        value, under, over = (weighted(name).sum(axis=0) for name in ("value", "under", "over"))
        under_error, over_error = (
            np.linalg.norm(weighted(name), axis=0) for name in ("under_error", "over_error")
        )
        is_measured = (measured | (weights == 0)).all(axis=0)
        first = each[0]
        return Readings(
            value,
            under,
            under_error,
            over,
            over_error,
            is_measured,
            first.least,
            first.most,
            first.ceilings,
        )
