"""The free route for SQL."""

import subprocess
import sys
from unittest.mock import Mock

import pytest

from app.features.sql import engines
from tests.api_driver import ok, refused

BY_TEAM = "SELECT team, COUNT(*) AS n, AVG(age) AS age FROM data GROUP BY team"
NO_NOISE = {"budget": {"epsilon": 1000, "delta": 1e-6}}
PERIODS = {"periods": {"people": "new"}}


def ask(user, dataset_id, text, **more):
    return user.post(f"/v1/datasets/{dataset_id}/sql", {"text": text, **more})


def release(api, dataset_id, text, **more):
    workload_id = api.new_workload(dataset_id, [{"type": "sql", "text": text}])
    return api.ready_release(workload_id, share=0.4, **more)


def test_a_statement_is_a_free_table_that_is_worked_out_once(api, monkeypatch):
    dataset_id = api.new_dataset(**NO_NOISE)
    problem = refused(ask(api, dataset_id, BY_TEAM), 422, "not_answerable")
    assert '"type": "sql"' in problem["detail"]
    release(api, dataset_id, BY_TEAM)
    budget = api.budget(dataset_id)

    table = ok(ask(api, dataset_id, f"{BY_TEAM} ORDER BY n"))
    assert [tuple(column.values()) for column in table["columns"]] == [
        ("team", "text"),
        ("n", "integer"),
        ("age", "number"),
    ]
    near = [pytest.approx(age, abs=0.2) for age in (22, 20)]
    assert table["rows"] == [["support", 17, near[0]], ["sales", 30, near[1]]]
    for end in ("low", "high"):
        assert table[end] == [[None, 17, near[0]], [None, 30, near[1]]]
    assert table["data_version"] == 1
    assert api.budget(dataset_id) == budget

    with monkeypatch.context() as patch:
        patch.setattr(engines, "run", None)
        assert ok(ask(api, dataset_id, f"{BY_TEAM} ORDER BY n")) == table
        refused(ask(api.new_user("analyst"), dataset_id, f"{BY_TEAM} ORDER BY n"), 404)

    api.upload(dataset_id, "team,age\n" + "sales,21\n" * 9)
    release(api, dataset_id, BY_TEAM)
    newer = ok(ask(api, dataset_id, f"{BY_TEAM} ORDER BY n"))
    assert (newer["data_version"], newer["rows"][0][:2], len(newer["rows"])) == (2, ["sales", 9], 1)


def test_probes_are_answered_from_the_declaration(api):
    dataset_id = api.new_dataset(rows=None, **PERIODS)
    assert ok(ask(api, dataset_id, "SELECT 1"))["rows"] == [[1]]
    empty = ok(ask(api, dataset_id, "SELECT * FROM data LIMIT 0"))
    assert [column["name"] for column in empty["columns"]] == ["team", "age", "period"]
    assert (empty["rows"], empty["data_version"]) == ([], 0)
    listed = ok(ask(api, dataset_id, "SELECT DISTINCT age FROM data ORDER BY 1 DESC"))
    assert listed["rows"] == [[23], [22], [21], [20]]
    assert "declared" in listed["notes"][0]
    assert ok(ask(api, dataset_id, "SELECT DISTINCT period FROM data"))["rows"] == []


def test_naming_the_period_runs_over_all_periods(api):
    dataset_id = api.new_dataset(rows=None, **NO_NOISE, **PERIODS)
    trend = "SELECT period, team, COUNT(*), AVG(age) FROM data GROUP BY 1, 2"
    for period, age, rows in (("spring", 20, 10), ("autumn", 22, 30), ("winter", 21, 5)):
        content = "team,age\n" + f"sales,{age}\n" * rows
        ok(api.put(f"/v1/datasets/{dataset_id}/rows", content=content, params={"period": period}))
        if period != "winter":
            release(api, dataset_id, trend, period=period)

    def rows(text, **more):
        return ok(ask(api, dataset_id, text, **more))["rows"]

    counts = "SELECT period, COUNT(*) FROM data GROUP BY 1 ORDER BY period"
    table = ok(ask(api, dataset_id, counts))
    assert (table["rows"], table["period"]) == ([["spring", 10], ["autumn", 30]], None)
    assert "'winter'" in table["notes"][0]
    assert rows(counts, period="SPRING") == [["spring", 10]]
    assert rows("SELECT COUNT(*) FROM data") == [[30]]
    assert rows("SELECT COUNT(*) FROM data", period="spring") == [[10]]
    assert rows("SELECT COUNT(*) FROM data WHERE period = 'summer'") == [[0]]
    both = "SELECT COUNT(*), AVG(age) FROM data WHERE period IN ('spring', 'autumn')"
    assert rows(both) == [[40, pytest.approx(21.5, abs=0.2)]]
    assert rows("SELECT DISTINCT period FROM data") == [["spring"], ["autumn"], ["winter"]]
    # A total that left a period out would be wrong.
    total = "SELECT COUNT(*) FROM data WHERE period <> 'spring'"
    assert "'winter'" in refused(ask(api, dataset_id, total), 422, "not_answerable")["detail"]
    refused(ask(api, dataset_id, counts, period="summer"), 404)


def test_people_are_counted_by_the_privacy_unit(api):
    rows = "id,team,age\n" + "".join(f"{n},sales,20\n" for n in range(12))
    once, twice = (
        api.new_dataset(rows, **NO_NOISE, privacy_unit={"column": "id", "max_rows": most})
        for most in (1, 2)
    )
    people = "SELECT COUNT(DISTINCT id) AS people, COUNT(id) FROM data"
    release_id = release(api, once, people)
    assert [round(answer["value"]) for answer in api.answers(release_id)] == [12, 12]
    assert ok(ask(api, once, people))["rows"] == [[12, 12]]
    for route in (f"releases/{release_id}", f"datasets/{once}"):
        ok(api.post(f"/v1/{route}/queries", {"queries": [{"type": "sql", "text": people}]}))
    assert "COUNT(id)" in refused(ask(api, twice, people), 422, "unsupported_sql")["detail"]
    refused(ask(api, once, "SELECT id, COUNT(*) FROM data GROUP BY id"), 422, "unsupported_sql")


def test_a_workload_keeps_its_public_order_and_names_computed_groups(api):
    text = """SELECT FLOOR(age / 2) * 2 AS pair, COUNT(*) AS n FROM data GROUP BY 1
              HAVING COUNT(*) > 20 ORDER BY n LIMIT 1"""
    release_id = release(api, api.new_dataset(**NO_NOISE), text)
    found = [(a["cell"], a["statistic"], round(a["value"])) for a in api.answers(release_id)]
    assert found == [({"pair": "20"}, "n", 30), ({"pair": "22"}, "n", 17)]
    heading = api.get(f"/v1/releases/{release_id}/answers.csv").text.splitlines()[0]
    assert heading.startswith("query,index,statistic,pair,value")


def test_an_engine_that_is_too_slow_is_replaced(api, monkeypatch):
    dataset_id = api.new_dataset(rows=None)
    with monkeypatch.context() as patch:
        patch.setattr(engines.CappedChildren, "ask", Mock(side_effect=engines.TimedOut))
        refused(ask(api, dataset_id, "SELECT 1"), 422, "result_too_large")
    assert ok(ask(api, dataset_id, "SELECT 2"))["rows"] == [[2]]


@pytest.mark.slow
def test_an_idle_server_loads_no_parser_and_no_engine():
    script = "import sys, app.main; print({'duckdb', 'sqlglot'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
