"""Stored releases as evidence about their rows. Only noisy values are read."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.core import mechanism
from app.core.columns import Column
from app.core.estimate.estimators import Rule
from app.core.knowledge import Knowledge, Source
from app.core.workload.cuts import bin_counts
from app.store import blobs
from app.store.backend import Backend
from app.store.tables.datasets import ColumnsRecord
from app.store.tables.releases import MeasurementRecord, ReleaseRecord

MOST_RELEASES = 200
MOST_BYTES = 256 << 20


@dataclass(frozen=True)
class Selected:
    """The ready releases that measured one version of the rows, the costliest first."""

    release_ids: list[str]
    left_out: list[str]
    size_bytes: int


def select(session: Session, dataset_id: str, data_version: int) -> Selected:
    """As many as the limits allow. The first is taken whatever its size."""
    sizes = session.execute(
        sa.select(ReleaseRecord.id, ReleaseRecord.mu_squared, sa.func.sum(blobs.SIZE_BYTES))
        .join(MeasurementRecord, MeasurementRecord.release_id == ReleaseRecord.id)
        .join(blobs.ChunkRecord, blobs.ChunkRecord.blob_id == MeasurementRecord.blob_id)
        .where(
            ReleaseRecord.dataset_id == dataset_id,
            ReleaseRecord.data_version == data_version,
            ReleaseRecord.status == "ready",
        )
        .group_by(ReleaseRecord.id)
        .order_by(ReleaseRecord.created_at, ReleaseRecord.id)
    ).all()
    taken: list[str] = []
    left_out, total = [], 0
    for release_id, _, size_bytes in sorted(sizes, key=lambda row: -row[1]):
        if taken and (len(taken) >= MOST_RELEASES or total + size_bytes > MOST_BYTES):
            left_out.append(release_id)
        else:
            taken.append(release_id)
            total += size_bytes
    return Selected(taken, left_out, total)


def load(
    backend: Backend, release_ids: Sequence[str], columns: Sequence[Column], rule: Rule
) -> Knowledge:
    """Raises `BlobErased`, now or when it is read, if the dataset is deleted meanwhile."""
    with backend.database.read() as session:
        found = sa.select(ReleaseRecord).where(ReleaseRecord.id.in_(release_ids))
        releases = {release.id: release for release in session.scalars(found)}
        stages: dict[str, list[mechanism.Measurement]] = {each: [] for each in release_ids}
        records = sa.select(MeasurementRecord).where(MeasurementRecord.release_id.in_(release_ids))
        for record in session.scalars(records.order_by(MeasurementRecord.stage)).all():
            data = blobs.load(session, record.blob_id or "")
            stages[record.release_id].append(mechanism.Measurement.from_bytes(data))
        versions = {(each.dataset_id, each.columns_version) for each in releases.values()}
        declared = {key[1]: session.get_one(ColumnsRecord, key).columns for key in versions}
    sources = []
    for release_id, stored in stages.items():
        release, stage = releases[release_id], stored[-1].stage
        own, cuts = declared[release.columns_version], stage.strategy.layout.cuts
        # Version 0.1.0 could measure with a fit that was made for other columns.
        with suppress(ValueError):
            stage.check_bins(bin_counts(own, cuts), cuts)
            sources.append(replace(source_of(backend, release, stored), columns=own))
    return Knowledge(columns, sources, rule)


def source_of(
    backend: Backend, release: ReleaseRecord, stored: Sequence[mechanism.Measurement]
) -> Source:
    def estimate() -> mechanism.Estimate:
        with backend.database.read() as session:
            data = blobs.load(session, release.estimate_blob_id or "")
        return mechanism.Estimate.from_bytes(data)

    workload = partial(backend.workloads.measured_by, release)
    has_own_estimate = release.estimator == "auto" and not release.reused
    return Source(
        release.fingerprint or workload().fingerprint,
        mechanism.as_evidence(stored),
        workload,
        estimate if has_own_estimate else None,
        by_margins=release.targets is not None,
    )
