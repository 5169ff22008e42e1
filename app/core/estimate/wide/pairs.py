"""All the two-way tables of a workload, fitted together by empirical Bayes.

Two columns are predicted to be related as far as the other columns explain. The tables'
measurements also say something about the one-way tables.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from app.core.arrays import Floats, Progress, silent
from app.core.estimate import constants
from app.core.estimate.tables import Axes
from app.core.estimate.wide.association import (
    Association,
    AssociationPrior,
    excess,
    fit_association,
)
from app.core.estimate.wide.observations import ObservedBlock
from app.core.estimate.wide.one_way import OneWay

_MOST_SLOPES = 2**17


def is_modelled(shape: Sequence[int]) -> bool:
    """Whether a table of this shape gets a log-linear model of its own."""
    most = constants.MODELLED_CELLS
    return len(shape) == 2 and min(shape) > 1 and max(shape) <= most and prod(shape) <= 40 * most


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Scores for an axis's cells, orthonormal under `shares`, with prior variances of sum 1."""

    shares: Floats
    scores: Floats
    variances: Floats

    @classmethod
    def of(cls, counts: Floats, ordered: int) -> "Contrasts":
        """The first `ordered` cells have an order, along which slow waves are the likeliest."""
        cells = len(counts)
        shares = (counts / counts.sum() + 0.1 / cells) / 1.1
        roots = np.sqrt(shares)
        centring = np.eye(cells) - np.outer(roots, roots)
        kernel = centring * shares**constants.CATEGORY_POWER @ centring
        kernel /= np.trace(kernel)
        count = min(cells - 1, constants.CONTRASTS * (1 if ordered > 2 else 2))
        if ordered > 2:
            ordered_shares = shares[:ordered] / shares[:ordered].sum()
            ranks = (
                0.75 * (np.cumsum(ordered_shares) - ordered_shares / 2)
                + 0.25 * (np.arange(ordered) + 0.5) / ordered
            )
            frequencies = np.arange(1, min(ordered, count + 1))
            waves = np.cos(np.pi * np.outer(ranks, frequencies))
            waves = (waves - ordered_shares @ waves) * frequencies ** (-constants.WAVE_DECAY / 2)
            # A missing value may be like any other.
            unordered = np.eye(cells)[:, ordered:]
            factor = np.hstack([np.pad(waves, ((0, cells - ordered), (0, 0))), unordered])
            factor = centring @ (roots[:, None] * factor)
            smooth = factor @ factor.T
            kernel = smooth / np.trace(smooth) + constants.ROUGHNESS / cells * kernel
        values, vectors = np.linalg.eigh(kernel)
        values = np.maximum(values[-count:], 1e-12)
        return cls(shares, vectors[:, -count:] / roots[:, None], values / values.sum())


def _association_prior(
    down: Contrasts, across: Contrasts, predicted: Floats | None
) -> AssociationPrior:
    """Over the likeliest products of two axes' contrasts, which have `predicted` correlations."""
    variances = np.outer(down.variances, across.variances)
    shares = np.outer(down.shares, across.shares)
    count = min(constants.ASSOCIATION_EFFECTS, _MOST_SLOPES // shares.size)
    i, j = np.unravel_index(np.argsort(-variances, axis=None)[:count], variances.shape)
    features = down.scores[:, None, i] * across.scores[:, j]
    expected = np.zeros(len(i)) if predicted is None else predicted[i, j]
    return AssociationPrior(features, shares[..., None] * features, variances[i, j], expected)


class PairModel:
    """`associations` and the margins in `one_way` improve with each sweep."""

    def __init__(
        self, one_way: dict[int, OneWay], observed: dict[Axes, list[ObservedBlock]]
    ) -> None:
        self.one_way, self._observed = one_way, observed
        self.associations: dict[Axes, Association] = {}
        axes = sorted({axis for pair in observed for axis in pair})
        self._contrasts = {a: Contrasts.of(one_way[a].merged, one_way[a].ordered) for a in axes}
        ends = np.cumsum([0, *(len(self._contrasts[axis].variances) for axis in axes)])
        self._spans = {a: np.arange(ends[i], ends[i + 1]) for i, a in enumerate(axes)}
        self._size = int(ends[-1])
        self._correlations: dict[Axes, Floats] = {}

    def fit(self, sweeps: int, progress: Progress = silent) -> None:
        for sweep in range(sweeps if self._observed else 0):
            progress(sweep / sweeps)
            self._sweep()
            self._refit_margins()

    def margins(self, pair: Axes) -> tuple[Floats, Floats]:
        rows, columns = (self.one_way[axis].merged for axis in pair)
        return rows, columns * (rows.sum() / columns.sum())

    def _sweep(self) -> None:
        predictions = self._predictions()
        for pair, observed in self._observed.items():
            rows, columns = self.margins(pair)
            down, across = (self._contrasts[axis] for axis in pair)
            prior = _association_prior(down, across, predictions.get(pair))
            before = self.associations.get(pair)
            logs = before.logs if before else np.zeros((len(rows), len(columns)))
            self.associations[pair] = fitted = fit_association(observed, rows, columns, prior, logs)
            shown = excess(fitted.table)
            self._correlations[pair] = down.scores.T @ shown @ across.scores / rows.sum()

    def _predictions(self) -> dict[Axes, Floats]:
        """The correlations that each pair would have if its partial correlations were zero."""
        if not self._correlations or self._size > constants.JOINT_CONTRASTS:
            return {}
        joint = np.eye(self._size) / 2
        for (first, second), correlations in self._correlations.items():
            joint[np.ix_(self._spans[first], self._spans[second])] = correlations
        values, vectors = np.linalg.eigh(joint + joint.T)
        values = np.maximum(values, 0) + constants.CORRELATION_RIDGE
        joint, precision = (vectors * values) @ vectors.T, (vectors / values) @ vectors.T
        predictions = {}
        for pair in self._correlations:
            down, across = (self._spans[axis] for axis in pair)
            both = np.ix_(*[np.concatenate([down, across])] * 2)
            explained = joint[both] - np.linalg.inv(precision[both])
            predictions[pair] = explained[: len(down), len(down) :]
        return predictions

    def _refit_margins(self) -> None:
        messages: dict[int, list[tuple[Floats, Floats]]] = {axis: [] for axis in self._spans}
        for pair, association in self.associations.items():
            for axis, message in zip(pair, association.margins, strict=True):
                messages[axis].append(message)
        for axis, received in messages.items():
            precision, score = (np.sum(terms, axis=0) for terms in zip(*received, strict=True))
            self.one_way[axis].receive(precision, score)
