"""Pulling the means of small groups toward the overall mean, as far as the groups are alike.

Each group's true mean is taken to scatter about a common one, by an unknown spread τ and by the
chance of who is in the group. The result is the posterior mean, averaged over a grid of τ, and held
near the unbiased estimate so that a group which really stands out keeps its place (limited
translation: Efron and Morris 1972). Intervals owe nothing to it.

Answers are computed as they are read, so these constants are part of every release that shrinks.
They were tuned on the PUMS and ANES dashboards of `benchmarks.dashboards`. Scores run from -1 to 1.
"""

import numpy as np

from app.core.arrays import Floats
from app.core.workload.statistics.ratios import FEWEST_ROWS, Means

MOST_GROUPS = 2**14
"""Any one answer needs all the groups, so a larger table is left as it is."""

_SPREADS = np.geomspace(0.05, 1, 14)
"""Each τ, over the largest standard deviation that scores with the overall mean could have. The
least is well above 0, so that the groups are never taken to be all the same."""
_LEAST_ROOM = 0.02
_ROW_VARIANCE = 0.5
"""Of one row's score, over that largest variance."""
_MOST_ERRORS = 1.0
"""The most standard errors by which a mean is moved from the unbiased one."""


def shrunk(means: Means) -> Floats:
    """The mean of every group of a statistic, in the column's units."""
    values, count = means.values, means.count
    scores = values.centred
    found = np.clip(means.of(scores), scores[0], scores[-1])
    total, shifted = means.sums.weighted(scores), means.sums.weighted(scores + 1)
    used = count.is_measured & total.is_measured & shifted.is_measured
    used &= (count.value >= np.maximum(count.over_error, FEWEST_ROWS)) & (count.over_error > 0)
    if used.sum() > 1:
        rows, sums, counts, estimated = (
            a[used] for a in (count.value, total.over, count.over, found)
        )
        overall = float(np.clip(sums.sum() / rows.sum(), -1, 1))
        unbiased = overall + (sums - overall * counts) / rows
        # The noise is taken at a mean between the group's and everyone's.
        least = 1e-12 * (total.over_error**2 + count.over_error**2)
        noise = np.maximum(means.offset_variance((found + overall) / 2), least)[used] / rows**2
        room = max(1 - overall**2, _LEAST_ROOM)
        chance = room * _ROW_VARIANCE / rows
        # The estimator knows that counts are not negative, but may have shrunk them already.
        posterior = posterior_means((estimated + unbiased) / 2, noise, chance, room * _SPREADS**2)
        reach = _MOST_ERRORS * np.sqrt(noise)
        found[used] = np.clip(posterior, unbiased - reach, unbiased + reach)
    return values.centre + values.radius * np.clip(found, scores[0], scores[-1])


def posterior_means(observed: Floats, noise: Floats, chance: Floats, spreads: Floats) -> Floats:
    """For `observed = common + N(0, spread + chance) + N(0, noise)`, all of them variances.

    The common mean has a flat prior, and each of `spreads` is as likely as the others.
    """
    precisions = 1 / (spreads[:, None] + chance + noise)
    whole = precisions.sum(axis=1)
    residuals = observed - ((precisions * observed).sum(axis=1) / whole)[:, None]
    fits = (np.log(precisions) - precisions * residuals**2).sum(axis=1) - np.log(whole)
    likelihoods = np.exp((fits - fits.max()) / 2)
    pulls = (likelihoods[:, None] * precisions * residuals).sum(axis=0) / likelihoods.sum()
    return np.asarray(observed - noise * pulls)
