"""The model's columns, written from the docs: what a raw cell counts as, and its group's label.

Every value has a position on a line, so that any group is a half-open range of positions.
"""

import math
from dataclasses import dataclass, replace
from datetime import date
from itertools import groupby, pairwise
from typing import NamedTuple

OTHER = "(other)"
MISSING_POSITION = 1e12


class Group(NamedTuple):
    label: str | None
    start: float
    end: float


def text(value):
    """A value as a label or a cell of a file shows it."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def quoted(value):
    return "'" + text(value).replace("'", "''") + "'"


@dataclass(frozen=True, kw_only=True)
class Column:
    name: str
    type: str
    nullable: bool = False
    out_of_range: str = "reject"
    exact: bool = False

    def declared(self):
        fields = {"name": self.name, "type": self.type, "nullable": self.nullable}
        return fields | {"out_of_range": self.out_of_range}

    def missing_group(self):
        return [Group(None, MISSING_POSITION, 2 * MISSING_POSITION)] * self.nullable

    def run(self, first, last):
        """The group that is made of all those from `first` to `last`."""
        label = first.label if first == last else f"{first.label} to {last.label}"
        return Group(label, first.start, last.end)


@dataclass(frozen=True, kw_only=True)
class Category(Column):
    """Also a boolean. `universe` has, in order, all the values that it may ever grow to."""

    values: tuple
    universe: tuple
    ordered: bool = False
    labelled: bool = False

    bounds = (0, 1)

    @property
    def is_numeric(self):
        return self.type == "boolean"

    is_precise = True

    def declared(self):
        if self.type == "boolean":
            return super().declared()
        labels = {"labels": [self.label(each) for each in self.values]} if self.labelled else {}
        return super().declared() | {"values": self.values, "ordered": self.ordered} | labels

    def label(self, value):
        return f"Label {value}" if self.labelled else text(value)

    @property
    def choices(self):
        """What a filter may name."""
        return self.values + (OTHER,) * (self.out_of_range == "other")

    def value_sql(self):
        raw = f"raw.{self.name}"
        if self.type == "boolean":
            return f"{raw}::BOOLEAN"
        stray = quoted(OTHER) if self.out_of_range == "other" else "NULL"
        listed = ", ".join(map(quoted, self.values))
        return f"CASE WHEN {raw} IN ({listed}) THEN {raw} WHEN {raw} IS NOT NULL THEN {stray} END"

    def position_sql(self):
        return f"list_position([{', '.join(map(quoted, self.choices))}], {self.name}::TEXT)"

    def groups(self):
        labels = [each if each == OTHER else self.label(each) for each in self.choices]
        return [Group(label, place, place + 1) for place, label in enumerate(labels, start=1)]

    def carries_rows_to(self, grown):
        return self.out_of_range == "reject" or self.values == grown.values

    def grown(self, random):
        spare = [each for each in self.universe if each not in self.values]
        if self.type == "boolean":
            return replace(self, nullable=True)
        if not spare or (not self.labelled and random.random() < 0.25):
            return replace(self, labelled=True)
        values = {*self.values, random.choice([spare[0], *spare])}
        return replace(self, values=tuple(each for each in self.universe if each in values))


@dataclass(frozen=True, kw_only=True)
class Quantity(Column):
    """An integer, a number or a date. A date is held as its ordinal, and its `step` is a unit."""

    least: float
    most: float
    step: float | str = 1

    ordered = True

    @property
    def bounds(self):
        return self.least, self.most

    @property
    def is_numeric(self):
        return self.type != "date"

    @property
    def is_precise(self):
        """Whether the service knows each value, and not only its bin."""
        return self.exact or (self.type == "integer" and self.step == 1)

    def written(self, position):
        return date.fromordinal(position).isoformat() if self.type == "date" else position

    def declared(self):
        fields = {"min": self.written(self.least), "max": self.written(self.most)}
        if self.type == "number":
            fields["bins"] = len(self.edges()) - 1
        else:
            fields["unit" if self.type == "date" else "step"] = self.step
        return super().declared() | fields | {"exact": self.exact}

    def value_sql(self):
        kind = {"integer": "BIGINT", "number": "DOUBLE", "date": "DATE"}[self.type]
        raw = f"raw.{self.name}::{kind}"
        least, most = (f"{quoted(self.written(each))}::{kind}" for each in self.bounds)
        if self.out_of_range == "missing":
            return f"CASE WHEN {raw} BETWEEN {least} AND {most} THEN {raw} END"
        return (
            f"CASE WHEN {raw} < {least} THEN {least} WHEN {raw} > {most} THEN {most} ELSE {raw} END"
        )

    def position_sql(self):
        return f"{self.name} - DATE '0001-01-01' + 1" if self.type == "date" else self.name

    def edges(self):
        """Where each declared bin starts, and then the greatest value."""
        if self.type == "date":
            return [*(each.start for each in self.groups()), self.most]
        count = (self.most - self.least) // self.step + (self.type == "integer")
        return [*(self.least + self.step * bin for bin in range(int(count))), self.most]

    def groups(self, bins=None):
        """By the declared bins, or by a query's own: a unit, or edges."""
        if self.type == "date" and not isinstance(bins, tuple):
            days = range(self.least, self.most + 1)
            runs = groupby(days, lambda day: unit_label(date.fromordinal(day), bins or self.step))
            listed = [(label, list(days)) for label, days in runs]
            return [Group(label, days[0], days[-1] + 1) for label, days in listed]
        edges = list(bins or self.edges())
        if edges[-1] == self.most:
            edges[-1] = math.nextafter(self.most, math.inf) if self.is_real else self.most + 1
        return [self._between(start, end) for start, end in pairwise(edges)]

    @property
    def is_real(self):
        return self.type == "number"

    def _between(self, start, end):
        if self.is_real:
            is_closed = end == math.nextafter(self.most, math.inf)
            last = text(self.most) if is_closed else f"under {text(end)}"
            return Group(f"{text(start)} to {last}", start, end)
        first, last = self.written(start), self.written(end - 1)
        return Group(str(first) if first == last else f"{first} to {last}", start, end)

    def run(self, first, last):
        if self.type == "date":
            return super().run(first, last)
        return self._between(first.start, last.end)

    def carries_rows_to(self, grown):
        if self.is_real and grown.most > self.most:
            return False  # its last bin held its upper edge
        return self.out_of_range == "reject" or self.bounds == grown.bounds

    def grown(self, random):
        step = DAYS[self.step] if self.type == "date" else self.step
        if random.random() < 0.6:
            return replace(self, least=self.least - step)
        return replace(self, most=self.most + step)


DAYS = {"day": 1, "week": 7, "month": 31, "quarter": 92, "year": 366}


def unit_label(day, unit):
    year, week, _ = day.isocalendar()
    return {
        "day": day.isoformat(),
        "week": f"{year}-W{week:02}",
        "month": f"{day.year}-{day.month:02}",
        "quarter": f"{day.year}-Q{(day.month + 2) // 3}",
        "year": str(day.year),
    }[unit]
