"""Free answers from everything that has been released of a dataset's rows."""

from dataclasses import dataclass, field

import sqlalchemy as sa

from app.core.answers import Answers
from app.core.cache import ENTRY_BYTES
from app.core.columns import Column
from app.core.columns.growth import as_far_as_rows_carry
from app.core.errors import Refusal
from app.core.estimate.estimators import RULES
from app.core.knowledge import Knowledge
from app.core.knowledge.combining import TABLES_BYTES
from app.core.workload.compile import Workload, compile_queries
from app.features.datasets import periods
from app.features.datasets.access import open_dataset
from app.features.releases import answers
from app.features.releases.schemas import KnownRequest, KnownWindow
from app.features.releases.service import ready_newest_first
from app.features.workloads import evidence
from app.store.compiled import unstored_of
from app.store.tables.datasets import ColumnsRecord, DatasetRecord
from app.store.tables.releases import ReleaseRecord
from app.web.caller import Caller
from app.web.service import Service

# Loaded measurements grow by their inverses, their tables and their estimates.
_GROWTH = 6


@dataclass(frozen=True)
class Released:
    """The ready releases of one upload, and the columns as far as its rows can speak of them."""

    releases: list[evidence.Listed]
    columns: list[Column]


@dataclass
class Known:
    """What one request may draw on. It lists in `selected` the releases that it has drawn on."""

    service: Service
    dataset: DatasetRecord
    period: str | None
    data_version: int
    released: Released
    selected: list[evidence.Selected] = field(default_factory=list)

    @property
    def columns(self) -> list[Column]:
        return self.released.columns

    @property
    def notes(self) -> list[str]:
        if not (left_out := max((len(each.left_out) for each in self.selected), default=0)):
            return self.dataset.notes
        return [
            *self.dataset.notes,
            f"Releases were left out, {left_out:,} in all. One reply draws on at most "
            f"{evidence.MOST_RELEASES} releases and {evidence.MOST_BYTES >> 20} MiB of "
            "measurements, and takes those that bear most on the question.",
        ]

    def answers_to(self, questions: Workload) -> Answers:
        selected = evidence.select(self.released.releases, questions)
        self.selected.append(selected)

        def load() -> tuple[Knowledge, int]:
            found = evidence.load(self.service, selected.release_ids, self.columns, RULES["auto"])
            return found, _GROWTH * selected.size_bytes + TABLES_BYTES // 4

        key = self.dataset.id, self.dataset.columns_version, *selected.release_ids
        knowledge: Knowledge = self.service.known.load(key, load)
        return knowledge.answers_to(questions)


def of_period(service: Service, caller: Caller, dataset_id: str, period: str | None) -> Known:
    """What is known of a period's newest rows that have a ready release.

    The default period is the newest that has one.
    """
    with service.database.read() as session:
        dataset = open_dataset(session, caller, dataset_id).dataset
        name = periods.chosen(session, dataset, period).name
        if period is None and (last := session.scalar(ready_newest_first(dataset_id).limit(1))):
            name = last.period
        newest = session.execute(
            sa.select(ReleaseRecord.data_version, sa.func.count())
            .where(
                ReleaseRecord.dataset_id == dataset_id,
                ReleaseRecord.period == name,
                ReleaseRecord.status == "ready",
            )
            .group_by(ReleaseRecord.data_version)
            .order_by(ReleaseRecord.data_version.desc())
            .limit(1)
        ).first()
    data_version, count = newest or (0, 0)
    # A release never stops being ready, so their number tells when there is more to know.
    key = (dataset_id, name, dataset.columns_version, data_version, count)
    released = service.known.load(key, lambda: _released(service, dataset, data_version or 0))
    return Known(service, dataset, name or None, data_version or 0, released)


def _released(service: Service, dataset: DatasetRecord, data_version: int) -> tuple[Released, int]:
    with service.database.read() as session:
        columns = session.get_one(ColumnsRecord, (dataset.id, dataset.columns_version)).columns
        releases = evidence.listed(session, dataset.id, data_version)
        measured_under = session.scalar(
            sa.select(sa.func.max(ReleaseRecord.columns_version)).where(
                ReleaseRecord.dataset_id == dataset.id,
                ReleaseRecord.data_version == data_version,
                ReleaseRecord.status == "ready",
            )
        )
        # A category that was `(other)` when these rows were coded would otherwise read as empty.
        if (measured_under or dataset.columns_version) < dataset.columns_version:
            then = session.get_one(ColumnsRecord, (dataset.id, measured_under)).columns
            columns = as_far_as_rows_carry(then, columns)
    size_bytes = ENTRY_BYTES * (len(releases) + sum(column.size for column in columns))
    return Released(releases, columns), size_bytes


def render(
    service: Service, caller: Caller, dataset_id: str, body: KnownRequest, window: KnownWindow
) -> bytes:
    if body.period and window.period and body.period != window.period:
        raise Refusal("period: the body and the parameter differ. Give one.", field="period")
    known = of_period(service, caller, dataset_id, body.period or window.period)
    questions = compile_queries(known.columns, body.queries, unstored_of(known.dataset))
    found = known.answers_to(questions)
    return answers.render(
        found,
        window,
        known.notes,
        period=known.period,
        data_version=known.data_version,
        release_ids=known.selected[0].release_ids,
        left_out=known.selected[0].left_out,
    )
