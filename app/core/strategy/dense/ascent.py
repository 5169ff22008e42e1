"""Choosing the next dual weights: a multiplicative step with Anderson acceleration."""

import numpy as np

from app.core.arrays import Floats
from app.core.strategy.dense.spectrum import DualPoint

_MEMORY = 5
_LEAST_POWER = 0.25
# A weight this far below the largest adds nothing to h, and can still grow back in a few steps.
_LOG_RANGE = 30.0


class Ascent:
    """Iterates q ← q·(d/h)^power on log q, stepping back whenever h falls."""

    def __init__(self, power: float) -> None:
        self._best: DualPoint | None = None
        self._targets: list[Floats] = []
        self._steps: list[Floats] = []
        self._power = power

    def after(self, point: DualPoint) -> Floats:
        """The weights to try next, given the outcome of the last ones."""
        # `norm` and `value` differ by what rounding hides of h, and a smaller fall means nothing.
        if self._best is not None and point.norm < self._best.value * (1 - 1e-9):
            if len(self._steps) > 1:
                point = self._best
            elif self._power > _LEAST_POWER:
                point = self._best
                self._power /= 2
            self._targets, self._steps = [], []
        self._best = point
        step = self._power * np.log(np.maximum(point.loads / point.norm, 1e-3))
        self._targets = [*self._targets[-_MEMORY:], np.log(point.weights) + step]
        self._steps = [*self._steps[-_MEMORY:], step]
        logs = self._extrapolate(point) if len(self._steps) > 1 else self._targets[-1]
        weights: Floats = np.exp(np.maximum(logs - logs.max(), -_LOG_RANGE))
        return weights / float(weights.sum())

    def _extrapolate(self, point: DualPoint) -> Floats:
        # A cell whose weight belongs at zero never stops stepping, so it must not count.
        importance = np.sqrt(point.weights)
        changes = np.diff(self._steps, axis=0) * importance
        mixture = np.linalg.lstsq(changes.T, self._steps[-1] * importance, rcond=1e-7)[0]
        correction = mixture @ np.diff(self._targets, axis=0)
        return np.asarray(self._targets[-1] - np.clip(correction, -3, 3))
