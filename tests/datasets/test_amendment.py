"""Columns that grow after a release."""

import pytest

from app.core.cache import SizedCache
from tests.api_driver import COLUMNS, ROWS, ok, refused
from tests.ledger.scenes import sqlite_only

NOISELESS = {"epsilon": 1000, "delta": 1e-6}
TEAM, AGE = COLUMNS
GROWN = [AGE | {"min": 18, "max": 25}, TEAM | {"values": ["legal", "support", "sales"]}]
QUERIES = [
    {"type": "count", "name": "teams", "by": ["team"]},
    {"type": "mean", "name": "age", "column": "age", "where": {"team": {"in": ["support"]}}},
    {"type": "linear", "name": "gap", "columns": ["team"], "matrix": [[1, -1]]},
]


def amend(api, dataset, **change):
    return ok(api.patch(f"/v1/datasets/{dataset}", change))


def rounded(answers):
    return [round(answer["value"]) for answer in answers]


def ask(api, dataset, *queries):
    return api.post(f"/v1/datasets/{dataset}/queries", {"queries": queries})


def test_rows_and_workloads_carry_on_and_earlier_releases_read_as_they_did(api):
    dataset = api.new_dataset(budget=NOISELESS)
    workload = api.new_workload(dataset, QUERIES)
    first = api.ready_release(workload, share=0.3)
    paths = [f"/v1/releases/{first}{part}" for part in ("", "/answers", "/answers.csv")]
    before = [api.get(path).text for path in paths]

    reply = amend(api, dataset, columns=GROWN, max_rows=10**6)
    assert (reply["has_rows"], reply["rows_erased"]) == (True, False)
    assert any("'legal'" in each and "gives that person away" in each for each in reply["warnings"])
    api.service.answers, api.service.runs, api.service.pages = map(SizedCache, [0, 0, 0])
    assert [api.get(path).text for path in paths] == before
    assert ok(api.get(f"/v1/workloads/{workload}"))["query_count"] == 5

    assert rounded(ok(ask(api, dataset, *QUERIES[:2]))["items"]) == [0, 17, 30, 22]
    for reuse in (False, True):
        later = api.ready_release(workload, share=0.3, reuse=reuse)
        assert rounded(api.answers(later)) == [0, 17, 30, 22, 13]
    assert first in api.release(later)["reused"]
    history = ok(api.get(f"/v1/workloads/{workload}/history"))["items"]
    assert [each["change"] and round(each["change"]) for each in history[4:9]] == [None, 0, 0, 0, 0]
    assert api.ledger_faults() == []


@sqlite_only
def test_rows_that_cannot_be_carried_over_are_asked_for_again(api):
    team = TEAM | {"values": ["sales"], "out_of_range": "other"}
    dataset = api.new_dataset(None, columns=[team], budget=NOISELESS, periods={"people": "new"})
    workload = api.new_workload(dataset)
    api.upload(dataset, ROWS, period="Q1")
    api.ready_release(workload)
    change = {"columns": [team | {"values": TEAM["values"]}, AGE]}
    preview = ok(api.request("PATCH", f"/v1/datasets/{dataset}?dry_run=true", change))
    assert ok(api.get(f"/v1/datasets/{dataset}"))["has_rows"]
    reply = amend(api, dataset, **change)
    assert reply == preview
    assert (reply["has_rows"], reply["rows_erased"], reply["erased_periods"]) == (
        False,
        True,
        ["Q1"],
    )
    assert any("'team', 'age'" in each and "again" in each for each in reply["warnings"])
    refused(api.ask_release(workload), 409, "no_rows")

    # Nothing that was released tells support from the rest of (other), so it is not called empty.
    known = ok(ask(api, dataset, QUERIES[0]))["items"]
    assert [each["cell"]["team"] for each in known] == ["sales", "(other)"]
    refused(ask(api, dataset, {"type": "count", "by": ["age"]}), 422, "not_answerable")
    api.upload(dataset, ROWS, period="Q1")
    assert rounded(api.answers(api.ready_release(workload))) == [30, 17, 0]
    assert api.budget(dataset)["spent_share"] == 0.2


@sqlite_only
@pytest.mark.parametrize(
    "change", [{"max_rows": 1000}, {"max_rows": 1000, "columns": [*GROWN, AGE | {"name": "more"}]}]
)
def test_a_queued_release_measures_the_rows_that_it_was_admitted_for(api, change):
    dataset = api.new_dataset(budget=NOISELESS)
    queued = ok(api.ask_release(api.new_workload(dataset)), 202)["id"]
    amend(api, dataset, **change)
    api.upload(dataset, "team,age,more\n" + "support,20,20\n" * 500)
    api.run_jobs()
    assert rounded(api.answers(queued)) == [30, 17]
    assert api.release(queued)["data_version"] == 1


@sqlite_only
def test_columns_that_grow_while_a_request_compiles_are_the_ones_that_it_gets(api, monkeypatch):
    dataset = api.new_dataset(budget=NOISELESS)
    workload, compiled = api.new_workload(dataset), api.service.workloads
    get = compiled.get

    def get_then_grow(*key):
        monkeypatch.undo()
        found = get(*key)
        amend(api, dataset, columns=GROWN)
        return found

    monkeypatch.setattr(compiled, "get", get_then_grow)
    release = api.ready_release(workload)
    assert (api.release(release)["query_count"], rounded(api.answers(release))) == (3, [0, 17, 30])


@sqlite_only
def test_a_workload_that_the_columns_no_longer_suit_is_named_and_stops_nothing(api):
    age = AGE | {"step": 10}
    dataset = api.new_dataset(columns=[TEAM, age])
    workload = api.new_workload(dataset, [{"type": "count", "where": {"age": {"lte": 23}}}])
    release = api.ready_release(workload)
    assert workload in amend(api, dataset, columns=[TEAM, age | {"max": 69}])["warnings"][-1]
    refused(api.ask_release(workload), 422, "bound_cuts_bin")
    assert ok(api.get(f"/v1/workloads/{workload}/history"))["items"][0]["release_id"] == release


@sqlite_only
@pytest.mark.parametrize(
    ("row", "advice", "team", "age"),
    [
        ("sales,61", "raise max", {}, {"max": 69}),
        ("sales,61", '"clamp"', {}, {"out_of_range": "clamp"}),
        (
            "sales,61",
            '"missing" with "nullable"',
            {},
            {"out_of_range": "missing", "nullable": True},
        ),
        ("sales,20.5", "set unreadable", {}, {"unreadable": "missing", "nullable": True}),
        ("legal,20", '"other"', {"out_of_range": "other"}, {}),
        ("legal,20", "aliases", {"aliases": {"legal": "support"}}, {}),
        (",20", "nullable", {"nullable": True}, {}),
    ],
)
@pytest.mark.slow
def test_the_advice_in_a_refusal_can_be_followed(api, row, advice, team, age):
    dataset = api.new_dataset()
    ok(api.ask_release(api.new_workload(dataset)))
    reply = api.put(f"/v1/datasets/{dataset}/rows", content=f"{ROWS}{row}\n")
    assert advice in refused(reply, 422)["detail"]
    amend(api, dataset, columns=[TEAM | team, AGE | age])
    assert api.upload(dataset, f"{ROWS}{row}\n")["rows"] == 48


@sqlite_only
def test_a_file_that_has_dropped_a_column_is_told_how_to_go_on(api):
    site = {"name": "site", "type": "category", "values": ["north"]}
    dataset = api.new_dataset("team,age,site\nsales,20,north\n", columns=[TEAM, AGE, site])
    ok(api.ask_release(api.new_workload(dataset)))

    def advice():
        reply = api.put(f"/v1/datasets/{dataset}/rows", content=ROWS)
        return refused(reply, 422, "missing_column")["detail"]

    assert "'site'" in advice() and "nullable" in advice()
    amend(api, dataset, columns=[TEAM, AGE, site | {"nullable": True}])
    assert "'site'" in advice() and "nullable" not in advice()
    assert api.upload(dataset, "team,age,site\nsales,20,\n")["rows"] == 1


@sqlite_only
def test_a_drafted_dataset_takes_next_quarters_file_with_a_warning(api):
    file = "role,age\n" + "".join(f"{r},{a}\n" for r in ("cook", "clerk") for a in range(18, 61))
    columns = ok(api.post("/v1/schema-drafts", content=file))["columns"]
    dataset = api.new_dataset(file, columns=columns)
    upload = api.upload(dataset, f"{file}cook,61\npilot,95\n")
    assert upload["rows"] == 88
    assert all(name in " ".join(upload["warnings"]) for name in ("pilot", "95"))
