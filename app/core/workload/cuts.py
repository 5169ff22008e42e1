"""Exact columns, cut where a workload needs. The result stands in for the column's bins.

Each piece has `degree + 1` *nodes*, and a bin is a node of a piece. A row at position t of its
piece is shared among the nodes by the Bernstein weights: `(1 - t, t)`, or `((1 - t)², 2t(1 - t),
t²)`. A polynomial of that degree in the row's value is then a weighted count of bins, exactly.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from app.core.archive import stored
from app.core.arrays import Bools, Floats, Ints, digest_of
from app.core.columns import Column, NumberColumn, QuantityColumn
from app.core.columns.base import Binned
from app.core.columns.numbers import bound_behind
from app.core.columns.values import MAX_MAGNITUDE, Value
from app.core.errors import Refusal

MAX_DEGREE = 2
_QUANTILE_PIECES = 64
"""About how many pieces a quantile looks at. Each one multiplies the cells of its tables."""


@stored("cuts")
@dataclass(frozen=True, eq=False)
class Cuts:
    """All that `measure` needs to place a value. Piece i has those from `starts[i]` on."""

    starts: Floats
    greatest: float
    is_whole: bool
    nullable: bool
    degree: int = 0

    @classmethod
    def declared(cls, column: QuantityColumn) -> "Cuts":
        is_whole = not isinstance(column, NumberColumn)
        return cls(column.bin_starts(), column.bounds[1], is_whole, column.nullable)

    @cached_property
    def ends(self) -> Floats:
        """The greatest value of each piece."""
        following = self.starts[1:]
        before = following - 1 if self.is_whole else np.nextafter(following, -np.inf)
        return np.append(before, self.greatest)

    @property
    def nodes(self) -> int:
        return self.degree + 1

    @property
    def value_bins(self) -> int:
        return len(self.starts) * self.nodes

    @property
    def size(self) -> int:
        return self.value_bins + self.nullable

    @cached_property
    def exact_degree(self) -> int:
        """The highest power of the value that bins give exactly. Single values give any."""
        return MAX_DEGREE if np.array_equal(self.starts, self.ends) else self.degree

    def node_values(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """For each value bin, v and h such that a row's weights give x from v and x² from v² - h².

        Takes the ends of each bin's piece. The middle node of `[a, b]` has `ab` for x².
        """
        along = np.tile(np.linspace(0, 1, self.nodes), len(self.starts))
        return low * (1 - along) + high * along, (along == 0.5) * (high - low) / 2

    @cached_property
    def identity(self) -> Hashable:
        """Equal just for equal cuts."""
        return (
            digest_of(self.starts).hex(),
            self.greatest,
            self.is_whole,
            self.nullable,
            self.degree,
        )

    @property
    def is_total(self) -> bool:
        """Whether every float has one piece, and a finite position in it."""
        starts = self.starts
        return bool(
            starts.dtype == np.float64
            and starts.ndim == 1
            and starts.size
            and (np.diff(starts) > 0).all()
            and -MAX_MAGNITUDE <= starts[0] <= starts[-1] <= self.greatest <= MAX_MAGNITUDE
            and self.degree in range(MAX_DEGREE + 1)
        )


def bin_counts(columns: Sequence[Column], cuts: Mapping[int, Cuts]) -> list[int]:
    """How many bins each column has, once those in `cuts` are cut."""
    return [cuts.get(position, column).size for position, column in enumerate(columns)]


class CutColumn(Binned):
    """An exact column while queries are compiled. It notes the cuts and nodes that they ask for.

    Until it has those, a piece counts as its least value. So what was compiled is right only if
    `suffices`, and must otherwise be compiled again for the cuts that are `wanted`.
    """

    def __init__(self, declared: QuantityColumn, cuts: Cuts) -> None:
        self.declared, self.cuts, self.name = declared, cuts, declared.name
        self.suffices = True
        self._asked: list[Floats] = [cuts.starts[:1]]
        self._degree = 0
        self._wants_declared = False

    @property
    def value_bins(self) -> int:
        return self.cuts.value_bins

    @property
    def size(self) -> int:
        return self.cuts.size

    def cut_at(self, starts: Floats, *, needed: bool = True) -> None:
        """Asks for pieces that start at these values. Those not `needed` only add accuracy."""
        least, greatest = self.declared.bounds
        starts = np.ceil(starts) if self.cuts.is_whole else starts
        inside = starts[(least < starts) & (starts <= greatest)] + 0.0
        self._asked.append(inside)
        found = self.cuts.starts.take(np.searchsorted(self.cuts.starts, inside), mode="clip")
        self.suffices &= not needed or np.array_equal(found, inside)

    def raise_degree(self, degree: int) -> None:
        """Asks for the nodes that make this power of the value exact."""
        self._degree = max(self._degree, degree)
        self.suffices &= degree <= self.cuts.exact_degree

    def declared_bins(self) -> Ints:
        """The declared bin that each value bin lies in."""
        self._cut_as_declared()
        return np.searchsorted(self._declared_starts, self.bin_starts(), side="right") - 1

    @cached_property
    def quantile_steps(self) -> Ints:
        """For each value bin, a number that is the same within each step of a quantile's search.

        The steps depend on the declaration alone, so that any two workloads have the same.
        """
        self._cut_as_declared()
        self.cut_at(self._fine_starts, needed=False)
        available = np.intersect1d(self._fine_starts, self.cuts.starts)
        return np.searchsorted(available, self.bin_starts(), side="right")

    def wanted(self) -> Cuts:
        """Without nodes the declared cuts cost nothing, since layouts merge bins that are alike."""
        spare = [] if self._degree else [self._declared_starts]
        starts = np.unique(np.concatenate([*self._asked, *spare]))
        plain = replace(self.cuts, starts=starts, degree=0)
        return plain if plain.exact_degree >= self._degree else replace(plain, degree=self._degree)

    def bin_starts(self) -> Floats:
        """The least value of each value bin's piece."""
        return np.repeat(self.cuts.starts, self.cuts.nodes)

    def extents(self) -> tuple[Floats, Floats]:
        """The ends of each value bin's piece, with open ends as the bounds that were written."""
        return self._extents

    @cached_property
    def _extents(self) -> tuple[Floats, Floats]:
        self.declared.extents()  # refuses dates
        low, high = self.cuts.starts, self.cuts.ends
        if not self.cuts.is_whole:
            low, is_added = low.copy(), ~np.isin(low, self._declared_starts)
            low[is_added] = [bound_behind(start) for start in low[is_added]]
            high = np.append(low[1:], self.cuts.greatest)
        return np.repeat(low, self.cuts.nodes), np.repeat(high, self.cuts.nodes)

    def span_label(self, first: int, last: int) -> str:
        cuts = self.cuts
        end = float(cuts.ends[last // cuts.nodes])
        stop = end + 1 if cuts.is_whole else math.nextafter(end, math.inf)
        return self.declared.run_label(float(cuts.starts[first // cuts.nodes]), stop)

    def _holding(self, values: list[Value]) -> Bools:
        least, greatest = self.declared.bounds
        runs = np.array([self.declared.run_of(value) for value in values]).reshape(-1, 2)
        for value, (start, stop) in zip(values, runs.tolist(), strict=True):
            if not max(start, least) < stop or start > greatest:
                raise Refusal(
                    f"{value!r} is not a value of {self.name!r}, which runs from "
                    f"{self.declared.shown(least)} to {self.declared.shown(greatest)}.",
                    code="unknown_value",
                )
        self.cut_at(runs.ravel())
        begun, ended = (np.searchsorted(np.sort(end), self.bin_starts(), "right") for end in runs.T)
        return np.asarray(begun > ended)

    def _bins_below(self, bound: Value, inclusive: bool) -> int:
        cut = self.declared.run_of(bound)[inclusive]
        self.cut_at(np.array([cut]))
        return int(np.searchsorted(self.cuts.starts, cut)) * self.cuts.nodes

    def _cut_as_declared(self) -> None:
        if not self._wants_declared:
            self.cut_at(self._declared_starts)
        self._wants_declared = True

    @cached_property
    def _declared_starts(self) -> Floats:
        return self.declared.bin_starts()

    @cached_property
    def _fine_starts(self) -> Floats:
        """Each declared bin in equal parts, or every integer if there are few."""
        starts, (least, greatest) = self._declared_starts, self.declared.bounds
        if self.cuts.is_whole and greatest - least < 2 * _QUANTILE_PIECES:
            return np.arange(least, greatest + 1)
        parts = math.ceil(_QUANTILE_PIECES / len(starts))
        parts = max(parts, 2) if len(starts) <= 2 * _QUANTILE_PIECES else 1
        widths = np.diff(starts, append=greatest + self.cuts.is_whole)
        fine = (starts[:, None] + widths[:, None] * np.arange(parts) / parts).ravel()
        # Many amounts are exactly 0, which no interpolation would find.
        fine = np.append(fine, self.declared.run_of(0))
        fine = np.ceil(fine) if self.cuts.is_whole else fine
        return np.unique(fine[(least <= fine) & (fine <= greatest)]) + 0.0


QueriedColumn: TypeAlias = Column | CutColumn
"""A column as the compiler sees it."""
