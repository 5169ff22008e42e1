"""The frame of typed values, and codes from a column that no file gave."""

from datetime import date, datetime

import numpy as np
import polars as pl
import pytest

from app.core.errors import Refusal
from app.ingest import Limits, ReadOptions
from app.ingest.codes import to_codes
from app.ingest.table import Reading
from app.ingest.typed_rows import read_typed_rows
from tests.ingest.files import (
    AGE,
    CLEAN,
    CODES,
    JOINED,
    NAMES,
    PAY,
    REMOTE,
    ROWS,
    STAFF,
    TEAM,
    codes,
    declared,
    read,
)

LENIENT = {"nullable": True, "out_of_range": "missing"}
GRADE = {"name": "grade", "type": "category", "values": [1, 2.5, "none"]}


def typed(text, columns, id_column=None):
    reading = Reading(ReadOptions(), Limits(), declared(columns), id_column)
    return read_typed_rows(text.encode(), reading)


def test_the_frame_holds_values_and_not_bins():
    frame = typed(CLEAN, STAFF).values
    assert frame.columns == NAMES
    assert frame.rows() == list(map(tuple, ROWS))


def test_the_frame_has_every_row_of_a_person_under_the_declared_policy():
    columns = [AGE | {"out_of_range": "clamp"}, PAY | LENIENT, TEAM | {"out_of_range": "other"}]
    rows = typed("pid,age,pay,team\n7,99,5,SALES\n007,21,-1,legal\n", columns, "pid")
    assert rows.values.rows() == [(23, 5.0, "sales"), (21, None, "(other)")]
    assert (rows.ids.to_list(), rows.lines.to_list()) == (["7", "7"], [2, 3])


def test_types_follow_from_the_declaration_and_not_from_the_rows():
    assert typed(",".join(NAMES), STAFF).values.schema == typed(CLEAN, STAFF).values.schema


@pytest.mark.parametrize(
    ("column", "values", "expected"),
    [
        (AGE | {"out_of_range": "clamp"}, [-(10**12), 21, 10**12], [0, 1, 3]),
        (AGE | LENIENT, [21.0, 21.5, 24.0, float("nan"), None], [1, 4, 4, 4, 4]),
        (AGE | LENIENT, [None, None], [4, 4]),
        (AGE | LENIENT | {"min": 0}, [True, False, None], [1, 0, 24]),
        (PAY, [0, 200_000, 200_001], [0, 2, 3]),
        (PAY | {"exact": True, "out_of_range": "clamp"}, [np.inf, 3.5, None], [2e5, 3.5, np.nan]),
        (JOINED | LENIENT, [date(2018, 4, 1), date(2019, 1, 1), None], [1, 4, 4]),
        (JOINED, [datetime(2018, 3, 31, 23, 59)], [0]),
        (TEAM | LENIENT | {"out_of_range": "other"}, ["Sales", "legal", None], [0, 2, 3]),
        (GRADE | LENIENT, [2.5, 1.0, 7.0], [1, 0, 3]),
        (GRADE, pl.Series(["none", "1"], dtype=pl.Enum(["none", "1"])), [2, 0]),
        (REMOTE | LENIENT, [1, 0, 2, None], [1, 0, 2, 2]),
    ],
)
def test_any_typed_column_is_coded(column, values, expected):
    found, counts = to_codes(declared([column])[0], pl.Series(values))
    np.testing.assert_array_equal(found, expected)
    assert counts.sum() == len(expected)


@pytest.mark.parametrize("value", [None, 24])
def test_a_value_with_nowhere_to_go_is_refused(value):
    with pytest.raises(Refusal, match="in no bin"):
        to_codes(declared([AGE])[0], pl.Series([20, value]))


def test_a_long_column_is_coded_in_slices(monkeypatch):
    monkeypatch.setattr("app.ingest.codes._ROWS_AT_ONCE", 1)
    table = read(CLEAN + CLEAN.partition("\n")[2] * 2)
    assert [column.tolist() for column in table.codes] == [column * 3 for column in CODES]
    assert table.counts[1].tolist() == [3, 6, 0, 3]


def test_a_name_is_never_taken_for_a_pattern():
    columns = [AGE | LENIENT | {"name": name} for name in ("^a.*$", "*")]
    text = "pid,^a.*$,*\n1,20,\n1,21,21\n2,,23\n"
    assert codes(text, columns, unit=("pid", 1)) == [[0, 4], [4, 3]]


def test_a_row_is_said_to_have_no_values_only_under_the_mark_that_was_chosen():
    count = AGE | LENIENT | {"min": 0, "max": 5000, "unreadable": "missing"}
    table = read("age;pay\n1.234;\n", [count, PAY])
    assert table.codes[0].tolist() == [1234]
    assert not any("Every declared column is missing" in text for text in table.warnings)
