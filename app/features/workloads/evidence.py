"""Stored releases as evidence about their rows. Only noisy values are read."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.core import mechanism
from app.core.columns import Column
from app.core.estimate.estimators import Rule
from app.core.goals import Margins
from app.core.knowledge import Knowledge, Source
from app.core.workload.cuts import bin_counts
from app.store import blobs
from app.store.backend import Backend
from app.store.tables.datasets import ColumnsRecord, PeriodRecord
from app.store.tables.releases import MeasurementRecord, ReleaseRecord

MOST_RELEASES = 200
MOST_BYTES = 256 << 20


class Listed(NamedTuple):
    """A ready release, with the size of its measurements."""

    id: str
    workload_id: str
    column_names: list[str] | None
    mu_squared: Fraction
    size_bytes: int


@dataclass(frozen=True)
class Selected:
    """The releases to draw on, the costliest first, and those that the limits leave out."""

    release_ids: list[str]
    left_out: list[str]
    size_bytes: int


def listed(session: Session, dataset_id: str, data_version: int) -> list[Listed]:
    """Those that measured one version of the rows, the oldest first."""
    fields = (getattr(ReleaseRecord, name) for name in Listed._fields[:-1])
    found = session.execute(
        sa.select(*fields, sa.func.sum(blobs.SIZE_BYTES))
        .join(MeasurementRecord, MeasurementRecord.release_id == ReleaseRecord.id)
        .join(blobs.ChunkRecord, blobs.ChunkRecord.blob_id == MeasurementRecord.blob_id)
        .where(
            ReleaseRecord.dataset_id == dataset_id,
            ReleaseRecord.data_version == data_version,
            ReleaseRecord.status == "ready",
        )
        .group_by(ReleaseRecord.id)
        .order_by(ReleaseRecord.created_at, ReleaseRecord.id)
    )
    return [Listed._make(row) for row in found]


def select(
    releases: Sequence[Listed], questions: mechanism.Workload, workload_id: str | None = None
) -> Selected:
    """As many as the limits allow, by how they bear on the questions, which may be a workload's.

    The first is taken whatever its size.
    """
    by_cost = sorted(releases, key=lambda release: -release.mu_squared)
    places: dict[str, int] = {}
    if len(releases) > MOST_RELEASES or sum(each.size_bytes for each in releases) > MOST_BYTES:
        for ranking in _rankings(releases, by_cost, questions, workload_id):
            for place, release in enumerate(ranking):
                places[release.id] = min(place, places.get(release.id, place))
    taken: set[str] = set()
    total = 0
    for release in sorted(by_cost, key=lambda release: places.get(release.id, len(releases))):
        if not taken or (len(taken) < MOST_RELEASES and total + release.size_bytes <= MOST_BYTES):
            taken.add(release.id)
            total += release.size_bytes
    ids = [release.id for release in by_cost]
    return Selected([i for i in ids if i in taken], [i for i in ids if i not in taken], total)


def _rankings(
    releases: Sequence[Listed],
    by_cost: Sequence[Listed],
    questions: mechanism.Workload,
    workload_id: str | None,
) -> Iterator[list[Listed]]:
    """They take turns, so that many releases of one table leave room for a small one of another."""
    yield [release for release in by_cost if release.workload_id == workload_id]
    best = {release.workload_id: release for release in reversed(by_cost)}
    newest = [release for release in reversed(releases) if best[release.workload_id] is release]
    for table in sorted(questions.tables, key=sorted)[:MOST_RELEASES]:
        for ranking in (by_cost, newest):
            yield [r for r in ranking if r.column_names is None or table <= set(r.column_names)]


def for_reuse(
    session: Session, period: PeriodRecord, workload_id: str, workload: mechanism.Workload
) -> list[str]:
    """The ids of the releases that a new one of a period's present rows draws on."""
    releases = listed(session, period.dataset_id, period.data_version)
    return select(releases, workload, workload_id).release_ids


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
        measured_in, cuts = declared[release.columns_version], stage.strategy.layout.cuts
        # Version 0.1.0 could measure with a fit that was made for other columns.
        with suppress(ValueError):
            stage.check_bins(bin_counts(measured_in, cuts), cuts)
            sources.append(replace(source_of(backend, release, stored), columns=measured_in))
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
        by_margins=isinstance(release.goal, Margins),
    )
