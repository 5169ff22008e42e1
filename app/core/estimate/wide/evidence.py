"""All that some measurements of one wide layout say about its tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from app.core.arrays import Floats, Ints
from app.core.columns import Column
from app.core.estimate import constants
from app.core.estimate.pooling import pooled
from app.core.estimate.tables import Estimate, Tables, maximal
from app.core.estimate.unbiased import unbiased_tables
from app.core.estimate.wide.scouting import Scouted, gathered, ordered_cells, spread
from app.core.estimate.wide.shrinkage import cell_noise
from app.core.privacy.measure import Measurement
from app.core.strategy.covariance import Covariance
from app.core.strategy.fitting import merged_terms
from app.core.workload.bound import BoundTerm


@dataclass(frozen=True, eq=False)
class WideEvidence:
    """`measured` is exact, with a part for each distinct strategy. Intervals come from it.

    The rest is for estimating `value`, and restates every part on the cells of the first. Scouting
    stages reach only `scouted` and `screenings`: they chose what `finals` measured, so intervals
    that weighed them in would not hold.
    """

    measured: Estimate
    shares: Floats
    scouted: Scouted | None
    layout_terms: Sequence[BoundTerm]
    finals: Sequence[Measurement]
    screenings: Sequence[Measurement]
    ordered: Sequence[int]

    @classmethod
    def of(
        cls,
        measurements: Sequence[Measurement],
        columns: Sequence[Column],
        terms: Sequence[BoundTerm],
    ) -> Self:
        def detail(measurement: Measurement) -> float:
            return float(measurement.mu_squared) * len(measurement.values)

        scouting = pooled([m for m in measurements if m.is_scouting])
        first = [m for m in scouting if any(len(b.axes) == 1 for b in m.stage.strategy.blocks)]
        scouted = Scouted.of(max(first, key=detail)) if first else None
        final = pooled([m for m in measurements if not m.is_scouting])
        final.sort(key=detail, reverse=True)
        supports = maximal(term.axes for term in terms)
        max_rows = max(m.stage.max_rows for m in final)
        parts = []
        for measurement in final:
            strategy = measurement.stage.strategy
            covariance = Covariance.of(strategy, measurement.stage.sigmas)
            unbiased = unbiased_tables(measurement, covariance, supports)
            layout = final[0].stage.strategy.layout
            parts.append(
                Estimate(layout, strategy.merges, Tables({}), unbiased, covariance, max_rows, {})
            )
        one_way = scouted.unbiased() if scouted else {}
        budgets = np.array([float(m.mu_squared) for m in final])
        measured = replace(
            parts[0],
            scouted=one_way,
            others=tuple(parts[1:]),
            ceiling_share=constants.CEILING_SHARE,
        )
        screenings = [m for m in scouting if m not in first]
        ordered = ordered_cells(measured.layout, columns)
        return cls(measured, budgets / budgets.sum(), scouted, terms, final, screenings, ordered)

    @property
    def merges(self) -> dict[int, Ints]:
        return self.measured.merges

    @property
    def max_rows(self) -> int:
        return self.measured.max_rows

    @cached_property
    def terms(self) -> list[BoundTerm]:
        """The workload's terms, on the merged cells."""
        return merged_terms(self.layout_terms, self.merges)

    @cached_property
    def unbiased(self) -> Tables:
        """The parts' mean. It is exactly unbiased only where they merged the same bins."""
        first, *others = self.measured.parts
        if not others:
            return first.unbiased
        mean = {axes: self.shares[0] * table for axes, table in first.unbiased.by_axes.items()}
        for share, part in zip(self.shares[1:], others, strict=True):
            restated = gathered(self.unmerged(part.unbiased, part.merges), self.merges)
            for axes, table in restated.by_axes.items():
                mean[axes] = mean[axes] + share * table
        return Tables(mean)

    @cached_property
    def covariance(self) -> Covariance:
        """The noise in `unbiased`: as large as it is, and of the shape of the first part's."""
        first, *others = covariances = [part.covariance for part in self.measured.parts]
        if not others:
            return first
        blocks = {}
        for axes, block in first.blocks.items():
            noises = [cell_noise(c if axes in c.blocks else first, axes) for c in covariances]
            factor = float(np.sqrt(self.shares**2 @ noises / noises[0]))
            blocks[axes] = replace(block, deviation=block.deviation * factor)
        return replace(first, blocks=blocks)

    @cached_property
    def error(self) -> float:
        """How far `unbiased` tends to be from the truth, in the workload's own norm."""
        return float(np.sqrt(self.covariance.total_variance(self.terms, weighted=True)))

    def unmerged(self, tables: Tables, merges: dict[int, Ints]) -> Tables:
        """Tables with each merged cell shared among its bins in the scouted proportions."""
        return spread(tables, merges, self._scouted_counts) if merges else tables

    @cached_property
    def _scouted_counts(self) -> dict[int, Floats]:
        assert self.scouted is not None
        total = float(np.clip(self.scouted.total, 1, self.max_rows))
        merged = {axis for part in self.measured.parts for axis in part.merges}
        return {axis: self.scouted.posterior(axis, total)[0] for axis in merged}
