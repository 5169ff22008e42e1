"""Every change to a release after its reservation.

A job may run twice, even at the same time, so each change is made under the dataset's lock and
takes effect only the first time. Whoever loses goes on from what the winner stored.
"""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.features.ledger import journal
from app.features.ledger import service as ledger
from app.store import blobs
from app.store.connection import Database
from app.store.records import find
from app.store.tables.datasets import DatasetRecord, PeriodRecord
from app.store.tables.jobs import DATASET_DELETED, Failure
from app.store.tables.releases import MeasurementRecord, ReleaseRecord


class Overspent(Exception):
    """A measurement would take its release past what was charged."""


def lock(session: Session, release_id: str) -> tuple[DatasetRecord, ReleaseRecord]:
    release = session.get_one(ReleaseRecord, release_id)
    dataset = find(session, DatasetRecord, release.dataset_id, lock=True)
    assert dataset is not None
    session.refresh(release)
    return dataset, release


def pin_rows(
    database: Database,
    release_id: str,
    fit_summary: Mapping[str, Any],
    stages: int,
    pooled_rmse: float | None = None,
) -> int | None:
    """Charge the release, and fix the version of the rows that every stage measures.

    The charge comes before any row is loaded, so neither a refund nor the time of an entry can
    depend on the rows. Returns that version, or None if the release has ended.
    """
    with database.write() as session:
        dataset, release = lock(session, release_id)
        if release.has_ended:
            return None
        if release.data_version is None:
            period = session.get_one(PeriodRecord, (dataset.id, release.period))
            release.data_version = period.data_version
        if release.stages is None:
            release.fit_summary, release.stages = dict(fit_summary), stages
            release.recipe = replace(release.recipe, pooled_rmse=pooled_rmse)
        if release.charge == "reserved":
            ledger.charge(session, release)
        return release.data_version


def store_measurement(
    database: Database,
    release_id: str,
    stage: int,
    mu_squared: Fraction,
    data: bytes,
    overruns: int = 0,
) -> bool:
    """Store a stage of a charged release. False if it must be thrown away."""
    with database.write() as session:
        _, release = lock(session, release_id)
        earlier = measurements(session, release_id)
        if release.has_ended or len(earlier) != stage:
            return False
        charged = release.mu_squared if release.charge == "charged" else 0
        if mu_squared + sum(stored.mu_squared for stored in earlier) > charged:
            raise Overspent(release_id)
        blob_id = blobs.store(session, data)
        measurement = MeasurementRecord(
            release_id=release_id,
            stage=stage,
            mu_squared=mu_squared,
            blob_id=blob_id,
            overruns=overruns,
        )
        session.add(measurement)
        journal.measured(session, release, [*earlier, measurement])
        return True


def store_estimate(database: Database, release_id: str, data: bytes) -> None:
    """Make the release ready, unless it has ended."""
    with database.write() as session:
        blob_id = blobs.store(session, data)  # before the lock, since this can take seconds
        _, release = lock(session, release_id)
        if release.has_ended or release.charge != "charged":
            blobs.erase(session, blob_id)
            return
        release.estimate_blob_id = blob_id
        release.succeed()


def fail(session: Session, release: ReleaseRecord, why: Failure) -> None:
    """End a locked release. It is refunded only if it never came to load the rows."""
    if release.has_ended:
        return
    if release.charge == "reserved":
        ledger.void(session, release)
    release.fail(why)


def erase_all(session: Session, dataset: DatasetRecord) -> None:
    """End a locked dataset's releases, and erase everything that came from its rows."""
    of_dataset = sa.select(ReleaseRecord).where(ReleaseRecord.dataset_id == dataset.id)
    for release in session.scalars(of_dataset).all():
        fail(session, release, DATASET_DELETED)
        blobs.erase(session, release.compiled_blob_id)
        blobs.erase(session, release.estimate_blob_id)
        release.estimate_blob_id = None
        for measurement in measurements(session, release.id):
            blobs.erase(session, measurement.blob_id)
            measurement.blob_id = None


def measurements(session: Session, release_id: str) -> list[MeasurementRecord]:
    of_release = sa.select(MeasurementRecord).where(MeasurementRecord.release_id == release_id)
    return list(session.scalars(of_release.order_by(MeasurementRecord.stage)))
