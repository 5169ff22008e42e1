"""A question, in the forms that the service takes and in the form that DuckDB answers."""

import math
from dataclasses import dataclass
from datetime import date
from itertools import combinations_with_replacement

from tests.simulation.columns import Group, Quantity, text, unit_label


@dataclass(frozen=True, eq=False)
class Condition:
    """`parts` are for a query's `where`, `sql` is for the service and `truth` for DuckDB."""

    column: str
    parts: dict
    sql: str
    truth: str


@dataclass(frozen=True)
class Key:
    """A grouped column. `runs` is `cumulative` or `ranges`, and `band` a width to round down to."""

    column: str
    bins: tuple | str | None = None
    runs: str | None = None
    band: int | None = None

    @property
    def name(self):
        return f"{self.column}_band" if self.band else self.column

    @property
    def sql(self):
        return f"FLOOR({self.column} / {self.band}) * {self.band}" if self.band else self.column

    def groups(self, column):
        if self.band:
            first = math.floor(column.least / self.band) * self.band
            starts = range(first, math.floor(column.most) + 1, self.band)
            groups = [Group(str(start), start, start + self.band) for start in starts]
        else:
            groups = column.groups(self.bins) if self.bins else column.groups()
        if not self.runs:
            return groups + column.missing_group()
        scale = groups[: -1 if column.out_of_range == "other" else None]
        ends = combinations_with_replacement(scale, 2)
        return [column.run(a, b) for a, b in ends if self.runs == "ranges" or a == scale[0]]

    def label(self, column, key):
        """The label of the group that a SQL table shows as `key`."""
        if key is not None and isinstance(column, Quantity) and column.type == "date":
            return unit_label(date.fromisoformat(str(key)), column.step)
        return None if key is None else text(key)


PERIOD = Key("period")


@dataclass(frozen=True)
class Measure:
    """One figure of each group. `over` counts the rows that it is about.

    `columns` are those whose values it adds up or ranks, and `reads` those that it filters by.
    `empty` is its truth in a group with no rows.
    """

    name: str
    kind: str
    sql: str | None
    truth: str
    over: str = "COUNT(*)"
    empty: float | None = None
    columns: tuple = ()
    reads: tuple = ()


@dataclass(frozen=True, eq=False)
class Question:
    """`tables` has a tuple of keys for each table. `query` is None for a SQL statement."""

    name: str
    tables: tuple
    measures: tuple
    where: tuple = ()
    query: dict | None = None

    @property
    def keys(self):
        return self.tables[0]

    @property
    def has_sql(self):
        is_plain = len(self.tables) == 1 and not any(key.bins or key.runs for key in self.keys)
        return is_plain and self.measures[0].sql is not None

    @property
    def selected(self):
        return [each for each in self.measures if each.sql]

    def filters_runs(self, key):
        """Runs then go over the bins that the filter keeps, so they may begin and end anywhere."""
        return bool(key.runs) and any(each.column == key.column for each in self.where)

    def body(self):
        return {"name": self.name} | (self.query or {"type": "sql", "text": self.statement()})

    def statement(self, *more_conditions):
        items = [f"{key.sql} AS {key.name}" for key in self.keys]
        items += [f'{each.sql} AS "{each.name}"' for each in self.selected]
        statement = f"SELECT {', '.join(items)} FROM data"
        if conditions := [*(each.sql for each in self.where), *more_conditions]:
            statement += f" WHERE {' AND '.join(conditions)}"
        if self.keys:
            statement += f" GROUP BY {', '.join(key.sql for key in self.keys)}"
        return statement
