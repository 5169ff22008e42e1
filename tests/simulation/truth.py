"""The true figures, from DuckDB on the raw rows."""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import duckdb

from tests.simulation.columns import MISSING_POSITION, Group, Quantity, quoted
from tests.simulation.questions import PERIOD


class Truth(NamedTuple):
    """The figure is anywhere from `least` to `most`, which are None if it does not exist."""

    least: float | None
    most: float | None
    rows: int


class Source(NamedTuple):
    """An upload, as read under one declaration."""

    upload: object
    columns: tuple


def cell_of(labels):
    return tuple(sorted(labels.items()))


@cache
def _database():
    return duckdb.connect(config={"threads": 1, "disabled_optimizers": "join_order"})


class Model:
    def __init__(self, folder, names):
        self._file = folder / "rows.csv"
        self._types = dict.fromkeys(["person", *sorted(names)], "TEXT")
        self._known = {}
        columns = ", ".join(f"{name} TEXT" for name in self._types)
        _database().execute(f"CREATE OR REPLACE TABLE raw (upload INT, {columns})")

    def add(self, number, csv, rows_per_person):
        self._file.write_text(csv)
        _database().execute(
            f"INSERT INTO raw SELECT {number}, * EXCLUDE line FROM ("
            f"SELECT *, row_number() OVER () AS line FROM read_csv({quoted(self._file)}, "
            f"columns = {self._types}, header = true, auto_detect = false, buffer_size = 4000000)"
            f") QUALIFY row_number() OVER (PARTITION BY person ORDER BY line) <= {rows_per_person}"
        )

    def figures(self, question, sources):
        """The `Truth` of each (cell, measure's name), over all of `sources` together."""
        asked = (question, tuple(sources))
        if asked not in self._known:
            tables = (self._table(question, keys, sources) for keys in question.tables)
            self._known[asked] = {key: truth for table in tables for key, truth in table}
        return self._known[asked]

    def _table(self, question, keys, sources):
        uploads = defaultdict(list)
        for upload, columns in sources:
            uploads[columns].append(upload)
        parts, cells = [], {}
        for columns, alike in uploads.items():
            groups = [_groups(question, key, columns, alike) for key in keys]
            if PERIOD not in keys and len(uploads) > 1:
                groups = [
                    _as_grown(question, *pair, uploads) for pair in zip(keys, groups, strict=True)
                ]
            parts.append(_labelled_rows(question, keys, groups, columns, alike))
            cells |= dict.fromkeys(product(*([each.label for each in one] for one in groups)))
        labels = [f"label_{place}" for place in range(len(keys))]
        items = [sql for each in question.measures for sql in (each.truth, each.over)]
        spread = "".join(f", UNNEST(labels_{n}) AS t{n}({each})" for n, each in enumerate(labels))
        rows = _database().execute(
            f"WITH kept AS ({' UNION ALL BY NAME '.join(parts)}) "
            f"SELECT {', '.join(labels + items)} FROM kept{spread} "
            f"GROUP BY ({', '.join(labels)})"
        )
        found = {row[: len(keys)]: row[len(keys) :] for row in rows.fetchall()}
        nothing = [figure for each in question.measures for figure in (each.empty, 0)]
        for labels in cells:
            cell = cell_of({key.name: label for key, label in zip(keys, labels, strict=True)})
            row = found.get(labels, nothing)
            for measure, value, over in zip(question.measures, row[::2], row[1::2], strict=True):
                ends = value if isinstance(value, list) else [value, value]
                ends = [None if end is None or end != end else float(end) for end in ends]
                yield (cell, measure.name), Truth(*ends, over)


def _groups(question, key, columns, uploads):
    if key == PERIOD:
        return [Group(each.period, each.number, each.number + 1) for each in uploads]
    if question.filters_runs(key):
        key = replace(key, runs="ranges")
    return key.groups(next(each for each in columns if each.name == key.column))


def _as_grown(question, key, groups, declarations):
    """Over periods, a band goes by its label under the widest bounds that any of them had."""
    forms = [each for columns in declarations for each in columns if each.name == key.column]
    if not isinstance(forms[0], Quantity):
        return groups
    widest = _groups(question, key, [max(forms, key=lambda each: each.most - each.least)], [])
    return [
        Group(next((label for label, low, high in widest if low <= start < high), old), start, end)
        for old, start, end in groups
    ]


def _labelled_rows(question, keys, groups, columns, uploads):
    """The rows that the question keeps, each with the labels of all the groups that it is in."""
    positions = {each.name: each.position_sql() for each in columns} | {"period": "upload"}
    items = ["*"]
    for place, (key, own) in enumerate(zip(keys, groups, strict=True)):
        labels = ", ".join("NULL" if each.label is None else quoted(each.label) for each in own)
        starts, ends = (f"{[repr(each[end]) for each in own]}::DOUBLE[]" for end in (1, 2))
        at = f"COALESCE({positions[key.column]}, {MISSING_POSITION})"
        inside = f"lambda label, n: ({starts})[n] <= {at} AND {at} < ({ends})[n]"
        items.append(f"list_filter([{labels}], {inside}) AS labels_{place}")
    values = ", ".join(f"{each.value_sql()} AS {each.name}" for each in columns)
    numbers = ", ".join(str(each.number) for each in uploads)
    return (
        f"SELECT {', '.join(items)} FROM "
        f"(SELECT upload, person, {values} FROM raw WHERE upload IN ({numbers})) "
        f"WHERE {' AND '.join(each.truth for each in question.where) or 'true'}"
    )
