import json
from fractions import Fraction

import pytest

from app.core.privacy.accounting import Cost
from app.features.ledger.history import LoggedHistory

COST = Cost(Fraction(1, 70), Fraction(1, 4), Fraction(1, 10**6))
SPENT = {"dataset_id": "d", "share": 0.25, "key_id": "k"}
SPENT |= {"mu_squared": "1/70", "epsilon": "1/4", "delta": "1/1000000", "accounting": "basic"}


def line(message, time="2026-01-01T10:00:00.000+00:00", **fields):
    return json.dumps({"time": time, "level": "info", "logger": "app", "message": message} | fields)


ADMITTED = line("release admitted", release_id="r", **SPENT)
MEASURED = line("release measured", release_id="r", measurements="a=1/140 b=1/140", **SPENT)


def test_no_line_lowers_what_another_says_was_spent():
    nothing = SPENT | {"share": 1e-9, "mu_squared": "0", "epsilon": "0", "delta": "0"}
    forged = line("release admitted", release_id="r", **nothing)
    for lines in (ADMITTED, forged), (forged, ADMITTED):
        spend = read(*lines).releases["r"]
        assert (spend.cost, spend.share) == (COST, 0.25)


def read(*lines):
    history = LoggedHistory()
    history.read("log", lines)
    return history


@pytest.mark.parametrize(
    "written",
    [
        ADMITTED + "\r\n",
        f"Jan 01 10:00:00 host quietcount[812]: {ADMITTED}",
        f"\x1b[36mapi-1  | \x1b[0m2026-01-01T10:00:00Z {ADMITTED} and more }}",
        json.dumps({"log": ADMITTED + "\n", "stream": "stderr"}),
        json.dumps({"_PID": "812", "MESSAGE": ADMITTED}),
        json.dumps(json.loads(ADMITTED), separators=(",", ":"), sort_keys=True),
        line("serving")[:40] + ADMITTED + line("request"),
    ],
)
def test_a_line_is_read_however_it_was_collected(written):
    history = read("Admin key: …", '{"other": [1, {"a": 2}]}', written, written, "{")
    (spend,) = history.releases.values()
    assert (spend.id, spend.dataset_id, spend.key_id, spend.cost) == ("r", "d", "k", COST)
    assert history.damaged() == []


@pytest.mark.parametrize("whole", [ADMITTED, MEASURED, json.dumps({"log": ADMITTED})])
def test_a_cut_line_is_counted_in_full_or_reported(whole):
    ends = range(whole.index("release ") + len("release admitted"), len(whole))
    starts = range(whole.index("mu_squared"))
    for cut in [*(whole[:end] for end in ends), *(whole[start:] for start in starts)]:
        history = read("", cut)
        if history.releases:
            assert history.releases["r"].share == 0.25
            assert history.releases["r"].cost in (None, COST)
        else:
            assert [each.place for each in history.damaged()] == ["log:2"], cut


def test_a_whole_copy_mends_a_cut_line_and_another_line_does_not():
    cut, amount_only = MEASURED[: MEASURED.index("b=")], MEASURED[MEASURED.index('"mu_sq') :]
    assert read(cut, MEASURED).damaged() == []
    assert len(read(cut, ADMITTED).damaged()) == len(read(amount_only, MEASURED).damaged()) == 1
    mended = read(ADMITTED, ADMITTED[: ADMITTED.index('"key_id"')]).releases["r"]
    assert (mended.key_id, mended.cost) == ("k", COST)


@pytest.mark.parametrize(
    "fault", [{"share": 0}, {"share": 1.5}, {"epsilon": "-1/4"}, {"delta": "1/0"}, {"delta": "x"}]
)
def test_an_impossible_amount_is_reported_and_never_refunds(fault):
    history = read(line("budget written off", write_off_id="w", **SPENT | fault))
    assert (history.write_offs, len(history.damaged())) == ({}, 1)


def test_text_quoted_inside_a_line_is_not_a_line():
    quoted = line("release voided", release_id="r")
    assert not read(line("job raised", exception_message=quoted)).was_refunded("r")
    assert read(quoted).was_refunded("r")


def test_a_refund_after_a_restore_does_not_undo_a_run_before_it():
    voided = line("release voided", "2026-01-01T11:00Z", release_id="r")

    def done(hour):
        time = f"2026-01-01T{hour}:00Z"
        return line("job attempt", time, kind="release", job_id="r", outcome="done")

    assert read(ADMITTED, voided, done(12)).was_refunded("r")
    assert not read(ADMITTED, voided, done(10)).was_refunded("r")
    assert not read(MEASURED, voided).was_refunded("r")


def test_a_key_is_taken_from_the_request_only_if_there_is_no_doubt():
    old = line("release admitted", request_id="q", release_id="r", dataset_id="d", share=1)

    def key(*requests):
        sent = [dict(zip(("method", "route", "key_id"), each, strict=True)) for each in requests]
        history = read(old, *(line("request", request_id="q", **each) for each in sent))
        return history.key_of(history.releases["r"])

    own = ("POST", "/v1/releases", "k")
    assert key(own, own, ("GET", "/v1/releases", "x"), ("POST", "/v1/keys", "y")) == "k"
    assert key(own, ("POST", "/v1/releases", "x")) is key() is None
    history = read(line("release admitted", request_id="q", release_id="r", **SPENT))
    assert history.key_of(history.releases["r"]) == "k"


def test_a_release_finished_when_its_job_was_first_done():
    attempts = [(9, "release", "crashed"), (8, "plan", "done")]
    attempts += [(hour, "release", "done") for hour in (12, 11, 13)]
    lines = [
        line("job attempt", f"2026-01-01T{hour:02}:00Z", kind=kind, job_id="r", outcome=outcome)
        for hour, kind, outcome in attempts
    ]
    assert read(*lines).first_finished["r"].timestamp() % 86400 == 11 * 3600
    assert LoggedHistory().read("log", [*lines, '{"message": "of another program"}']) == 5


def test_write_offs_and_runs_are_kept_apart_from_releases():
    done = line("job attempt", kind="release", job_id="r", outcome="done")
    history = read(line("budget written off", write_off_id="w", **SPENT), MEASURED, done)
    assert (list(history.write_offs), list(history.releases)) == (["w"], ["r"])
    assert not history.ran_unlogged("r")
    assert read(ADMITTED, done).ran_unlogged("r")


def test_a_wrapper_that_cannot_be_read_is_reported():
    assert len(read(json.dumps({"log": ADMITTED}).replace("info", r"\x")).damaged()) == 1


def test_no_run_is_supposed_of_a_release_that_has_not_ended_or_was_refunded():
    voided = line("release voided", release_id="r")
    done = line("job attempt", "2026-01-01T11:00Z", kind="release", job_id="r", outcome="done")
    assert not read(ADMITTED).ran_unlogged("r")
    assert not read(ADMITTED, voided, done).ran_unlogged("r")


def test_spending_is_dated_by_its_earliest_line():
    lines = [line("release admitted", f"2026-01-0{day}", release_id="r", **SPENT) for day in "213"]
    assert read(*lines).releases["r"].logged_at == "2026-01-01"
