"""The statements of a real Superset, against SQLite's answers from the rows themselves."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from quietcount import dbapi
from quietcount.superset.sliders import with_declared_ends

STATEMENTS = (Path(__file__).parent / "superset.sql").read_text().splitlines()[1:]
SLIDER = 'SELECT\n  MIN("{0}") AS "min",\n  MAX("{0}") AS "max"\nFROM "public"."data"\nLIMIT 1000'
TEAMS = ["sales", "support", "R&D", "o'clock"]
COLUMNS = [
    {"name": "team", "type": "category", "values": TEAMS},
    {"name": "grade", "type": "integer", "min": 1, "max": 3},
    {"name": "pay", "type": "number", "edges": [0, 3000, 6000], "exact": True},
    {"name": "remote", "type": "boolean"},
    {"name": "joined", "type": "date", "min": "2024-01-01", "max": "2025-12-31", "unit": "quarter"},
]
QUERIES = [
    {"type": "count", "by": ["team", "remote", "grade"]},
    {"type": "count", "by": ["team", "joined"]},
    {"type": "mean", "column": "pay", "by": ["team"]},
]


def made_up(period, rows):
    random = np.random.default_rng(rows)
    team = random.choice(4, rows, p=[0.45, 0.3, 0.15, 0.1])
    quarters = [f"{year}-{month:02}-01" for year in (2024, 2025) for month in (1, 4, 7, 10)]
    return pl.DataFrame(
        {
            "team": np.array(TEAMS)[team],
            "grade": random.integers(1, 4, rows),
            "pay": random.integers(0, 1000, rows) + 4000 - 900 * team + rows / 4,
            "remote": random.random(rows) < 0.4,
            "joined": random.choice(quarters, rows),
            "period": period,
        }
    )


PERIODS = [made_up("2026-Q2", 600), made_up("2026-Q3", 900)]


def true_rows(statement):
    rows = pl.concat(PERIODS) if '"period"' in statement else PERIODS[-1]
    with closing(sqlite3.connect(":memory:")) as sqlite:
        sqlite.create_function("DATE_TRUNC", 2, lambda unit, first_day: first_day)
        sqlite.execute("ATTACH ':memory:' AS public")
        sqlite.execute(f"CREATE TABLE public.data ({', '.join(rows.columns)})")
        sqlite.executemany("INSERT INTO data VALUES (?, ?, ?, ?, ?, ?)", rows.rows())
        return sqlite.execute(statement).fetchall()


def by_group(rows):
    """Each row's figures under its labels, since noise may reorder rows that nearly tie."""
    plain = ([v if isinstance(v, int | float) else str(v) for v in row] for row in rows)
    return sorted(plain, key=lambda row: ([v for v in row if isinstance(v, str)], row))


@pytest.fixture(scope="module")
def cursor(client, live_server):
    declared = {"max_rows": 1000, "epsilon": 1000, "delta": 1e-6, "periods": {"people": "new"}}
    dataset = client.create_dataset("superset", COLUMNS, **declared)
    report = dataset.register("report", QUERIES)
    for rows in PERIODS:
        dataset.upload(rows.drop("period"), period=rows["period"][0])
        report.release(share=1)
    viewer = client.request("POST", "/v1/keys", {"name": "superset", "role": "viewer"})
    dataset.grant(viewer["id"])
    with dbapi.connect(live_server.url, viewer["key"], dataset.id) as connection:
        yield connection.cursor()


@pytest.mark.slow
@pytest.mark.parametrize("statement", STATEMENTS, ids=range(len(STATEMENTS)))
def test_each_statement_gets_a_databases_answer(cursor, statement):
    expected = true_rows(statement)
    if 'DISTINCT "pay"' in statement:
        expected = [("0 to under 3000",), ("3000 to 6000",)]
    got = cursor.execute(statement).fetchall()
    noise = {"rel": 0.02, "abs": 2 if "COUNT" in statement else 0}
    assert by_group(got) == [
        [v if isinstance(v, str) else pytest.approx(v, **noise) for v in row]
        for row in by_group(expected)
    ]


@pytest.mark.slow
def test_a_range_filter_gets_the_declared_bounds_and_a_chart_does_not(cursor):
    def ends(statement):
        return cursor.execute(with_declared_ends(statement, lambda: COLUMNS)).fetchall()

    assert (ends(SLIDER.format("grade")), ends(SLIDER.format("pay"))) == ([(1, 3)], [(0, 6000)])
    for refused in (SLIDER.format("team"), SLIDER.format("pay").replace('"min"', '"MIN(pay)"')):
        with pytest.raises(dbapi.ProgrammingError):
            ends(refused)
