import json
import random
from datetime import date, timedelta

import pytest

from app.ingest import ReadOptions, draft_columns, read_table
from tests.ingest.files import CLEAN, NAMES, ROWS, workbook


def drafted(data, **options):
    """A draft, which must load its own file."""
    data, options = data.encode() if isinstance(data, str) else data, ReadOptions(**options)
    draft = draft_columns(data, options)
    rows = draft.columns and read_table(data, draft.columns, max_rows=10**6, options=options).rows
    return draft, rows


def proposal(cells, name="x", **options):
    lines = [f"{name};team", *(f"{cell};{'ab'[i % 2]}" for i, cell in enumerate(cells))]
    draft, _ = drafted("\n".join(lines), header=True, **options)
    if draft.left_out:
        return draft.left_out[0].reason
    return draft.columns[0].model_dump(mode="json", exclude_defaults=True, exclude={"name"})


def days(count, step, pattern="%Y-%m-%d"):
    return [f"{date(2018, 3, 9) + timedelta(step * i):{pattern}}" for i in range(count)]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([23, 67, 41, "NA"], {"min": 20, "max": 70, "nullable": True}),
        ([1, 2, 3] * 5, {"min": 1, "max": 3}),
        ([0, 1, 2] * 5 + [7], {"min": 0, "max": 10}),
        (["0,31", "0,48"], {"edges": [edge / 100 for edge in range(31, 50)]}),
        ([*range(20, 90, 2), 4321], {"edges": [0, 50, 100, 200, 500, 1000, 2000, 5000]}),
        (["Yes", "no", "Y"], {}),
        (["b", "B ", "b", "a10", "a9"], {"values": ["a9", "a10", "b"]}),
        (["01234", "10115"], {"values": ["01234", "10115"]}),
        (days(30, 20, "%d/%m/%y"), {"min": "2018-01-01", "max": "2019-12-31", "unit": "month"}),
        (days(3, 1), {"min": "2018-03-01", "max": "2018-03-31"}),
        (["1/2/2018", "3/4/2018"], "ambiguous"),
        (["1,234", "5,678"], "ambiguous"),
        (["", "NA"], "empty"),
        (range(1, 50), "id"),
        ([f"user{i}@example.org" for i in range(3)], "id"),
        ([f"I think {i} things" for i in range(40)], "free_text"),
        ([*range(100, 900, 7), "unknown"], "unreadable"),
    ],
)
def test_proposals(cells, expected):
    assert proposal(cells) == expected


def test_an_id_is_known_by_its_name_only_if_it_has_many_values():
    assert proposal([i // 2 * 7 for i in range(60)], "patientId") == "repeated_id"
    assert proposal([0, 1, 2] * 20, "PID") == {"min": 0, "max": 2}


def test_it_warns_of_what_becomes_public_and_never_counts_rows():
    draft, _ = drafted("job\n" + "nurse\n" * 137 + "astronaut\n")
    assert "public" in draft.warnings[0]
    assert [(rare.column, rare.values) for rare in draft.rare_values] == [("job", ["astronaut"])]
    assert not any(count in draft.model_dump_json() for count in ("137", "138"))


def test_the_order_of_the_rows_leaves_no_trace():
    header, *lines = CLEAN.splitlines()
    drafts = set()
    for seed in range(4):
        random.Random(seed).shuffle(lines)
        drafts.add(drafted("\n".join([header, *lines]))[0].model_dump_json())
    assert len(drafts) == 1


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        "Staff list\nExported,2024-01-01\n\n" + CLEAN + "Total,85,101246.5,,\n",
        "Staff list,,,,\n,,Terms,,Place\n" + CLEAN,
        CLEAN.replace(",", "\t").encode("utf-16"),
        workbook({"notes": [["Read me"]], "staff": [["Staff list"], [], NAMES, *ROWS]}),
        json.dumps([dict(zip(NAMES, row, strict=True)) for row in ROWS], default=str),
    ],
    ids=["clean", "titles", "two headers", "utf-16", "xlsx", "json"],
)
def test_the_header_is_found_with_no_declaration_to_go_by(data):
    draft, rows = drafted(data)
    assert [column.name for column in draft.columns] == NAMES
    assert (rows, draft.columns[3].type, draft.columns[4].type) == (4, "date", "boolean")


def test_a_file_with_no_header_gets_numbered_columns():
    draft, rows = drafted("".join(f"{i}, {'ab'[i % 2]}, {i % 3}\n" for i in range(30)))
    assert ([column.name for column in draft.columns], rows) == (["column_2", "column_3"], 30)


def test_repeated_names_are_left_out():
    draft, _ = drafted("a,A,b\n1,2,3\n")
    assert [each.reason for each in draft.left_out] == ["bad_name"] * 2


def test_a_file_of_no_sound_encoding_is_uploaded_as_it_was_drafted():
    draft, rows = drafted(b"a,b\nx\xfb\xfb\xfb\xfb\xfb\x90,1\nCaf\xc3\xa9,2\n")
    assert (len(draft.columns), rows) == (2, 2)


def test_other_scripts_are_detected():
    text = "город;ответ\n" + "Москва;согласен полностью\nНовосибирск;затрудняюсь ответить\n" * 5
    assert drafted(text.encode("cp1251"))[0].columns[0].name == "город"


@pytest.mark.parametrize(
    ("name", "rows", "left_out"),
    [
        ("PUMS.csv", 1000, []),
        ("PUMS_dup.csv", 1948, ["pid"]),
        ("PUMS_null.csv", 1948, ["pid"]),
        ("adult.csv", 48_842, []),
        ("adult-raw-2000.data", 2000, []),
        ("anes96.csv", 944, []),
        ("masculinity_survey.csv", 1615, ["column_1"]),
        ("dpbench/hepth.txt", 4096, []),
    ],
)
def test_public_tables_load_under_their_own_drafts(shared, name, rows, left_out):
    draft, loaded = drafted((shared / "data" / name).read_bytes())
    assert (loaded, [each.name for each in draft.left_out]) == (rows, left_out)
