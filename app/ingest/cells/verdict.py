"""Settles a whole column: which convention it follows, and what its uploader must be told."""

from collections.abc import Iterable
from typing import TypeVar

import polars as pl

from app.core.columns import (
    CategoryColumn,
    Column,
    DateColumn,
    IntegerColumn,
    NumberColumn,
    QuantityColumn,
)
from app.core.columns.growth import how_to_widen
from app.core.columns.values import written
from app.core.errors import Refusal
from app.ingest.cells.column import ColumnBlock
from app.ingest.messages import Notice, Occurrences, joined, quoted
from app.ingest.table import Place
from app.ingest.values import value_type

K = TypeVar("K")

_FEW_CELLS = 5
_SHAPES = {
    "point": "1,234.5",
    "comma": "1.234,5",
    "dmy": "day first",
    "mdy": "month first",
    "ymd": "year first",
}
_REMARKS = {
    "percent": ("has percentages", "12% is read as 12, not as 0.12."),
    "epoch": (
        "has numbers",
        "They were read as milliseconds since 1970. Set epoch to overrule this.",
    ),
    "short_year": (
        "has two-digit years",
        "They were read in the century that suits the bounds. Set first_year to overrule this.",
    ),
}
_FATES = {
    "clamp": "Each was put in the nearest bin.",
    "missing": "Each was made missing.",
    "other": "Each was counted as (other).",
}


class Verdict:
    """A column's values, which stand only if there are no `faults`."""

    def __init__(self, column: Column, blocks: list[ColumnBlock], place: Place):
        self.column, self._blocks, self._place = column, blocks, place
        self._option = "date_order" if isinstance(column, DateColumn) else "decimal"
        self.detected: dict[str, str] = {}
        self.faults: list[Refusal] = []
        self.notices: list[Notice] = []
        self.blanks = 0  # counted only where out_of_range is lenient
        convention = self._convention() if blocks else None
        if convention is None:
            self.values = pl.Series(dtype=value_type(column))
        else:
            self.values = pl.concat([block.values[convention] for block in blocks])
            self._report(convention)

    def _report(self, convention: str) -> None:
        for kind, occurrences in self._flaws(convention).items():
            self._flawed(kind, occurrences)
        for remark, occurrences in _merged(block.remarks for block in self._blocks).items():
            where = occurrences.where(self._place)
            if remark in _REMARKS:
                finding, advice = _REMARKS[remark]
                self._warn(f"{finding} on {where}", advice)
            else:
                self._refuse(
                    "ambiguous_column",
                    f"has two-digit years that fit its bounds in two centuries, on {where}. Set "
                    "first_year to the earliest year that is meant, or write years in full.",
                )

    def _convention(self) -> str | None:
        against = _merged(block.against for block in self._blocks)
        possible = [way for way in self._blocks[0].values if way not in against]
        if not possible:
            self._refuse_mixture(against)
            return None
        differing = _merged(block.differing for block in self._blocks)
        ambiguous = next((s for pair, s in differing.items() if set(pair) <= set(possible)), None)
        chosen = self._suited(possible, ambiguous) if ambiguous else possible[0]
        if chosen and (ambiguous or len(possible) == 1):
            self.detected[self._option] = chosen
        return chosen

    def _suited(self, possible: list[str], ambiguous: Occurrences) -> str | None:
        """Where the cells read well in two ways, the one that the declaration calls for, if any."""
        where = ambiguous.where(self._place)
        suited = [way for way in possible if not self._flaws(way).keys() & {"outside", "fraction"}]
        if self._option == "decimal" and len(suited) == 1:
            (mark,) = suited
            (rival_mark,) = set(possible) - {mark}
            # Bounds alone may not turn 1,234 into 1.234: it could be a value that is too large.
            is_plain = mark == "point" and "," not in ambiguous.first[0][1]
            if is_plain or "fraction" in self._flaws(rival_mark):
                self._warn(
                    f"could have either decimal mark on {where}. It is read like {_SHAPES[mark]}, "
                    "since only that suits its declaration",
                    "Set decimal to overrule this.",
                )
                return mark
        parts = "day and month" if self._option == "date_order" else "decimal and thousands marks"
        ways = " or ".join(f"{self._option}={way} ({_SHAPES[way]})" for way in possible)
        self._refuse(
            "ambiguous_column",
            f"is ambiguous: {parts} cannot be told apart on {where}. Set {ways}.",
        )
        return None

    def _refuse_mixture(self, against: dict[str, Occurrences]) -> None:
        clashes = "; ".join(
            f"{way} ({_SHAPES[way]}) cannot read {occurrences.where(self._place)}"
            for way, occurrences in sorted(against.items())
            if way != "ymd"
        )
        self._refuse(
            "ambiguous_column",
            f"is written in more than one way, so no {self._option} suits it: {clashes}. Write "
            "all its values in one way.",
        )

    def _flaws(self, convention: str) -> dict[str, Occurrences]:
        return _merged(block.flaws[convention] for block in self._blocks)

    def _flawed(self, kind: str, occurrences: Occurrences) -> None:
        column, where = self.column, occurrences.where(self._place)
        is_stray = column.unreadable == "missing" and kind in ("unreadable", "fraction")
        if kind == "missing" and column.nullable:
            self.blanks = occurrences.count
        elif is_stray and not self._is_mostly(occurrences):
            noun = {"integer": "whole number"}.get(column.type, column.type)
            self._warn(
                f"has no readable {noun} on {where}",
                "Each was made missing. To count one, add it to the column's aliases.",
            )
        elif kind == "missing":
            self._refuse(
                "missing_value",
                f'has a missing value on {where}. Fill it in, or declare "nullable": true.',
            )
        elif kind == "fraction":
            self._refuse(
                "invalid_value",
                f"is an integer column, but has a fraction on {where}. Round it, give it an alias, "
                f"or set unreadable to {self._as_missing}. Until a workload uses the column, it "
                'can also take the type "number".',
            )
        elif kind == "unreadable":
            noun, hint = "number", "decimal"
            if isinstance(column, DateColumn):
                noun, hint = "date", "date_order, or epoch for dates stored as numbers"
            self._refuse(
                "invalid_value",
                f"has no readable {noun} on {where}. Correct it, or set missing=TEXT if it means "
                f"no value. See also {hint}, and skip_after_header or skip_footer for rows that "
                "are not data.",
            )
        else:
            self._strayed(where)

    def _is_mostly(self, occurrences: Occurrences) -> bool:
        """Whether so many cells are affected that the column was misread, rather than mistyped."""
        return occurrences.count > max(_FEW_CELLS, len(self.values) // 2)

    def _strayed(self, where: str) -> None:
        column = self.column
        code, way_out = "out_of_range", 'widen the bounds, or set out_of_range to "clamp" or'
        how = f" To widen: {how_to_widen(column)}" if isinstance(column, QuantityColumn) else ""
        if isinstance(column, NumberColumn):
            low, high = written(column.bin_edges[0]), written(column.bin_edges[-1])
            problem = f"a value outside {low} to {high}"
        elif isinstance(column, IntegerColumn | DateColumn):
            problem = f"a value outside {column.min} to {column.max}"
        elif isinstance(column, CategoryColumn):
            values = joined((quoted(written(value)) for value in column.values), most=8)
            problem = f"a value that is not among {values}"
            code, way_out = (
                "unknown_value",
                'add it to values or aliases, or set out_of_range to "other" or',
            )
        else:
            problem = "a value that is neither true nor false"
            code, way_out = "unknown_value", "add it to aliases, or set out_of_range to"
        if column.out_of_range == "reject":
            self._refuse(
                code, f"has {problem} on {where}. Correct it, {way_out} {self._as_missing}.{how}"
            )
        else:
            self._warn(f"has {problem} on {where}", _FATES[column.out_of_range])

    @property
    def _as_missing(self) -> str:
        return '"missing"' if self.column.nullable else '"missing" with "nullable": true'

    def _warn(self, finding: str, advice: str) -> None:
        self.notices.append(Notice(self.column.name, finding, advice))

    def _refuse(self, code: str, predicate: str) -> None:
        name = self.column.name
        self.faults.append(Refusal(f"The column {name!r} {predicate}", code, name))


def _merged(parts: Iterable[dict[K, Occurrences]]) -> dict[K, Occurrences]:
    merged: dict[K, Occurrences] = {}
    for part in parts:
        for key, occurrences in part.items():
            merged[key] = merged.get(key, Occurrences()) + occurrences
    return merged
