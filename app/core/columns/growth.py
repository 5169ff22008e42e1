"""How a column may change after a release, and what that does to rows coded under the old one.

Everything here follows from the two declarations. Nothing depends on which values the rows hold.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from app.core.arrays import Bools, Ints
from app.core.columns.categories import TRUTH_WORDS, BooleanColumn, CategoryColumn
from app.core.columns.dates import DateColumn
from app.core.columns.declaration import Column
from app.core.columns.integers import IntegerColumn
from app.core.columns.numbers import NumberColumn
from app.core.columns.quantity import QuantityColumn, is_exact, stored_type
from app.core.columns.values import MISSING_TEXTS, as_quantity, fold, written
from app.core.spreadsheets import unguarded

GONE = -1
"""The new bin of an `(other)` bin that was dropped."""


class NotGrowth(Exception):
    """Says what was lost, and what to send instead."""


@dataclass(frozen=True, eq=False)
class Growth:
    """One column before and after.

    `bins` has the new bin of each old one. `unsettled` marks the new bins that the same file could
    fill differently than before. With `keeps_values` that is only because an edge cuts a bin.
    """

    old: Column
    new: Column
    bins: Ints
    unsettled: Bools
    keeps_values: bool

    @property
    def keeps_rows(self) -> bool:
        """Whether `bins` gives every stored row what a new upload of its file would."""
        if is_exact(self.old) or is_exact(self.new):
            return self.keeps_values and is_exact(self.old)
        return self.keeps_values and not self.unsettled.any()

    @property
    def keeps_midpoints(self) -> bool:
        """Whether sums and means count each value as they did."""
        if not (isinstance(self.old, QuantityColumn) and isinstance(self.new, QuantityColumn)):
            return True
        if self.old.exact or self.new.exact:
            return self.old.exact
        return self.keeps_rows and _spans_match(self.old, self.new, self.bins)


@dataclass(frozen=True)
class Recoding:
    """For each new column, its old position, and the new bin of each old bin if any has moved."""

    positions: list[int]
    tables: list[NDArray[Any] | None]

    @classmethod
    def between(cls, old: Sequence[Column], new: Sequence[Column]) -> Self:
        """Assumes `keeps_rows`. Each table then has a bin of the new column for every old bin."""
        assert keeps_rows(old, new)
        places = {column.name: position for position, column in enumerate(old)}
        positions, tables = [places[column.name] for column in new], []
        for position, column in zip(positions, new, strict=True):
            bins = grown(old[position], column).bins
            stays = is_exact(column) or np.array_equal(bins, np.arange(len(bins)))
            tables.append(None if stays else bins.astype(stored_type(column)))
        return cls(positions, tables)

    @property
    def lookups(self) -> int:
        """How many of each row's values go through a table."""
        return sum(table is not None for table in self.tables)


def growth_of(old: Sequence[Column], new: Sequence[Column]) -> list[Growth | None]:
    """For each new column, how it grew, or None if it was added. Raises `NotGrowth`."""
    before = {column.name: column for column in old}
    for name in before.keys() - {column.name for column in new}:
        raise NotGrowth(
            f"{name!r} cannot be removed or renamed. Keep it: its title can match another header, "
            'and with "nullable": true a file may leave its cells empty.'
        )
    return [grown(before[each.name], each) if each.name in before else None for each in new]


def is_growth(old: Sequence[Column], new: Sequence[Column]) -> bool:
    try:
        return old == new or bool(growth_of(old, new))
    except NotGrowth:
        return False


def keeps_rows(old: Sequence[Column], new: Sequence[Column]) -> bool:
    """Whether rows coded under `old` can be read under `new`."""
    try:
        return all(each is not None and each.keeps_rows for each in growth_of(old, new))
    except NotGrowth:
        return False


def as_far_as_rows_carry(old: Sequence[Column], new: Sequence[Column]) -> list[Column]:
    """`new`, but for the old form of each column whose old bins do not say what the new hold."""
    return [
        column if each is None or (each.keeps_rows and not each.unsettled.any()) else each.old
        for column, each in zip(new, growth_of(old, new), strict=True)
    ]


def grown(old: Column, new: Column) -> Growth:
    """Raises `NotGrowth` unless each old bin, but for `(other)`, lies whole in one new bin."""
    _check_kind(old, new)
    if isinstance(old, CategoryColumn) and isinstance(new, CategoryColumn):
        value_bins = _category_bins(old, new)
    elif isinstance(old, QuantityColumn) and isinstance(new, QuantityColumn):
        value_bins = _quantity_bins(old, new)
    else:
        value_bins = np.arange(old.value_bins)
    bins = np.append(value_bins, np.full(int(old.nullable), new.value_bins))
    unsettled, keeps_values = np.zeros(new.size, np.bool_), True
    for moved in _moves(old, new, bins):
        unsettled[[each for each in moved if each != GONE]], keeps_values = True, False
    # The last bin of numbers holds its upper edge, which the next bin takes when there is one.
    if isinstance(new, NumberColumn) and (last := value_bins[-1]) < new.value_bins - 1:
        unsettled[last : last + 2] = True
    return Growth(old, new, bins, unsettled, keeps_values)


def _check_kind(old: Column, new: Column) -> None:
    if old.type != new.type or getattr(old, "choice", None) != getattr(new, "choice", None):
        raise NotGrowth(
            f"{old.name!r} must keep its type and what it is read from. Add the new form as a "
            "column of another name."
        )
    for flag in ("nullable", "exact", "ordered"):
        if getattr(old, flag, False) and not getattr(new, flag):
            raise NotGrowth(f'{old.name!r} must keep "{flag}": true.')


def _category_bins(old: CategoryColumn, new: CategoryColumn) -> Ints:
    bins = np.array([new.bins_by_text.get(text, GONE) for text in old.bins_by_text])
    listed = bins[: old.listed_bins]
    for bin in np.flatnonzero(listed == GONE):
        raise NotGrowth(
            f"{old.name!r} must keep the value {old.bin_values[bin]!r}, even if no row has it any "
            "more. Give it a label or an alias to spell it another way."
        )
    scale = listed[: old.scale_bins]
    keeps_scale = (np.diff(scale) > 0).all() and scale.max() < new.scale_bins
    if old.ordered and not (keeps_scale and (listed[old.scale_bins :] >= new.scale_bins).all()):
        raise NotGrowth(f"{old.name!r} is ordered, so its old values must keep their order.")
    return bins


def _quantity_bins(old: QuantityColumn, new: QuantityColumn) -> Ints:
    """An end bin of integers or dates may widen, since the bounds can have cut it short."""
    (least, greatest), starts, old_starts = old.bounds, new.bin_starts(), old.bin_starts()
    if new.bounds[0] > least or new.bounds[1] < greatest:
        raise NotGrowth(
            f"The bounds of {old.name!r} must still take in {old.shown(least)} to "
            f"{old.shown(greatest)}."
        )
    inside = starts[(least < starts) & (starts <= greatest)]
    if isinstance(new, NumberColumn):
        edges = np.array(new.bin_edges)
        inside = edges[(least <= edges) & (edges <= greatest)]
        is_kept = np.array_equal(inside, np.append(old_starts, greatest))
    else:
        is_kept = np.array_equal(inside, old_starts[1:])
    if not is_kept:
        raise NotGrowth(f"The bins of {old.name!r} must keep their edges. {how_to_widen(old)}")
    return np.asarray(np.searchsorted(starts, old_starts, side="right") - 1)


def how_to_widen(column: QuantityColumn) -> str:
    """Advice that is growth when it is followed."""
    if isinstance(column, NumberColumn):
        if column.edges is not None:
            return "Add edges before the first or after the last."
        width = (column.bounds[1] - column.bounds[0]) / column.value_bins
        return (
            f"Move min or max by whole bins of {written(float(f'{width:.12g}'))}, and raise bins "
            "by as many."
        )
    if isinstance(column, IntegerColumn):
        return f"Keep the step, and raise max, or lower min by a multiple of {column.step:,}."
    return "Keep the unit, and move min or max outwards."


def _moves(old: Column, new: Column, bins: Ints) -> Iterator[Sequence[int]]:
    """Sets of new bins between which some cell of a file that `old` accepts would move."""
    missing = [new.value_bins] if old.nullable else []
    strays = _stray_bins(old, bins[0], bins[old.value_bins - 1], new.value_bins)
    added = np.setdiff1d(np.arange(new.value_bins), bins).tolist()
    if strays and old.out_of_range != new.out_of_range:
        yield [*strays, *_stray_bins(new, 0, new.value_bins - 1, new.value_bins)]
    if old.unreadable == "missing" != new.unreadable:
        yield missing
    if isinstance(old, QuantityColumn) and isinstance(new, QuantityColumn):
        for end, bin in enumerate((int(bins[0]), int(bins[old.value_bins - 1]))):
            if strays and old.bounds[end] != new.bounds[end]:
                beyond = [each for each in added if (each > bin) == end]
                yield [bin, *beyond, *(missing if old.out_of_range == "missing" else ())]
    before, after = _spellings(old), _spellings(new)
    for text in before.keys() | after.keys():
        if text in before and text in after:
            was, now = before[text], after[text]
            if isinstance(old, QuantityColumn):
                is_same = was == now or (math.isnan(was) and math.isnan(now))
            else:
                is_same = bins[_bin_at(old, was)] == _bin_at(new, now)
            sources = [] if is_same else [bins[_bin_at(old, was)]]
        elif text in before:
            yield [bins[_bin_at(old, before[text])], *strays, *missing]
            continue
        elif _may_be_a_value(old, text):
            sources = bins.tolist()
        else:
            is_lenient = old.unreadable == "missing" or text in MISSING_TEXTS
            sources = (missing if is_lenient else []) + strays * (
                not isinstance(old, QuantityColumn)
            )
        if sources and set(sources) != {target := _bin_at(new, after[text])}:
            yield [*sources, target]
        elif sources and is_exact(old) and not math.isnan(after[text]):
            yield sources


def _stray_bins(column: Column, first: int, last: int, missing: int) -> list[int]:
    """Where an upload puts a value that is in no bin, given where three of its bins now are."""
    fates = {"reject": [], "clamp": [first, last], "missing": [missing], "other": [last]}
    return fates[column.out_of_range]


def _spellings(column: Column) -> dict[str, float]:
    """The position of each text that the declaration lists."""
    listed = column.bins_by_text if isinstance(column, CategoryColumn) else {}
    return {**listed, **column.alias_positions}


def _may_be_a_value(column: Column, text: str) -> bool:
    """Whether a text that a column does not list could be read as one of its values even so."""
    if isinstance(column, CategoryColumn):
        truths = any(isinstance(value, bool) for value in column.bin_values)
        stem = text.rstrip(".!")
        is_respelled = any(
            each in column.bins_by_text for each in (stem, f"'{stem}", unguarded(text))
        )
        return is_respelled or as_quantity(text) in column.bins_by_number or truths
    if isinstance(column, BooleanColumn):
        return text in TRUTH_WORDS
    digits = sum(character.isdigit() for character in fold(text))
    letters = sum(character.isalpha() for character in text)
    return digits > 0 and (isinstance(column, DateColumn) or letters <= 3)


def _bin_at(column: Column, position: float) -> int:
    if math.isnan(position):
        return column.value_bins
    if isinstance(column, QuantityColumn):
        return int(np.searchsorted(column.bin_starts(), position, side="right")) - 1
    return int(position)


def _spans_match(old: QuantityColumn, new: QuantityColumn, bins: Ints) -> bool:
    if isinstance(old, DateColumn):
        return True
    pairs = zip(old.extents(), new.extents(), strict=True)
    return all(np.array_equal(before, after[bins[: old.value_bins]]) for before, after in pairs)
