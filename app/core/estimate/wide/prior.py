"""The prior on a cell, and its fit to the table that the cell is in.

A cell predicted to hold b people holds a log-normal multiple of b, of variance `b + c·b²`. The
first part is sampling, and the second is how wrong the prediction tends to be in this table.
"""

from dataclasses import dataclass

import numpy as np

from app.core.arrays import Floats, batches

_NODES = np.linspace(-3.3, 4.2, 11)[:, None]
_LOG_WEIGHTS = -(_NODES**2) / 2 - np.log(np.exp(-(_NODES**2) / 2).sum())
_BLUR = 0.6 * float(_NODES[1, 0] - _NODES[0, 0])
"""Each node of the quadrature is a Gaussian this wide, which makes the prior smooth."""
_LOG_DISPERSIONS = np.log(4.0) * np.arange(-5, 7)


@dataclass(frozen=True)
class Prior:
    """Flat arrays over the cells. `freedom` is the share of variance that the margins leave."""

    predicted: Floats
    freedom: Floats
    dispersion: float = 1.0

    @property
    def variance(self) -> Floats:
        return (self.predicted + self.dispersion * self.predicted**2) * self.freedom

    def fitted(self, observed: Floats, noise: float, cells: np.ndarray) -> tuple["Prior", float]:
        """The prior with c set by the likelihood of some cells, and the log of that likelihood."""
        tiled = np.tile(cells, len(_LOG_DISPERSIONS))
        predicted, freedom, seen = self.predicted[tiled], self.freedom[tiled], observed[tiled]
        dispersions = np.exp(_LOG_DISPERSIONS).repeat(len(cells))
        weights, peak, _, _ = _components(seen, noise, predicted, freedom, dispersions)
        logs = (np.log(weights.sum(axis=0)) + peak).reshape(-1, len(cells)).sum(axis=1)
        odds = np.exp(logs - logs.max())
        dispersion = float(np.exp(odds @ _LOG_DISPERSIONS / odds.sum()))
        return Prior(self.predicted, self.freedom, dispersion), logs.max() + np.log(odds.sum())

    def posterior(self, observed: Floats, noise: float) -> tuple[Floats, Floats]:
        """Each cell's mean and variance, given its value with noise of that variance."""
        mean, variance = np.empty(len(observed)), np.empty(len(observed))
        for part in batches(len(observed), 64 * len(_NODES)):
            weights, _, centres, spreads = _components(
                observed[part], noise, self.predicted[part], self.freedom[part], self.dispersion
            )
            weights /= weights.sum(axis=0)
            gain = spreads / (spreads + noise)
            means = centres + gain * (observed[part] - centres)
            mean[part] = (weights * means).sum(axis=0)
            variance[part] = (weights * (gain * noise + (means - mean[part]) ** 2)).sum(axis=0)
        return mean, variance


def _components(
    observed: Floats, noise: float, predicted: Floats, freedom: Floats, dispersion: Floats | float
) -> tuple[Floats, Floats, Floats, Floats]:
    """For each node and cell: its weight over exp(peak), that peak, its mean and its variance."""
    width = np.sqrt(np.log1p((dispersion + 1 / (predicted + 0.3)) * freedom))
    # In place, since allocating these takes as long as computing them.
    centres = width * _NODES
    np.exp(centres, out=centres)
    centres *= predicted * np.exp(-(width**2) / 2)
    spreads = centres * np.minimum(width * _BLUR, 0.6)
    spreads *= spreads
    total, logs = spreads + noise, observed - centres
    logs *= logs
    logs /= total
    logs += np.log(total, out=total)
    logs *= -0.5
    logs += _LOG_WEIGHTS
    peak = logs.max(axis=0)
    logs -= peak
    return np.exp(logs, out=logs), peak, centres, spreads
