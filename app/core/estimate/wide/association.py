"""The posterior of one two-way table's association, in a log-linear model with fixed margins.

The table is `exp(F θ Gᵀ)`, scaled to its margins, where F and G hold scores for the cells of the
two axes. θ is Gaussian with a variance τ, and τ has a prior over several powers of ten. That heavy
tail removes noise from a table with no association, and leaves a strong one nearly whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.core.arrays import Floats
from app.core.estimate import constants
from app.core.estimate.wide.observations import ObservedBlock

STRENGTHS = 10 ** np.arange(-3, 1.6, 0.5)
"""The values of τ, which for a weak association is about the sum of its squared correlations."""
_LARGEST_LOG = 12


def excess(table: Floats) -> Floats:
    """What a two-way table holds beyond independence."""
    independent: Floats = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    return table - independent


def with_margins(logs: Floats, rows: Floats, columns: Floats) -> Floats:
    """`exp(logs)` scaled to these margins, by iterative proportional fitting."""
    odds, across = np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)), columns
    for step in range(1, constants.SCALING_STEPS + 1):
        down = rows / (odds @ across)
        before, across = across, columns / (down @ odds)
        if step % 3 == 0 and np.abs(across / before - 1) @ columns < constants.SCALING_GAP:
            break
    table: Floats = odds * down[:, None] * across
    return table


@dataclass(frozen=True, eq=False)
class AssociationPrior:
    """The log odds are `features @ θ`, where the last dimension numbers the features.
    `duals` take log odds back to θ.

    θ is a multiple of `predicted`, plus independent terms of variance `τ·variances`.
    """

    features: Floats
    duals: Floats
    variances: Floats
    predicted: Floats


@dataclass(frozen=True, eq=False)
class Association:
    """A Laplace approximation for each τ, and their mixture.

    `slopes` are those of the table in θ, and `covariance` is that of θ. `margins` has, for each
    axis, the precision and the score that the observations give to a change in its margin.
    """

    table: Floats
    logs: Floats
    slopes: Floats
    covariance: Floats
    margins: tuple[tuple[Floats, Floats], ...]

    def errors(self) -> Floats:
        """Tables whose independent standard normal multiples add up to the posterior's error."""
        values, vectors = np.linalg.eigh(self.covariance)
        errors: Floats = self.slopes @ (vectors * np.sqrt(np.maximum(values, 0)))
        return errors

    def squared_error(self) -> float:
        """What the posterior expects, summed over the cells."""
        return float(((self.slopes @ self.covariance) * self.slopes).sum())

    def at_full_strength(self, rows: Floats, columns: Floats) -> Floats:
        """The table, with a clear association as strong as the posterior expects the true one is.

        A posterior mean is flatter than the truth, by its own variance. Restoring that is known as
        constrained Bayes. It would only magnify noise where the mean is small beside the variance.
        """
        table = with_margins(self.logs, rows, columns)
        shown = excess(table)
        squares = float((shown**2).sum())
        reliability = squares / (squares + self.squared_error() + 1e-300)
        clarity = np.clip(reliability / constants.LEAST_RELIABILITY - 1, 0, 1)
        growth = max(reliability, 1e-300) ** (-constants.RESTORED_POWER * clarity) - 1
        if growth < 0.005:
            return table
        slope = ((with_margins(1.1 * self.logs, rows, columns) - table) * shown).sum() / squares
        factor = min(1 + 0.1 * growth / max(slope, 1e-3), constants.MOST_RESTORED)
        return with_margins(factor * self.logs, rows, columns)


def fit_association(
    observed: Sequence[ObservedBlock],
    rows: Floats,
    columns: Floats,
    prior: AssociationPrior,
    logs: Floats,
) -> Association:
    """Gauss-Newton steps from the log odds `logs`, with τ averaged out at each."""
    features = prior.features
    effects = logs.ravel() @ prior.duals.reshape(logs.size, -1)
    table = with_margins(features @ effects, rows, columns)
    # No smooth model follows the sampling of single cells, so that counts as noise.
    scales = (1 + np.concatenate([block.sampling_variance(table) for block in observed])) ** -0.5
    values = scales * np.concatenate([block.values for block in observed])

    def exact(tables: Floats) -> Floats:
        stacked: Floats = np.concatenate([block.apply(tables) for block in observed])
        stacked *= scales[:, None]
        return stacked

    residual = values - exact(table[..., None])[:, 0]
    for _ in range(constants.GAUSS_NEWTON_STEPS):
        slopes = _slopes(table, features)
        design = exact(slopes)
        linear = _LinearPosterior(design, residual + design @ effects, prior)
        step = linear.mean - effects
        if (size := np.linalg.norm(step)) < constants.LINEAR_STEP:
            effects, table = (
                effects + step,
                with_margins(features @ (effects + step), rows, columns),
            )
            break
        length, change = min(1, (1 + np.linalg.norm(effects) / 2) / size), design @ step
        for _ in range(4):
            moved = with_margins(features @ (effects + length * step), rows, columns)
            trial = values - exact(moved[..., None])[:, 0]
            miss = np.linalg.norm(residual - trial - length * change)
            if miss < max(length * np.linalg.norm(change) / 2, 0.7):
                break
            length /= 2
        else:
            break
        effects, table, residual = effects + length * step, moved, trial
        if miss < 0.5 and length == 1:
            break

    by_row = np.eye(len(rows))[:, None] * (table / table.sum(axis=1, keepdims=True))[..., None]
    by_column = np.eye(len(columns)) * (table / table.sum(axis=0))[..., None]
    both = exact(np.concatenate([by_row, by_column], axis=2))
    # Where the model cannot fit a table, its misfit must not be taken for news of the margins.
    misfit = linear.squares / (len(values) + 3 * np.sqrt(2 * len(values)))
    weight = max(float(misfit), 1.0) ** -2
    margins = linear.about(both[:, : len(rows)], weight), linear.about(both[:, len(rows) :], weight)
    covariance = linear.covariance()
    return Association(table, features @ effects, slopes, covariance, margins)


def _slopes(table: Floats, features: Floats) -> Floats:
    """How the table moves with each feature's effect, while its margins stay."""
    free = table[..., None] * features
    rows, columns = table.sum(axis=1, keepdims=True), table.sum(axis=0)
    conditional, row_means = table / rows, free.sum(axis=1) / rows
    # The rank-one term pins the constant that the rows' and the columns' factors could trade.
    system = np.diag(columns * (1 + 1e-9)) - table.T @ conditional
    system += np.outer(columns, columns) / columns.sum()
    across = np.linalg.solve(system, free.sum(axis=0) - table.T @ row_means)
    down = row_means - conditional @ across
    slopes: Floats = free - table[..., None] * (down[:, None] + across)
    return slopes


class _LinearPosterior:
    """Of θ given `values = design·θ + N(0, I)`. One eigendecomposition serves every τ."""

    def __init__(self, design: Floats, values: Floats, prior: AssociationPrior) -> None:
        centre = constants.PREDICTED_MEAN * prior.predicted
        self._direction = constants.PREDICTED_SPREAD * prior.predicted
        values, along = values - design @ centre, design @ self._direction
        scaled = design * np.sqrt(prior.variances)
        eigenvalues, vectors = np.linalg.eigh(scaled.T @ scaled)
        self._basis, self._rotated = vectors * np.sqrt(prior.variances)[:, None], scaled @ vectors
        signals = STRENGTHS[:, None] * np.maximum(eigenvalues, 0)
        gains = STRENGTHS[:, None] / (1 + signals)
        scores, overlaps = values @ self._rotated, along @ self._rotated

        # The multiple of the prediction is one more Gaussian unknown, added by a rank-one update.
        self._precisions = np.maximum(1 + along @ along - gains @ overlaps**2, 1)
        multiples = (along @ values - gains @ (scores * overlaps)) / self._precisions
        explained = gains @ scores**2 + multiples**2 * self._precisions
        logs = (explained - np.log(self._precisions) - np.log1p(signals).sum(1)) / 2
        self._shares = STRENGTHS**-constants.STRENGTH_DECAY * np.exp(logs - logs.max())
        self._shares /= self._shares.sum()
        means = (gains * (scores - np.outer(multiples, overlaps))) @ self._basis.T
        means += np.outer(multiples, self._direction)
        average = self._shares @ means
        self.mean: Floats = centre + average
        self._deviations, self._gains = means - average, self._shares @ gains
        self._residual = values - design @ average
        self.squares = float(self._residual @ self._residual)

    def covariance(self) -> Floats:
        within = (self._basis * self._gains) @ self._basis.T
        between = (self._deviations.T * self._shares) @ self._deviations
        multiple = np.outer(self._direction, self._direction) * (
            self._shares @ (1 / self._precisions)
        )
        covariance: Floats = within + between + multiple
        return covariance

    def about(self, design: Floats, weight: float) -> tuple[Floats, Floats]:
        """The precision and score of further unknowns with this design, once θ is averaged out."""
        overlaps = design.T @ self._rotated
        precision = design.T @ design - (overlaps * self._gains) @ overlaps.T
        return weight * precision, weight * self._residual @ design
