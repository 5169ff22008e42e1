"""The estimate of one axis's table, from its own blocks and from those of the two-way tables."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from app.core.arrays import Floats, Ints
from app.core.estimate import constants
from app.core.estimate.wide.scouting import Scouted
from app.core.estimate.wide.shrinkage import TINY, positive
from app.core.strategy.covariance import BlockNoise


class OneWay(Protocol):
    """`counts` are those of the bins, and `merged` those of the cells that they were merged into.

    Both are positive. `estimate` is `merged` with any cells that the noise took below zero left
    there. The first `ordered` of the merged cells have an order.
    """

    counts: Floats
    merged: Floats
    estimate: Floats
    ordered: int

    def receive(self, precision: Floats, score: Floats) -> None:
        """Takes what the two-way tables say about a change in `merged`."""


class MeasuredOneWay:
    """An axis that no first stage measured. `table` is its estimate from its own block."""

    def __init__(self, table: Floats, noise: BlockNoise | None, ordered: int) -> None:
        self._start = self.estimate = table
        self._noise, self.ordered = noise, ordered
        self.counts = self.merged = positive(table)

    def receive(self, precision: Floats, score: Floats) -> None:
        if self._noise is None:
            return
        (inverse,) = self._noise.inverses
        errors = self._noise.deviation * inverse.transposed(np.eye(len(self._start))).T
        # A cell that is nearly empty is known better than its noise says.
        sizes = positive(self._start) + 1
        errors *= (sizes / np.hypot(sizes, np.linalg.norm(errors, axis=1)))[:, None]
        score = score + precision @ (self.merged - self._start)
        target = self._start + _change(errors @ errors.T, precision, score)
        self.estimate = self.estimate + constants.MARGIN_DAMPING * (target - self.estimate)
        self.counts = self.merged = positive(self.estimate)


def _change(covariance: Floats, precision: Floats, score: Floats) -> Floats:
    """The posterior mean of a change that has this prior covariance, and keeps the total."""
    sums = covariance.sum(axis=0)
    covariance = covariance - np.outer(sums, sums) / (sums.sum() + TINY * np.trace(covariance))
    system = np.eye(len(score)) + precision @ covariance
    change: Floats = covariance @ np.linalg.solve(system, score)
    return change


class ScoutedOneWay:
    """The first stage's posterior, updated by Gaussian likelihoods of the merged cells."""

    def __init__(
        self, scouted: Scouted, axis: int, total: float, cells: Ints | None, ordered: int
    ) -> None:
        means, variances = scouted.posterior(axis, total)
        self._means, self._variances = means * (total / means.sum()), variances + TINY
        self._cells = np.arange(len(means)) if cells is None else cells
        self._total = total
        self.ordered = int(self._cells[ordered - 1]) + 1 if ordered else 0
        self._set(self._means)
        self._direct: list[tuple[Floats, Floats]] = []

    def observe(self, observed: Sequence[tuple[Floats, Floats]]) -> None:
        """Takes matrices over the merged cells, and their values with unit noise."""
        self._direct = [(matrix.T @ matrix, values @ matrix) for matrix, values in observed]
        self._update(self._direct, 1.0)

    def observe_cells(self, table: Floats, noise: float) -> None:
        """Takes the merged cells with independent noise, without the matrices of `observe`."""
        mean, variance = self._gathered(self._means), self._gathered(self._variances)
        gain = variance / (variance + noise)
        change = gain * (table + (self._total - table.sum()) / len(table) - mean)
        self._move(change - change.sum() * gain / gain.sum(), 1.0)

    def receive(self, precision: Floats, score: Floats) -> None:
        message = precision, score + precision @ self.merged
        self._update([*self._direct, message], constants.MARGIN_DAMPING)

    def _update(self, likelihoods: list[tuple[Floats, Floats]], damping: float) -> None:
        if not likelihoods:
            return
        precision, score = (np.sum(terms, axis=0) for terms in zip(*likelihoods, strict=True))
        mean, variance = self._gathered(self._means), self._gathered(self._variances)
        self._move(_change(np.diag(variance), precision, score - precision @ mean), damping)

    def _move(self, change: Floats, damping: float) -> None:
        """A merged cell's change from the first stage goes mostly to its least certain bins."""
        mean, variance = self._gathered(self._means), self._gathered(self._variances)
        merged = np.maximum(mean + change, 0.1 * mean)
        counts = self._means + ((merged - mean) / variance)[self._cells] * self._variances
        counts = np.maximum(counts, 0.1 * self._means)
        counts *= (merged / self._gathered(counts))[self._cells]
        self._set(self.counts + damping * (counts - self.counts))

    def _set(self, counts: Floats) -> None:
        self.counts = counts * (self._total / counts.sum())
        self.merged = self.estimate = self._gathered(self.counts)

    def _gathered(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._cells, values), np.float64)
