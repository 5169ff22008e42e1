"""How accurate a workload would be after one more measurement. It needs no noisy values."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from math import inf, sqrt

import numpy as np

from app.core.answers.pooled import total_variance
from app.core.answers.span import MeasuredSpan
from app.core.arrays import Floats
from app.core.estimate.tables import Estimate
from app.core.knowledge.combining import Knowledge
from app.core.knowledge.sources import Source
from app.core.privacy.measure import Measurement
from app.core.privacy.stage import calibrate
from app.core.strategy.errors import LargestErrors
from app.core.strategy.fitting import Fit
from app.core.workload.compile import Workload
from app.core.workload.statistics import Statistic
from app.core.workload.terms import Term
from app.core.workload.translation import translate


@dataclass(frozen=True)
class Forecast:
    """Every figure comes from the code that will combine the answers."""

    known: Knowledge
    workload: Workload
    max_rows: int
    rows_per_person: int

    def after(
        self, measured: Workload, fit: Fit, mu_squared: float, *, alone: bool = False
    ) -> Knowledge:
        """What would be known, but for the values."""
        stage = calibrate(fit.strategy, Fraction(mu_squared), self.max_rows, self.rows_per_person)
        values = np.zeros(sum(block.rows for block in stage.strategy.blocks), np.int64)
        source = Source(measured.fingerprint, [Measurement(stage, values)], lambda: measured)
        return (Knowledge(self.workload.columns, []) if alone else self.known).plus(source)

    def variances(self, knowledge: Knowledge) -> Floats:
        """A row for each section: the sum over its reported answers, and over its other terms."""
        reported = set(self.workload.reported_terms)
        rows = []
        for _, section, candidate in knowledge.candidates(self.workload):
            shown = [term for term in section.terms if term in reported]
            hidden = [term for term in section.terms if term not in reported]
            rows.append(
                [total_variance(candidate.measured, terms) for terms in (shown, hidden)]
                if candidate
                else [inf if shown else 0, inf if hidden else 0]
            )
        return np.array(rows)

    @property
    def answers(self) -> int:
        return sum(term.rows for term in self.workload.reported_terms)

    def rmse(self, variances: Floats) -> float:
        return sqrt(variances[:, 0].sum() / self.answers)

    def errors(self, knowledge: Knowledge) -> dict[str, float]:
        """Those of the workload's pivots. Infinite for what has not been measured."""
        pooled_errors, found = cache(_PooledErrors), dict[str, float]()
        for _, section, candidate in knowledge.candidates(self.workload):
            pooled = candidate and pooled_errors(candidate.measured)
            for statistic in section.statistics:
                for key, term in self.workload.pivots[statistic].terms.items():
                    error = 0.0 if term.is_zero else pooled.of(statistic, term) if pooled else inf
                    found[key] = max(found.get(key, 0), error)
        return found


class _PooledErrors:
    """Exact for one part. With several, each is taken at its own least accurate answer."""

    def __init__(self, estimate: Estimate) -> None:
        self._parts = estimate.parts
        self._largest = [LargestErrors(part.layout, part.covariance) for part in self._parts]
        self._span = MeasuredSpan(estimate)

    def of(self, statistic: Statistic, term: Term) -> float:
        widths = statistic.width_terms
        if widths and not self._span.holds(widths[0]):
            return inf
        totals = [total_variance(part, statistic.terms) for part in self._parts]
        errors = []
        for part, largest, total in zip(self._parts, self._largest, totals, strict=True):
            translated = translate(term, part.layout.translations) if total < inf else None
            if translated is not None and part.layout.place(translated) is not None:
                errors.append((largest.of(translated), total))
        if not errors:
            return inf
        error, total = np.maximum(errors, 1e-75).T
        # As `reader_for` weighs them.
        weights = error**-2 if statistic.is_linear else 1 / total
        return float(np.linalg.norm(weights * error) / weights.sum())
