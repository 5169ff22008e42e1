import csv
import io
from datetime import date

import pytest

from tests.ingest.files import AGE, JOINED, PAY, REMOTE, TEAM, codes, read, refusal

DAYS = JOINED | {"unit": "day"}


def column_of(column, *cells):
    text = io.StringIO()
    csv.writer(text).writerows([(column["name"], "other"), *((cell, "x") for cell in cells)])
    return text.getvalue(), [column]


def bins(column, *cells, **options):
    return codes(*column_of(column, *cells), **options)[0]


def exactly(number):
    """A column whose middle bin holds this number and next to nothing else."""
    return {"name": "x", "type": "number", "edges": [-1e9, number, number + 1e-6, 1e9]}


@pytest.mark.parametrize(
    ("number", "cells"),
    [
        (1, ["1", "1.0", " +1 ", "1,0", "1.", "1E0", "01", "１", '="1"']),
        (100_000, ["1e+05", "1,0E+05", "100 000", "100'000", "1,00,000"]),
        (1234.5, ["1,234.5", "1.234,5", "1\u202f234,5", "1’234.50", "1234,50 €", "kr. 1.234,5"]),
        (1_234_567, ["1,234,567", "1.234.567", "USD 1 234 567"]),
        (1234, ["$1,234", "1 234"]),
        (12, ["$12", "£ 12.00", "12%", "R$ 12"]),
        (0.125, ["0.125", "0,125", ".125"]),
        (-3.5, ["-3.5", "−3,5", "(3.50)", "3.5-", "-$3.50", "$-3.50", "($3.50)", "$(3.50)"]),
    ],
)
def test_numbers(number, cells):
    assert [bins(exactly(number), cell) for cell in cells] == [[1]] * len(cells)


@pytest.mark.parametrize(
    "cell",
    [
        "1,23,4",
        "12 34",
        "1.2.3",
        "--1",
        "(1",
        "-(1)",
        "10²",
        "1_000",
        "0x10",
        "5k",
        "<5",
        "-",
        "1-2",
    ],
)
def test_what_is_no_number_is_refused_even_where_strays_become_missing(cell):
    column = PAY | {"out_of_range": "missing"}
    assert "line 3" in refusal("invalid_value", *column_of(column, "1", cell))


@pytest.mark.parametrize("mark", ".,")
def test_a_mark_that_could_be_either_is_refused_until_settled(mark):
    cells = ["7", f"1{mark}500"]
    detail = refusal("ambiguous_column", *column_of(PAY, *cells))
    assert all(part in detail for part in ("'pay'", "line 3", "decimal=comma"))
    decimal, thousands = ("point", "comma") if mark == "." else ("comma", "point")
    assert bins(PAY, *cells, decimal=decimal) == [0, 0]
    assert bins(PAY, *cells, column_format=[f"Pay:{thousands}"], decimal=decimal) == [0, 1]
    assert bins(PAY, *cells, f"2{mark}5") == [0, 0, 0]
    assert bins(PAY, *cells, "2,5" if mark == "." else "2.5") == [0, 1, 0]


def test_the_declaration_settles_a_mark_only_where_that_is_safe():
    small = {"name": "x", "type": "number", "edges": [0, 2, 10]}
    assert bins(small, "1.234", "2.500") == [0, 1]
    refusal("ambiguous_column", *column_of(small, "1,234"))
    whole = {"name": "x", "type": "integer", "min": 0, "max": 9999}
    assert bins(whole, "1,234") == [1234]
    refusal("ambiguous_column", *column_of(whole, "1,000"))


def test_a_column_written_in_two_ways_is_refused():
    assert "line 3" in refusal("ambiguous_column", *column_of(PAY, "1.5", "2,5"))
    assert "line 3" in refusal("ambiguous_column", *column_of(DAYS, "13/1/2018", "1/13/2018"))


def test_a_value_on_an_edge_is_in_the_bin_that_starts_there():
    for count in (10, 100):
        column = {"name": "x", "type": "number", "min": 0, "max": 1, "bins": count}
        cells = [str(step / count) for step in range(count + 1)]
        assert bins(column, *cells) == [*range(count), count - 1]
    assert bins(AGE | {"step": 3}, "22", "23") == [0, 1]


@pytest.mark.parametrize("column", [PAY, AGE, TEAM, JOINED, REMOTE])
def test_missing_values(column):
    cells = ["", " ", "NA", "n/a", "NULL", "NaN", "?", "#N/A", "-99"]
    table = read(*column_of(column | {"nullable": True}, *cells), missing=["-99"])
    assert table.counts[0][-1] == len(cells)
    detail = refusal("missing_value", *column_of(column | {"nullable": False}, *cells[:-1]))
    assert "lines 2, 3" in detail


def test_a_missing_code_matches_as_a_number():
    assert bins(PAY, "99.0", "99", "98", missing=["99"]) == [3, 3, 0]


def test_a_declared_value_is_not_missing():
    column = TEAM | {"values": ["NA", "?", ""], "nullable": True}
    assert bins(column, "na", "?", "", "null") == [0, 1, 2, 3]


def test_categories_that_are_numbers():
    column = TEAM | {"values": [1, "007", 1000, "1.1", "1.10", 2.5, "12345678901234567"]}
    assert bins(column, "1.0", "7", "1e3", "1 000", "1.10", "1.1", "2,5") == [0, 1, 2, 2, 4, 3, 5]
    for cell in ("1.000", "1.100000", "12345678901234568"):
        refusal("unknown_value", *column_of(column, cell))


def test_booleans():
    assert bins(REMOTE, "Yes", " y", "TRUE", "1", "1.0", "WAHR") == [1] * 6
    assert bins(REMOTE, "No", "n ", "False", "0", "f", "non") == [0] * 6
    refusal("unknown_value", *column_of(REMOTE, "2"))


def test_values_in_no_bin():
    cells = ["-1", "5", "inf", "1e999", "-Infinity"]
    assert "lines 2 ('-1'), 4 ('inf')" in refusal("out_of_range", *column_of(PAY, *cells))
    assert bins(PAY | {"out_of_range": "clamp"}, *cells) == [0, 0, 2, 2, 0]
    assert bins(PAY | {"out_of_range": "missing"}, *cells) == [3, 0, 3, 3, 3]
    assert bins(JOINED | {"out_of_range": "clamp"}, "1999-01-01", "2030-01-01") == [0, 3]
    assert "'sails'" in refusal("unknown_value", *column_of(TEAM, "sails"))
    table = read(*column_of(TEAM | {"nullable": True, "out_of_range": "missing"}, "sails"))
    assert table.codes[0].tolist() == [2]
    assert "line 2" in table.warnings[0]
    assert "fraction" in refusal(
        "invalid_value", *column_of(AGE | {"out_of_range": "clamp"}, "20.5")
    )


def test_every_faulty_column_is_named_at_once():
    detail = refusal("unknown_value", "team,age\nx,99\n", [TEAM, AGE])
    assert "'team'" in detail
    assert "'age'" in detail


MAY_22 = date(2018, 5, 22).timetuple().tm_yday - 1


@pytest.mark.parametrize(
    "cell",
    [
        *("2018-05-22", "2018/5/22", "20180522", "2018年5月22日", "22.05.2018", "22. 5. 2018"),
        *("5/22/18 9:55", "05/22/2018 11:59:59 PM", "22/05/18", "22-05-2018 23:00 CEST"),
        *("22 May 2018", "May 22nd, 2018", "22-May-18", "22MAY2018", "22. Mai 2018"),
        *("22 de mayo de 2018", "Tuesday, May 22, 2018", "Tue May 22 23:55:00 UTC 2018"),
        *("2018-05-22T23:59:59.999-08:00", "2018-05-22 00:00:01+14", "2018-05-22T00:00Z"),
        *("Tue, 22 May 2018 23:55:00 -0700", "1526947200000"),
    ],
)
def test_dates(cell):
    assert bins(DAYS, cell) == [MAY_22]


@pytest.mark.parametrize(
    "cell", ["2018-02-30", "43242", "May 2018", "2018", "22 May", "9:55", "2018-05-22 25:00", "0"]
)
def test_what_is_no_day_is_refused(cell):
    refusal("invalid_value", *column_of(DAYS, cell))


def test_dates_stored_as_numbers_need_their_epoch():
    numbers = {"excel": "43242.9", "excel1904": "41780", "unix": "1527033599"}
    assert [bins(DAYS, cell, epoch=epoch) for epoch, cell in numbers.items()] == [[MAY_22]] * 3


def test_a_period_will_do_where_it_lies_in_one_bin():
    column = JOINED | {"min": "2018-02-10"}
    assert bins(column, "2018-05", "Dec 2018", "2018-Q3", "Q1 2018", "2/2018") == [1, 3, 2, 0, 0]
    refusal("out_of_range", *column_of(column, "2018-02-09"))


def test_weeks_start_on_monday_whatever_day_the_bounds_do():
    column = JOINED | {"min": "2018-05-19", "unit": "week"}
    assert bins(column, "2018-05-20", "2018-05-21", "2018-05-27", "2018-05-28") == [0, 1, 1, 2]


def test_day_and_month_are_told_apart_by_the_whole_column_or_not_at_all():
    detail = refusal("ambiguous_column", *column_of(JOINED, "1/1/2018", "01/07/2018"))
    assert all(part in detail for part in ("'joined'", "line 3", "date_order=dmy"))
    assert bins(JOINED, "01/07/2018", date_order="dmy") == [2]
    assert bins(JOINED, "01/07/2018", "12/13/2018") == [0, 3]
    assert bins(JOINED, "1/1/2018", "7/7/2018") == [0, 2]
    refusal("ambiguous_column", *column_of(JOINED, "18-05-22"))
    assert bins(JOINED, "18/05/22", date_order="ymd") == [1]


def test_two_digit_years_take_the_century_of_the_bounds():
    born = JOINED | {"min": "1930-01-01", "max": "2020-12-31", "unit": "year"}
    assert bins(born, "5/22/35", "5/22/18") == [5, 88]
    born |= {"min": "1900-01-01"}
    assert "first_year" in refusal("ambiguous_column", *column_of(born, "5/22/18"))
    assert bins(born, "5/22/18", first_year=1900) == [18]
