"""Releases that add up: free answers from all of them, and paying only for what is missing."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from app.features.workloads import evidence
from app.store.tables.releases import MeasurementRecord
from tests.api_driver import QUERIES, ok, refused

AGES = [{"type": "count", "name": "ages", "by": ["age"]}]
BOTH = [{"type": "count", "name": "both", "by": ["team", "age"]}]
TOTAL = [{"type": "count"}]
sqlite_only = pytest.mark.parametrize("backend", ["sqlite"])


def ask(user, dataset, queries, **params):
    return user.post(f"/v1/datasets/{dataset}/queries", {"queries": queries}, params=params)


def error_of(user, dataset, queries):
    return ok(ask(user, dataset, queries))["items"][0]["std_error"]


def plan(api, workload, **request):
    made = ok(api.post(f"/v1/workloads/{workload}/plans", request))
    api.run_jobs(forecasts=True)
    return ok(api.get(f"/v1/plans/{made['id']}"))


def top_up(api, workload, target_rmse, user=None, **more):
    reply = api.working(
        (user or api).ask_release, workload, target_rmse=target_rmse, reuse=True, **more
    )
    return api.release(ok(reply)["id"])


def test_free_answers_draw_on_every_release_of_the_newest_rows_that_have_one(api):
    dataset, viewer = api.new_dataset(), api.new_user("viewer")
    api.grant(dataset, viewer, 0)
    refused(ask(viewer, dataset, TOTAL), 422, "not_answerable")
    teams, ages = api.new_workload(dataset), api.new_workload(dataset, AGES)
    first = api.ready_release(teams)
    alone = error_of(viewer, dataset, QUERIES)
    assert ok(ask(viewer, dataset, QUERIES))["items"] == api.answers(first)
    assert "'ages'" in refused(ask(viewer, dataset, AGES), 422, "not_answerable")["detail"]

    second = api.ready_release(teams, share=0.3)
    assert error_of(viewer, dataset, QUERIES) == pytest.approx(alone / 2, rel=1e-4)
    total = error_of(viewer, dataset, TOTAL)
    third = api.ready_release(ages)
    assert error_of(viewer, dataset, TOTAL) < 0.95 * total
    refused(ask(viewer, dataset, BOTH), 422, "not_answerable")

    api.upload(dataset, "team,age\nsales,20\n")
    page = ok(ask(viewer, dataset, QUERIES + AGES, offset=1, limit=2, confidence=0.5))
    assert [item["query"] for item in page["items"]] == ["teams", "ages"]
    assert (page["total"], page["data_version"], page["left_out"]) == (6, 1, [])
    assert page["release_ids"] == [second, first, third]
    newer = api.ready_release(ages)
    page = ok(ask(viewer, dataset, AGES))
    assert (page["data_version"], page["release_ids"]) == (2, [newer])
    refused(ask(viewer, dataset, QUERIES), 422, "not_answerable")
    assert api.budget(dataset)["spent_share"] == pytest.approx(0.6)


@sqlite_only
@pytest.mark.parametrize(("limit", "value"), [("MOST_RELEASES", 1), ("MOST_BYTES", 10)])
def test_past_a_limit_the_reply_says_what_was_left_out(api, monkeypatch, limit, value):
    monkeypatch.setattr(evidence, limit, value)
    dataset = api.new_dataset()
    workload = api.new_workload(dataset)
    small, large = (api.ready_release(workload, share=share) for share in (0.1, 0.2))
    page = ok(ask(api, dataset, QUERIES))
    assert (page["release_ids"], page["left_out"]) == ([large], [small])
    assert "left out" in page["notes"][0]


@sqlite_only
@pytest.mark.slow
def test_past_the_limit_the_releases_that_bear_on_a_question_are_used(api, monkeypatch):
    monkeypatch.setattr(evidence, "MOST_RELEASES", 3)
    dataset = api.new_dataset()
    ages = api.new_workload(dataset, AGES)
    for _ in range(4):
        api.ready_release(api.new_workload(dataset), share=0.1)
    first = top_up(api, ages, 30)
    for _ in range(3):
        api.ready_release(api.new_workload(dataset), share=0.1)
    assert first["id"] in ok(ask(api, dataset, AGES))["release_ids"]
    assert first["id"] in ok(ask(api, dataset, QUERIES))["left_out"]
    sql = {"text": "SELECT age, COUNT(*) FROM data GROUP BY age"}
    assert "left out" in ok(api.post(f"/v1/datasets/{dataset}/sql", sql))["notes"][0]
    assert top_up(api, api.new_workload(dataset, AGES), 30)["share"] < first["share"] / 100


@pytest.mark.parametrize("accounting", ["gaussian", "basic"])
def test_a_top_up_costs_the_difference_and_a_repeat_nothing(api, accounting):
    dataset = api.new_dataset(accounting=accounting)
    workload = api.new_workload(dataset)
    first = top_up(api, workload, 20)
    assert first["reused"] == []
    before = api.answers(first["id"])

    preview = plan(api, workload, target_rmse=10, reuse=True)
    second = top_up(api, workload, 10)
    assert second["noise_multiplier"] ** -2 == pytest.approx(1 / 10**2 - 1 / 20**2, rel=1e-4)
    assert (second["share"], second["reused"]) == (preview["share"], [first["id"]])
    assert 9.999 < second["unbiased_rmse"] == preview["unbiased_rmse"] <= 10
    assert preview["expected_rmse"] > 0
    assert api.answers(second["id"])[0]["std_error"] == pytest.approx(10, rel=1e-4)

    spent = api.budget(dataset)
    assert plan(api, workload, target_rmse=10, reuse=True)["share"] == 0
    free = top_up(api, workload, 10)
    assert (free["status"], free["share"], free["stages"]) == ("ready", 0, 0)
    assert api.answers(free["id"]) == api.answers(second["id"])
    assert ok(api.get(f"/v1/workloads/{workload}/releases/latest"))["id"] == free["id"]
    assert api.budget(dataset) == spent
    assert len(api.select(sa.select(MeasurementRecord.stage))) == 2
    assert api.answers(first["id"]) == before
    assert api.ledger_faults() == []


@sqlite_only
def test_only_the_new_table_is_measured_and_the_release_never_changes(api):
    dataset = api.new_dataset()
    api.ready_release(api.new_workload(dataset, AGES), share=0.6)
    workload = api.new_workload(dataset, AGES + QUERIES)
    fresh = plan(api, workload, target_rmse=12)["share"]
    release = top_up(api, workload, 12)
    assert release["share"] < fresh / 3
    answers = api.answers(release["id"])
    assert sum(each["std_error"] ** 2 for each in answers) / 6 == pytest.approx(144, rel=1e-3)
    ok(api.post(f"/v1/releases/{release['id']}/queries", {"queries": TOTAL}))
    assert len(api.get(f"/v1/releases/{release['id']}/answers.csv").text.splitlines()) == 7
    api.ready_release(workload)
    api.service.answers, api.service.runs = (type(api.service.answers)(1 << 20) for _ in range(2))
    assert api.answers(release["id"]) == answers


@sqlite_only
@pytest.mark.parametrize("estimator", ["auto", "projection", "unbiased"])
def test_with_a_share_the_answers_draw_on_earlier_ones_only_if_asked(api, estimator):
    workload = api.new_workload(api.new_dataset())
    first, second = (api.ready_release(workload, share=0.1) for _ in range(2))
    alone = api.answers(first)[0]["std_error"]
    assert (api.release(second)["reused"], api.answers(second)[0]["std_error"]) == (None, alone)
    preview = plan(api, workload, share=0.2, reuse=True)
    pooled = api.ready_release(workload, share=0.2, reuse=True, estimator=estimator)
    figures = preview["unbiased_rmse"], api.release(pooled)["unbiased_rmse"]
    assert (*figures, api.answers(pooled)[0]["std_error"]) == pytest.approx([alone / 2] * 3, 1e-4)
    refused(api.ask_release(workload, share=0.1, reuse=True, estimator="paper"), 422)


@pytest.mark.slow
def test_simultaneous_top_ups_and_their_retries_pay_once(api):
    dataset = api.new_dataset()
    workload = api.new_workload(dataset)
    api.ask_release(workload, share=0.05)  # still queued when the others ask

    def race():
        def one(key):
            return ok(api.ask_release(workload, target_rmse=10, reuse=True, idempotency_key=key))

        with ThreadPoolExecutor(6) as pool:
            return list(pool.map(one, "abcabc"))

    replies = api.working(race)
    assert len({reply["id"] for reply in replies}) == 3
    fresh = plan(api, workload, target_rmse=10)["share"]
    assert api.budget(dataset)["spent_share"] == pytest.approx(fresh, rel=1e-4)
    assert api.ledger_faults() == []


@sqlite_only
def test_a_grant_pays_only_for_what_its_key_adds(api):
    dataset, analyst = api.new_dataset(), api.new_user("analyst")
    workload = api.new_workload(dataset)
    top_up(api, workload, 10)
    api.grant(dataset, analyst, 0)
    assert top_up(api, workload, 11, analyst)["share"] == 0
    reply = api.working(analyst.ask_release, workload, target_rmse=9, reuse=True)
    assert "grant" in refused(reply, 409, "budget_exceeded")["detail"]
    api.grant(dataset, analyst, 0.05)
    assert top_up(api, workload, 9, analyst)["share"] == analyst.budget(dataset)["key_spent_share"]
    assert api.ledger_faults() == []


@sqlite_only
def test_two_versions_of_the_rows_are_never_mixed(api):
    budget = {"epsilon": 500, "delta": 1e-6}
    dataset = api.new_dataset("team,age\n" + "sales,20\n" * 90, budget=budget)
    workload = api.new_workload(dataset, TOTAL)
    api.ready_release(workload)
    admitted = ok(api.ask_release(workload, share=0.1, reuse=True))["id"]
    api.upload(dataset, "team,age\n" + "sales,20\n" * 10)
    api.run_jobs()
    later = top_up(api, workload, 0.2)
    assert (api.release(admitted)["data_version"], later["data_version"]) == (1, 2)
    assert (later["reused"], later["share"] > 0) == ([], True)
    for release, truth in (admitted, 90), (later["id"], 10):
        assert api.answers(release)[0]["unbiased"] == pytest.approx(truth, abs=2)

    with api.database.write() as session:
        session.execute(
            sa.text("UPDATE releases SET data_version = 2 WHERE recipe NOT LIKE '%reused%'")
        )
    assert "no release of the same rows" in "".join(api.ledger_faults())
