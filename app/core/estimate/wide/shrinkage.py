"""Empirical Bayes on wide layouts: predict each table from its margins, then shrink towards that.

Tables are taken from the smallest up. Without a model of its own, a table's prediction is the
log-linear one with the margins already estimated, bent by neighbouring cells where that explains
the measurement better.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from math import prod

import numpy as np
from scipy.ndimage import correlate1d

from app.core.arrays import Floats, Progress, silent
from app.core.estimate import constants
from app.core.estimate.tables import Axes, Tables, lifted, maximal
from app.core.estimate.wide.filtering import filtered
from app.core.estimate.wide.prior import Prior
from app.core.strategy.covariance import Covariance
from app.core.workload.bound import AxisQuery, BoundTerm
from app.core.workload.layout import subsets

TINY = 1e-9
"""No predicted count is quite zero, since later steps divide by them."""


class Shrinker:
    """Posterior means of a workload's tables, which need not quite agree."""

    def __init__(
        self, unbiased: Tables, covariance: Covariance, terms: Sequence[BoundTerm], total: float
    ) -> None:
        self._unbiased, self._covariance, self._terms = unbiased, covariance, terms
        self._correlated = {
            axes
            for term in terms
            for axes in subsets([a for a in term.axes if not term.queries[a].is_constant])
            if not all(term.queries[axis].is_plain for axis in axes)
        }
        self.known: dict[Axes, Floats] = {(): np.array(total)}

    def tables(self, predictions: dict[Axes, Floats], progress: Progress = silent) -> Tables:
        """All of them. `predictions` has the tables for which a better model than ours is known."""
        supports = maximal(term.axes for term in self._terms)
        missing = {axes for support in supports for axes in subsets(support)} - self.known.keys()
        for done, axes in enumerate(sorted(missing, key=lambda axes: (len(axes), axes))):
            progress(done / len(missing))
            self.known[axes] = self.table(axes, predictions.get(axes))
        return Tables({a: self.known[a] for a in {t.axes for t in self._terms} | {*supports}})

    def table(self, axes: Axes, modelled: Floats | None = None) -> Floats:
        """One whose margins are `known`."""
        covariance = self._covariance
        margins = [self.known[axes[:i] + axes[i + 1 :]] for i in range(len(axes))]
        shape = [covariance.sizes[axis] for axis in axes]
        predicted = _log_linear(shape, margins) if modelled is None else np.maximum(modelled, TINY)
        if axes not in covariance.blocks:
            return predicted
        centres = [covariance.centre(axis) for axis in axes]
        residual = _interaction(self._unbiased.margin(axes) - predicted, centres)
        one_way = [positive(self.known[(a,)]) for a in axes] if len(axes) > 1 else [predicted]
        if axes in self._correlated:
            # The prior below treats cells one by one, which suits independent noise only.
            counts = dict(zip(axes, one_way, strict=True))
            residual = filtered(residual, covariance.blocks[axes], counts)
            return _with_margins(predicted + residual, margins, centres)
        noise = cell_noise(covariance, axes)
        if modelled is not None and _is_only_noise(residual, predicted, noise):
            return predicted
        freedom = np.ones(shape)
        if len(axes) > 1:
            freedom = reduce(np.multiply.outer, [1 + TINY - m / m.sum() for m in one_way])
        prior = Prior(predicted.ravel(), freedom.ravel())
        # Proportional fitting stops early, so the prediction's margins may be a little off.
        observed = _with_margins(predicted + residual, margins, centres)
        shrunk, _ = shrink(observed, noise, prior, margins, bends=modelled is None)
        return self._within_noise(axes, shrunk)

    def _within_noise(self, axes: Axes, table: Floats) -> Floats:
        """Keeps each cell near its unbiased estimate.

        A table takes on the errors of its margins, which may have been measured far less well,
        and a cell that is predicted to be all but empty stays so whatever was measured.
        """
        queries = {axis: AxisQuery.plain(self._covariance.sizes[axis]) for axis in axes}
        cells = BoundTerm(queries, dict.fromkeys(axes, (0,)), 1.0, 1.0)
        error = np.sqrt(self._covariance.total_variance([cells]) / table.size)
        unbiased, reach = self._unbiased.margin(axes), constants.FURTHEST_SHRINKAGE * error
        return np.clip(table, unbiased - reach, unbiased + reach)


def _is_only_noise(residual: Floats, predicted: Floats, noise: float) -> bool:
    """Whether a model left nothing to learn: sampling is far below the noise, and all cells fit."""
    freedom = prod(size - 1 for size in residual.shape)
    squares = residual**2 / noise
    fits = squares.sum() < freedom + 2 * np.sqrt(2 * freedom) and squares.max() < 12
    return bool(fits and predicted.max() < constants.FAINT_SAMPLING * noise)


def cell_noise(covariance: Covariance, axes: Axes) -> float:
    """The variance of the independent noise on each cell that a block of marginals amounts to."""
    noise = covariance.blocks[axes]
    totals = (
        inverse.total([AxisQuery.plain(covariance.sizes[axis]) for axis in inverse.axes])
        for inverse in noise.inverses
    )
    return noise.deviation**2 * prod(totals) / prod(covariance.sizes[axis] - 1 for axis in axes)


def shrink(
    observed: Floats, noise: float, prior: Prior, margins: Sequence[Floats], bends: bool = True
) -> tuple[Floats, Floats]:
    """Each cell's posterior mean and variance. `margins[i]` is the table summed along axis i.

    The measurement says nothing of the margins, so it is shifted until the means add up to them.
    """
    shape = observed.shape
    # The cells predicted to be largest say most about c. Ties are spread evenly.
    scattered = np.arange(observed.size) * 0.6180339887 % 1
    cells = np.argsort(-prior.predicted * (0.5 + scattered))[
        : constants.FITTED_CELLS * (4 // len(shape) or 1)
    ]
    prior = _best_prior(observed, noise, prior, cells, constants.BANDWIDTHS if bends else ())
    for done in range(constants.MARGIN_ROUNDS + 1):
        mean, variance = (v.reshape(shape) for v in prior.posterior(observed.ravel(), noise))
        slope = np.minimum(variance / noise, 1) + TINY
        shift = np.zeros(shape)
        totals = [slope.sum(axis, keepdims=True) for axis in range(len(margins))]
        gaps = [np.expand_dims(m - mean.sum(axis), axis) for axis, m in enumerate(margins)]
        for _ in range(6 if len(shape) > 1 else 1):
            for axis, gap in enumerate(gaps):
                shift += (gap - (slope * shift).sum(axis, keepdims=True)) / totals[axis]
        if done == constants.MARGIN_ROUNDS:
            break
        observed = observed + np.clip(shift, -np.sqrt(noise), np.sqrt(noise))
        prior = prior.fitted(observed.ravel(), noise, cells)[0]
    return np.maximum(mean + slope * shift, 0.1 * np.maximum(mean, TINY)), variance


def _best_prior(
    observed: Floats, noise: float, prior: Prior, cells: np.ndarray, bandwidths: Sequence[float]
) -> Prior:
    """Tries, along each axis, to predict every cell's departure from those of its neighbours."""
    best, evidence = prior.fitted(observed.ravel(), noise, cells)
    for axis, size in enumerate(observed.shape):
        start = best
        predicted = start.predicted.reshape(observed.shape)
        precision = predicted**2 / (noise + predicted)
        score = predicted * (observed - predicted) / (noise + predicted)
        if observed.ndim == 1 and size > 3:  # a spike says nothing about its neighbours
            score = np.minimum(score, np.partition(score, -3)[-3] + 2 * np.sqrt(precision))
        for bandwidth in (width for width in bandwidths if 4 * width <= size):
            steps = np.arange(-int(3 * bandwidth), int(3 * bandwidth) + 1)
            # A cell must not predict itself.
            kernel = np.exp(-((steps / bandwidth) ** 2) / 2) * (steps != 0)
            scores, precisions = (
                correlate1d(v, kernel, axis, mode="constant") for v in (score, precision)
            )
            precisions += 1 / start.dispersion
            ratio = 1 + scores / precisions
            # A soft floor: a ratio cannot be shown to be nearer 0 than its own error.
            ratio = (ratio + np.sqrt(ratio**2 + 0.3 / precisions)) / 2
            bent = replace(start, predicted=np.maximum(predicted * ratio, TINY).ravel())
            trial, support = bent.fitted(observed.ravel(), noise, cells)
            if support > evidence:
                best, evidence = trial, support
    return best


def _log_linear(shape: Sequence[int], margins: Sequence[Floats]) -> Floats:
    """The table with these margins and no further structure, by proportional fitting."""
    table = np.ones(shape)
    for _ in range(1 if len(shape) < 3 else 4):
        for axis, margin in enumerate(margins):
            table *= np.expand_dims(positive(margin) / table.sum(axis=axis), axis)
    return np.maximum(table, TINY)


def positive(table: Floats) -> Floats:
    """A stand-in for a table that has cells below zero, which are noise about small counts."""
    lowest = float(np.min(table))
    if lowest >= 0:
        return np.maximum(table, TINY)
    noise = np.sqrt(np.mean(table[table < 0] ** 2))
    lifted_table = (table + np.sqrt(table**2 + noise**2)) / 2
    rescaled: Floats = lifted_table * max(table.sum(), TINY) / lifted_table.sum()
    return np.maximum(rescaled, TINY)


def _interaction(table: Floats, centres: Sequence[Floats]) -> Floats:
    """What a table holds beyond its margins."""
    for axis, centre in enumerate(centres):
        table = table - table.sum(axis=axis, keepdims=True) * _along(centre, axis, table.ndim)
    return table


def _with_margins(table: Floats, margins: Sequence[Floats], centres: Sequence[Floats]) -> Floats:
    """The table with the same interaction and other margins."""
    for axis, (margin, centre) in enumerate(zip(margins, centres, strict=True)):
        gap = np.expand_dims(margin - table.sum(axis=axis), axis)
        table = table + gap * _along(centre, axis, table.ndim)
    return table


def _along(vector: Floats, axis: int, dimensions: int) -> Floats:
    return lifted(vector, (axis,), tuple(range(dimensions)))
