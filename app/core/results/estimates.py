"""The aggregates of some groups, from which figures are taken at any confidence."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from math import isnan
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from app.core.answers.groups import Groups
from app.core.workload.sql.scalars import Scalar


class Figure(NamedTuple):
    """`rows` is the estimated number that it is over."""

    value: float | None
    low: float
    high: float
    rows: float | None


class Group(NamedTuple):
    """The number of its grouping set, and every key, with None for those outside the set."""

    set: int
    keys: tuple[Scalar, ...]

    def coarser(self, kept: Collection[int]) -> "Group":
        """The group that it is part of when only the keys at these places count."""
        keys = (key if at in kept else None for at, key in enumerate(self.keys))
        return self._replace(keys=tuple(keys))


Figures: TypeAlias = dict[Group, list[Figure]]


@dataclass(frozen=True)
class GroupSet:
    """The groups of one grouping set, and each aggregate of them all."""

    groups: list[Group]
    aggregates: list[Groups]


@dataclass(frozen=True)
class Estimates:
    """`constants` are the figures of groups that are known to have no rows."""

    sets: Sequence[GroupSet]
    constants: Figures = field(default_factory=dict)

    def figures(self, confidence: float) -> Figures:
        found = dict(self.constants)
        for each in self.sets:
            columns = [_figures_of(aggregate.at(confidence)) for aggregate in each.aggregates]
            for at, group in enumerate(each.groups):
                found[group] = [column[at] for column in columns]
        return found

    def by_group(
        self, compute: Callable[[list[Groups]], Sequence[NDArray[Any]]]
    ) -> dict[Group, tuple[Any, ...]]:
        """Each group's entries in the arrays that `compute` makes from the aggregates."""
        found: dict[Group, tuple[Any, ...]] = {}
        for each in self.sets:
            arrays = (np.asarray(array).tolist() for array in compute(each.aggregates))
            found.update(zip(each.groups, zip(*arrays, strict=True), strict=True))
        return found


def has_rows(figure: Figure) -> bool:
    """Whether the estimated count rounds to more than 0, or is not known."""
    return figure.rows is None or round(figure.rows) > 0


def _figures_of(aggregate: Groups) -> list[Figure]:
    figures = aggregate.figures()
    numbers = np.column_stack([figures.value, figures.low, figures.high, figures.group_rows]) + 0.0
    return [
        Figure(None if isnan(value) else value, low, high, None if isnan(rows) else rows)
        for value, low, high, rows in numbers.tolist()
    ]
