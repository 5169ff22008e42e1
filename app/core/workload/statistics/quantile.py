"""Quantiles, which are read from the running counts of a column's steps."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from app.core.archive import stored
from app.core.arrays import Floats, batches
from app.core.workload.pivots import Pivot
from app.core.workload.statistics.base import Figures, Statistic
from app.core.workload.statistics.ratios import FEWEST_ROWS, withheld_if_small
from app.core.workload.statistics.readings import Limits, Readings
from app.core.workload.statistics.sums import Sums
from app.core.workload.terms import Term

_DENSITY = 0.75
"""What a margin assumes of the scores around a quantile: that at the top of a parabola."""


@stored("quantile")
@dataclass(frozen=True, eq=False)
class Quantile(Statistic):
    probability: float = 0.5

    kind = "quantile"
    share = 1.5

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return (self.times(self.scores.up_to()),)

    @property
    def subject(self) -> Hashable:
        """The quantiles of a column are all read from the same counts."""
        return self.column

    @property
    def counts_midpoints(self) -> bool:
        return False

    @property
    def reads_per_group(self) -> int:
        return self.scores.levels

    def pivot(self) -> Pivot:
        radius = self.scores.radius
        return Pivot(self.terms[0], radius / _DENSITY, self.scores.mean_reach, radius, self.sizes)

    def figures(self, sums: Sums, tail: float) -> Figures:
        scores, steps = self.scores, np.arange(self.scores.levels)
        size, parts = sums.weighted(np.ones(scores.levels)), []
        for part in batches(len(sums.groups), 64 * scores.levels):
            up_to = sums.read(scores.up_to(), sums.groups[part], steps)
            # Nothing is beyond the last step. What is read for it here is never used.
            beyond = sums.read(scores.down_to(), sums.groups[part], np.maximum(steps[::-1] - 1, 0))
            limits = self._limits(up_to, beyond, size.picked(part), tail)
            parts.append([self._interpolated(up_to.value, size.value[part]), *limits])
        value, low, high = np.concatenate(parts, axis=1)
        return withheld_if_small((value, low, high), size)

    def _limits(self, up_to: Readings, beyond: Readings, size: Readings, tail: float) -> Limits:
        """The true quantile's step has a surplus `F - pN` of at least 0, and the step before it of
        at most 0, where F counts the rows up to a step and N all of them."""
        steps, p = self.scores.levels, self.probability
        measured = up_to.is_measured & beyond.is_measured
        of_lower, of_upper = (np.where(measured, r.over_error, 0) ** 2 for r in (up_to, beyond))
        of_size = np.repeat(np.where(size.is_measured, size.over_error, 0) ** 2, steps)
        variance = (1 - p) * of_lower + p * of_upper - p * (1 - p) * of_size
        # A random choice of rows adds to that as it would to a binomial count.
        chosen = np.maximum(up_to.row_range, beyond.row_range)
        variance += chosen * p * (1 - p) * np.repeat(np.maximum(size.over, 0), steps)
        margin = -ndtri(tail) * np.sqrt(np.maximum(variance, 0)) + 1e-9
        margin += np.maximum(up_to.rounding, beyond.rounding)
        # Noise that takes either count below 0 must not make a step look certain.
        highest = (1 - p) * np.maximum(up_to.over, 0) - p * beyond.over + margin
        lowest = (1 - p) * up_to.over - p * np.maximum(beyond.over, 0) - margin
        most = (1 - p) * up_to.upper(tail / 2) - p * beyond.lower(tail / 2)
        least = (1 - p) * up_to.lower(tail / 2) - p * beyond.upper(tail / 2)
        reached = (np.where(measured, highest, most) >= 0).reshape(-1, steps)
        passed = (np.where(measured, lowest, least) > 0).reshape(-1, steps)
        reached[:, -1] = True
        passed[:, 1:], passed[:, 0] = passed[:, :-1].copy(), False
        first, last = reached.argmax(axis=1), steps - 1 - passed[:, ::-1].argmin(axis=1)
        return self.scores.low[first], self.scores.high[last]

    def _interpolated(self, running_counts: Floats, sizes: Floats) -> Floats:
        curve = np.maximum.accumulate(running_counts.reshape(-1, self.scores.levels), axis=1)
        rank = np.minimum(np.maximum(self.probability * sizes, FEWEST_ROWS), sizes - FEWEST_ROWS)
        step, group = (curve >= rank[:, None]).argmax(axis=1), np.arange(len(sizes))
        before = np.where(step > 0, curve[group, step - 1], 0)
        within = np.clip((rank - before) / np.maximum(curve[group, step] - before, 1e-300), 0, 1)
        low, high = self.scores.low[step], self.scores.high[step]
        return np.asarray(low + within * (high - low))
