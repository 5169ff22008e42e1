"""A database is backed up, used and restored, and the command makes it whole from the logs."""

import gzip
import io
import json
import logging
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from fractions import Fraction
from functools import partial

import pytest
import sqlalchemy as sa
from sqlalchemy.orm import Session
from typer.testing import CliRunner

from app.cli import cli
from app.features.ledger import reconcile
from app.features.releases import lifecycle
from app.store.tables.jobs import CRASHED
from app.store.tables.releases import ReleaseRecord
from app.system import logs
from tests.api_driver import ROWS, ok, refused
from tests.ledger.scenes import both_modes, sqlite_only, write_off
from tests.tools import installed, run

FIT_SUMMARY = {"k": 1, "unit_rmse": 1.0, "unit_independent_rmse": 1.0}


class Site:
    """A service with a dataset and an analyst, and its operator's tools."""

    def __init__(self, api, folder, log, mode):
        self.api, self.folder, self.log = api, folder, log
        self.dataset = api.new_dataset(accounting=mode)
        self.workload, self.analyst = api.new_workload(self.dataset), api.new_user("analyst")
        api.grant(self.dataset, self.analyst, 1)

    def back_up(self, name="backup"):
        self._copy(name, restoring=False)

    def restore(self, name="backup"):
        self._copy(name, restoring=True)

    def _copy(self, name, restoring):
        database, backup = self.api.database, self.folder / name
        if database.is_sqlite:
            live, copy = map(sqlite3.connect, (database.engine.url.database, backup))
            with closing(live), closing(copy):
                copy.backup(live) if restoring else live.backup(copy)
            return
        database.close()
        url = database.engine.url.set(drivername="postgresql").render_as_string(False)
        tool = partial(run, folder=self.folder)
        if restoring:
            tool(installed("pg_restore"), "--clean", "--single-transaction", "-d", url, backup)
        else:
            tool(installed("pg_dump"), "--format=custom", "-f", backup, url)

    def ask(self, share, user=None):
        return ok((user or self.analyst).ask_release(self.workload, share=share), 202)["id"]

    def ask_between_backups(self, share):
        """A release that the backup "early" lacks, and that the usual one has unfinished."""
        self.back_up("early")
        release_id = self.ask(share)
        self.back_up()
        return release_id

    def measure(self, release_id, *stages):
        """Stages of a release that has two, of a quarter and three quarters of its μ²."""
        database = self.api.database
        lifecycle.pin_rows(database, release_id, FIT_SUMMARY, 2)
        (whole,) = self.api.select(sa.select(ReleaseRecord.mu_squared).filter_by(id=release_id))
        for stage in stages:
            part = whole * Fraction(1 + 2 * stage, 4)
            assert lifecycle.store_measurement(database, release_id, stage, part, b"noise")

    def fail(self, release_id):
        with self.api.database.write() as session:
            lifecycle.fail(session, lifecycle.lock(session, release_id)[1], CRASHED)

    def lines(self):
        return self.log.getvalue().splitlines()

    def command(self, *arguments, **options):
        variables = {"QUIETCOUNT_DATABASE_URL": self.api.database.url}
        arguments = ["ledger", "reconcile", *map(str, arguments)]
        return CliRunner().invoke(cli, arguments, env=variables, **options)

    def reconcile(self, lines=None, exit_code=0):
        """What the command says. It is run again, with its own lines too, to change nothing."""
        lines, start = self.lines() if lines is None else lines, len(self.lines())
        result = self.command("-", input="\n".join(lines))
        assert result.exit_code == exit_code, (result.output, result.exception)
        entries = self.api.ledger(self.dataset)
        for again in (lines, lines + self.lines()[start:]):
            assert "Write-offs made: 0." in self.command("-", input="\n".join(again)).output
        assert self.api.ledger(self.dataset) == entries
        assert self.api.ledger_faults() == []
        return result.output

    def spent(self):
        """The shares of everyone, and of the analyst."""
        budget = self.analyst.budget(self.dataset)
        return budget["spent_share"], budget["key_spent_share"]


@pytest.fixture
def mode():
    return "gaussian"


@pytest.fixture
def site(api, tmp_path, monkeypatch, caplog, mode):
    monkeypatch.setattr(logs, "configure", lambda level: None)
    caplog.set_level(logging.INFO, "app")
    handler = logging.StreamHandler(io.StringIO())
    handler.setFormatter(logs.JsonFormatter(exception_messages=False))
    monkeypatch.setattr(logging.getLogger("app"), "handlers", [handler])
    return Site(api, tmp_path, handler.stream, mode)


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.slow
def test_periods_that_the_backup_never_had_come_back_with_their_spending(site, cut):
    api, odd = site.api, 'année "2" \\ 100%'
    site.dataset = dataset = api.new_dataset(None, periods={"people": "returning", "max": 3})
    workload = api.new_workload(dataset)
    api.upload(dataset, ROWS, period="first")
    site.back_up()
    api.ready_release(workload, share=0.25)
    api.upload(dataset, ROWS, period=odd)
    ok(write_off(api, dataset, share=0.5))
    api.upload(dataset, ROWS, period="third")
    api.ready_release(workload, share=1)
    lines = [line.partition(' "key_id"')[0] if cut else line for line in site.lines()]
    site.restore()
    api.upload(dataset, ROWS, period="unaware")

    assert "It has 4 periods" in site.reconcile(
        [x for x in lines if "measured" not in x or not cut]
    )
    listed = ok(api.get(f"/v1/datasets/{dataset}/periods"))["items"]
    assert [(each["period"], each["spent_share"], each["has_rows"]) for each in listed] == [
        ("first", pytest.approx(0.25), True),
        ("unaware", 0, True),
        (odd, pytest.approx(0.5), False),
        ("third", 1, False),
    ]
    api.upload(dataset, ROWS, period="third")
    refused(api.ask_release(workload), 409, "budget_exceeded")
    # Four periods share the budget of the three that were promised.
    ok(api.ask_release(workload, share=1, period="unaware"), 202)
    assert api.budget(dataset, period="first")["remaining_share"] == pytest.approx(0.25)
    refused(api.ask_release(workload, share=0.5, period="first"), 409, "budget_exceeded")


def as_first_released(lines):
    """The lines that version 0.1.0 would have written."""
    kept = ("time", "level", "logger", "message", "request_id", "release_id", "dataset_id", "share")
    for line in map(json.loads, lines):
        if line["message"] == "release admitted":
            line = {name: line[name] for name in kept} | {"logger": "app.releases.admission"}
        if line["logger"] != "app.features.ledger.journal":
            yield json.dumps(line)


@both_modes
def test_a_restored_database_is_made_whole(site):
    api = site.api
    api.ready_release(site.workload, share=0.05)
    unfinished = site.ask(0.125)
    site.back_up()
    site.ask(1 / 7)
    ok(api.ask_release(site.workload, epsilon=0.1, delta=3e-8))
    site.fail(site.ask(0.3))
    ok(write_off(api, site.dataset, share=0.01))
    ok(write_off(api, site.dataset, share=0.02, key_id=site.analyst.id))
    api.run_jobs()
    first_answers = api.answers(unfinished)
    ok(write_off(api, site.dataset, share=0.125, key_id=site.analyst.id))
    expected = site.analyst.budget(site.dataset), api.budget(site.dataset)
    lines = site.lines()
    del lines[max(at for at, line in enumerate(lines) if "budget written off" in line)]
    assert "Write-offs made: 0." in site.reconcile(lines)

    for _ in range(2):
        site.restore()
        assert site.spent() == (0.175, 0.125)
        assert "to make: 5." in site.command("--dry-run", "-", input="\n".join(lines)).output
        assert site.spent() == (0.175, 0.125)
        output = site.reconcile(lines)
        assert f"12.5% of the budget, against {site.analyst.id}" in output
        assert f"forgotten a measurement of {unfinished}" in output
        assert (site.analyst.budget(site.dataset), api.budget(site.dataset)) == expected
    api.run_jobs()
    assert len(api.answers(unfinished)) == len(first_answers)


@sqlite_only
@pytest.mark.parametrize(
    ("mode", "stored", "forgotten"),
    [
        ("gaussian", 0, 0.2),
        ("gaussian", 1, 0.15),
        ("gaussian", 2, 0),
        ("basic", 0, 0.2),
        ("basic", 1, 0.2),
    ],
)
@pytest.mark.parametrize("measured_again_first", [False, True])
@pytest.mark.slow
def test_only_the_stages_that_are_drawn_twice_are_written_off(
    site, stored, forgotten, measured_again_first
):
    release, _never_run = site.ask(0.2), site.ask(0.1)
    site.measure(release, *range(stored))
    site.back_up()
    site.measure(release, *range(stored, 2))
    site.restore()
    if measured_again_first:
        site.measure(release, *range(stored, 2))
    site.reconcile()
    assert site.spent() == pytest.approx((0.3 + forgotten,) * 2, abs=1e-15)


@sqlite_only
@pytest.mark.parametrize("reconciled_between", [False, True])
@pytest.mark.slow
def test_each_restore_adds_a_measurement(site, reconciled_between):
    release = site.ask_between_backups(0.125)
    for _ in range(3):
        site.restore()
        if reconciled_between:
            site.reconcile()
        site.measure(release, 0, 1)
    site.back_up("late")
    for backup in ("early", "late", "early"):
        site.restore(backup)
        site.reconcile()
        assert site.spent() == (0.375, 0.375)


@sqlite_only
def test_a_release_that_was_refunded_once_and_measured_once_is_counted(site):
    release = site.ask_between_backups(0.25)
    site.measure(release, 0, 1)
    site.restore()
    site.fail(release)
    site.restore("early")
    site.reconcile()
    assert site.spent() == (0.25, 0.25)


@sqlite_only
def test_forgotten_keys_count_against_the_dataset_and_other_datasets_are_reported(site):
    api = site.api
    other, deleted = api.new_dataset(), api.new_dataset()
    site.back_up()
    newcomer, new_dataset = api.new_user("analyst"), api.new_dataset()
    api.grant(site.dataset, newcomer, 1)
    site.ask(0.25, newcomer)
    for dataset in (other, deleted, new_dataset):
        workload = api.new_workload(dataset)
        ok(api.ask_release(workload, share=0.125))
        ok(write_off(api, dataset, share=0.25))
        site.fail(ok(api.ask_release(workload))["id"])
    site.restore()
    ok(api.delete(f"/v1/datasets/{deleted}"))
    output = site.reconcile()
    assert f"{new_dataset} is not in this database, and a share of 0.375" in output
    assert site.spent() == (0.25, 0)
    (entry,) = api.ledger(site.dataset)
    assert (entry["against_key"], entry["author_id"]) == (False, None)
    assert api.budget(site.dataset)["key_spent_share"] == 0
    assert (api.budget(other)["spent_share"], api.ledger(deleted)) == (0.375, [])


@sqlite_only
@both_modes
def test_more_than_remains_is_written_off_in_full(site):
    site.back_up()
    site.ask(0.75)
    site.restore()
    site.measure(site.ask(0.5), 0, 1)
    assert "125% of the budget is spent" in site.reconcile()
    budget = site.api.budget(site.dataset)
    assert (budget["spent_share"], budget["remaining"], budget["remaining_share"]) == (1, None, 0)
    assert budget["spent"]["epsilon"] > 1.1
    refused(site.api.ask_release(site.workload, share=1e-5), 409, "budget_exceeded")


@sqlite_only
def test_a_release_is_not_measured_again_past_the_budget(site):
    small, large = site.ask(0.25), site.ask(0.5)
    site.back_up()
    site.api.run_job("release", large)
    site.restore()
    assert f"{large} is failed" in site.reconcile()
    assert site.api.release(large)["charge"] == "voided"
    assert site.api.release(small)["status"] == "queued"
    assert site.spent() == (0.75, 0.75)


@sqlite_only
def test_spending_is_logged_at_any_level_and_before_its_commit(site, caplog):
    caplog.set_level(logging.ERROR, "app")
    site.back_up()
    site.log.truncate(site.log.seek(0))
    seen = []

    def at_commit(connection):
        seen.append([json.loads(line)["message"] for line in site.lines()])

    sa.event.listen(site.api.database.engine, "commit", at_commit)
    site.measure(site.ask(0.25), 0)
    ok(write_off(site.api, site.dataset, share=0.125))
    site.fail(site.ask(0.5))
    logged = ["release admitted", "release measured", "budget written off", "release admitted"]
    assert seen == [logged[:count] for count in (1, 1, 2, 3, 4, 4)]
    assert json.loads(site.lines()[0])["accounting"] == "gaussian"
    site.restore()
    site.reconcile()
    assert site.spent() == (0.375, 0.25)


@sqlite_only
def test_a_refund_that_is_rolled_back_is_not_believed(site):
    site.back_up()
    release = site.ask(0.25)
    with Session(site.api.database.engine) as session:
        lifecycle.fail(session, lifecycle.lock(session, release)[1], CRASHED)
    site.restore()
    site.reconcile()
    assert site.spent() == (0.25, 0.25)


@sqlite_only
@both_modes
def test_the_lines_of_the_first_version_are_read(site):
    site.api.ready_release(site.workload, share=1 / 11)
    unfinished = site.ask(1 / 11)
    site.back_up()
    for _ in range(8):
        site.ask(1 / 11)
    site.api.run_job("release", unfinished)
    lines = list(as_first_released(site.lines()))
    site.restore()
    assert "is failed" not in site.reconcile(lines)
    assert site.spent() == pytest.approx((1, 10 / 11), abs=1e-15)


@sqlite_only
@pytest.mark.parametrize(("stored", "forgotten"), [(0, 0.25), (1, 0.1875), (2, 0)])
@pytest.mark.parametrize("evidence", ["admission", "job", "job, then measured again"])
@pytest.mark.slow
def test_a_release_that_the_first_version_measured_since(site, evidence, stored, forgotten):
    release = site.ask(0.25)
    site.measure(release, *range(stored))
    lines = [line for line in as_first_released(site.lines()) if "release admitted" in line]
    if evidence != "admission":
        job = {"time": datetime.now(UTC).isoformat(), "logger": "app", "message": "job attempt"}
        lines = [json.dumps(job | {"kind": "release", "job_id": release, "outcome": "done"})]
    if "again" in evidence:
        start = len(site.lines())
        site.measure(release, *range(stored, 2))
        lifecycle.store_estimate(site.api.database, release, b"estimate")
        lines += site.lines()[start:]
    assert (f"a measurement of {release}" in site.reconcile(lines)) == bool(forgotten)
    assert site.spent() == (0.25 + forgotten,) * 2


@sqlite_only
def test_files_may_be_gzipped_repeated_or_damaged(site):
    site.back_up()
    site.ask(0.25)
    (line,) = (line for line in site.lines() if "release admitted" in line)
    site.restore()
    plain, packed = site.folder / "api.log", site.folder / "api.log.1.gz"
    packed.write_bytes(gzip.compress(b"\xff\xfe\0\n" + line.encode())[:-9])
    plain.write_text("nothing of ours\n")
    for path, words in [(packed, "damaged archive"), (plain, "no line"), ("absent", "absent")]:
        result = site.command(path)
        assert (result.exit_code, words in result.output) == (1, True)
    cut = line[: line.index('"share"')]
    assert "-:2 is about spending, but too damaged" in site.reconcile(["", cut], exit_code=1)
    assert site.spent() == (0, 0)

    packed.write_bytes(gzip.compress(b"\xff\xfe\0\n" + line.encode()))
    assert site.command(packed, plain, packed).exit_code == 0
    assert site.spent() == (0.25, 0.25)
    kept = site.ask(0.1)
    site.reconcile([line[: line.index('"share"')] for line in site.lines() if kept in line])


@sqlite_only
def test_no_more_is_owed_for_a_release_whose_only_run_is_written_off(site):
    release = site.ask_between_backups(0.25)
    site.measure(release, 0, 1)
    for backup, spent in (("backup", 0.5), ("early", 0.25)):
        site.restore(backup)
        site.reconcile()
        assert site.spent() == (spent, spent)


@sqlite_only
def test_a_run_of_the_first_version_and_a_later_one_both_count(site):
    release = site.ask_between_backups(0.25)
    site.api.run_job("release", release)
    lines, start = list(as_first_released(site.lines())), len(site.lines())
    site.restore()
    site.measure(release, 0, 1)
    site.restore("early")
    site.reconcile(lines + site.lines()[start:])
    assert site.spent() == pytest.approx((0.5, 0.5), abs=1e-15)


@sqlite_only
def test_a_job_that_the_database_saw_finish_is_not_forgotten(site):
    """Its line is dated to the millisecond, which can be before the moment that it finished."""
    release = site.ask(0.25)
    site.measure(release, 0)
    site.fail(release)
    (time,) = site.api.select(sa.select(ReleaseRecord.finished_at))
    job = {"time": time.isoformat(timespec="milliseconds"), "logger": "app", "job_id": release}
    job |= {"message": "job attempt", "kind": "release", "outcome": "done"}
    assert "made: 0." in site.reconcile([json.dumps(job)])


@sqlite_only
def test_periods_are_opened_by_a_datasets_own_lasting_spending_and_in_its_order(site):
    api = site.api
    own, other = (api.new_dataset(None, periods={"people": "new"}) for _ in range(2))
    workload = api.new_workload(own)
    site.back_up()
    api.upload(own, ROWS, period="refunded")
    site.fail(ok(api.ask_release(workload), 202)["id"])
    api.upload(own, ROWS, period="older")
    ok(api.ask_release(workload, share=0.125), 202)
    for dataset, period in (own, "newer"), (own, "stripped"), (other, "of the other"):
        api.upload(dataset, ROWS, period=period)
        ok(write_off(api, dataset, share=0.25))
    lines = "\n".join(site.lines()).replace('"period": "stripped", ', "")
    site.restore()
    assert site.command("-", input=lines).exit_code == 0
    listed = ok(api.get(f"/v1/datasets/{own}/periods"))["items"]
    assert [(p["period"], p["spent_share"]) for p in listed] == [("older", 0.125), ("newer", 0.5)]


def test_a_write_offs_id_is_the_same_in_every_version():
    """Or the next version would write off again what this one has."""
    assert reconcile._write_off_id("release_1") == "writeoff_14089055a5aaaf3ca1cb7683"
