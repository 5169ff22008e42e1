"""Shrinking a table whose noise is correlated, as that of prefixes, ranges and filters is.

There are directions in which both the noise and the sampling of the table's rows are uncorrelated.
Each gets a Wiener filter. Those with a similar ratio of the two form a band, which has a variance
of its own, as the levels of a wavelet transform do.
"""

from functools import reduce
from math import prod

import numpy as np

from app.core.arrays import Floats, kronecker
from app.core.estimate import constants
from app.core.strategy.covariance import BlockNoise

_DISPERSIONS = 3.0 ** np.arange(0, 20)[:, None]
"""The variance of the truth about its prediction, over that of sampling alone."""


def filtered(residual: Floats, noise: BlockNoise, counts: dict[int, Floats]) -> Floats:
    """The posterior mean of what a table holds beyond its prediction. `counts` are its margins."""
    axes = list(counts)
    if any(prod(len(counts[a]) for a in i.axes) > constants.FILTERED_CELLS for i in noise.inverses):
        return residual
    order = [axes.index(axis) for inverse in noise.inverses for axis in inverse.axes]
    values, ratios, backward = residual.transpose(order) / noise.deviation, [], []
    shape = values.shape
    for inverse in noise.inverses:
        sampling = kronecker(_sampling(counts[axis]) for axis in inverse.axes)
        whitening = np.linalg.pinv(inverse.transposed(np.eye(len(sampling))).T, rcond=1e-9)
        eigenvalues, vectors = np.linalg.eigh(whitening @ sampling @ whitening.T)
        kept = eigenvalues > 1e-12 * max(eigenvalues.max(), 1e-200)
        if not kept.any():
            return residual
        forward = vectors[:, kept].T @ whitening
        values = (forward @ values.reshape(len(sampling), -1)).T
        ratios.append(eigenvalues[kept])
        backward.append(sampling @ forward.T / eigenvalues[kept])
    total = float(counts[axes[0]].sum())
    signals = reduce(np.multiply.outer, ratios).ravel() * total / noise.deviation**2
    values = values.ravel() * _gains(values.ravel(), signals)
    for matrix in backward:
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T
    shrunk: Floats = noise.deviation * values.reshape(shape).transpose(np.argsort(order))
    return shrunk


def _sampling(counts: Floats) -> Floats:
    """The covariance of one row's cell. No cell is taken to be surely empty."""
    shares = (counts / counts.sum() + 0.1 / len(counts)) / 1.1
    covariance: Floats = np.diag(shares) - np.outer(shares, shares)
    return covariance


def _gains(values: Floats, signals: Floats) -> Floats:
    """For values with unit noise, and with variances from sampling of `signals`."""
    bands = np.log(signals / signals.max()) // -np.log(constants.FILTER_BAND)
    gains = np.empty(len(values))
    for band in np.unique(bands):
        in_band = np.flatnonzero(bands == band)
        sample = in_band[:: 1 + len(in_band) // constants.FITTED_CELLS]
        variances = 1 + _DISPERSIONS * signals[sample]
        logs = -(np.log(variances) + values[sample] ** 2 / variances).sum(axis=1) / 2
        logs -= constants.STRENGTH_DECAY * np.log(_DISPERSIONS[:, 0])
        shares = np.exp(logs - logs.max())
        pairs = zip(shares / shares.sum(), _DISPERSIONS[:, 0], strict=True)
        gains[in_band] = sum(
            share / (1 + 1 / (dispersion * signals[in_band])) for share, dispersion in pairs
        )
    return gains
