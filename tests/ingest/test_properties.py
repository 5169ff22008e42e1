"""Random tables in random dialects, against bins worked out one value at a time."""

import csv
import gzip
import io
import random
from bisect import bisect_right
from contextlib import suppress
from datetime import date, timedelta
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.core.errors import Refusal
from app.ingest import draft_columns, read_table
from app.ingest.cells import shortcut
from app.ingest.formats.delimited import blocks
from app.ingest.formats.delimited.records import Dialect, Records
from app.ingest.formats.delimited.scan import scan
from tests.ingest.files import CLEAN, codes, read, refusal

WORDS = ["plain", "a,b;c|d", 'say "hi"', "two\nlines", "Ünï", "it's", "NA"]
EDGES = [-5000, -0.5, 0, 0.1, 999.99, 1000, 2_000_000]
COLUMNS = [
    {"name": "word", "type": "category", "values": WORDS},
    {"name": "n", "type": "integer", "min": -20, "max": 4000, "step": 7, "nullable": True},
    {"name": "x", "type": "number", "edges": EDGES, "nullable": True},
    {"name": "day", "type": "date", "min": "2019-11-15", "max": "2021-12-31", "unit": "month"},
    {"name": "flag", "type": "boolean"},
]
NUMBERS = [
    "{:.2f}".format,
    "{:,.2f}".format,
    "{:.10e}".format,
    lambda x: f"{x:.2f} €".replace(".", ","),
    lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")),
    lambda x: f"({-x:,.2f})" if x < 0 else f"${x:,.2f}",
]
DATES = ["%Y-%m-%d", "%Y-%m-%dT23:10:00", "%m/%d/%y 9:55", "%d.%m.%Y", "%d/%m/%Y", "%d %B %Y"]


def random_file(chance, size):
    """A file and its codes. The last row's day is past the 12th, which settles the order."""
    number, pattern = chance.choice(NUMBERS), chance.choice(DATES)
    gap, truths = chance.choice(["", "NA", "?"]), chance.choice([("no", "Yes"), ("0", "1")])
    rows, expected = [[column["name"] for column in COLUMNS] + ["other"]], []
    for left in range(size, 0, -1):
        word, flag = chance.randrange(len(WORDS)), chance.randrange(2)
        n = None if chance.random() < 0.03 else chance.randint(-20, 4000)
        x = chance.choice([*EDGES, None, *(round(chance.uniform(-5e3, 9e3), 2) for _ in range(30))])
        day = date(2020, 1, 1) + timedelta(61 * chance.randrange(6) if left > 1 else 20)
        rows.append([WORDS[word], gap if n is None else n, gap if x is None else number(x)])
        rows[-1] += [f"{day:{pattern}}", truths[flag], chance.choice(WORDS)]
        x_bin = 6 if x is None else bisect_right(EDGES[1:-1], x)
        expected.append([word, 575 if n is None else (n + 20) // 7, x_bin, day.month + 1, flag])
    text, order = io.StringIO(), chance.sample(range(6), 6)
    end, tail = chance.choice(["\n", "\r\n", "\r"]), [""] * chance.choice([0, 0, 2])
    quoting = chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    delimiter = chance.choice(",;\t|")
    text.write(chance.choice(["", "", f"A title{end}{end}", f"sep={delimiter}{end}"]))
    for row in rows:
        line = io.StringIO()
        csv.writer(line, delimiter=delimiter, quoting=quoting).writerow(
            [row[i] for i in order] + tail
        )
        text.write(line.getvalue()[:-2] + end * (1 + (chance.random() < 0.01)))
    data = text.getvalue().encode(chance.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    data = gzip.compress(data) if chance.random() < 0.1 else data
    return data, [list(column) for column in zip(*expected, strict=True)]


def small_blocks(size_bytes):
    """Makes a small file take the paths of a large one."""
    return mock.patch.multiple(blocks, BLOCK_BYTES=size_bytes, _BYTES_PER_COLUMN=0)


@pytest.fixture(autouse=True, scope="module")
def early_shortcuts():
    with mock.patch.object(shortcut, "_MIN_ROWS", 1):
        yield


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_a_random_table_is_read_back(seed):
    chance = random.Random(seed)
    data, expected = random_file(chance, chance.choice([1, 3, 30, 400]))
    with small_blocks(chance.choice([3000, 1 << 20] if len(data) > 5000 else [40, 1 << 20])):
        assert codes(data, COLUMNS) == expected


@pytest.mark.parametrize("seed", range(15))
def test_a_random_table_loads_under_its_own_draft(seed):
    data, _ = random_file(random.Random(seed), 40)
    draft = draft_columns(data)
    assert {column.name for column in draft.columns} == {"word", "n", "x", "day", "flag", "other"}
    assert read_table(data, draft.columns, max_rows=40).rows == 40


LONG = "word,n,x,day,flag\n" + "plain,5,0.5,1/1/2020,no\n" * 600


@pytest.mark.parametrize(
    ("last", "code"),
    [
        ("odd,5,0.5,1/1/2020,no", "unknown_value"),
        ("plain,4001,0.5,1/1/2020,no", "out_of_range"),
        ("plain,5.5,0.5,1/1/2020,no", "invalid_value"),
        ('plain,5,"0,5",1/1/2020,no', "ambiguous_column"),
        ("plain,5,0.5,1/2/2020,no", "ambiguous_column"),
        ("plain,5,0.5,1/1/2020,", "missing_value"),
        ("plain,5,0.5,1/1/2020", "ragged_row"),
    ],
)
def test_a_fault_in_a_late_block_is_found_on_its_line(last, code):
    with small_blocks(1000):
        assert "line 602" in refusal(code, LONG + last + "\n", COLUMNS)


@pytest.mark.parametrize("columns", [COLUMNS, COLUMNS[:2], COLUMNS[-1:]])
@pytest.mark.parametrize("extra", [",", ",x", ',""'])
@pytest.mark.parametrize("order", [1, -1])
def test_a_long_row_does_not_make_up_for_a_short_one(columns, extra, order):
    pair = [f"plain,5,0.5,1/1/2020,no{extra}\n", "plain,5,0.5,1/1/2020\n"][::order]
    with small_blocks(1000):
        assert " 60" in refusal("ragged_row", LONG + "".join(pair), columns)


def test_evidence_in_the_last_block_settles_the_first():
    text = LONG.replace("0.5,1/1", "1.500,1/2") + ',,,,\nNA,NA,"2,5",13/2/2020,Y\n'
    with small_blocks(1000):
        table = read(text, COLUMNS)
    assert table.counts[2].tolist() == [0, 0, 0, 1, 0, 600, 0]
    assert (table.rows, table.counts[3][3]) == (601, 601)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([b"a", b",", b'"', b"\n", b"\r\n", b"\r", b'"b\n,"', b"c" * 61])))
def test_what_the_scan_calls_regular_the_careful_reader_reads_alike(pieces):
    data, dialect = b"".join(pieces) + b"\n", Dialect(b",", b'"')
    for width in (1, 2, 3):
        if (stretch := scan(data, 0, len(data), dialect, width)) and b"\r" not in data.replace(
            b"\r\n", b""
        ):
            records = Records(data, dialect, 0, 0, stretch.size_bytes)
            rows = list(records.until(len(data)))
            assert [row.line for row in rows] == stretch.offsets.tolist()
            assert {len(row.cells) or 1 for row in rows} == {width}
            assert records.line == stretch.line_count


@pytest.mark.parametrize("cell", [b"a", b"a" * 9], ids=["short lines", "long lines"])
def test_the_scan_finds_a_short_row_that_a_long_one_makes_up_for(cell):
    rows, dialect = [cell + b",b\n"] * 40, Dialect(b",", b'"')
    even = b"".join(rows)
    assert scan(even, 0, len(even), dialect, 2).line_count == 40
    for place in range(39):
        uneven = b"".join([*rows[:place], cell + b"b\n", cell + b",,b\n", *rows[place + 2 :]])
        assert scan(uneven, 0, len(uneven), dialect, 2) is None


@settings(max_examples=60)
@given(st.integers(0, len(CLEAN)), st.integers(0, 9), st.binary(max_size=6))
def test_a_damaged_file_is_read_or_refused_and_nothing_else(start, length, junk):
    data = CLEAN.encode()[:start] + junk + CLEAN.encode()[start + length :]
    with suppress(Refusal):
        table = read(data)
        assert {int(counts.sum()) for counts in table.counts} == {table.rows}
