"""Minimising the Ky Fan k-norm of Σ by ascending the dual, with a certificate at every step."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from app.core.arrays import Floats, Progress, silent
from app.core.strategy.dense.ascent import Ascent
from app.core.strategy.dense.chain import Chain, ChainSpectrum
from app.core.strategy.dense.solution import Solution
from app.core.strategy.dense.spectrum import (
    DualPoint,
    FullSpectrum,
    ImplicitRoot,
    LeadingSpectrum,
    Spectrum,
    SpectrumLost,
    column_loads,
    explicit,
    squares_of,
)
from app.core.strategy.dense.spiked import Spiked

GAP = 1e-3
_MAX_STEPS = 3000
_CHAIN_LEAD = 4
"""On a chain, subspace iteration is the quicker only for a k this many times smaller."""


@dataclass(frozen=True, eq=False)
class Bracket:
    """The best point found. If it `is_filled`, `upper` is for its strategy with unit columns."""

    point: DualPoint
    is_filled: bool
    upper: float
    lower: float


def solve_dual(
    root: Floats | Chain, k: int, *, gap: float = GAP, progress: Progress = silent
) -> Solution:
    """A strategy for the workload `root` whose objective is within `gap` of the least possible.

    `root` has full row rank, and a k above the rank means the rank. The bracket returned is valid
    even if `gap` is finer than floating point can reach.
    """
    if k < 1:
        raise ValueError("k must be at least 1")
    if root.shape[0] == 0:
        return Solution(np.zeros(root.shape), 0.0, 0.0)
    k = min(k, root.shape[0])
    if k == 1:
        return _sphere(explicit(root))
    for spectrum in _short_cuts(root, k, gap):
        with suppress(SpectrumLost):
            return _solution(root, ascend(root, k, spectrum, gap, progress))
    return _solution(root, ascend(root, k, FullSpectrum(explicit(root), k), gap, progress))


def _short_cuts(root: Floats | Chain, k: int, gap: float) -> Iterator[Spectrum]:
    is_chain = isinstance(root, Chain)
    if LeadingSpectrum.suits(root.shape[0], k * (_CHAIN_LEAD if is_chain else 1)):
        yield LeadingSpectrum(root, k)
    if isinstance(root, Chain):
        yield ChainSpectrum(root, k, gap)


def _sphere(root: Floats) -> Solution:
    """For k = 1 nothing beats the ball through the longest column."""
    loads = column_loads(root)
    longest = int(loads.argmax())
    radius_squared = float(loads[longest])
    ball = Spiked(root[:, [longest]] / math.sqrt(radius_squared), loads[[longest]], radius_squared)
    return Solution(ball.power(-0.5).rotated(root), radius_squared, radius_squared)


def ascend(
    root: Floats | ImplicitRoot, k: int, spectrum: Spectrum, gap: float, progress: Progress
) -> Bracket:
    used = squares_of(root) > 0
    weights = np.maximum(used / used.sum(), 1e-300)
    can_fill = k == used.sum()
    # A load falls as 1/√q when k is the rank, and more slowly when the tail is levelled.
    ascent = Ascent(power=2 if k == root.shape[0] else 4)
    upper, lower, done = math.inf, 0.0, 0.0
    for step in range(_MAX_STEPS):
        point = spectrum.at(weights)
        if point.objective < upper:
            upper, best, is_filled = point.objective, point, False
        if can_fill and (objective := _filled_objective(root, point)) < upper:
            upper, best, is_filled = objective, point, True
        if upper <= point.value**2 * (1 + gap) or step == _MAX_STEPS - 1:
            lower = max(lower, spectrum.confirm(point) ** 2)
        if upper <= lower * (1 + gap):
            break
        done = max(done, math.log(max(upper / point.value**2 - 1, gap)) / math.log(min(gap, 0.5)))
        progress(min(done, 1.0))
        weights = ascent.after(point)
    progress(1.0)
    return Bracket(best, is_filled, upper, min(lower, upper))


def _solution(root: Floats | Chain, bracket: Bracket) -> Solution:
    point = bracket.point
    matrix = point.strategy()
    loads = column_loads(matrix)
    norms = np.sqrt(np.where(bracket.is_filled & (loads > 0), loads, loads.max()))
    inverse = _inverse(root, point, norms) if isinstance(root, Chain) else None
    return Solution(matrix / norms, bracket.upper, bracket.lower, inverse)


def _inverse(root: Chain, point: DualPoint, norms: Floats) -> Floats:
    """That of the point's strategy, once its columns are divided by `norms`."""
    deviations, steps = point.covariance.power(0.5), root.inverse * norms[:, None]
    if len(deviations.values) < len(norms):
        return deviations.rotated(steps.T.toarray(order="C")).T
    return np.asarray(steps @ np.multiply(deviations.vectors, deviations.values, order="C"))


def _filled_objective(root: Floats | ImplicitRoot, point: DualPoint) -> float:
    """The trace objective of the strategy with every column stretched to norm 1.

    With independent columns any stretch keeps the row space. The objective is then off by the
    square of the error in q and not by the error itself, which saves most of the steps.
    """
    used = point.loads > 0
    norms = np.sqrt(point.loads[used])
    if isinstance(root, Chain):
        return float(column_loads(root @ _inverse(root, point, norms)).sum())
    square, target = point.strategy(), explicit(root)
    if not used.all():
        square, target = square[:, used], target[:, used]
    factors = linalg.lu_factor((square / norms).T, overwrite_a=True, check_finite=False)
    return float(column_loads(linalg.lu_solve(factors, target.T, check_finite=False)).sum())
