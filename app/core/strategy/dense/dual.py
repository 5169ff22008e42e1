"""Minimising the Ky Fan k-norm of Σ by ascending the dual, with a certificate at every step."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from app.core.arrays import Floats, Progress, silent
from app.core.strategy.dense.ascent import Ascent
from app.core.strategy.dense.solution import Solution
from app.core.strategy.dense.spectrum import (
    DualPoint,
    FullSpectrum,
    LeadingSpectrum,
    TailLost,
    column_loads,
    rotate_first,
)

_MAX_STEPS = 3000


def solve_dual(root: Floats, k: int, *, gap: float = 1e-3, progress: Progress = silent) -> Solution:
    """A strategy for the workload `root` whose objective is within `gap` of the least possible.

    `root` has full row rank, and a k above the rank means the rank. The bracket returned is valid
    even if `gap` is finer than floating point can reach.
    """
    if k < 1:
        raise ValueError("k must be at least 1")
    rank = len(root)
    if rank == 0:
        return Solution(root.copy(), 0.0, 0.0)
    k = min(k, rank)
    if k == 1:
        return _sphere(root)
    if LeadingSpectrum.suits(rank, k):
        try:
            return _ascend(root, k, LeadingSpectrum(root, k), gap, progress)
        except TailLost:
            pass
    return _ascend(root, k, FullSpectrum(root, k), gap, progress)


def _sphere(root: Floats) -> Solution:
    """For k = 1 nothing beats the ball through the longest column."""
    loads = column_loads(root)
    longest = int(loads.argmax())
    radius_squared = float(loads[longest])
    matrix = rotate_first(root[:, [longest]], root)
    matrix /= math.sqrt(radius_squared)
    return Solution(matrix, radius_squared, radius_squared)


def _ascend(
    root: Floats, k: int, spectrum: FullSpectrum | LeadingSpectrum, gap: float, progress: Progress
) -> Solution:
    used = root.any(axis=0)
    weights = np.maximum(used / used.sum(), 1e-300)
    can_fill = k == used.sum()
    # A load falls as 1/√q when k is the rank, and more slowly when the tail is levelled.
    ascent = Ascent(power=2 if k == len(root) else 4)
    upper, lower, done = math.inf, 0.0, 0.0
    build: Callable[[], Floats]
    for step in range(_MAX_STEPS):
        point = spectrum.at(weights)
        if point.objective < upper:
            upper, build = point.objective, point.strategy
        if can_fill:
            objective, filled = _fill_columns(root, point)
            if objective < upper:
                upper, build = objective, filled
        if upper <= point.value**2 * (1 + gap) or step == _MAX_STEPS - 1:
            lower = max(lower, spectrum.confirm(point) ** 2)
        if upper <= lower * (1 + gap):
            break
        done = max(done, math.log(max(upper / point.value**2 - 1, gap)) / math.log(min(gap, 0.5)))
        progress(min(done, 1.0))
        weights = ascent.after(point)
    matrix = build()
    matrix = matrix / math.sqrt(column_loads(matrix).max())
    progress(1.0)
    return Solution(matrix, upper, min(lower, upper))


def _fill_columns(root: Floats, point: DualPoint) -> tuple[float, Callable[[], Floats]]:
    """The strategy with every column stretched to norm 1, and its trace objective.

    With independent columns any stretch keeps the row space. The objective is then off by the
    square of the error in q and not by the error itself, which saves most of the steps.
    """
    used = point.loads > 0
    norms = np.sqrt(np.where(used, point.loads, 1))
    strategy = point.strategy()
    filled = strategy / norms
    square, target = (filled, root) if used.all() else (filled[:, used], root[:, used])
    noise = linalg.lu_solve(
        linalg.lu_factor(square.T, check_finite=False), target.T, check_finite=False
    )
    return float(column_loads(noise).sum()), lambda: filled
