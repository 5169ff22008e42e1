"""What every counting or statistical query compiles to, whether it came as JSON or as SQL.

Columns are named by their position in the dataset.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from app.core.arrays import Bools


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


@dataclass(frozen=True)
class Aggregate:
    """One statistic of each group, over the rows whose `column` is not missing."""

    name: str
    kind: Literal["count", "sum", "mean", "quantile"]
    column: int | None = None
    probability: float = 0.5


@dataclass(frozen=True)
class Selection:
    """Aggregates of the rows that meet `where`, grouped row-major over `by`.

    The aggregates vary fastest. A bin of a grouped column gets no group when a condition on
    that column alone rules it out.
    """

    by: tuple[int, ...]
    aggregates: tuple[Aggregate, ...]
    where: Predicate = AllOf()
    cumulative: frozenset[int] = frozenset()
    ranges: frozenset[int] = frozenset()
