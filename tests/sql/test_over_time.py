"""SQL and histories on a dataset whose columns grow and whose people return."""

import pytest

from tests.api_driver import ok, refused
from tests.sql.test_sql import NO_NOISE, ask

pytestmark = pytest.mark.parametrize("backend", ["sqlite"])

DEPT = {"name": "dept", "type": "category", "values": ["hr", "sales"], "out_of_range": "other"}
AGE = {"name": "age", "type": "integer", "min": 20, "max": 23, "out_of_range": "clamp"}
GROWN = [DEPT | {"values": ["finance", "hr", "sales"]}, AGE | {"min": 18}]
ROWS = "dept,age\n" + "hr,21\n" * 10 + "sales,22\n" * 30 + "finance,18\n" * 4 + "it,23\n" * 2
TABLE = [
    {"type": "count", "name": "cells", "by": ["dept", "age"]},
    {
        "type": "linear",
        "name": "linear",
        "columns": ["age"],
        "matrix": [[0, 1, 0, 0], [0, 0, 1, 0]],
    },
]
BY_DEPT = "SELECT dept, COUNT(*) FROM data {} GROUP BY dept ORDER BY dept"


@pytest.fixture
def grown(api):
    """Q1 is released before the columns grow, and Q2 after."""
    periods = {"people": "returning", "max": 4}
    dataset = api.new_dataset(None, columns=[DEPT, AGE], periods=periods, **NO_NOISE)
    workload = api.new_workload(dataset, TABLE)
    api.upload(dataset, ROWS, period="Q1")
    api.ready_release(workload, share=0.5)
    ok(api.patch(f"/v1/datasets/{dataset}", {"columns": GROWN}))
    api.upload(dataset, ROWS, period="Q2")
    api.ready_release(workload, share=0.5)
    return dataset, workload


def test_counts_keep_the_labels_that_they_were_released_with(api, grown):
    def rows(text, **more):
        return ok(ask(api, grown[0], text, **more))["rows"]

    assert rows(BY_DEPT.format(""), period="Q1") == [["(other)", 6], ["hr", 10], ["sales", 30]]
    assert rows(BY_DEPT.format(""))[:2] == [["(other)", 2], ["finance", 4]]
    ages = "SELECT period, age, COUNT(*) FROM data WHERE dept = 'hr' GROUP BY 1, 2"
    assert rows(ages) == [["Q1", 21, 10], ["Q2", 21, 10]]


def test_a_sum_over_periods_allows_for_rows_that_were_stored_before_a_category(api, grown):
    both = BY_DEPT.format("WHERE period IN ('Q1', 'Q2')")
    table = ok(ask(api, grown[0], both, confidence=1 - 1e-9))
    counts = {"(other)": 8, "finance": 4, "hr": 20, "sales": 60}
    assert dict(table["rows"]) == pytest.approx(counts, abs=1)
    assert [low for _, low in table["low"]] == pytest.approx([2, 4, 20, 60], abs=1)
    assert [high for _, high in table["high"]] == pytest.approx([8, 10, 20, 60], abs=1)
    young = "SELECT COUNT(*) FROM data WHERE age < 20 AND period > ''"
    assert "'Q1'" in refused(ask(api, grown[0], young), 422, "not_answerable")["detail"]
    assert ok(ask(api, grown[0], young.replace("20", "22")))["rows"] == [[pytest.approx(28, abs=1)]]


def test_a_history_follows_an_earlier_period_that_has_the_newer_columns(api, grown):
    dataset, workload = grown
    columns = [GROWN[0] | {"values": ["it", "finance", "hr", "sales"]}, GROWN[1]]
    ok(api.patch(f"/v1/datasets/{dataset}", {"columns": columns}))
    api.upload(dataset, ROWS + "hr,21\n" * 5, period="Q1")
    api.ready_release(workload, share=0.5, period="Q1")
    link = ok(api.post(f"/v1/workloads/{workload}/links", {"name": "board"}))
    assert api.client.get(f"/shared/{link['token']}").status_code == 200
    items = ok(api.get(f"/v1/workloads/{workload}/history", last=1))["items"]
    cells = {tuple(each["cell"].values()): each for each in items[:-2]}
    assert cells["hr", "21"]["change"] == pytest.approx(-5, abs=0.5)
    assert cells["sales", "22"]["change"] == pytest.approx(0, abs=0.5)
    assert [cells[dept, "23"]["redefined"] for dept in ("(other)", "hr")] == [True, False]
    assert [each["change"] for each in items[-2:]] == pytest.approx([-5, 0], abs=0.5)


@pytest.mark.parametrize("people", ["new", "returning"])
def test_distinct_people_add_up_over_periods_only_if_they_are_new(api, people):
    unit, periods = {"column": "id", "max_rows": 1}, {"people": people, "max": 2}
    dataset = api.new_dataset(None, privacy_unit=unit, periods=periods, **NO_NOISE)
    workload = api.new_workload(dataset)
    for period in "ab":
        rows = "".join(f"{n},sales,20\n" for n in range(9))
        api.upload(dataset, f"id,team,age\n{rows}", period=period)
        api.ready_release(workload, share=1)
    for text in (
        "SELECT COUNT(DISTINCT id) FROM data WHERE period > ''",
        "SELECT COUNT(*) FROM (SELECT DISTINCT id FROM data WHERE period > '')",
    ):
        if people == "new":
            assert ok(ask(api, dataset, text))["rows"] == [[18]]
        else:
            refused(ask(api, dataset, text), 422, "unsupported_sql")
    for text, rows in {
        "SELECT period, COUNT(DISTINCT id) FROM data GROUP BY 1": [["a", 9], ["b", 9]],
        "SELECT COUNT(DISTINCT id) FILTER (WHERE period = 'b'), COUNT(id) FROM data": [[9, 18]],
    }.items():
        assert ok(ask(api, dataset, text))["rows"] == rows
