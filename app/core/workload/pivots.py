"""Pivots: the linear queries whose standard error sets the width of a statistic's intervals.

A mean's interval holds each m for which the sum of `value - m` is near zero, so the error of that
sum over the group's size is the interval's reach. This is what lets a plan promise a margin in the
statistic's own units before any row is read, and turn a wanted margin into a limit on an error.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import hypot, inf, prod, sqrt
from typing import TypeAlias

from scipy.special import ndtri

from app.core.workload.operators import Matrix
from app.core.workload.terms import Term

Errors: TypeAlias = Mapping[str, float]
"""A standard error for each of some terms, by `key_of`: that of its least accurate answer."""

_ERRORS_IN_MARGIN = float(ndtri(0.975))


@dataclass(frozen=True, eq=False)
class Pivot:
    """A margin is `gain` times the margin of `term`, plus `slack` for what bins hide.

    That of a ratio has its first part divided by the group's rows, and is at most `widest`. That of
    a total has its slack multiplied by them. `size` counts the rows that a ratio is divided by.
    """

    term: Term
    gain: float = 1.0
    slack: float = 0.0
    widest: float = inf
    size: Term | None = None

    @property
    def needs_rows(self) -> bool:
        """Whether the margin depends on the size of the group."""
        return self.size is not None or self.slack > 0

    @cached_property
    def key(self) -> str:
        return key_of(self.term)

    @cached_property
    def terms(self) -> dict[str, Term]:
        """By key, all whose errors a plan needs."""
        return {key_of(term): term for term in (self.term, self.size) if term is not None}

    def margin(self, error: float, rows: float, chosen_from: int = 0) -> float:
        """Half the width of a 95% interval, given the term's largest standard error.

        `chosen_from` is `max_rows` if the rows may be a random choice of those in the file.
        """
        if chosen_from and self.size is not None:
            error = hypot(error, sqrt(rows))
        elif chosen_from and not self.term.is_constant:
            error = hypot(error, reach(self.term) * sqrt(rows * max(1 - rows / chosen_from, 1 / 4)))
        return min(self.noise_margin(error, rows) + self.least_margin(rows), self.widest)

    def noise_margin(self, error: float, rows: float) -> float:
        return _ERRORS_IN_MARGIN * error * self.gain / (1 if self.size is None else rows)

    def least_margin(self, rows: float) -> float:
        """What is left with no noise at all."""
        return self.slack * (rows if self.size is None else 1)

    def error_limit(self, margin: float, rows: float) -> float:
        """The largest standard error with at most this margin, which must exceed the least."""
        return (margin - self.least_margin(rows)) / self.noise_margin(1, rows)


def key_of(term: Term) -> str:
    """Equal for terms with the same answers, in any order. Plans and releases store it."""
    digests = sorted(factor.digest for factor in term.factors)
    return hashlib.sha256("".join(digests).encode()).hexdigest()[:20]


def reach(term: Term) -> float:
    """The most that one row adds to an answer, and so its least possible error at μ = 1."""
    matrices = (f.operator for f in term.factors if isinstance(f.operator, Matrix))
    return prod(float(matrix.row_scales().max(initial=0)) for matrix in matrices)
