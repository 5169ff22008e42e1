"""Empirical Bayes on wide layouts: predict each table from its margins, then shrink towards that.

Tables are taken from the smallest up. The prediction is the log-linear table with the margins
already estimated, bent by neighbouring cells where that explains the measurement better.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from math import prod

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse.linalg import LinearOperator, cg

from app.core.arrays import Floats, Progress, silent
from app.core.estimate.tables import Axes, Tables, lifted, maximal
from app.core.estimate.wide.prior import Prior
from app.core.privacy.blocks import Block, Centring, IntegerMatrix, Part, Strategy
from app.core.strategy.covariance import Covariance
from app.core.workload.bound import AxisQuery, BoundTerm
from app.core.workload.layout import subsets

TINY = 1e-9
"""No predicted count is quite zero, since later steps divide by them."""
_FITTED_CELLS = 1024
_BANDWIDTHS = (1.5, 5.0, 16.0)
_ROUNDS = 2
_CORRELATED_CELLS = 2**18


def shrink_tables(
    unbiased: Tables,
    strategy: Strategy,
    covariance: Covariance,
    terms: Sequence[BoundTerm],
    known: dict[Axes, Floats],
    progress: Progress = silent,
) -> Tables:
    """Posterior means, which need not quite agree. `known` has the total, and maybe more."""
    correlated = {
        axes
        for term in terms
        for axes in subsets([a for a in term.axes if not term.queries[a].is_constant])
        if not all(term.queries[axis].is_plain for axis in axes)
    }
    blocks = {tuple(sorted(block.axes)): block for block in strategy.blocks}
    supports = maximal(term.axes for term in terms)
    tables = dict(known)
    wanted = {axes for support in supports for axes in subsets(support)} - tables.keys()
    for done, axes in enumerate(sorted(wanted, key=lambda axes: (len(axes), axes))):
        progress(done / len(wanted))
        margins = [tables[axes[:i] + axes[i + 1 :]] for i in range(len(axes))]
        one_way = [np.maximum(tables.get((axis,), 0), TINY) for axis in axes]
        shape = [covariance.sizes[axis] for axis in axes]
        predicted = _log_linear(shape, margins)
        if axes not in blocks:
            tables[axes] = predicted
            continue
        centres = [covariance.centre(axis) for axis in axes]
        interaction = _interaction(unbiased.margin(axes) - predicted, centres)
        freedom = reduce(np.multiply.outer, [1 + TINY - m / m.sum() for m in one_way])
        prior = Prior(predicted.ravel(), np.ravel(freedom) if len(axes) > 1 else np.ones(shape))
        if axes not in correlated:
            noise = cell_noise(covariance, axes)
            tables[axes] = shrink(predicted + interaction, noise, prior, margins)[0]
            continue
        if interaction.size <= _CORRELATED_CELLS:
            deviation = covariance.blocks[axes].deviation
            interaction = _shrink_correlated(interaction, prior, blocks[axes], axes, deviation)
        tables[axes] = _with_margins(predicted + interaction, margins, centres)
    return Tables({axes: tables[axes] for axes in {term.axes for term in terms} | {*supports}})


def cell_noise(covariance: Covariance, axes: Axes) -> float:
    """The variance of the independent noise on each cell that a block of marginals amounts to."""
    noise = covariance.blocks[axes]
    totals = (
        inverse.total([AxisQuery.plain(covariance.sizes[axis]) for axis in inverse.axes])
        for inverse in noise.inverses
    )
    return noise.deviation**2 * prod(totals) / prod(covariance.sizes[axis] - 1 for axis in axes)


def shrink(
    observed: Floats, noise: float, prior: Prior, margins: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """Each cell's posterior mean and variance. `margins[i]` is the table summed along axis i.

    The measurement says nothing of the margins, so it is shifted until the means add up to them.
    """
    shape = observed.shape
    # The cells predicted to be largest say most about c. Ties are spread evenly.
    scattered = np.arange(observed.size) * 0.6180339887 % 1
    cells = np.argsort(-prior.predicted * (0.5 + scattered))[
        : _FITTED_CELLS * (4 // len(shape) or 1)
    ]
    prior = _best_prior(observed, noise, prior, cells)
    for done in range(_ROUNDS + 1):
        mean, variance = (v.reshape(shape) for v in prior.posterior(observed.ravel(), noise))
        slope = np.minimum(variance / noise, 1) + TINY
        shift = np.zeros(shape)
        for _ in range(6 if len(shape) > 1 else 1):
            for axis, margin in enumerate(margins):
                gap = (margin - (mean + slope * shift).sum(axis=axis)) / slope.sum(axis=axis)
                shift += np.expand_dims(gap, axis)
        if done == _ROUNDS:
            break
        observed = observed + np.clip(shift, -np.sqrt(noise), np.sqrt(noise))
        prior = prior.fitted(observed.ravel(), noise, cells)[0]
    return np.maximum(mean + slope * shift, 0.1 * np.maximum(mean, TINY)), variance


def _best_prior(observed: Floats, noise: float, prior: Prior, cells: np.ndarray) -> Prior:
    """Tries, along each axis, to predict every cell's departure from those of its neighbours."""
    best, evidence = prior.fitted(observed.ravel(), noise, cells)
    for axis, size in enumerate(observed.shape):
        start = best
        predicted = start.predicted.reshape(observed.shape)
        precision = predicted**2 / (noise + predicted)
        pull = predicted * (observed - predicted) / (noise + predicted)
        if observed.ndim == 1 and size > 3:  # a spike says nothing about its neighbours
            pull = np.minimum(pull, np.partition(pull, -3)[-3] + 2 * np.sqrt(precision))
        for bandwidth in (width for width in _BANDWIDTHS if 4 * width <= size):
            kernel = np.exp(
                -0.5 * (np.arange(-int(3 * bandwidth), int(3 * bandwidth) + 1) / bandwidth) ** 2
            )
            kernel[len(kernel) // 2] = 0  # a cell must not predict itself
            pulls, precisions = (
                correlate1d(v, kernel, axis, mode="constant") for v in (pull, precision)
            )
            precisions += 1 / start.dispersion
            ratio = 1 + pulls / precisions
            # A soft floor: a ratio is not trusted to be nearer 0 than its own error.
            ratio = (ratio + np.sqrt(ratio**2 + 0.3 / precisions)) / 2
            bent = replace(start, predicted=np.maximum(predicted * ratio, TINY).ravel())
            trial, support = bent.fitted(observed.ravel(), noise, cells)
            if support > evidence:
                best, evidence = trial, support
    return best


def _shrink_correlated(
    interaction: Floats, prior: Prior, block: Block, axes: Axes, deviation: float
) -> Floats:
    """The posterior mean under a Gaussian prior, for a block whose noise ties cells together."""
    order = [axes.index(axis) for axis in block.axes]
    shape = interaction.transpose(order).shape

    def ordered(flat: Floats) -> Floats:
        return flat.reshape(interaction.shape).transpose(order).ravel()

    forward = _kronecker([_matrix(part) for part in block.parts], 1 / deviation, transposed=False)
    backward = _kronecker([_matrix(part) for part in block.parts], 1 / deviation, transposed=True)
    observed = forward(ordered(interaction))
    lengths = reduce(np.kron, map(_column_squares, block.parts)) / deviation**2
    predicted, freedom = ordered(prior.predicted), ordered(prior.freedom)
    # c by the method of moments, a standard error on the high side: shrinking too little is safe.
    dimensions = prod(part.rows - isinstance(part, Centring) for part in block.parts)
    excess = observed @ observed - dimensions - lengths @ (predicted * freedom)
    excess = max(excess, 0) + _SAFETY * np.sqrt(2 * dimensions)
    variance = (predicted + predicted**2 * excess / (lengths @ (predicted**2 * freedom))) * freedom
    operator = LinearOperator(
        (len(observed),) * 2, lambda v: v + forward(variance * backward(v)), dtype=np.float64
    )
    # Solved for what to take away, so that stopping early errs towards the measurement.
    solution, unfinished = cg(
        operator, observed, rtol=1e-2 / max(1, np.sqrt(excess / dimensions)), maxiter=150
    )
    if unfinished:
        return interaction
    return (variance * backward(solution)).reshape(shape).transpose(np.argsort(order))


_SAFETY = 1.0


def _matrix(part: Part) -> Centring | Floats:
    if isinstance(part, IntegerMatrix):
        return part.entries.astype(np.float64)
    return part if isinstance(part, Centring) else part.matrix.astype(np.float64)


def _column_squares(part: Part) -> Floats:
    if isinstance(matrix := _matrix(part), Centring):
        return np.full(part.cells, float(part.squared_sensitivity))
    squares: Floats = (matrix * matrix).sum(axis=0)
    return squares


def _kronecker(
    matrices: Sequence[Centring | Floats], scale: float, transposed: bool
) -> Callable[[Floats], Floats]:
    def apply(values: Floats) -> Floats:
        for matrix in matrices:
            if isinstance(matrix, Centring):
                values = matrix.apply(values.reshape(matrix.cells, -1)).T
            else:
                own = matrix.T if transposed else matrix
                values = (own @ values.reshape(own.shape[1], -1)).T
        return values.ravel() * scale

    return apply


def _log_linear(shape: Sequence[int], margins: Sequence[Floats]) -> Floats:
    """The table with these margins and no further structure, by proportional fitting."""
    table = np.ones(shape)
    for _ in range(1 if len(shape) < 3 else 4):
        for axis, margin in enumerate(margins):
            table *= np.expand_dims(_positive(margin) / table.sum(axis=axis), axis)
    return np.maximum(table, TINY)


def _positive(table: Floats) -> Floats:
    """A stand-in for a table that has cells below zero, which are noise about small counts."""
    lowest = float(np.min(table))
    if lowest >= 0:
        return np.maximum(table, TINY)
    noise = np.sqrt(np.mean(table[table < 0] ** 2))
    lifted_table = (table + np.sqrt(table**2 + noise**2)) / 2
    positive: Floats = lifted_table * max(table.sum(), TINY) / lifted_table.sum()
    return np.maximum(positive, TINY)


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
