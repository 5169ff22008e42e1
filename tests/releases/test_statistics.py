"""Exact values and the statistics built on them, from a file to JSON and CSV."""

import csv
import io

import numpy as np
import pytest

from tests.api_driver import ok, refused

RANDOM = np.random.default_rng(0)
TEAM = RANDOM.choice(["north", "south"], 600)
INCOME = np.round(RANDOM.lognormal(10, 1, 600), 2)
SEX = RANDOM.integers(2, size=600)
FILE = "team,income,sex\n" + "".join(map("{},{},{}\n".format, TEAM, INCOME, SEX))
LAVISH = {"max_rows": 1000, "budget": {"epsilon": 1000, "delta": 1e-6}}
TOTAL = {"type": "sum", "name": "total", "column": "income"}


@pytest.fixture
def columns(api):
    return ok(api.post("/v1/schema-drafts", content=FILE))["columns"]


def table_of(api, release):
    return list(csv.reader(io.StringIO(api.get(f"/v1/releases/{release}/answers.csv").text)))


def test_a_drafted_file_gives_the_statistics_of_its_values(api, columns):
    sql = "SELECT AVG(sex), AVG(income) FROM data WHERE income > 50000"
    queries = [
        TOTAL,
        {"type": "sql", "text": sql},
        {"type": "sql", "text": "SELECT COUNT(*) FROM data WHERE sex = TRUE"},
        {
            "type": "count",
            "by": ["income"],
            "bins": {"income": [0, 12345.6, 30000]},
            "where": {"income": {"missing": False}},
        },
        {
            "type": "proportion",
            "of": {"sex": {"in": [1]}},
            "by": ["team"],
            "against": "rest",
            "where": {"team": {"in": ["north", "south"]}},
        },
    ]
    dataset = api.new_dataset(FILE, columns=columns, **LAVISH)
    release = api.ready_release(api.new_workload(dataset, queries), share=1)
    assert not any("midpoint" in warning for warning in api.release(release)["warnings"])
    rich, (north, south) = INCOME > 50000, (SEX[team == TEAM] for team in ("north", "south"))
    expected = [
        ("income", INCOME.sum(), 600),
        ("sex", SEX[rich].mean(), rich.sum()),
        ("income", INCOME[rich].mean(), rich.sum()),
        (None, SEX.sum(), SEX.sum()),
        *((None, rows, rows) for rows in np.histogram(INCOME, [0, 12345.6, 30000])[0]),
        ("sex", north.mean(), len(north)),
        ("sex", south.mean(), len(south)),
    ]
    items = api.answers(release)
    for item, (column, value, rows) in zip(items, expected, strict=True):
        assert item["column"] == column
        assert [item["value"], item["group_rows"]] == pytest.approx([value, rows], rel=0.02)
    assert items[-1]["difference"] == pytest.approx(south.mean() - north.mean(), abs=0.005)
    assert "difference" not in items[0]

    headings, *lines = table_of(api, release)
    assert headings == [
        *("query", "index", "statistic", "income", "team", "value", "unbiased", "std_error"),
        *("low", "high", "column", "group_rows", "difference", "difference_low", "difference_high"),
    ]
    for line, item in zip(lines, items, strict=True):
        assert line[10:] == [str(item.get(name) or "") for name in headings[10:]]


def test_plans_and_releases_warn_where_midpoints_are_counted(api, columns):
    binned = [{key: value for key, value in c.items() if key != "exact"} for c in columns]
    dataset = api.new_dataset(FILE, columns=binned, **LAVISH)
    workload = api.new_workload(dataset, [TOTAL, {"type": "mean", "column": "sex"}])
    plan = ok(api.post(f"/v1/workloads/{workload}/plans", {"epsilon": 1, "delta": 1e-7}))
    (warning,) = plan["warnings"]
    assert "'income'" in warning and "'total'" in warning and "'sex'" not in warning
    release = api.ready_release(workload, epsilon=1, delta=1e-7)
    assert api.release(release)["warnings"] == [warning]
    assert ok(api.get(f"/v1/plans/{plan['id']}"))["warnings"][0] == warning


def test_a_condition_that_no_row_can_meet_is_answered(api):
    sql = "SELECT team, COUNT(*), AVG(age) FROM data WHERE age > 100 GROUP BY team"
    workload = api.new_workload(api.new_dataset(), [{"type": "sql", "text": sql}])
    release = api.ready_release(workload)
    api.run_jobs(forecasts=True)
    assert [item["value"] for item in api.answers(release)] == [0, None, 0, None]
    assert api.answers(release)[0]["high"] == 0
    assert "No row can meet" in api.release(release)["warnings"][0]


def test_new_headings_give_way_to_columns_of_the_same_name(api):
    dataset = api.new_dataset("column\nyes\n", columns=[{"name": "column", "type": "boolean"}])
    release = api.ready_release(api.new_workload(dataset, [{"type": "count", "by": ["column"]}]))
    headings = table_of(api, release)[0]
    assert (headings[3], headings[-2:]) == ("column", ["answer.column", "group_rows"])


def test_releases_that_cut_a_column_differently_answer_together(api, columns):
    dataset = api.new_dataset(FILE, columns=columns, **LAVISH)
    rich = {"type": "count", "where": {"income": {"gt": 43210}}}
    for queries in ([TOTAL | {"by": ["team"]}], [{"type": "count", "by": ["income"]}], [rich]):
        workload = api.new_workload(dataset, queries)
        api.ready_release(workload, share=0.3)
    api.run_jobs(forecasts=True)
    asked = [{"type": "mean", "column": "income"}, rich]
    items = ok(api.post(f"/v1/datasets/{dataset}/queries", {"queries": asked}))["items"]
    expected = [INCOME.mean(), (INCOME > 43210).sum()]
    assert [item["value"] for item in items] == pytest.approx(expected, rel=0.02)
    spread = {"queries": [{"type": "stddev", "column": "income"}]}
    refused(api.post(f"/v1/datasets/{dataset}/queries", spread), 422, "not_answerable")

    reuse = api.ready_release(api.new_workload(dataset, asked), share=0.001, reuse=True)
    assert [item["value"] for item in api.answers(reuse)] == pytest.approx(expected, rel=0.02)
    again = ok(api.post(f"/v1/releases/{reuse}/queries", {"queries": [TOTAL]}))["items"]
    assert again[0]["value"] == pytest.approx(INCOME.sum(), rel=0.02)


def test_own_bins_are_read_from_a_long_body_and_kept(api, columns):
    dataset = api.new_dataset(FILE, columns=columns, **LAVISH)
    edges = [edge * 10.5 for edge in range(2000)]
    query = {"type": "count", "by": ["income"], "bins": {"income": edges}}
    stored = ok(api.get(f"/v1/workloads/{api.new_workload(dataset, [query])}"))
    assert (stored["queries"][0]["bins"], stored["query_count"]) == ({"income": edges}, 2000)
    for bins in ("decade", [*edges, None], [1]):
        body = {"dataset_id": dataset, "queries": [query, query | {"bins": {"income": bins}}]}
        problem = refused(api.post("/v1/workloads", body), 422)
        assert problem["field"] == "queries[1].bins.income"
