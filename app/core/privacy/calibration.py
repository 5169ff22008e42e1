"""Exact conversions between (ε, δ) and the μ of Gaussian differential privacy.

A mechanism that is μ-GDP is (ε, δ)-DP exactly when δ is at least

    δ(ε, μ) = Φ(μ/2 - ε/μ) - e^ε Φ(-μ/2 - ε/μ)        (Balle and Wang 2018).

δ(ε, μ) rises with μ and falls with ε. Newton's method only proposes each answer. The proposal
is rounded to a decimal grid, and then moved along it until the inequality itself holds.
"""

import threading
from collections.abc import Callable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any, TypeAlias

import mpmath

Exact: TypeAlias = Decimal | Fraction
_Real: TypeAlias = Any  # mpmath's numbers carry no annotations

# The two terms of δ cancel in at most 12 digits over the allowed range, which leaves the error
# of a 60-digit evaluation far below the margin that every comparison keeps.
_mp = mpmath.MPContext()
_mp.dps = 60
_MARGIN = _mp.mpf("1e-40")
_CONVERGED = _mp.mpf("1e-32")
_MAX_NEWTON_STEPS = 200
# mpmath raises and restores a context's precision inside its functions.
_mp_lock = threading.RLock()

_MU_SQUARED_DOWN = Context(prec=24, rounding=ROUND_FLOOR)
# A decimal of 15 digits survives the trip through a JSON number.
_EPSILON_DOWN = Context(prec=15, rounding=ROUND_FLOOR)
_EPSILON_UP = Context(prec=15, rounding=ROUND_CEILING)


def satisfies(mu_squared: Exact, epsilon: Exact, delta: Exact) -> bool:
    """Whether μ-GDP implies (ε, δ)-DP. Says no within a relative 1e-40 of the boundary."""
    if mu_squared == 0:
        return True
    with _mp_lock:
        least_delta = _delta(_real(epsilon), _mp.sqrt(_real(mu_squared)))
        return bool(least_delta <= _real(delta) * (1 - _MARGIN))


@lru_cache(maxsize=4096)
def mu_squared_at_most(epsilon: Exact, delta: Exact) -> Fraction:
    """The largest μ² of 24 digits for which μ-GDP implies (ε, δ)-DP.

    Assumes ε > 0 and 0 < δ < 1. Rounds down, so the noise is never too small.
    """
    if not (epsilon > 0 and 0 < delta < 1):
        raise ValueError("calibration needs ε > 0 and 0 < δ < 1")
    with _mp_lock:
        eps, target = _real(epsilon), _real(delta)
        tail = _mp.sqrt(-2 * _mp.log(target))
        # Both starts lie below the root: δ(ε, μ) is under Φ(μ/2 - ε/μ), and under μ/√(2π).
        start = max(_mp.sqrt(tail**2 + 2 * eps) - tail, target * _mp.sqrt(2 * _mp.pi))
        mu = _solve(lambda m: _delta(eps, m), lambda m: _mp.npdf(m / 2 - eps / m), target, start)
        mu_squared = _rounded(mu**2, _MU_SQUARED_DOWN)
    while not satisfies(mu_squared, epsilon, delta):
        mu_squared = _MU_SQUARED_DOWN.next_minus(mu_squared)
    return Fraction(mu_squared)


@lru_cache(maxsize=4096)
def epsilon_at_least(mu_squared: Exact, delta: Exact) -> Fraction:
    """The least ε of 15 digits for which μ-GDP implies (ε, δ)-DP.

    Rounds up, so a loss is never understated. It is 0 where δ alone covers the loss.
    """
    if satisfies(mu_squared, Fraction(0), delta):
        return Fraction(0)
    with _mp_lock:
        mu, target = _mp.sqrt(_real(mu_squared)), _real(delta)
        start = mu**2 / 2 + mu * _mp.sqrt(-2 * _mp.log(target))
        root = _solve(lambda e: _delta(e, mu), lambda e: -_second_term(e, mu), target, start)
        # The floor keeps the grid's steps above the margin when the root is all but 0.
        epsilon = _rounded(max(root, _mp.mpf("1e-20")), _EPSILON_UP)
    while not satisfies(mu_squared, epsilon, delta):
        epsilon = _EPSILON_UP.next_plus(epsilon)
    return Fraction(epsilon)


def epsilon_at_most(mu_squared: Fraction, delta: Exact) -> Fraction:
    """The largest ε of 15 digits whose `mu_squared_at_most` fits in `mu_squared`, or else 0."""
    above = epsilon_at_least(mu_squared, delta)
    if above < Fraction(1, 10**12):
        return Fraction(0)
    epsilon = _EPSILON_DOWN.divide(above.numerator, above.denominator)
    while mu_squared_at_most(epsilon, delta) > mu_squared:
        epsilon = _EPSILON_DOWN.next_minus(epsilon)
    return Fraction(epsilon)


def _delta(epsilon: _Real, mu: _Real) -> _Real:
    return _mp.ncdf(mu / 2 - epsilon / mu) - _second_term(epsilon, mu)


def _second_term(epsilon: _Real, mu: _Real) -> _Real:
    return _mp.exp(epsilon) * _mp.ncdf(-mu / 2 - epsilon / mu)


def _solve(
    delta: Callable[[_Real], _Real], slope: Callable[[_Real], _Real], target: _Real, start: _Real
) -> _Real:
    """Newton's method on log δ, from a start at which δ is below the target.

    δ integrates a log-concave function of either argument, so log δ is concave in each, and
    the steps approach the root from one side without passing it.
    """
    point = start
    for _ in range(_MAX_NEWTON_STEPS):
        value = delta(point)
        shortfall = _mp.log(target / value)
        point += shortfall * value / slope(point)
        if abs(shortfall) < _CONVERGED:
            return point
    raise ArithmeticError("the calibration did not converge")


def _real(number: Exact) -> _Real:
    numerator, denominator = number.as_integer_ratio()
    return _mp.mpf(numerator) / denominator


def _rounded(number: _Real, grid: Context) -> Decimal:
    return grid.create_decimal(_mp.nstr(number, 45))
