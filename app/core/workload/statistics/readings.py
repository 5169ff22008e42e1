"""What measurements say about some linear queries, and the confidence limits that follow.

A limit is taken around the estimate once that has been moved into the possible range. Cutting the
plain interval at a bound would leave it narrowest just when the noise was worst, and a reader takes
narrow for sure. The moved interval holds the plain one, so it covers at least as often.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from app.core.arrays import Bools, Floats, Ints
from app.core.workload.terms import Term

_CEILING_SHARE = 0.05
_CLEARANCE = 1.5
"""A bin is far above a count when it is this many standard errors above it."""

Limits: TypeAlias = tuple[Floats, Floats]
"""Lower and upper."""


class Ceiling(NamedTuple):
    """The first stage's unbiased count, and its standard error, of a bin that holds a whole cell.

    `share` is its part of an interval's chance of missing. `is_cell` says that the two are one.
    """

    counts: Floats
    error: Floats
    share: float
    is_cell: bool


@dataclass(frozen=True)
class Readings:
    """An array for each field, with an entry for each query.

    `under` and `over` are unbiased for two queries that enclose the true one on every table. They
    differ only where it splits cells that were measured together. The errors are of noise alone.
    Rounding may have moved both by `rounding`. If the rows are a random choice, `row_range` is how
    much two rows can differ in what they add to the query.
    """

    value: Floats
    under: Floats
    under_error: Floats
    over: Floats
    over_error: Floats
    is_measured: Bools
    least: Floats
    most: Floats
    ceilings: tuple[Ceiling, ...] = ()
    rounding: Floats | float = 0.0
    row_range: Floats | float = 0.0

    @classmethod
    def of_nothing(cls, count: int) -> "Readings":
        zeros = np.zeros(count)
        return cls(zeros, zeros, zeros, zeros, zeros, zeros == 0, zeros, zeros)

    def lower(self, tail: float) -> Floats:
        """Is above the true answer with probability at most `tail`."""
        moved = self._for_limits(tail)
        return self._possible(moved.under + float(ndtri(tail)) * moved.under_error)

    def upper(self, tail: float) -> Floats:
        """Is below the true answer with probability at most `tail`."""
        moved = self._for_limits(tail)
        # The merges depend on the first stage, so its limits fail mostly on merged cells. They are
        # paid for on every cell, or coverage would fall short for bins near the threshold.
        cell_tail = tail * (1 - _CEILING_SHARE) if self.ceilings else tail
        upper: Floats = moved.over - ndtri(cell_tail) * moved.over_error
        for counts, error, _, _ in moved.ceilings:
            upper = np.minimum(
                upper, counts - ndtri((tail - cell_tail) / len(self.ceilings)) * error
            )
        return self._possible(upper)

    def interval(self, tail: float) -> Limits:
        """Misses the true answer with probability at most `2·tail`, on any table."""
        if any(ceiling.share for ceiling in self.ceilings):
            ends = self._for_limits(tail)._under_ceilings(tail)
        else:
            ends = self.lower(tail), self.upper(tail)
        low, high = np.minimum(*ends), np.maximum(*ends)
        if not self.ceilings:
            return low, high
        # Two stages that disagree leave little between their limits, though neither is that sure.
        best = np.min([self.over_error, *(ceiling.error for ceiling in self.ceilings)], axis=0)
        error = np.where(self.is_measured, self.over_error, best)
        width = np.maximum(-ndtri(tail) * error, high - low)
        low = np.minimum(self._possible((low + high - width) / 2), self.most - width)
        return self._possible(low), self._possible(low + width)

    def picked(self, part: slice) -> "Readings":
        """Some of the queries."""
        fields: dict[str, Any] = {
            name: entries[part] if isinstance(entries, np.ndarray) else entries
            for name, entries in vars(self).items()
        }
        fields["ceilings"] = tuple(
            ceiling._replace(counts=ceiling.counts[part], error=ceiling.error[part])
            for ceiling in self.ceilings
        )
        return Readings(**fields)

    def uncut(self, tail: float) -> Limits:
        """Plain limits on each side, which may be impossible. Unlike others they can be added."""
        z = float(ndtri(tail))
        low = self.under + z * self._with_choice(self.under, self.under_error, tail)
        high = self.over - z * self._with_choice(self.over, self.over_error, tail)
        return low - self.rounding, high + self.rounding

    def less(self, part: "Readings") -> "Readings":
        """Without some of the same rows. Errors add in full, since they may be correlated."""
        least, most, _ = np.broadcast_arrays(self.least, self.most, part.value)
        return Readings(
            self.value - part.value,
            self.under - part.over,
            self.under_error + part.over_error,
            self.over - part.under,
            self.over_error + part.under_error,
            np.zeros(len(least), np.bool_),
            least,
            most,
            rounding=self.rounding + part.rounding,
            row_range=np.maximum(self.row_range, part.row_range),
        )

    def _under_ceilings(self, tail: float) -> Limits:
        """The least and the greatest count that no test rejects.

        A ceiling with a share s tests at the level `s·Φ(c)`, for c = `_CLEARANCE`. Where it is seen
        to be c standard errors above the count, it hands s back to the cell's own test.
        docs/theory/mechanism.md shows that this keeps the level.
        """

        def errors(count: Floats) -> Floats:
            """How many of them the cell's own test allows, which grows with the count."""
            spent = sum(
                each.share * (each.is_cell | (count > each.counts - _CLEARANCE * each.error))
                for each in self.ceilings
            )
            allowed: Floats = -ndtri(tail * (1 - spent))
            return allowed

        low = self.under - errors(self.under + ndtri(tail) * self.under_error) * self.under_error
        high = self.most
        for counts, error, share, is_cell in self.ceilings:
            margin = -ndtri(tail * share * (1 if is_cell else 2 * ndtr(_CLEARANCE))) * error
            high = np.minimum(high, counts + margin)
            low = np.maximum(low, np.minimum(counts, self.most) - margin) if is_cell else low
        for _ in range(2):
            high = np.minimum(high, self.over + errors(high) * self.over_error)
        return self._possible(low), self._possible(high)

    def _for_limits(self, tail: float) -> "Readings":
        """With no estimate past the bound that it limits away from, and with every other error."""
        under = np.minimum(self.under, self.most) - self.rounding
        over = np.maximum(self.over, self.least) + self.rounding
        moved = [each._replace(counts=np.maximum(each.counts, 0)) for each in self.ceilings]
        return replace(
            self,
            under=under,
            under_error=self._with_choice(under, self.under_error, tail),
            over=over,
            over_error=self._with_choice(over, self.over_error, tail),
            ceilings=tuple(
                each._replace(error=self._with_choice(each.counts, each.error, tail))
                for each in moved
            ),
        )

    def _with_choice(self, estimate: Floats, error: Floats, tail: float) -> Floats:
        """An error that allows for the random choice of rows as well, at the limit for `tail`.

        A total θ of chosen rows has a variance of at most `r(most - θ)(θ - least)/(most - least)`
        (Bhatia and Davis 2000), for r = `row_range`. That is concave, so its tangent at the
        estimate bounds it at the limit, which is then the root of a quadratic.
        """
        if not np.any(self.row_range):
            return error
        scale = self.row_range / np.maximum(self.most - self.least, 1e-300)
        above, below = self.most - self._possible(estimate), self._possible(estimate) - self.least
        skew = -ndtri(tail) * scale * np.abs(above - below) / 2
        return np.asarray(skew + np.sqrt(skew**2 + error**2 + scale * above * below))

    def _possible(self, answers: Floats) -> Floats:
        return np.clip(answers, self.least, self.most)


class Operand(NamedTuple):
    """An estimate as one side of a difference.

    It may be anywhere from `least` to `most`, and noise may have moved it `below` or `above` that.
    """

    least: Floats
    most: Floats
    below: Floats
    above: Floats

    @classmethod
    def of(cls, centre: Limits, limits: Limits, bounds: Limits) -> "Operand":
        """A limit that was cut at a bound says too little of the noise.

        If it is the nearer limit it counts as the other does. If it is the farther, the noise may
        be of any size, so the estimate may be anywhere up to that bound.
        """
        trace = 1e-12 * (bounds[1] - bounds[0])
        is_cut = np.array([limits[0] <= bounds[0] + trace, limits[1] >= bounds[1] - trace])
        reaches = np.array([centre[0] - limits[0], limits[1] - centre[1]])
        is_open = is_cut & ((reaches >= reaches[::-1]) | is_cut[::-1])
        reaches = np.where(is_open, 0, np.where(is_cut, reaches[::-1], reaches))
        return cls(*np.where(is_open, limits, centre), *reaches)

    def less(self, other: "Operand", correlation: Floats | float = 0.0) -> Limits:
        """The limits of the difference, with the two reaches joined as errors would be."""

        def joined(first: Floats, second: Floats) -> Floats:
            return np.sqrt(np.maximum(first**2 + second**2 - 2 * correlation * first * second, 0))

        return (
            self.least - other.most - joined(self.below, other.above),
            self.most - other.least + joined(self.above, other.below),
        )


class Reads(Protocol):
    def read(self, term: Term, rows: Sequence[Ints], count: int) -> Readings:
        """`count` of the term's queries, each named by its row in every factor."""

    def rows_at_once(self, term: Term) -> int:
        """Enough of them to outweigh what any reading costs, and few enough to be quick."""
