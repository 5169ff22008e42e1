"""Real releases with `reuse`, against a model that only adds up the precision of one count."""

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from tests.api_driver import ROWS, ok, refused

spenders = st.sampled_from([0, 1])


class Reuse(RuleBasedStateMachine):
    """A count measured with μ² has the variance 1/μ², so a target t needs 1/t² in all."""

    def __init__(self, api, analyst):
        super().__init__()
        self.api, self.users = api, [api, analyst]
        self.known, self.spent, self.replies = 0, 0, {}

    @initialize(mode=st.sampled_from(["gaussian", "basic"]))
    def declare(self, mode):
        self.dataset = self.api.new_dataset(accounting=mode)
        self.workload = self.api.new_workload(self.dataset, [{"type": "count"}])
        self.api.grant(self.dataset, self.users[1], 0.2)

    def ask(self, spender, **request):
        reply = self.api.working(self.users[spender].ask_release, self.workload, **request)
        return reply, reply.is_success and self.api.release(reply.json()["id"])

    def record(self, release):
        assert release["status"] == "ready"
        self.known += (release["noise_multiplier"] or float("inf")) ** -2
        self.spent += release["share"]

    @rule(reuse=st.booleans())
    def spend_a_share(self, reuse):
        reply, release = self.ask(0, share=0.1, reuse=reuse)
        if release:
            self.record(release)
        else:
            refused(reply, 409, "budget_exceeded")

    @rule(spender=spenders, rmse=st.sampled_from([7, 12, 25, 60]), retry=st.booleans())
    def top_up(self, spender, rmse, retry):
        key = f"{self.dataset} {spender} {rmse}" if retry else None
        left = self.users[spender].budget(self.dataset)["remaining_share"]
        reply, release = self.ask(spender, target_rmse=rmse, reuse=True, idempotency_key=key)
        missing = max(rmse**-2 - self.known, 0)
        if key in self.replies:
            assert release == self.replies[key]
        elif release:
            before = self.known
            self.record(release)
            assert self.known - before == pytest.approx(missing, rel=1e-3, abs=1e-6)
            assert release["share"] <= left
            (answer,) = self.api.answers(release["id"])
            assert answer["std_error"] == pytest.approx(self.known**-0.5, rel=1e-4)
            self.replies |= {key: release} if key else {}
        else:
            refused(reply, 409, "budget_exceeded")
            body = {"target_rmse": missing**-0.5}
            assert ok(self.api.post(f"/v1/workloads/{self.workload}/plans", body))["share"] > left

    @rule()
    def upload(self):
        self.api.upload(self.dataset, ROWS)
        self.known = 0

    @invariant()
    def the_ledger_has_just_what_was_measured(self):
        assert self.api.budget(self.dataset)["spent_share"] == pytest.approx(self.spent)


@pytest.mark.filterwarnings("ignore::hypothesis.errors.HypothesisWarning")
@pytest.mark.parametrize("backend", ["sqlite"])
@pytest.mark.slow
def test_reuse_agrees_with_a_simple_model(make_api):
    api = make_api(requests_per_minute=10**6)
    analyst = api.new_user("analyst")
    run_state_machine_as_test(
        lambda: Reuse(api, analyst), settings=settings(max_examples=6, stateful_step_count=10)
    )
    assert api.ledger_faults() == []
