import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import UTC, datetime
from decimal import Decimal

import polars as pl
import pytest

from app.ingest import Limits
from tests.ingest.files import (
    AGE,
    CLEAN,
    CODES,
    JOINED,
    NAMES,
    PAY,
    ROWS,
    codes,
    read,
    refusal,
    workbook,
)

RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]
FRAME = pl.DataFrame(RECORDS)
SHEET = [NAMES, *ROWS]


def dumped(value, **style):
    return json.dumps(value, default=str, **style).encode()


def parquet(frame):
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


SAME = {
    "xlsx": workbook({"staff": SHEET}),
    "xlsx from 1904": workbook({"staff": SHEET}, date_1904=True),
    "xlsx among notes": workbook(
        {"old": SHEET[:2], "notes": [["age"]], "staff": [["Title"], [], *SHEET, [], ["Total", 85]]},
        corner=(300, 2),
        hidden=["old"],
    ),
    "parquet": parquet(FRAME),
    "parquet with other types": parquet(
        FRAME.cast({"team": pl.Categorical, "pay": pl.Decimal(12, 3), "joined": pl.Datetime})
    ),
    "json": dumped(RECORDS, indent=2),
    "json in utf-16": dumped(RECORDS, ensure_ascii=False).decode().encode("utf-16"),
    "json with a comment and a last comma": b"// staff\n" + dumped(RECORDS)[:-1] + b",]",
    "json with absent keys": dumped(
        [{k: v for k, v in r.items() if v is not None} for r in RECORDS]
    ),
    "json with nested extras": dumped(
        [r | {"tags": [1, {"a": 2}], "o": {"p": "\ud800"}} for r in RECORDS]
    ),
    "json in an envelope": dumped({"team": "all", "tags": ["a"], "results": RECORDS}),
    "json rows": dumped(SHEET),
    "json split": dumped({"columns": NAMES, "index": [0, 1, 2, 3], "data": ROWS}),
    "json columns": dumped(FRAME.to_dict(as_series=False)),
    "json labelled columns": dumped({name: dict(enumerate(FRAME[name])) for name in NAMES}),
    "json labelled rows": dumped(dict(enumerate(RECORDS))),
    "jsonl": b"\r\n\n".join(map(dumped, RECORDS)),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(CLEAN[:30].encode()) + gzip.compress(CLEAN[30:].encode()),
    "gzipped parquet": gzip.compress(parquet(FRAME)),
    "gzipped xlsx": gzip.compress(workbook({"staff": SHEET})),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"a/": "", "a/staff.csv": CLEAN, "__MACOSX/._staff.csv": "x"}),
}


@pytest.mark.parametrize("form", SAME)
def test_each_format_reads_as_the_clean_file(form):
    assert codes(SAME[form]) == CODES


@pytest.mark.parametrize("form", ["xlsx", "parquet", "json", "jsonl", "gzip", "bzip2", "xz", "zip"])
def test_a_file_that_is_cut_short_is_refused(form):
    refusal("unreadable_file", SAME[form][:-9])


@pytest.mark.parametrize("write", [lambda rows: workbook({"s": rows}), dumped])
def test_a_stored_number_is_never_taken_for_text_with_marks(write):
    assert codes(write([["pay"], [1.234], [1.5]]), [PAY], decimal="comma") == [[0, 0]]
    assert codes(write([["pay"], [1.234], ["1.500"], ["2,5"]]), [PAY]) == [[0, 1, 0]]
    refusal("ambiguous_column", write([["pay"], [2.5], ["1.500"]]), [PAY])


def test_stored_numbers_keep_the_value_that_their_owner_sees():
    column = {"name": "x", "type": "number", "edges": [0, 1e-12, 0.7, 0.8, 1]}
    assert codes(workbook({"s": [["x"], [1e-11], [0.7999999999], [0.1 + 0.7]]}), [column]) == [
        [1, 2, 3]
    ]
    for values in (pl.Series([0.7], dtype=pl.Float32), pl.Series([Decimal("0.700")])):
        assert codes(parquet(values.to_frame("x")), [column]) == [[2]]


def test_a_stored_time_is_on_the_day_of_its_own_zone():
    instant = pl.Series([datetime(2018, 3, 31, 23, tzinfo=UTC)])
    frame = instant.dt.convert_time_zone("Asia/Tokyo").to_frame("joined")
    assert codes(parquet(frame), [JOINED]) == [[1]]


def test_nested_fields_have_dotted_names():
    records = [{"who": {"age": 21}}, {"who": {"age": 23}}]
    for data in (dumped(records), parquet(pl.DataFrame(records))):
        assert codes(data, [AGE | {"name": "who.age"}]) == [[1, 3]]


def test_sheets():
    data = workbook({"2018": [["age"], [20]], "2019": [["age"], [21]]})
    table = read(data, [AGE])
    assert (table.detected.sheet, table.codes[0].tolist()) == ("2018", [0])
    assert "'2019'" in table.warnings[0]
    assert codes(data, [AGE], sheet="2019") == codes(data, [AGE], sheet="2") == [[1]]
    assert "'2018' and '2019'" in refusal("invalid_request", data, [AGE], sheet="x")


def test_a_workbook_error_is_missing_and_is_pointed_out():
    with zipfile.ZipFile(io.BytesIO(workbook({"s": [["pay", "n"], ["=1/0", 1]]}))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = members[sheet].replace(b"><f>1/0</f><v>0<", b' t="e"><f>1/0</f><v>#DIV/0!<')
    table = read(zipped(members), [PAY])
    assert table.codes[0].tolist() == [3]
    assert "error value" in table.warnings[0]


@pytest.mark.parametrize(
    ("data", "code", "said"),
    [
        (workbook({"s": [["age"], [20], [99]]}, corner=(4, 1)), "out_of_range", "row 7"),
        (workbook({"s": [["age", "Age"], [20, 20]]}), "duplicate_column", "row 1"),
        (workbook({"s": []}), "unreadable_file", "empty"),
        (b'{"age": 20}\n\n{"age": 99}', "out_of_range", "line 3"),
        (b'[{"age": 20}, {"x": 1}]', "missing_value", "record 2"),
        (b'[{"age": 20, "AGE": 21}]', "duplicate_column", "record 1"),
        (b'[{"age": [20]}]', "invalid_value", "record 1"),
        (b'[{"age": 20}, 7]', "unreadable_file", "record 2"),
        (b'[{"age": 20}] x', "unreadable_file", "line 1"),
        (b'[["age", "x"], [20]]', "ragged_row", "record 2"),
        (b'{"a": [{"age": 20}], "b": [{"age": 21}]}', "unreadable_file", "several tables"),
        (zipped({"a.csv": "age", "b.csv": "age"}), "unreadable_file", "one table"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "unreadable_file", "password"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
def test_refusals_name_the_place(data, code, said):
    assert said in refusal(code, data, [AGE])


def test_what_unpacks_too_far_is_refused():
    limits, text = Limits(unpacked_bytes=50_000), b"age\n" + b"20\n" * 20_000
    texts = pl.DataFrame({"age": ["20" + " " * 1000] * 100})
    long_texts = [parquet(texts.cast(dtype)) for dtype in (pl.String, pl.Categorical, pl.Binary)]
    sheet = workbook({"s": [["age"], *[[20]] * 2000]})
    for data in (gzip.compress(text), zipped({"a": text}), lzma.compress(text), *long_texts, sheet):
        refusal("too_large", data, [AGE], limits=limits)
    assert read(gzip.compress(text), [AGE]).rows == 20_000


@pytest.mark.parametrize(
    "data",
    [
        b"[" * 100_000,
        b'[{"age": 20, "x": ' + b"[" * 70 + b"]" * 70 + b"}]",
        b'{"age":' * 70 + b"1" + b"}" * 70,
        b"age" + b",x" * 20_001,
        b"age\n" + b"2" * (17 << 20),
        dumped([{f"k{i}": 1 for i in range(20_001)}]),
        workbook({"s": [["age"], *[[]] * 5000, [None] * 16_000 + [1]]}),
        parquet(pl.DataFrame({"age": [20] * 10_001})),
        b"age\n" + b"20\n" * 10_001,
        b"age,x\n" + b"\r\n" * 2_100_000 + b"20,x",
    ],
    ids=[
        "deep",
        "deep list",
        "deep object",
        "wide",
        "long",
        "keys",
        "corner",
        "parquet",
        "csv",
        "empty",
    ],
)
def test_limits(data):
    assert "the limit" in refusal("limit_exceeded", data, [AGE], limits=Limits(rows=10_000))
