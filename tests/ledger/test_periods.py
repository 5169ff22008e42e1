"""Each period is a table of its own, with a budget of its own."""

from fractions import Fraction

import pytest
import sqlalchemy as sa

from app.core.privacy.calibration import epsilon_at_least, mu_squared_at_most
from app.features.datasets.rows import erase_replaced
from app.store.tables.datasets import RowsRecord
from tests.api_driver import COLUMNS, QUERIES, ROWS, ok, refused
from tests.ledger.scenes import both_modes, sqlite_only, write_off, write_off_unasked

RETURNING = {"people": "returning", "max": 3}
NOISELESS = {"epsilon": 1000, "delta": 1e-6}


def sales(count):
    return "team,age\n" + "sales,20\n" * count


def quarters(api, *counts, **declared):
    """A dataset with that many people in Q1, Q2 and so on, and a workload."""
    dataset = api.new_dataset(None, **{"periods": RETURNING} | declared)
    for number, count in enumerate(counts, start=1):
        api.upload(dataset, sales(count), period=f"Q{number}")
    return dataset, api.new_workload(dataset)


def put(api, dataset, **params):
    return api.put(f"/v1/datasets/{dataset}/rows", content=ROWS, params=params)


def listed(api, dataset, field):
    return [each[field] for each in ok(api.get(f"/v1/datasets/{dataset}/periods"))["items"]]


def test_each_period_has_its_own_rows_budget_and_grants(api):
    dataset, workload = quarters(api, 10, 20, budget=NOISELESS)
    analyst = api.new_user("analyst")
    api.grant(dataset, analyst, 0.5)
    asked = [ok(analyst.ask_release(workload, share=0.5, period=each)) for each in (None, "Q1")]
    assert [release["period"] for release in asked] == ["Q2", "Q1"]
    api.upload(dataset, sales(30), period="Q3")
    api.run_jobs()
    assert [round(api.answers(release["id"])[0]["value"]) for release in asked] == [20, 10]
    assert ok(api.get(f"/v1/workloads/{workload}/releases/latest"))["period"] == "Q2"
    assert ok(api.get("/v1/releases", period="q1"))["total"] == 1

    assert "grant" in refused(analyst.ask_release(workload, period="Q1"), 409)["detail"]
    ok(write_off(api, dataset, share=0.5, period="Q1"))
    api.upload(dataset, ROWS, period=" q1")
    assert "'Q1'" in refused(api.ask_release(workload, period="Q1"), 409)["detail"]
    assert listed(api, dataset, "period") == ["Q1", "Q2", "Q3"]
    assert listed(api, dataset, "spent_share") == [1, 0.5, 0]
    assert listed(api, dataset, "data_version") == [4, 2, 3]
    assert analyst.budget(dataset)["remaining_share"] == 0.5
    assert api.budget(dataset)["period"] == "Q3"
    assert api.ledger(dataset, period="Q1")[0]["period"] == "Q1"
    grants = f"/v1/datasets/{dataset}/grants"
    assert ok(api.get(grants))["items"][0]["spent_share"] == 0
    assert ok(api.get(grants, period="Q2"))["items"][0]["spent_share"] == 0.5
    choices = ({}, {"period": "Q1"}, {"all_periods": True})
    assert [len(api.ledger(dataset, **choice)) for choice in choices] == [0, 3, 5]
    assert api.ledger_faults() == []


@sqlite_only
@both_modes
def test_the_lifetime_loss_is_shown_from_the_start(api, mode):
    def loss(periods):
        if mode == "basic":
            return {"epsilon": periods, "delta": pytest.approx(periods * 1e-6)}
        mu_squared = Fraction(periods) * mu_squared_at_most(Fraction(1), Fraction("1e-6"))
        epsilon = epsilon_at_least(mu_squared, Fraction("1e-6"))
        return {"epsilon": pytest.approx(float(epsilon)), "delta": 1e-6}

    for periods, total, spent in ((RETURNING, 3, 1.5), ({"people": "new"}, 1, 1)):
        dataset, _ = quarters(api, accounting=mode, periods=periods)
        lifetime = api.budget(dataset)["lifetime"]
        assert (lifetime["total"], lifetime["spent"]["epsilon"]) == (loss(total), 0)
        for period, share in (("a", 1), ("b", 0.5)):
            api.upload(dataset, ROWS, period=period)
            ok(write_off(api, dataset, share=share))
        lifetime = api.budget(dataset)["lifetime"]
        assert (lifetime["spent"], lifetime["spent_if_returning"]) == (loss(spent), loss(1.5))


@sqlite_only
def test_a_period_is_never_assumed_invented_or_past_the_limit(api):
    body = {"name": "n", "max_rows": 9, "budget": {"epsilon": 1, "delta": 1e-6}, "columns": COLUMNS}
    refused(api.post("/v1/datasets", body | {"periods": {"people": "returning"}}), 422)
    many = ok(api.post("/v1/datasets", body | {"periods": RETURNING | {"max": 10_000}}))
    assert "10,000" in many["warnings"][0]
    refused(api.ask_release(api.new_workload(many["id"])), 409, "no_rows")
    refused(write_off(api, many["id"], share=0.1), 409, "no_rows")
    refused(put(api, many["id"], period="too long"), 422)
    assert listed(api, many["id"], "period") == []

    dataset, workload = quarters(api, 1, 2, 3)
    refused(put(api, dataset, period="Q4"), 409, "too_many_periods")
    assert ok(put(api, dataset, period="q2"))["period"] == "Q2"
    for params in ({}, {"period": " "}, {"period": "a\x00"}, {"period": "a" * 101}):
        refused(put(api, dataset, **params), 422)
    refused(api.ask_release(workload, period="Q4"), 404)
    refused(api.get(f"/v1/datasets/{dataset}/budget", period="Q4"), 404)
    refused(api.patch(f"/v1/datasets/{dataset}", {"periods": RETURNING | {"max": 4}}), 422)

    plain = api.new_dataset()
    refused(put(api, plain, period="Q1"), 422)
    assert listed(api, plain, "period") == []


def test_erasing_a_period_keeps_its_answers_and_its_spending(api):
    dataset, workload = quarters(api, 10, 20, budget=NOISELESS)
    ready = api.ready_release(workload, period="Q1")
    answers, queued = api.answers(ready), ok(api.ask_release(workload, period="Q1"))["id"]
    refused(api.delete(f"/v1/datasets/{dataset}/rows"), 422)
    ok(api.delete(f"/v1/datasets/{dataset}/rows?period=Q1"), 204)
    refused(api.ask_release(workload, period="Q1"), 409, "no_rows")
    api.run_jobs()
    erase_replaced(api.database)
    assert api.select(sa.select(RowsRecord.data_version)) == [2]
    assert api.answers(ready) == answers
    assert api.answers(queued)[0]["value"] == pytest.approx(10, abs=1)
    assert listed(api, dataset, "has_rows") == [False, True]
    assert listed(api, dataset, "spent_share") == [0.2, 0]
    ok(api.delete(f"/v1/datasets/{dataset}"))
    assert api.select(sa.select(RowsRecord.data_version)) == []


@sqlite_only
def test_what_is_known_and_reused_is_of_one_period(api):
    dataset, workload = quarters(api, 10, 20, 30)
    second = api.ready_release(workload, period="Q2")
    first = api.ready_release(workload, period="Q1")
    path = f"/v1/datasets/{dataset}/queries"
    assert ok(api.post(path, {"queries": QUERIES}))["release_ids"] == [second]
    for page in (
        api.post(path, {"queries": QUERIES}, params={"period": "Q1"}),
        api.post(path, {"queries": QUERIES, "period": "Q1"}),
    ):
        assert (ok(page)["period"], ok(page)["release_ids"]) == ("Q1", [first])
    refused(api.post(path, {"queries": QUERIES, "period": "Q3"}), 422)
    for period, reused in (("Q1", [first]), ("Q3", [])):
        body = {"share": 0.1, "reuse": True, "period": period}
        assert ok(api.post(f"/v1/workloads/{workload}/plans", body))["reused"] == reused
        assert api.release(api.ready_release(workload, **body))["reused"] == reused
    assert api.ledger_faults() == []


@sqlite_only
@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        ("UPDATE balances SET period = 'Q1'", "in 'Q2' is not the sum"),
        ("UPDATE releases SET period = 'Q1'", "differs from its entries in its period"),
        ("UPDATE releases SET data_version = 1", "measures the rows of another"),
        ("UPDATE datasets SET max_periods = 1", "past the limit"),
        ("DELETE FROM periods WHERE name = 'Q2'", "has entries but does not exist"),
    ],
)
def test_verify_finds_spending_that_moved_between_periods(api, damage, fault):
    api.ready_release(quarters(api, 1, 2)[1])
    with api.database.write() as session:
        session.execute(sa.text(damage))
    assert any(fault in found for found in api.ledger_faults())


@sqlite_only
@pytest.mark.parametrize(("people", "left"), [("returning", 0.25), ("new", 1)])
def test_what_a_restore_overspent_in_one_period_is_lost_to_people_who_return(api, people, left):
    dataset, workload = quarters(api, 1, periods={"people": people, "max": 2})
    ok(write_off(api, dataset, share=0.75))
    write_off_unasked(api, dataset)
    api.upload(dataset, ROWS, period="Q2")
    assert api.budget(dataset)["remaining_share"] == left
    if people == "returning":
        for reply in write_off(api, dataset, share=0.5), api.ask_release(workload, share=0.5):
            refused(reply, 409, "budget_exceeded")
            assert "more than the budget of all periods has left" in reply.json()["detail"]
