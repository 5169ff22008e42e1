"""A release's job, cut off at each step and run twice at once."""

import json
import logging
import weakref
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from types import SimpleNamespace

import pytest
import sqlalchemy as sa

from app.core import mechanism
from app.core.privacy import deadline
from app.core.workload.axes import Axis
from app.features.datasets import rows
from app.features.releases import lifecycle
from app.store.tables.datasets import RowsRecord
from app.store.tables.jobs import CRASHED
from app.store.tables.releases import MeasurementRecord, ReleaseRecord
from app.store.tables.workloads import FitRecord
from app.system import logs, memory
from app.worker import child, release_job
from app.worker.attempts import Attempts, Interrupted
from app.worker.fitting import Fitter
from app.worker.jobs import JobRunner
from tests.api_driver import ok, refused
from tests.core.obvious import compiled, count, integers

WIDE_COLUMNS = [{"name": name, "type": "integer", "min": 0, "max": 39} for name in "abc"]
PAIRS = [{"type": "marginals", "columns": ["a", "b", "c"], "order": 2}]


class Crash(Exception):
    pass


@pytest.fixture
def release(api):
    """A reserved release."""
    return ok(api.ask_release(api.new_workload(api.new_dataset())))


@pytest.fixture
def scouting_release(api):
    """A reserved release that measures three times."""
    dataset = api.new_dataset("a,b,c\n" + "1,2,3\n" * 60, columns=WIDE_COLUMNS)
    return ok(api.ask_release(api.new_workload(dataset, PAIRS), share=1))


def spy(monkeypatch, module, name, before=lambda call: None):
    """Record the arguments of each call, and run `before` with the call's number from 1."""
    calls, real = [], getattr(module, name)

    def wrapper(*arguments):
        calls.append(arguments)
        before(len(calls))
        return real(*arguments)

    monkeypatch.setattr(module, name, wrapper)
    return calls


def crash_on(*numbers):
    def before(call):
        if call in numbers:
            raise Crash("a private value")

    return before


def run_with_retries(api, release):
    def run(kind, job_id):
        try:
            JobRunner(api.service).run(kind, job_id)
        except Crash:
            return "crashed"
        return "done"

    Attempts(api.service, run).run_until_ended("release", release["id"])
    assert api.ledger_faults() == []
    return api.release(release["id"])


def kinds(api, release):
    return [entry["kind"] for entry in api.ledger(release["dataset_id"])]


@pytest.mark.parametrize(
    ("module", "step", "measurements"),
    [
        (mechanism, "fit", 1),
        (lifecycle, "store_measurement", 2),  # the first was never stored, and so never seen
        (mechanism, "estimate", 1),
        (lifecycle, "store_estimate", 1),
    ],
)
def test_a_crash_at_any_step_costs_once(api, release, monkeypatch, module, step, measurements):
    spy(monkeypatch, module, step, crash_on(1))
    measured = spy(monkeypatch, mechanism, "measure")
    assert run_with_retries(api, release)["status"] == "ready"
    assert (len(measured), kinds(api, release)) == (measurements, ["reserve", "charge"])


@pytest.mark.parametrize(
    ("step", "settlement"), [("next_stage", "void"), ("measure", "charge"), ("estimate", "charge")]
)
def test_a_job_that_always_crashes_is_refunded_only_before_it_loads_rows(
    api, release, monkeypatch, step, settlement
):
    calls = spy(monkeypatch, mechanism, step, crash_on(*range(99)))
    failed = run_with_retries(api, release)
    assert len(calls) == api.service.settings.job_attempts
    assert (failed["status"], failed["error"]) == ("failed", CRASHED.text)
    assert kinds(api, release) == ["reserve", settlement]
    assert api.budget(release["dataset_id"])["spent_share"] == 0.1 * (settlement == "charge")
    refused(api.get(f"/v1/releases/{release['id']}/answers"), 409, "release_failed")


def test_the_stages_share_one_charge_and_one_version_of_the_rows(
    api, scouting_release, monkeypatch
):
    def upload_and_crash_between_the_stages(call):
        if call == 3:  # the first two come before the charge
            api.upload(scouting_release["dataset_id"], "a,b,c\n9,9,9\n")
            rows.erase_replaced(api.database)
            assert sorted(api.select(sa.select(RowsRecord.data_version))) == [1, 2]
            raise Crash

    spy(monkeypatch, mechanism, "next_stage", upload_and_crash_between_the_stages)
    measured = spy(monkeypatch, mechanism, "measure")
    ready = run_with_retries(api, scouting_release)
    assert (ready["status"], ready["stages"], ready["data_version"]) == ("ready", 3, 1)
    assert [len(codes[0]) for _, codes in measured] == [60, 60, 60]
    assert kinds(api, scouting_release) == ["reserve", "charge"]
    spent = sum(api.select(sa.select(MeasurementRecord.mu_squared)))
    assert [spent] == api.select(sa.select(ReleaseRecord.mu_squared))
    rows.erase_replaced(api.database)
    assert api.select(sa.select(RowsRecord.data_version)) == [2]


@pytest.mark.parametrize("step", ["store_measurement", "store_estimate"])
def test_a_paused_run_cannot_change_what_its_replacement_stored(api, release, monkeypatch, step):
    read_meanwhile = []

    def let_a_replacement_finish(call):
        if call == 1:
            JobRunner(api.service).run("release", release["id"])
            read_meanwhile.extend(api.select(sa.select(ReleaseRecord.estimate_blob_id)))

    spy(monkeypatch, lifecycle, step, let_a_replacement_finish)
    assert run_with_retries(api, release)["status"] == "ready"
    assert api.select(sa.select(ReleaseRecord.estimate_blob_id)) == read_meanwhile
    assert kinds(api, release) == ["reserve", "charge"]


def test_simultaneous_runs_all_estimate_from_the_stored_measurement(api, release, monkeypatch):
    estimated = spy(monkeypatch, mechanism, "estimate")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: JobRunner(api.service).run("release", release["id"]), range(4)))
    assert len({stored[0].to_bytes() for _, _, _, stored, _ in estimated}) == 1
    assert kinds(api, release) == ["reserve", "charge"]


@pytest.mark.parametrize(
    ("step", "settlement"), [("pin_rows", "void"), ("store_measurement", "charge")]
)
def test_nothing_is_stored_after_a_deletion(api, release, monkeypatch, step, settlement):
    def delete_the_dataset(_):
        ok(api.delete(f"/v1/datasets/{release['dataset_id']}"))

    spy(monkeypatch, lifecycle, step, delete_the_dataset)
    api.run_jobs()
    assert kinds(api, release) == ["reserve", settlement]
    assert api.select(sa.select(MeasurementRecord.stage)) == []


def test_the_charge_is_committed_before_rows_are_loaded_and_nothing_more_until_the_deadline(
    api, release, monkeypatch
):
    seen = []

    def look(_):
        seen.append((api.release(release["id"]), api.ledger(release["dataset_id"])))
        assert api.select(sa.select(MeasurementRecord.stage)) == []

    monkeypatch.setattr("app.worker.progress._INTERVAL_SECONDS", 0)
    spy(monkeypatch, release_job, "load_rows", look)
    spy(monkeypatch, deadline.Deadline, "__exit__", look)
    api.run_jobs()
    loading, waiting = seen
    assert loading == waiting
    assert loading[0]["charge"] == "charged"


@pytest.mark.parametrize("backend", ["sqlite"])
def test_the_pages_of_the_rows_are_given_back_before_the_deadline(api, release, monkeypatch):
    steps = []
    for owner, name in (mechanism, "measure"), (memory, "trim"), (deadline.Deadline, "__exit__"):
        spy(monkeypatch, owner, name, lambda _, name=name: steps.append(name))
    api.run_jobs()
    assert steps == ["measure", "trim", "__exit__"]


@pytest.mark.parametrize("backend", ["sqlite"])
@pytest.mark.parametrize("is_wrapped", [False, True])
def test_no_error_holds_the_rows_past_the_deadline(api, release, monkeypatch, is_wrapped):
    loaded, held, real = [], [], mechanism.measure

    def locate(*_):
        raise MemoryError

    def measure(stage, codes):
        loaded.extend(weakref.ref(each if each.base is None else each.base) for each in codes)
        monkeypatch.setattr(Axis, "locate", locate)
        try:
            real(stage, codes)
        except MemoryError as error:
            if is_wrapped:
                raise Crash from error
            raise

    monkeypatch.setattr(mechanism, "measure", measure)
    monkeypatch.setattr(memory, "trim", lambda: held.append([each() for each in loaded]))
    with pytest.raises((MemoryError, Crash)) as raised:
        api.run_jobs()
    assert held == [[None] * len(loaded)] != [[]]
    record = logging.makeLogRecord({"exc_info": (None, raised.value, None)})
    line = json.loads(logs.JsonFormatter(exception_messages=False).format(record))
    assert line["traceback"][-1].endswith(" measure" if is_wrapped else " locate")


@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_release_times_out_before_a_stage_that_the_limit_would_cut_off(
    api, scouting_release, monkeypatch
):
    release, settings, replies = scouting_release, api.service.settings, []
    before_and_after_the_charge = iter([0, settings.job_timeout_seconds])
    monkeypatch.setattr(
        release_job, "recoding_seconds", lambda *_: next(before_and_after_the_charge)
    )
    loaded = spy(monkeypatch, release_job, "load_rows")
    messages = iter([(settings.model_dump_json(), b""), (("release", release["id"]), b"")])
    monkeypatch.setattr(child, "Backend", lambda _: api.service)
    monkeypatch.setattr(memory, "fix_thresholds", lambda: None)
    monkeypatch.setattr(logs, "configure", lambda _: None)
    with pytest.raises(StopIteration):
        child.serve(SimpleNamespace(receive=messages.__next__, reply=replies.append))
    assert (replies, loaded) == (["warm", "timed_out"], [])
    scripted(api, release, "timed_out")
    assert kinds(api, release) == ["reserve", "charge"]


@pytest.mark.parametrize("backend", ["sqlite"])
@pytest.mark.parametrize(("first", "later"), [(1e-5, 2), (1e-5, 0.6), (0.34, 0.34)])
def test_stages_that_would_pass_the_time_limit_are_refused_before_the_charge(
    api, scouting_release, monkeypatch, first, later
):
    def allowed_seconds(stage, *_):
        has_pairs = any(len(block.axes) > 1 for block in stage.strategy.blocks)
        return (later if has_pairs else first) * api.service.settings.job_timeout_seconds

    monkeypatch.setattr(release_job, "allowed_seconds", allowed_seconds)
    monkeypatch.setattr(deadline.time, "sleep", lambda _: None)
    loaded = spy(monkeypatch, release_job, "load_rows")
    api.run_jobs()
    assert api.release(scouting_release["id"])["error_code"] == "workload_too_large"
    assert (kinds(api, scouting_release), loaded) == (["reserve", "void"], [])


@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_release_whose_deadline_is_past_the_time_limit_is_refunded(make_api):
    api = make_api(job_timeout_seconds=0.5, max_upload_rows=100)
    release = ok(api.ask_release(api.new_workload(api.new_dataset(max_rows=10**9))))["id"]
    api.run_jobs()
    failed = api.release(release)
    assert (failed["error_code"], failed["charge"]) == ("workload_too_large", "voided")


def test_an_errors_frames_are_dropped_with_no_memory_to_spare(monkeypatch):
    def exhaust(*_):
        raise MemoryError

    with pytest.raises(MemoryError) as raised:
        exhaust()
    with monkeypatch.context() as patch:
        patch.setattr(logs.traceback, "extract_tb", exhaust)
        logs.drop_frames(raised.value)
    assert raised.value.__traceback__ is raised.tb.tb_next is None


def test_overruns_are_counted(api, release, monkeypatch):
    monkeypatch.setattr(release_job, "allowed_seconds", lambda *_: 1e-6)
    api.run_jobs()
    (overruns,) = api.select(sa.select(MeasurementRecord.overruns))
    assert overruns > 0
    assert f"quietcount_deadline_overruns_total {overruns}.0" in api.get("/v1/metrics").text


def test_two_workloads_that_differ_only_in_their_columns_share_no_fit(api):
    for sizes, where, expected in [((2, 3), "a = 1 OR b = 2", 0), ((3, 2), "a = 1 OR b = 1", 500)]:
        columns = [
            {"name": name, "type": "integer", "min": 0, "max": size - 1}
            for name, size in zip("ab", sizes, strict=True)
        ]
        table = "a,b\n" + "0,1\n" * 500 + ("2,0\n" if sizes[0] == 3 else "")
        dataset = api.new_dataset(table, columns=columns, max_rows=1000)
        sql = {"type": "sql", "text": f"SELECT COUNT(*) FROM data WHERE {where}"}
        (answer,) = api.answers(api.ready_release(api.new_workload(dataset, [sql]), share=1))
        assert abs(answer["unbiased"] - expected) < 6 * answer["std_error"] < 30
    assert len(api.select(sa.select(FitRecord.fingerprint))) == 2


def test_a_fit_for_other_columns_fails_its_release_before_rows_are_loaded(api, monkeypatch):
    teams = [{"name": "team", "type": "category", "values": ["sales", "support", "legal"]}]
    workload = api.new_workload(api.new_dataset(columns=teams))
    api.run_jobs()
    release = ok(api.ask_release(workload))
    other = mechanism.fit(compiled(integers(2), [count("a")]), None)
    monkeypatch.setattr(Fitter, "load", lambda *_: other)
    loaded = spy(monkeypatch, release_job, "load_rows")
    with pytest.raises(ValueError, match="other columns"):
        api.run_jobs()
    assert (loaded, kinds(api, release)) == ([], ["reserve"])


def test_stages_cannot_add_up_to_more_than_the_charge(api, release):
    (charged,) = api.select(sa.select(ReleaseRecord.mu_squared))
    with pytest.raises(lifecycle.Overspent):
        lifecycle.store_measurement(api.database, release["id"], 0, charged / 2, b"0")
    lifecycle.pin_rows(api.database, release["id"], {}, 2)
    assert lifecycle.store_measurement(api.database, release["id"], 0, charged / 2, b"1")
    too_much = charged / 2 + Fraction(1, 10**60)
    with pytest.raises(lifecycle.Overspent):
        lifecycle.store_measurement(api.database, release["id"], 1, too_much, b"2")


def scripted(api, release, *outcomes):
    remaining = iter(outcomes)
    attempts = Attempts(api.service, lambda *_: next(remaining))
    attempts.stopping.set()  # so that it does not pause
    attempts.run_until_ended("release", release["id"])


def test_an_overrun_fails_at_once_and_is_refunded(api, release):
    scripted(api, release, "timed_out")
    assert api.release(release["id"])["error_code"] == "timed_out"
    assert kinds(api, release) == ["reserve", "void"]


def test_outages_and_shutdowns_do_not_use_up_attempts(api, release):
    with pytest.raises(Interrupted):
        scripted(api, release, *["outage"] * 8, "interrupted")
    assert api.select(sa.select(ReleaseRecord.attempts)) == [0]
    scripted(api, release, *["outage"] * 99)
    assert api.release(release["id"])["error_code"] == "crashed"


def test_a_stale_worker_cannot_time_out_its_replacement(api, release):
    def be_replaced(*_):
        scripted(api, release, "done")
        return "timed_out"

    Attempts(api.service, be_replaced).run_until_ended("release", release["id"])
    assert api.release(release["id"])["status"] == "running"


def test_noise_too_large_for_64_bits_is_explained_and_refunded(api):
    columns = [{"name": name, "type": "integer", "min": 0, "max": 99} for name in "ab"]
    dataset = api.new_dataset(
        "id,a,b\n1,2,3\n",
        columns=columns,
        max_rows=10**6,
        privacy_unit={"column": "id", "max_rows": 10**6},
    )
    workload = api.new_workload(dataset, [{"type": "count", "by": ["a", "b"]}])
    asked = api.ask_release(workload, epsilon=1e-6, delta=1e-20, estimator="unbiased")
    release_id = ok(asked)["id"]
    api.run_jobs()
    release = api.release(release_id)
    assert (release["error_code"], release["charge"]) == ("workload_too_large", "voided")
