"""The cheapest measurement that brings what is known up to a target.

A query whose variance is v from earlier releases and u from the new one has `1 / (1/v + 1/u)` from
both. That suggests a few ways to fit the workload again, and each is priced exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial
from math import inf

import numpy as np

from app.core.arrays import Floats
from app.core.knowledge.combining import Knowledge
from app.core.knowledge.forecast import Forecast
from app.core.strategy.fitting import Fit
from app.core.strategy.targeting import SPARE
from app.core.workload.compile import Workload
from app.core.workload.pivots import Errors

FitOf = Callable[[Workload, Errors | None], Fit]

_ROUNDING = 2e-5
"""Whole-number noise scales leave a variance up to a few millionths above the one planned."""
_LEAST_PART = 1e-6
_ROUNDS = 3
_EVEN_GAINS = 0.1
_LEAST_GAIN = 0.1


@dataclass(frozen=True)
class TopUp:
    """What to measure. μ² may be 0.

    `weights` scale the workload's sections, or are None for all alike. With `error_limits`, the fit
    is the one for those.
    """

    mu_squared: Fraction
    weights: tuple[float, ...] | None = None
    error_limits: Errors | None = None

    def measured(self, workload: Workload) -> Workload:
        return workload.reweighted(self.weights) if self.weights else workload

    def outcome(self, forecast: Forecast, fit_of: FitOf) -> Knowledge:
        if not self.mu_squared:
            return forecast.known
        measured = self.measured(forecast.workload)
        return forecast.after(measured, fit_of(measured, self.error_limits), float(self.mu_squared))


def top_up_to_rmse(forecast: Forecast, target_rmse: float, fresh: Fraction, fit_of: FitOf) -> TopUp:
    """`fresh` is the μ² that meets the target with no earlier release. The result is no dearer.

    The slope of a section's variance in u is g², where g is the share of v that the new release
    removes. So each section is weighted by its g, and those with little to gain are left out.
    Means and quantiles, which an RMSE may leave out, end up as accurate as `fresh` would make them.
    """
    workload = forecast.workload
    alone = forecast.after(workload, fit_of(workload, None), float(fresh), alone=True)
    limits = forecast.variances(alone).sum(axis=0)
    limits[0] = target_rmse**2 * forecast.answers

    def excess(knowledge: Knowledge) -> float:
        variances = forecast.variances(knowledge).sum(axis=0)
        return float((variances[limits > 0] / limits[limits > 0]).max())

    if excess(forecast.known) <= 1 + _ROUNDING:
        return TopUp(Fraction(0))
    before, best = forecast.variances(forecast.known), TopUp(fresh)
    trial = best
    for _ in range(_ROUNDS):
        priced = _least_budget(forecast, trial, fit_of, excess)
        if priced is not None and priced.mu_squared < best.mu_squared:
            best = priced
        elif trial.weights is not None:
            break
        after = forecast.variances((priced or trial).outcome(forecast, fit_of))
        gains, previous = _gains(before, after, limits), np.array(trial.weights or 1.0)
        following = np.where((gains >= _LEAST_GAIN) & (previous > 0), np.round(gains, 2), 0)
        if np.abs(following - previous).max() <= _EVEN_GAINS or not following.any():
            break
        trial = TopUp(fresh, tuple(following.tolist()))
    return best


def top_up_to_limits(forecast: Forecast, limits: Errors, fresh: Fraction, fit_of: FitOf) -> TopUp:
    """Likewise for limits on the errors of pivots.

    Each that is unmet asks the new release for the precision that it lacks. Where evidence adds up
    to more than that, the next trial asks for less.
    """
    workload, before = forecast.workload, forecast.errors(forecast.known)

    def excess(knowledge: Knowledge) -> float:
        errors = forecast.errors(knowledge)
        return max((errors[key] / limit) ** 2 for key, limit in limits.items())

    unmet = [key for key, limit in limits.items() if (before[key] / limit) ** 2 > 1 + _ROUNDING]
    lacking = {key: limits[key] ** -2 - before[key] ** -2 for key in unmet}
    keys = (
        [workload.pivots[s].key for s in part.statistics] for _, part in workload.named_sections
    )
    kept = [
        float(any(key in lacking or before[key] == inf for key in of_section))
        for of_section in keys
    ]
    weights = None if all(kept) else tuple(kept)
    if not lacking and not any(kept):
        return TopUp(Fraction(0), None, limits)
    if not lacking:
        # What has no target must still be measured, if it never has been.
        return TopUp(fresh * Fraction(SPARE), weights)
    best = TopUp(fresh, None, limits)
    best, asked = _least_budget(forecast, best, fit_of, excess) or best, lacking
    for _ in range(_ROUNDS):
        trial = TopUp(fresh, weights, {key: precision**-0.5 for key, precision in asked.items()})
        if (priced := _least_budget(forecast, trial, fit_of, excess)) is None:
            break
        if priced.mu_squared < best.mu_squared * (1 - _ROUNDING):
            best = priced
        after = forecast.errors(priced.outcome(forecast, fit_of))
        gains = {
            key: max((after[key] ** -2 - before[key] ** -2) / lacking[key], 1) for key in unmet
        }
        if max(gains.values()) <= 1 + _EVEN_GAINS:
            break
        asked = {key: asked[key] / gains[key] for key in unmet}
    return best


def _least_budget(
    forecast: Forecast, trial: TopUp, fit_of: FitOf, excess: Callable[[Knowledge], float]
) -> TopUp | None:
    """The trial at the least μ² that leaves no excess, or None if that is no less than its own.

    Precision is concave in μ², and linear for a repeat of one strategy, so few steps do.
    """
    measured = trial.measured(forecast.workload)
    after = partial(forecast.after, measured, fit_of(measured, trial.error_limits))

    @cache
    def surplus(mu_squared: float) -> float:
        return 1 / excess(after(mu_squared)) - 1

    most = float(trial.mu_squared)
    enough = step = least = most * _LEAST_PART
    if surplus(most) <= _ROUNDING:
        return None
    if surplus(least) < 0:
        from scipy.optimize import brentq  # 12 MB in every process, and few ever come here

        enough = float(brentq(surplus, least, most, xtol=least, rtol=1e-6))
    while surplus(enough) < 0:
        enough, step = min(enough + step, most), 4 * step
    return TopUp(Fraction(enough), trial.weights, trial.error_limits)


def _gains(before: Floats, after: Floats, limits: Floats) -> Floats:
    """The share of each section's variance that was removed, over the largest such share."""
    scales = np.where(limits > 0, limits, 1)
    was, now = (before / scales).sum(axis=1), (after / scales).sum(axis=1)
    known = np.isfinite(was) & (was > 0)
    gains = np.where(known, 1 - now / np.where(known, was, 1), was > 0)
    relative: Floats = gains / max(gains.max(), 1e-300)
    return relative
