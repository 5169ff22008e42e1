"""Growth, against the slow and obvious way: reading the same file under both declarations."""

from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from pydantic import TypeAdapter, ValidationError

from app.core.columns import Columns, is_exact
from app.core.columns.growth import NotGrowth, grown, growth_of
from app.core.errors import Refusal
from app.ingest import Limits, ReadOptions, read_table

columns_of = TypeAdapter(Columns).validate_python
CATEGORY = {"type": "category", "values": ["a", "b"]}
INTEGER = {"type": "integer", "min": 20, "max": 40, "step": 10}
NUMBER = {"type": "number", "min": 0, "max": 1, "bins": 2}
DATE = {"type": "date", "min": "2024-02-10", "max": "2024-03-20", "unit": "month"}
CASES = [
    (
        CATEGORY | {"values": ["=a", "'=b"]},
        ["=a", "'=a", "'=b", "'=b."],
        [{"values": ["=a", "'=b", "'=a"]}, {"values": ["=a", "'=b", "=b."]}],
    ),
    (
        CATEGORY,
        ["a", "b", "c", "bee", "n/a", "?"],
        [{"values": ["c", "b", "a"]}, {"aliases": {"bee": "b"}}, {"off_scale": ["N/A"]}],
    ),
    (
        INTEGER,
        ["5", "15", "20", "39", "40", "41", "55", "99", "old", "?"],
        [
            {"min": 10},
            {"max": 59},
            {"max": 45},
            {"aliases": {"20": 39, "old": 40}},
            {"exact": True},
        ],
    ),
    (
        NUMBER,
        ["-0.2", "0", "0.5", "1", "1.2", "7"],
        [{"min": -0.5, "bins": 3}, {"max": 2, "bins": 4}],
    ),
    (NUMBER | {"exact": True}, ["-0.2", "0", "1", "1.2"], [{"max": 2, "bins": 4}]),
    (DATE, ["2024-01-05", "2024-02-01", "2024-03-01", "2024-03-25"], [{"min": "2024-01-01"}]),
]
POLICIES = [
    {},
    {"nullable": True},
    {"out_of_range": "clamp"},
    {"out_of_range": "other"},
    {"nullable": True, "out_of_range": "missing"},
]


def column(*parts):
    return columns_of([{"name": "x"} | {k: v for part in parts for k, v in part.items()}])[0]


def coded(declared, cells):
    """What an upload stores for the cells, and their bins. Raises `Refusal`."""
    data = "\n".join(["x", *cells]).encode()
    options = ReadOptions(header=True, delimiter="comma", decimal="point")
    table = read_table(
        data, columns=[declared], max_rows=99, privacy_unit=None, options=options, limits=Limits()
    )
    return np.asarray(table.codes[0], float), table.counts[0]


def accepted(declared, cells):
    for cell in cells:
        with suppress(Refusal):
            coded(declared, [cell])
            yield cell


@pytest.mark.parametrize(("base", "cells", "changes"), CASES)
def test_what_growth_keeps_is_what_a_new_upload_would_give(base, cells, changes):
    outcomes = set()
    for before in POLICIES:
        with suppress(ValidationError):
            old = column(base, before)
            file = list(accepted(old, cells))
            values, counts = coded(old, file)
            for after, change in product(POLICIES, [{}, *changes]):
                try:
                    growth = grown(old, new := column(base, after, change))
                    again, recounted = coded(new, file)
                except (ValidationError, NotGrowth):
                    continue
                except Refusal:
                    assert not growth.keeps_rows, (old, new)
                    continue
                outcomes.add(growth.keeps_rows)
                if growth.keeps_rows:
                    carried = values if is_exact(old) else growth.bins[values.astype(int)]
                    assert np.array_equal(carried, again, equal_nan=True), (old, new)
                kept = growth.bins >= 0
                expected = np.bincount(growth.bins[kept], counts[kept], new.size)
                assert (expected == recounted)[~growth.unsettled].all(), (old, new)
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("old", "change"),
    [
        (CATEGORY | {"nullable": True}, {"values": ["c", "a", "b"], "aliases": {"bee": "b"}}),
        (CATEGORY | {"out_of_range": "other"}, {"labels": ["A", "B"], "title": "Which?"}),
        (CATEGORY, {"out_of_range": "other", "nullable": True, "ordered": True}),
        (INTEGER, {"min": 0, "max": 99, "out_of_range": "clamp"}),
        (NUMBER | {"exact": True}, {"max": 2, "bins": 4}),
        (DATE, {"min": "2020-01-01", "max": "2030-12-31"}),
    ],
)
def test_rows_are_kept_when_nothing_could_have_moved(old, change):
    assert grown(column(old), column(old, change)).keeps_rows


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (CATEGORY, CATEGORY | {"name": "y"}, "removed or renamed"),
        (CATEGORY, INTEGER, "keep its type"),
        (CATEGORY, CATEGORY | {"values": ["a", "c"]}, "keep the value 'b'"),
        (CATEGORY | {"ordered": True}, CATEGORY | {"ordered": True, "values": ["b", "a"]}, "order"),
        (CATEGORY | {"nullable": True}, CATEGORY, "nullable"),
        (INTEGER, INTEGER | {"max": 39}, "take in 20 to 40"),
        (INTEGER, INTEGER | {"min": 15}, "multiple of 10"),
        (INTEGER, INTEGER | {"step": 5}, "keep their edges"),
        (NUMBER, NUMBER | {"max": 1.2}, "whole bins of 0.5"),
        (DATE, DATE | {"unit": "week"}, "Keep the unit"),
    ],
)
def test_what_is_not_growth_says_what_to_send(old, new, words):
    with pytest.raises(NotGrowth, match=words):
        growth_of([column(old)], [column(new)])
