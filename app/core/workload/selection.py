"""Conditions on rows and bands of a column, whether they came as JSON or as SQL.

Columns are named by their position in the dataset. The bins of an exact column are those of its
`CutColumn`.
"""

from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

from app.core.arrays import Bools, Ints


@dataclass(frozen=True, eq=False)
class InBins:
    """True for the rows whose bin in `column` is marked. The mask covers the missing bin too."""

    column: int
    mask: Bools


@dataclass(frozen=True)
class AllOf:
    """True where every part is; with no parts, for every row."""

    parts: tuple["Predicate", ...] = ()


@dataclass(frozen=True)
class AnyOf:
    """True where some part is; with no parts, for no row."""

    parts: tuple["Predicate", ...] = ()


Predicate: TypeAlias = InBins | AllOf | AnyOf
EVERY_ROW = AllOf()
Kind: TypeAlias = Literal["count", "sum", "mean", "proportion", "variance", "stddev", "quantile"]


class Labels(Protocol):
    """The names of some bands. A declared column is one."""

    @property
    def name(self) -> str:
        """What they are bands of."""

    @property
    def size(self) -> int: ...

    @property
    def scale_bins(self) -> int:
        """How many of the first bands are in order."""

    @property
    def is_ordered(self) -> bool: ...

    def label(self, bin: int) -> str | None: ...

    def span_label(self, first: int, last: int) -> str: ...


@dataclass(frozen=True, eq=False)
class Bands:
    """`of_bin` has the band of each of a column's bins, the missing one included, or `NOWHERE`."""

    of_bin: Ints
    labels: Labels
