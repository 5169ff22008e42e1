"""Bands: what a query groups a column into, be it the declared bins or bins of its own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from app.core.archive import NOT_STORED, stored
from app.core.arrays import Floats, Ints
from app.core.columns import DateColumn, QuantityColumn
from app.core.columns.dates import Unit
from app.core.columns.quantity import CUT_ANYWHERE
from app.core.columns.values import Value
from app.core.errors import Refusal
from app.core.workload import limits
from app.core.workload.cuts import CutColumn, QueriedColumn
from app.core.workload.selection import Bands, Labels
from app.core.workload.terms import NOWHERE


def declared_bands(column: QueriedColumn) -> Bands:
    if not isinstance(column, CutColumn):
        return Bands(np.arange(column.size), column)
    return _with_missing(column, column.declared_bins(), column.declared)


def own_bands(column: QueriedColumn, bins: list[Value] | Unit) -> Bands:
    """Bands between edges, or of a unit of time. Without `exact`, none may cut a declared bin."""
    declared = column.declared if isinstance(column, CutColumn) else column
    if not isinstance(declared, QuantityColumn):
        raise Refusal(
            f"`bins` names {column.name!r}, which is not a number, an integer or a date. "
            "Leave it out, and filter with `where`."
        )
    labels: Labels
    if isinstance(bins, str):
        labels = by_unit = _by_unit(declared, bins)
        cuts = np.append(by_unit.regrouped.bin_starts(), np.inf)
    else:
        cuts = _edge_cuts(declared, bins)
        labels = _Edges(declared, cuts)
    if isinstance(column, CutColumn):
        column.cut_at(cuts)
        starts = column.bin_starts()
    else:
        starts = declared.bin_starts()
        _require_unions(declared, starts, cuts)
    band = np.searchsorted(cuts, starts, side="right") - 1
    return _with_missing(column, np.where(band < len(cuts) - 1, band, NOWHERE), labels)


def _with_missing(column: QueriedColumn, of_value_bin: Ints, labels: Labels) -> Bands:
    missing = np.full(column.size - column.value_bins, labels.size - 1)
    return Bands(np.append(of_value_bin, missing), labels)


def _by_unit(column: QuantityColumn, unit: Unit) -> "_ByUnit":
    if not isinstance(column, DateColumn):
        raise Refusal(f"{column.name!r} is not a date, so it has no {unit}s. Give it edges.")
    if (by_unit := _ByUnit(column, unit)).scale_bins > limits.OWN_BINS:
        raise Refusal(
            f"{column.name!r} has more than {limits.OWN_BINS:,} {unit}s. Choose a longer unit.",
            "workload_too_large",
        )
    return by_unit


def _edge_cuts(column: QuantityColumn, edges: Sequence[Value]) -> Floats:
    """A band stops short of its upper edge, unless that is the column's greatest value."""
    runs = [column.run_of(edge) for edge in edges]
    for (edge, low), (following, high) in pairwise(zip(edges, runs, strict=True)):
        if low[0] >= high[0]:
            raise Refusal(
                f"the `bins` of {column.name!r} must rise, but {edge!r} is followed by "
                f"{following!r}. Sort them and remove repeats."
            )
    start, stop = runs[-1]
    return np.array([*(run[0] for run in runs[:-1]), stop if start == column.bounds[1] else start])


def _require_unions(column: QuantityColumn, starts: Floats, cuts: Floats) -> None:
    least, greatest = column.bounds
    strays = cuts[(least < cuts) & (cuts <= greatest) & ~np.isin(cuts, starts)]
    if len(strays):
        bin = int(np.searchsorted(starts, strays[0])) - 1
        raise Refusal(
            f"`bins` has an edge at {column.shown(strays[0])}, which cuts the bin "
            f"{column.label(bin)!r} of {column.name!r}. Join whole bins. {CUT_ANYWHERE}",
            "bound_cuts_bin",
        )


class _Bands(ABC):
    """The `Labels` of some bands of a column, which end with one for its missing values."""

    column: QuantityColumn
    is_ordered = True

    @property
    @abstractmethod
    def scale_bins(self) -> int: ...

    @abstractmethod
    def span_label(self, first: int, last: int) -> str: ...

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def size(self) -> int:
        return self.scale_bins + self.column.nullable

    def label(self, bin: int) -> str | None:
        return self.span_label(bin, bin) if bin < self.scale_bins else None


@stored("edges")
@dataclass(frozen=True, eq=False)
class _Edges(_Bands):
    column: QuantityColumn
    cuts: Floats

    @property
    def scale_bins(self) -> int:
        return len(self.cuts) - 1

    def span_label(self, first: int, last: int) -> str:
        return self.column.run_label(float(self.cuts[first]), float(self.cuts[last + 1]))


@stored("by-unit")
@dataclass(frozen=True, eq=False)
class _ByUnit(_Bands):
    column: DateColumn
    unit: Unit

    @cached_property
    def regrouped(self) -> DateColumn:
        bounds: dict[str, Any] = {"min": self.column.min, "max": self.column.max}
        return DateColumn.model_construct(name=self.name, unit=self.unit, **bounds)

    @property
    def scale_bins(self) -> int:
        return self.regrouped.value_bins

    def span_label(self, first: int, last: int) -> str:
        return self.regrouped.span_label(first, last)


@stored("key-values")
@dataclass(frozen=True, eq=False)
class KeyValues:
    """The `Labels` of a SQL expression's groups: its values in rising order, with null last."""

    name: str
    texts: tuple[str | None, ...]
    values: Sequence[Any] = field(default=(), metadata=NOT_STORED)
    is_ordered = True

    @property
    def size(self) -> int:
        return len(self.texts)

    @property
    def scale_bins(self) -> int:
        return sum(text is not None for text in self.texts)

    def label(self, bin: int) -> str | None:
        return self.texts[bin]

    def span_label(self, first: int, last: int) -> str:
        return f"{self.label(first)} to {self.label(last)}"
