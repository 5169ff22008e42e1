from collections import Counter
from itertools import permutations, product

import numpy as np
import polars as pl
import pytest

from app.ingest.ids import PersonIds
from app.ingest.people import first_rows, random_rows
from tests.ingest.files import AGE, read, refusal


def kept(rows, limit):
    """The ages that remain of (id, age) rows."""
    text = "pid;age\n" + "".join(f"{pid};{age}\n" for pid, age in rows)
    return Counter(read(text, [AGE], unit=("pid", limit)).codes[0].tolist())


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_in_every_small_table_a_person_decides_only_their_own_rows(limit):
    tables = [ids for size in range(7) for ids in product(range(3), repeat=size)]
    fates = {ids: first_rows(pl.Series(ids, dtype=pl.Int64), limit) for ids in tables}
    for ids, person in product(tables, range(3)):
        theirs = np.array(ids) == person
        others = tuple(each for each in ids if each != person)
        assert fates[ids][~theirs].tolist() == fates[others].tolist()
        assert fates[ids][theirs].sum() == min(limit, theirs.sum())


def test_with_the_same_draws_a_person_decides_only_their_own_random_rows(monkeypatch):
    def fates(ids, draws):
        monkeypatch.setattr("secrets.token_bytes", lambda _: draws.tobytes())
        return random_rows(pl.Series(ids, dtype=pl.Int64), 2)

    for ids in map(np.array, [(0, 1, 0, 0, 1), (1, 1, 0, 1, 1)]):
        theirs, choices = ids == 0, Counter()
        for draws in np.array(list(permutations(range(5))), np.uint64):
            kept = fates(ids, draws)
            assert kept[~theirs].tolist() == fates(ids[~theirs], draws[~theirs]).tolist()
            assert kept[theirs].sum() == min(2, theirs.sum())
            choices[tuple(kept)] += 1
        assert len(choices) in (3, 6)
        assert len(set(choices.values())) == 1


def test_random_rows_keep_the_later_groups_of_a_sorted_file():
    text = "pid,age\n" + "".join(f"{pid},{age}\n" for age in range(20, 24) for pid in range(1000))
    assert read(text, [AGE], unit=("pid", 1)).counts[0].tolist() == [1000, 0, 0, 0]
    counts = read(text, [AGE], unit=("pid", 1, "random")).counts[0]
    assert counts.sum() == 1000
    assert np.abs(counts - 250).max() < 100  # seven standard deviations


def test_through_whole_files_removing_a_person_removes_at_most_their_limit():
    person = {"7": 7, "7.0": 7, "ann": "ann", "8": 8}
    results = {}

    def histogram(rows):
        if rows not in results:
            results[rows] = kept(rows, 2)
        return results[rows]

    for ids in product(person, repeat=3):
        rows = tuple(zip(ids, (20, 21, 22), strict=True))
        for leaver in set(person.values()):
            without = histogram(tuple(row for row in rows if person[row[0]] != leaver))
            assert not without - histogram(rows)
            theirs = sum(person[each] == leaver for each in ids)
            assert (histogram(rows) - without).total() == min(2, theirs)


@pytest.mark.parametrize(
    "spellings",
    [
        ["7", "7.0", " 7", "007", "+7", "7,0", "７", "7\u00a0"],
        ["100000", "1e+05", "100,000", "100 000"],
        ["Ann@x.org", " ann@X.org "],
        ["é e", "E\u0301  E"],
        ["12345678901234567890123", "12345678901234567890123.0"],
    ],
)
def test_spellings_of_one_id_are_one_person(spellings):
    assert kept([(each, 20) for each in spellings], 1).total() == 1


def test_ids_that_a_float_would_confuse_are_different_people():
    ids = ["9007199254740992", "9007199254740993", "9007199254740994.0", "1.1", "1.10"]
    ids += ["1234e1", "012340"]
    assert kept([(each, 20) for each in ids], 1).total() == len(ids)


def test_case_can_tell_people_apart():
    text = "pid,age\naB,20\nAb,20\n Ab,20\né,20\nÉ,20\nNA,20\n"
    table = read(text, [AGE], unit=("pid", 1), case_sensitive_ids=True, drop_rows_without_id=True)
    assert table.rows == 4


@pytest.mark.parametrize(
    ("one", "other"), [("aB3x", "Ab3x"), ("007", "7"), ("+7", "7"), ("-0", "0"), ("1e3", "1000")]
)
def test_merged_ids_are_named_with_a_way_to_keep_them_apart(one, other):
    text = f"pid,age\n{one},20\n8,21\n{other},22\n"
    merged = read(text, [AGE], unit=("pid", 1))
    assert merged.rows == 2
    assert f"'{one}' (line 2) and '{other}' (line 4)" in merged.warnings[0]
    assert "exact_ids=true" in merged.warnings[0]
    apart = read(text, [AGE], unit=("pid", 1), exact_ids=True)
    assert (apart.rows, apart.warnings) == (3, [])


def test_a_merger_is_named_even_if_it_drops_no_row_and_spans_blocks(monkeypatch):
    monkeypatch.setattr("app.ingest.formats.delimited.blocks.BLOCK_BYTES", 16)
    monkeypatch.setattr("app.ingest.formats.delimited.blocks._BYTES_PER_COLUMN", 1)
    text = "pid,age\n" + "".join(f"{pid},20\n" for pid in [*range(1, 20), "007"])
    (warning,) = read(text, [AGE], unit=("pid", 2)).warnings
    assert "'7' (line 8) and '007' (line 21)" in warning


@pytest.mark.parametrize("exact_ids", [False, True])
def test_ids_that_are_always_written_alike_raise_no_warning(exact_ids):
    text = "pid,age\n007,20\n 007 ,21\nAb,20\nAb,22\nNA,20\n,20\n"
    table = read(text, [AGE], unit=("pid", 2), exact_ids=exact_ids, drop_rows_without_id=True)
    assert table.rows == 4
    assert table.warnings == ["Dropped for lack of a person id: lines 6 and 7."]


def test_a_person_is_one_person_across_blocks_of_different_types():
    blocks = [PersonIds(pl.Series([7, 8])), PersonIds(pl.Series(["ann", "7"]))]
    assert first_rows(PersonIds.together(blocks).ids, 1).tolist() == [True, True, True, False]


def test_rows_with_no_id_are_refused_unless_they_may_be_dropped():
    text = "pid,age\n1,20\n,21\nNA,oops\n2,22\n"
    detail = refusal("missing_id", text, [AGE], unit=("pid", 1))
    assert all(part in detail for part in ("'pid'", "lines 3 and 4", "drop_rows_without_id"))
    table = read(text, [AGE], unit=("pid", 1), drop_rows_without_id=True)
    assert (table.codes[0].tolist(), table.dropped_rows) == ([0, 2], 2)


def test_max_rows_counts_the_rows_that_are_kept():
    text = "pid,age\n1,20\n1,21\n1,22\n2,23\n"
    table = read(text, [AGE], unit=("pid", 1), max_rows=2)
    assert (table.codes[0].tolist(), table.rows, table.dropped_rows) == ([0, 3], 2, 2)
    assert "line 5" in refusal("too_many_rows", text, [AGE], unit=("pid", 2), max_rows=2)


def test_census_samples(shared):
    age = AGE | {"min": 0, "max": 100, "nullable": True}
    once, repeated, gappy = (
        (shared / "data" / f"PUMS{name}.csv").read_bytes() for name in ("", "_dup", "_null")
    )
    table = read(repeated, [age], unit=("pid", 1))
    assert table.counts[0].tolist() == read(once, [age]).counts[0].tolist()
    assert (table.rows, table.dropped_rows) == (1000, 948)
    refusal("missing_id", gappy, [age], unit=("pid", 2))
    ids = Counter(line.rpartition(b",")[2].strip() for line in gappy.splitlines()[1:])
    expected = sum(min(count, 2) for pid, count in ids.items() if pid)
    assert read(gappy, [age], unit=("pid", 2), drop_rows_without_id=True).rows == expected
