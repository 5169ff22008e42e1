"""The interval of a change: honest where nothing changed, and narrow enough to find what did."""

from itertools import pairwise

import numpy as np
import pytest
from pydantic import TypeAdapter

from app.core import mechanism
from app.core.answers.changes import Changes
from app.core.columns import Columns
from tests.core.cases import integers, marginals
from tests.core.obvious import compiled, random_rows, release, seeded_measure, spec_of

columns_of = TypeAdapter(Columns).validate_python
TEAM = {"name": "team", "type": "category", "values": list("abcdefgh")}
AGE = {"name": "age", "type": "integer", "min": 20, "max": 59, "step": 20}
QUERIES = [
    {"type": "count", "name": "count", "by": ["team"]},
    {"type": "sum", "name": "sum", "column": "age", "by": ["team"]},
    {"type": "mean", "name": "mean", "column": "age", "by": ["team"]},
    {"type": "proportion", "name": "proportion", "of": {"age": {"gte": 40}}, "by": ["team"]},
    {"type": "stddev", "name": "stddev", "column": "age", "by": ["team"]},
]


def releases(workload, spec, tables, seed=0):
    measure = seeded_measure(np.random.default_rng(seed))
    fit = mechanism.fit(workload, mechanism.wanted_order(workload, spec))
    return [release(workload, spec, codes, measure, fit) for codes in tables]


def changes(earlier, later, query=None, confidence=0.95):
    tables = later.runs(query, 0, later.total(query), confidence)
    compared = Changes(earlier, later)
    return [item for table in tables for item in compared.added_to(table, confidence).items()]


def looks_real(change):
    return change["change"] is not None and not change["change_low"] <= 0 <= change["change_high"]


def staff(young, old, sizes=(1,) * 8):
    counts = np.outer(sizes, [young, old]).ravel()
    return list(np.repeat(np.indices((8, 2)).reshape(2, -1), counts, axis=1))


@pytest.mark.slow
def test_few_changes_look_real_on_unchanged_rows_with_coarse_bins():
    workload, rows = (
        compiled(columns_of([TEAM, AGE]), QUERIES),
        staff(9, 3, [0, 1, 2, 3, 5, 8, 20, 40]),
    )
    steps = list(pairwise(releases(workload, spec_of(mu=0.4), [rows] * 30)))
    for query in workload.sections:
        found = [each for pair in steps for each in changes(*pair, query, confidence=0.8)]
        known = [each for each in found if each["change"] is not None]
        assert len(known) > 100
        assert np.mean([looks_real(each) for each in known]) < 0.26, query


def test_merged_cells_and_shrunk_values_make_no_change_look_real():
    columns = integers(30, 20, 12, 2)
    workload, spec = compiled(columns, [marginals("abcd", 2)]), spec_of(0.25, 1, max_rows=600)
    assert mechanism.stage_count(workload, spec) == 3
    rows = random_rows(columns, 500, np.random.default_rng(0), 0.1)
    found = changes(*releases(workload, spec, [rows] * 2))
    assert np.mean([looks_real(each) for each in found]) < 0.05


def test_a_change_much_smaller_than_a_bin_is_found():
    workload, spec = compiled(columns_of([TEAM, AGE]), QUERIES[:4]), spec_of(1, max_rows=5000)
    earlier, later = releases(workload, spec, [staff(200, 200), staff(180, 270)])
    for query, truth in {"count": 50, "sum": 2875, "mean": 2, "proportion": 0.1}.items():
        found = changes(earlier, later, query, confidence=0.999)
        assert all(0 < each["change_low"] < truth < each["change_high"] for each in found), query
    first, second = (each.page("count")[0] for each in (earlier, later))
    change = changes(earlier, later, "count")[0]
    assert change["change"] == pytest.approx(second["value"] - first["value"])
    margin = 1.959964 * np.hypot(first["std_error"], second["std_error"])
    assert change["change_high"] == pytest.approx(second["unbiased"] - first["unbiased"] + margin)


def across(before, after, queries, earlier_rows, later_rows):
    """Each later answer's labels, with its change rounded and whether it was redefined."""
    earlier, later = (
        release(
            compiled(columns_of(columns), queries),
            spec_of(mu=1000),
            list(np.repeat(np.transpose(rows), 10, axis=1)),
            seeded_measure(None),
        )
        for columns, rows in ((before, earlier_rows), (after, later_rows))
    )
    found = {}
    for answer, change in zip(later.page(), changes(earlier, later), strict=True):
        assert not (change["redefined"] and looks_real(change))
        rounded = None if change["change"] is None else round(change["change"])
        found[answer["query"], *answer["cell"].values()] = rounded, change["redefined"]
    return found


def test_answers_are_matched_by_what_they_count_and_not_by_position():
    team = TEAM | {"values": ["a", "b"], "nullable": True}
    grown = team | {"values": ["new", "b", "a"], "labels": {"a": "Alpha"}}
    found = across(
        [team, AGE | {"max": 40}],
        [AGE | {"min": 0, "max": 79}, grown],
        [{"type": "count", "name": name, "by": [name]} for name in ("team", "age")],
        [(0, 0), (1, 1), (2, 1)],
        [(1, 2), (1, 2), (2, 1), (2, 3), (3, 0)],
    )
    assert {label: change for (_, label), (change, _) in found.items()} == {
        **{"new": None, "b": 0, "Alpha": 10, None: 0},
        **{"0 to 19": None, "20 to 39": 10, "40 to 59": 0, "60 to 79": None},
    }
    assert not any(redefined for _, redefined in found.values())


def test_what_the_columns_alone_could_have_moved_never_looks_real():
    team, age = TEAM | {"values": ["a"], "out_of_range": "other"}, AGE | {"out_of_range": "clamp"}
    queries = [
        *({"type": "count", "name": name, "by": [name]} for name in ("team", "age")),
        {"type": "mean", "name": "mean", "column": "age"},
        {"type": "count", "name": "from 40", "where": {"age": {"gte": 40}}},
        {"type": "count", "name": "under 60", "where": {"age": {"lt": 60}}},
        {"type": "count", "name": "in a", "where": {"team": {"in": ["a"]}}},
    ]
    grown = [team | {"values": ["a", "b"]}, age | {"max": 79}]
    assert across([team, age], grown, queries, [(0, 0), (1, 1)], [(0, 0), (1, 2)]) == {
        ("team", "a"): (0, False),
        ("team", "b"): (None, False),
        ("team", "(other)"): (-10, True),
        ("age", "20 to 39"): (0, False),
        ("age", "40 to 59"): (-10, True),
        ("age", "60 to 79"): (None, False),
        ("mean",): (10, True),
        ("from 40",): (0, False),
        ("under 60",): (-10, True),
        ("in a",): (0, False),
    }
