"""How a count scatters about its expected value b, and its posterior given its cavity.

The prior is a mixture whose shares are fitted to the table. Most of it is negative binomial, with
variance b + c·b² for a small and a large c. The rest is for cells that the model gets wrong: a
power law, cells that are simply empty, and cells that could hold anything.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from app.core.arrays import Floats
from app.core.estimate import constants


@dataclass(frozen=True, eq=False)
class CellPosterior:
    """Each cell's posterior moments, and how its evidence Z depends on η = log b.

    `score` is ∂ log Z/∂η and `response` is ∂ mean/∂η. `curvature` is -∂² log Z/∂η², and
    `full_curvature` is what that would be if the count and its mixture component were known.
    """

    mean: Floats
    variance: Floats
    score: Floats
    response: Floats
    curvature: Floats
    full_curvature: Floats


class CountPrior:
    """The mixture, with the shares that the cavities so far support."""

    def __init__(self, max_rows: int, cells: int):
        self._max_rows = max_rows
        self.shares = np.array(constants.MIXTURE_SHARES)
        # More than a couple of arbitrary cells would hold more rows than there are.
        self.shares[-1] = min(self.shares[-1], 2 / cells)

    def update(self, cavity: Floats, noise: Floats, expected: Floats, mean: float) -> CellPosterior:
        """Refit the shares to `cavity` = count + N(0, `noise`), and return the cells' posteriors.

        `mean` is the table's average count.
        """
        counts, widths = self._nodes(cavity, np.sqrt(noise), expected)
        logs, scores, curvatures = self._components(counts, expected[:, None], mean)
        logs += np.log(widths + 1e-300) - (counts - cavity[:, None]) ** 2 / (2 * noise[:, None])
        # Flooring the logs keeps denormal numbers, which are slow, out of the sums.
        joint = np.exp(np.maximum(logs - logs.max(axis=(0, 2), keepdims=True), -200))
        evidence = joint.sum(axis=2)
        for _ in range(constants.MIXTURE_UPDATES):
            members = self.shares * (evidence @ (1 / (self.shares @ evidence)))
            members += constants.MIXTURE_PRIOR_CELLS * np.array(constants.MIXTURE_SHARES)
            self.shares = members / members.sum()
        joint *= (self.shares[:, None] / (self.shares @ evidence))[:, :, None]

        mass = joint.sum(axis=0)
        average = (mass * counts).sum(axis=1)
        deviations = counts - average[:, None]
        modelled = joint[: len(scores)]
        scored = modelled * scores
        score = scored.sum(axis=(0, 2))
        full_curvature = np.einsum("kij,kij->i", modelled, curvatures)
        return CellPosterior(
            mean=average,
            variance=(mass * deviations**2).sum(axis=1),
            score=score,
            response=np.einsum("kij,ij->i", scored, deviations),
            curvature=full_curvature - np.einsum("kij,kij->i", scored, scores) + score**2,
            full_curvature=full_curvature,
        )

    def _nodes(self, cavity: Floats, spread: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """The middles and lengths of runs of whole counts that cover each cell's posterior.

        The runs lengthen geometrically, since priors have their detail near zero, and zero itself
        has a run of its own.
        """
        high = np.ceil(np.minimum(np.maximum(cavity, 0) + 5 * spread, self._max_rows))
        low = np.floor(
            np.clip(np.clip(expected, cavity - 8 * spread, cavity - 5 * spread), 0, high)
        )
        shift = 4 + expected / 8
        growth = ((high + 1 + shift) / (low + shift))[:, None] ** np.linspace(
            0, 1, constants.QUADRATURE_NODES + 1
        )
        edges = np.rint((low + shift)[:, None] * growth - shift[:, None])
        edges[low == 0, 1] = 1
        edges[:, 2:] = np.maximum(edges[:, 2:], edges[:, [1]])
        return np.maximum((edges[:, 1:] + edges[:, :-1] - 1) / 2, 0), np.diff(edges, axis=1)

    def _components(self, x: Floats, b: Floats, mean: float) -> tuple[Floats, Floats, Floats]:
        """Log probabilities of counts x, and the slopes and curvatures of those that vary in η."""
        logs, scores, curvatures = [], [], []
        log_factorial = gammaln(x + 1)
        for dispersion in constants.DISPERSIONS:
            shape = 1 / dispersion
            success = shape / (shape + b)
            constant = shape * np.log(success) - gammaln(shape)
            logs.append(gammaln(x + shape) - log_factorial + x * np.log(b / (shape + b)) + constant)
            scores.append(success * (x - b))
            curvatures.append(success * b / (shape + b) * (x + shape))

        # A Lomax law rounded down. Its scale goes as √b, so that it outlasts a tiny b.
        scale = constants.TAIL_SCALE * np.sqrt(b * mean)
        survival = (scale / (scale + x)) ** constants.TAIL_INDEX
        hazard = -np.expm1(-constants.TAIL_INDEX * np.log1p(1 / (scale + x)))
        logs.append(np.log(survival * hazard))
        near = scale / (scale + x + 0.5)
        at_zero = -constants.TAIL_INDEX * (1 - hazard) / (hazard * (scale + 1))
        scores.append(
            np.where(x == 0, at_zero, constants.TAIL_INDEX - (1 + constants.TAIL_INDEX) * near) / 2
        )
        curvatures.append((1 + constants.TAIL_INDEX) * near * (1 - near) / 4)

        logs.append(np.where(x == 0, 0, -np.inf))
        logs.append(-np.log((x + 1) * np.log(self._max_rows + 2)))
        return np.array(logs), np.array(scores), np.array(curvatures)


def total_site(mean: float, variance: float, max_rows: int) -> tuple[float, float]:
    """The prior on the total as a Gaussian site: its mean and variance.

    It moves a total believed to be N(`mean`, `variance`) to its mean under the prior.
    """
    # A prior this vague has nothing to add about fractions of a row.
    variance = max(variance, 1.0)
    spread = variance**0.5
    inside = min(max(mean, 0), max_rows)
    totals = np.linspace(
        max(inside - 6 * spread, -0.5), min(inside + 6 * spread, max_rows + 0.5), 200
    )
    logs = -((totals - mean) ** 2) / (2 * variance)
    rising = (constants.TOTAL_POWER + 1) * (
        (totals + 0.5) / (max_rows + 1)
    ) ** constants.TOTAL_POWER
    falling = (max_rows + 1) / ((totals + 1.5) * np.log(max_rows + 2))
    densities = np.array([rising, np.ones(len(totals)), falling])
    mass = np.exp(logs - logs.max()) * (constants.TOTAL_SHARES @ densities)
    mass /= mass.sum()
    posterior_mean = float(mass @ totals)
    posterior_variance = float(mass @ (totals - posterior_mean) ** 2)
    gain = min(max(variance / max(posterior_variance, 1e-300) - 1, 0.02), 10)
    return posterior_mean + (posterior_mean - mean) / gain, variance / gain
