"""A release from its reservation to its estimate. Safe to run again from any point."""

import time
from dataclasses import replace
from functools import partial

from app.core import mechanism
from app.core.archive import Archived
from app.core.columns.growth import Recoding
from app.core.errors import Refusal
from app.core.knowledge import Forecast
from app.core.privacy.deadline import Deadline, allowed_seconds, recoding_seconds
from app.features.datasets.rows import load_rows, recoding_for
from app.features.releases import lifecycle
from app.features.workloads import evidence, fits
from app.features.workloads.specs import as_fitted, planner_of
from app.settings import Settings
from app.store import blobs
from app.store.backend import Backend
from app.store.connection import Database
from app.store.tables.datasets import DatasetRecord
from app.store.tables.jobs import Failure
from app.store.tables.releases import ReleaseRecord
from app.system import memory
from app.worker.fitting import Fitter, threads_for
from app.worker.progress import ProgressWriter

_FITTED, _MEASURED, _ESTIMATED = 0.4, 0.6, 0.99
_DEFAULT_UPLOAD_ROWS: int = Settings.model_fields["max_upload_rows"].default
_TOO_SLOW = (
    "A release takes as long as a table of `max_rows` rows would, and this one would pass the "
    "server's time limit. Ask for fewer tables, or declare a lower `max_rows`. If its plan was not "
    "ready, waiting for that counted too, so try again."
)


class OutOfTime(Exception):
    """The time limit would cut the next stage off, and a kill takes longer with more rows held."""


def run_release(backend: Backend, fitter: Fitter, release_id: str) -> None:
    database, started = backend.database, time.monotonic()
    with database.read() as session:
        release = session.get_one(ReleaseRecord, release_id)
        dataset = session.get_one(DatasetRecord, release.dataset_id)
    if release.has_ended:
        return
    progress = ProgressWriter(database, ReleaseRecord, release_id)
    spec = planner_of(release, dataset).spec(release.goal, release.cost)
    try:
        workload = as_fitted(release, backend.workloads.measured_by(release))
        order = mechanism.wanted_order(workload, spec)
        wanted = fits.FitKey(
            dataset.owner_id, workload.fingerprint, "dual", order, release.recipe.error_limits
        )
        fitter.follow_plans(workload, wanted, progress.between(0, _FITTED))
        record, _ = fitter.obtain(workload, wanted, progress.between(0, _FITTED))
        fit, pooled_rmse = fitter.load(record), release.recipe.pooled_rmse
        known = evidence.load(backend, release.reused or (), workload.columns, spec.rule)
        if release.reused and pooled_rmse is None:
            forecast = Forecast(known, workload, spec.max_rows, spec.rows_per_person)
            after = forecast.after(workload, fit, float(spec.mu_squared))
            pooled_rmse = forecast.rmse(forecast.variances(after))
    except Refusal as refusal:
        _refuse(database, release_id, refusal)
        return
    stages = mechanism.stage_count(workload, spec)
    pin = partial(lifecycle.pin_rows, database, release_id, record.summary, stages, pooled_rmse)
    bin_counts = workload.bin_counts

    time_limit = backend.settings.job_timeout_seconds
    # The rows may have been uploaded before the operator lowered this limit.
    most_rows = max(backend.settings.max_upload_rows, _DEFAULT_UPLOAD_ROWS)

    def seconds_for(stage: mechanism.Stage) -> float:
        return allowed_seconds(stage, bin_counts, most_rows, workload.cuts.keys())

    def seconds_for_the_rest(first: mechanism.Stage) -> float:
        """At their longest: later stages merge no bins, and all columns that can have grown did."""
        lookups = len(workload.columns) if release.columns_version > 1 else 0
        recoding = stages * recoding_seconds(first, most_rows, lookups)
        if stages == 1:
            return recoding
        whole = mechanism.next_stage(workload, fit, replace(spec, by_target=True), [])
        assert whole is not None
        return recoding + (stages - 1) * seconds_for(whole)

    def has_time(seconds: float) -> bool:
        return time.monotonic() + seconds <= started + time_limit

    stored: list[mechanism.Measurement] = []
    while True:
        if not _catch_up(database, release_id, stored):
            return
        try:
            if (stage := mechanism.next_stage(workload, fit, spec, stored)) is None:
                break
            stage.check_bins(bin_counts, workload.cuts)
            seconds = seconds_for(stage)
            if not stored and not has_time(seconds + seconds_for_the_rest(stage)):
                raise Refusal(_TOO_SLOW, "workload_too_large")
        except Refusal as refusal:
            _refuse(database, release_id, refusal)
            return
        if (data_version := pin()) is None:
            return
        progress.between(_FITTED, _MEASURED)(len(stored) / stages)
        with database.read() as session:
            recoding = recoding_for(session, release, data_version)
        seconds += recoding_seconds(stage, most_rows, recoding.lookups if recoding else 0)
        if not has_time(seconds):
            raise OutOfTime
        stored += _measure(database, release, data_version, recoding, stage, len(stored), seconds)

    estimate: Archived
    if not release.reused:
        estimating = progress.between(_MEASURED, _ESTIMATED)
        with threads_for(min(fit.summary.rank, max(workload.layout.sizes, default=1))):
            estimate = mechanism.estimate(workload, fit, spec, stored, estimating)
    else:
        if stored:
            known = known.plus(evidence.source_of(backend, release, stored))
        elif pin() is None:  # it measures nothing, and its charge is nothing
            return
        estimate = known.combination(backend.workloads.of(release))
    # Each of these can be hundreds of megabytes, so none is kept longer than it is needed.
    del stored, known
    data = estimate.to_bytes()
    del estimate
    lifecycle.store_estimate(database, release_id, data)


def _refuse(database: Database, release_id: str, refusal: Refusal) -> None:
    """Fail in a refusal's own words. Only for steps that are given no rows."""
    with database.write() as session:
        why = Failure(refusal.code, refusal.detail)
        lifecycle.fail(session, lifecycle.lock(session, release_id)[1], why)


def _catch_up(database: Database, release_id: str, stored: list[mechanism.Measurement]) -> bool:
    """Add to `stored` what other runs of this job have stored. False if the release has ended."""
    with database.read() as session:
        if session.get_one(ReleaseRecord, release_id).has_ended:
            return False
        records = lifecycle.measurements(session, release_id)[len(stored) :]
        found = [blobs.load(session, record.blob_id or "") for record in records]
    stored += map(mechanism.Measurement.from_bytes, found)
    return True


def _measure(
    database: Database,
    release: ReleaseRecord,
    data_version: int,
    recoding: Recoding | None,
    stage: mechanism.Stage,
    position: int,
    seconds: float,
) -> list[mechanism.Measurement]:
    """The stage's measurement as it was stored, or nothing if it could not be stored."""

    def load_and_measure() -> mechanism.Measurement:
        with database.read() as session:
            codes = load_rows(session, release.dataset_id, data_version, recoding)
        return mechanism.measure(stage, codes)

    # The pages that the rows took would make whatever comes next quicker.
    with Deadline(seconds) as deadline, memory.handed_back():
        measurement = load_and_measure()
    mu_squared, data = measurement.mu_squared, measurement.to_bytes()
    del measurement
    if not lifecycle.store_measurement(
        database, release.id, position, mu_squared, data, deadline.overruns
    ):
        return []
    return [mechanism.Measurement.from_bytes(data)]
