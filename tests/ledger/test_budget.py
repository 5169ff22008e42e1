import json
import math
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import pytest
import sqlalchemy as sa
from dp_accounting import get_sigma_gaussian
from sqlalchemy.dialects import postgresql

from app.store.tables.releases import MeasurementRecord
from tests.api_driver import User, ok, refused
from tests.ledger.scenes import both_modes, sqlite_only


@pytest.mark.parametrize(("mode", "admitted"), [("gaussian", 95), ("basic", 10)])
def test_simultaneous_requests_get_exactly_what_the_budget_allows(make_api, mode, admitted):
    servers = [make_api(), make_api()]
    api = servers[0]
    dataset = api.new_dataset(accounting=mode)
    workload = api.new_workload(dataset)

    def ask(turn):
        return servers[turn % 2].ask_release(workload, epsilon=0.1, delta=1e-7).status_code

    with ThreadPoolExecutor(12) as pool:
        statuses = sorted(pool.map(ask, range(admitted + 6)))
    assert statuses == [202] * admitted + [409] * 6
    assert api.budget(dataset)["basic_sum"]["epsilon"] == admitted / 10
    assert api.ledger_faults() == []


def test_decimals_add_up_exactly_under_basic_accounting(api):
    dataset = api.new_dataset(accounting="basic")
    workload = api.new_workload(dataset)
    ok(api.ask_release(workload, epsilon=0.1, delta=1e-7))
    assert api.budget(dataset)["remaining"] == {"epsilon": 0.9, "delta": 9e-7}
    ok(api.ask_release(workload, epsilon=0.9, delta=9e-7))
    budget = api.budget(dataset)
    assert budget["spent"] == budget["basic_sum"] == budget["total"]
    assert (budget["remaining"], budget["spent_share"]) == (None, 1)
    problem = refused(api.ask_release(workload, epsilon=1e-4, delta=1e-15), 409, "budget_exceeded")
    assert problem["remaining"] is None


@both_modes
def test_six_sevenths_and_then_what_remains(api, mode):
    dataset = api.new_dataset(accounting=mode)
    workload = api.new_workload(dataset)
    for _ in range(6):
        assert ok(api.ask_release(workload, share=1 / 7))["share"] == 1 / 7
    ok(api.ask_release(workload, **api.budget(dataset)["remaining"]))
    budget = api.budget(dataset)
    assert budget["remaining"] is None
    assert budget["spent"]["epsilon"] == pytest.approx(1, rel=1e-12)


@sqlite_only
@both_modes
def test_one_release_can_spend_the_whole_budget(api, mode):
    for total in ({"epsilon": 1e-4, "delta": 1e-15}, {"epsilon": 1000, "delta": 0.1}):
        dataset = api.new_dataset(accounting=mode, budget=total)
        assert api.budget(dataset)["remaining"] == total
        api.ready_release(api.new_workload(dataset), **total)
        budget = api.budget(dataset)
        assert (budget["spent"], budget["spent_share"], budget["remaining"]) == (total, 1, None)


def test_a_refusal_changes_nothing_and_says_what_remains(api):
    dataset = api.new_dataset()
    workload = api.new_workload(dataset)
    ok(api.ask_release(workload))
    before = api.budget(dataset)
    problem = refused(api.ask_release(workload, epsilon=900, delta=1e-6), 409, "budget_exceeded")
    assert problem["remaining"] == before["remaining"]
    assert api.budget(dataset) == before
    assert ok(api.get("/v1/releases"))["total"] == len(api.ledger(dataset)) == 1


@sqlite_only
def test_a_meaningless_amount_is_refused_by_name(api):
    dataset = api.new_dataset()
    workload = api.new_workload(dataset)
    bad_epsilons = (0, -1, math.nan, math.inf, 1e-7, 1000.1, 10**400, "0.1", True)
    for spending, words in [
        *(({"epsilon": bad, "delta": 1e-7}, "epsilon") for bad in bad_epsilons),
        *(({"epsilon": 0.1, "delta": bad}, "delta") for bad in (1, -1, math.nan, 1e-21, False)),
        *(({"share": bad}, "share") for bad in (0, 1.5, 1e-300)),
        *(({"target_rmse": bad}, "target_rmse") for bad in (0, -1, 1e16)),
        ({"epsilon": 0.1, "delta": 0}, "Gaussian noise needs δ > 0"),
        ({"epsilon": 0.1}, "delta is missing"),
        ({"delta": 1e-7}, "epsilon is missing"),
        ({"epsilom": 0.1, "share": 0.1}, "epsilom"),
        ({"share": 0.1, "target_rmse": 5}, "exactly one"),
        ({}, "exactly one"),
    ]:
        body = json.dumps({"workload_id": workload, **spending})
        reply = api.post("/v1/releases", content=body, headers={"Content-Type": "application/json"})
        assert words in refused(reply, 422)["detail"], spending
    assert api.ledger(dataset) == []


@sqlite_only
def test_the_noise_is_what_the_exact_calibration_asks(api):
    dataset = api.new_dataset(budget={"epsilon": 1000, "delta": 1e-6})
    workload = api.new_workload(dataset, [{"type": "count"}])
    for epsilon in (1.01, 10, 100):
        (answer,) = api.answers(api.ready_release(workload, epsilon=epsilon, delta=1e-6))
        assert answer["std_error"] == pytest.approx(get_sigma_gaussian(epsilon, 1e-6), rel=1e-5)


@sqlite_only
def test_a_mean_costs_what_was_previewed_and_asked(api):
    dataset = api.new_dataset()
    asked = {"epsilon": 0.3, "delta": 1e-6}
    workload = api.new_workload(dataset, [{"type": "mean", "column": "age", "by": ["team"]}])
    plan = ok(api.post(f"/v1/workloads/{workload}/plans", asked))
    release = api.release(api.ready_release(workload, **asked))
    budget = api.budget(dataset)
    assert plan["share"] == release["share"] == budget["spent_share"]
    assert budget["spent"] == asked == {name: release[name] for name in asked}


@both_modes
def test_a_grant_caps_its_key_and_the_budget_caps_them_all(api, mode):
    dataset = api.new_dataset(accounting=mode)
    workload = api.new_workload(dataset)
    analyst, viewer = api.new_user("analyst"), api.new_user("viewer")
    api.grant(dataset, analyst, 0.25)
    api.grant(dataset, viewer, 0.25)
    assert viewer.budget(dataset)["remaining"] is None

    ok(analyst.ask_release(workload, share=0.2))
    problem = refused(analyst.ask_release(workload, share=0.06), 409, "budget_exceeded")
    assert "grant" in problem["detail"]
    ok(analyst.ask_release(workload, **problem["remaining"]))
    assert analyst.budget(dataset)["remaining"] is None

    ok(api.delete(f"/v1/datasets/{dataset}/grants/{analyst.id}"))
    assert api.grant(dataset, analyst, 0.25)["spent_share"] == pytest.approx(0.25)
    refused(analyst.ask_release(workload, share=0.01), 409)

    api.grant(dataset, analyst, 1)
    ok(api.ask_release(workload, share=0.7))
    assert "dataset" in refused(analyst.ask_release(workload, share=0.06), 409)["detail"]
    assert ok(api.get(f"/v1/datasets/{dataset}/grants"))["total"] == 2


def test_simultaneous_requests_cannot_pass_a_grant(make_api):
    servers = [make_api(), make_api()]
    dataset = servers[0].new_dataset()
    workload, analyst = servers[0].new_workload(dataset), servers[0].new_user("analyst")
    servers[0].grant(dataset, analyst, 0.3)
    senders = [User(server.client, analyst.key) for server in servers] * 6
    with ThreadPoolExecutor(12) as pool:
        statuses = sorted(pool.map(lambda user: user.ask_release(workload).status_code, senders))
    assert statuses == [202] * 3 + [409] * 9


@sqlite_only
def test_a_change_of_a_grant_asks_for_the_datasets_lock(api):
    """SQLite has one lock for every write, so the statements are read in PostgreSQL's words."""
    dataset, analyst, sent = api.new_dataset(None), api.new_user("analyst"), []

    def note(connection, statement, *_):
        if isinstance(statement, sa.Select):
            sent.append(str(statement.compile(dialect=postgresql.dialect())))

    sa.event.listen(api.database.engine, "before_execute", note)
    for method, body in ("PUT", {"share": 0.5}), ("DELETE", None):
        sent.clear()
        ok(api.request(method, f"/v1/datasets/{dataset}/grants/{analyst.id}", body))
        assert any("FROM datasets" in each and "FOR NO KEY UPDATE" in each for each in sent)


def test_new_rows_do_not_reset_the_budget(api):
    dataset = api.new_dataset()
    workload = api.new_workload(dataset)
    api.ready_release(workload, share=1)
    api.upload(dataset, "team,age\nsales,21\n")
    refused(api.ask_release(workload), 409, "budget_exceeded")


@sqlite_only
@both_modes
@pytest.mark.parametrize(
    ("parts", "grant"), [(11, 1), pytest.param(52, 1, marks=pytest.mark.slow), (11, 0.5)]
)
def test_equal_shares_are_all_admitted_and_the_last_is_trimmed(api, mode, parts, grant):
    dataset = api.new_dataset(accounting=mode)
    workload, analyst = api.new_workload(dataset), api.new_user("analyst")
    api.grant(dataset, analyst, grant)
    asked = {"share": grant / parts}
    assert Fraction(repr(asked["share"])) * parts > grant
    for turn in range(parts):
        last = ok(analyst.ask_release(workload, idempotency_key=f"k{turn}", **asked), 202)
    retry = analyst.ask_release(workload, idempotency_key=f"k{turn}", **asked)
    assert ok(retry) == last
    assert last["share"] < asked["share"]
    budget = analyst.budget(dataset)
    assert (budget["key_spent_share"], budget["remaining"]) == (grant, None)
    refused(analyst.ask_release(workload, share=1e-5), 409, "budget_exceeded")

    api.run_job("release", last["id"])
    first, *_, charge = (Fraction(entry["mu_squared"]) for entry in api.ledger(dataset))
    assert api.select(sa.select(MeasurementRecord.mu_squared)) == [charge]
    assert charge < first
    assert api.ledger_faults() == []


@sqlite_only
@both_modes
def test_the_error_that_the_whole_budget_gives_can_be_asked_for(api, mode):
    workload = api.new_workload(api.new_dataset(accounting=mode))
    api.run_jobs()
    plan = ok(api.post(f"/v1/workloads/{workload}/plans", {"share": 1}))
    api.run_jobs()
    best = ok(api.get(f"/v1/plans/{plan['id']}"))["unbiased_rmse"]
    refused(api.ask_release(workload, target_rmse=best * (1 - 1e-8)), 409, "budget_exceeded")
    assert ok(api.ask_release(workload, target_rmse=best))["share"] == 1


@sqlite_only
def test_a_release_keeps_its_targets_and_a_budget_names_no_period_unless_it_has_one(api):
    dataset = api.new_dataset()
    workload, targets = api.new_workload(dataset), [{"query": "teams", "margin": 100}]
    asked = ok(api.working(api.ask_release, workload, targets=targets))
    assert [(each["query"], each["margin"]) for each in asked["targets"]] == [("teams", 100)]
    assert ok(api.ask_release(workload))["targets"] is None
    assert api.budget(dataset)["period"] is api.ledger(dataset)[0]["period"] is None
