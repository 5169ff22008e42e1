"""The real ledger against a model of lists and fractions, under any order of events."""

from dataclasses import dataclass
from fractions import Fraction

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from app.features.releases import lifecycle
from app.store.tables.jobs import CRASHED
from tests.api_driver import ROWS, ok, refused
from tests.ledger.scenes import write_off

spenders = st.sampled_from([0, 1, 2])  # the owner and two analysts
FIT_SUMMARY = {"k": 1, "unit_rmse": 1.0, "unit_independent_rmse": 1.0}
shares = st.sampled_from(["0.05", "0.1", "0.25", "0.3", "0.45", "1"]).map(Fraction)
turns = st.integers(0, 2)  # picks one of the periods that are open
has_releases = precondition(lambda machine: machine.releases)


@dataclass
class ModelRelease:
    id: str
    spender: int
    share: Fraction
    retry_key: str | None
    period: str | None
    charge: str = "reserved"
    has_ended: bool = False


def named(period):
    return {} if period is None else {"period": period}


class Ledger(RuleBasedStateMachine):
    def __init__(self, api, analysts):
        super().__init__()
        self.api, self.users = api, [api, *analysts]
        self.caps = [Fraction(1), Fraction("0.3"), Fraction("0.5")]
        self.releases = []
        self.entries = []
        self.write_offs = []

    @initialize(mode=st.sampled_from(["gaussian", "basic"]), recurs=st.booleans())
    def declare(self, mode, recurs):
        periods = {"people": "returning", "max": 2} if recurs else None
        self.dataset = self.api.new_dataset(None, accounting=mode, periods=periods)
        self.periods = ["a" if recurs else None]
        self.api.upload(self.dataset, ROWS, **named(self.periods[0]))
        self.workload = self.api.new_workload(self.dataset)
        for spender in (1, 2):
            self.api.grant(self.dataset, self.users[spender], float(self.caps[spender]))

    def spent(self, period, spender=None):
        paid = [each for each in self.releases + self.write_offs if each.charge != "voided"]
        paid = [each for each in paid if each.period == period]
        return sum(each.share for each in paid if spender in (None, each.spender))

    def settle(self, release, kind):
        release.charge = {"charge": "charged", "void": "voided"}[kind]
        self.entries.append((release.id, kind))

    @precondition(lambda machine: machine.periods[0])
    @rule(period=st.sampled_from("abc"))
    def upload(self, period):
        path = f"/v1/datasets/{self.dataset}/rows?period={period}"
        if period not in self.periods and len(self.periods) == 2:
            refused(self.api.put(path, content="not read"), 409, "too_many_periods")
        else:
            self.api.upload(self.dataset, ROWS, period=period)
            self.periods += [period] * (period not in self.periods)

    @rule(spender=spenders, share=shares, retry=st.sampled_from([None, None, "a", "b"]), turn=turns)
    def ask(self, spender, share, retry, turn):
        period = self.periods[turn % len(self.periods)]
        key = retry and f"{self.dataset} {retry}"
        user = self.users[spender]
        reply = user.ask_release(
            self.workload, share=float(share), idempotency_key=key, period=period
        )
        earlier = [r for r in self.releases if key and (r.spender, r.retry_key) == (spender, key)]
        if earlier and (earlier[0].share, earlier[0].period) == (share, period):
            assert ok(reply)["id"] == earlier[0].id
        elif earlier:
            refused(reply, 422, "idempotency_key_reused")
        elif max(self.spent(period) - 1, self.spent(period, spender) - self.caps[spender]) > -share:
            refused(reply, 409, "budget_exceeded")
        else:
            self.releases.append(ModelRelease(ok(reply, 202)["id"], spender, share, key, period))
            self.entries.append((self.releases[-1].id, "reserve"))

    @rule(spender=st.none() | spenders, share=shares, turn=turns)
    def write_off(self, spender, share, turn):
        period = self.periods[turn % len(self.periods)]
        key_id = None if spender is None else ok(self.users[spender].get("/v1/keys/me"))["id"]
        reply = write_off(self.api, self.dataset, share=float(share), key_id=key_id, period=period)
        if self.spent(period) + share > 1:
            refused(reply, 409, "budget_exceeded")
        else:
            self.write_offs.append(
                ModelRelease(ok(reply, 201)["release_id"], spender, share, None, period)
            )
            self.entries.append((self.write_offs[-1].id, "write_off"))

    @rule(spender=st.sampled_from([1, 2]), share=shares)
    def regrant(self, spender, share):
        self.api.grant(self.dataset, self.users[spender], float(share))
        self.caps[spender] = share

    @has_releases
    @rule(data=st.data())
    def measure_first_stage(self, data):
        release = data.draw(st.sampled_from(self.releases))
        tiny = Fraction(1, 10**9)
        pinned = lifecycle.pin_rows(self.api.database, release.id, FIT_SUMMARY, 1)
        assert (pinned is None) == release.has_ended
        stored = lifecycle.store_measurement(self.api.database, release.id, 0, tiny, b"noise")
        assert stored == (release.charge == "reserved")
        if stored:
            self.settle(release, "charge")

    @has_releases
    @rule(data=st.data())
    def finish(self, data):
        release = data.draw(st.sampled_from(self.releases))
        lifecycle.store_estimate(self.api.database, release.id, b"estimate")
        release.has_ended |= release.charge == "charged"

    @has_releases
    @rule(data=st.data())
    def fail(self, data):
        release = data.draw(st.sampled_from(self.releases))
        with self.api.database.write() as session:
            lifecycle.fail(session, lifecycle.lock(session, release.id)[1], CRASHED)
        if release.charge == "reserved":
            self.settle(release, "void")
        release.has_ended = True

    @invariant()
    def balance_agrees(self):
        for period in self.periods:
            spent, own = self.spent(period), self.spent(period, 1)
            budget = self.users[1].budget(self.dataset, **named(period))
            assert budget["spent_share"] == float(spent) <= 1
            assert budget["key_spent_share"] == float(own)
            owners = self.api.budget(self.dataset, **named(period))["key_spent_share"]
            assert owners == float(self.spent(period, 0))
            assert (budget["remaining"] is not None) == (spent < 1 and own < self.caps[1])

    def teardown(self):
        entries = self.api.ledger(self.dataset, all_periods=True)
        assert [(entry["release_id"], entry["kind"]) for entry in entries] == self.entries
        listed = ok(self.api.get("/v1/releases", dataset_id=self.dataset))["items"]
        assert [(each["charge"], each["finished_at"] is not None) for each in listed] == [
            (each.charge, each.has_ended) for each in self.releases
        ]


@pytest.mark.filterwarnings("ignore::hypothesis.errors.HypothesisWarning")
@pytest.mark.slow
def test_the_ledger_agrees_with_a_simple_model(make_api):
    api = make_api(max_queued_jobs=10_000, requests_per_minute=10**6)
    analysts = [api.new_user("analyst") for _ in range(2)]
    run_state_machine_as_test(
        lambda: Ledger(api, analysts), settings=settings(max_examples=15, stateful_step_count=25)
    )
    assert api.ledger_faults() == []
