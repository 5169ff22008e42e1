"""Reading a history. It is post-processing of ready releases, and free."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from pydantic_core import to_json, to_jsonable_python
from sqlalchemy.orm import Session

from app.core import mechanism
from app.core.answers import AnswerTable
from app.core.answers.changes import CHANGES, Changes, with_changes
from app.core.cache import ENTRY_BYTES
from app.core.workload.compile import statistics_of
from app.features.history.schemas import HistoryCsvWindow, HistoryWindow
from app.features.releases import answers, export
from app.features.releases.service import ready_newest_first
from app.store.tables.datasets import DatasetRecord
from app.store.tables.releases import ReleaseRecord
from app.store.tables.workloads import WorkloadRecord
from app.web.service import Service

_ANSWERS_AT_ONCE = 10_000
_STEP_FIELDS = ("period", "released_at", "release_id")
_MIDPOINTS = (
    "Sums and means count each value at the middle of its bin, and so do their changes. Movement "
    "within a bin does not show. Declare a column with `exact` to see it."
)


@dataclass(frozen=True)
class Steps:
    """The latest release of each period, oldest first. Without periods, every release."""

    workload_id: str
    columns_version: int
    releases: list[ReleaseRecord]
    notes: list[str]


def steps_of(session: Session, workload: WorkloadRecord) -> Steps:
    dataset = session.get_one(DatasetRecord, workload.dataset_id)
    ready = ready_newest_first(dataset.id).where(ReleaseRecord.workload_id == workload.id)
    latest: dict[str, ReleaseRecord] = {}
    for release in session.scalars(ready):
        latest.setdefault(release.period or release.id, release)
    return Steps(workload.id, dataset.columns_version, list(latest.values())[::-1], dataset.notes)


class History:
    """One window on some steps. It reads only the releases in the window, and the one before."""

    def __init__(self, service: Service, steps: Steps, window: HistoryWindow | HistoryCsvWindow):
        self._service, self._steps, self._window = service, steps, window
        pairs = list(zip([None, *steps.releases], steps.releases, strict=False))
        self._pairs = pairs[-(window.last or len(pairs)) :]

    @property
    def etag(self) -> str:
        ids = " ".join(release.id for release in self._steps.releases)
        return answers.etag(hashlib.sha256(ids.encode()).hexdigest(), self._window)

    def json(self) -> bytes:
        key = f"{self.etag} {self._steps.workload_id}"
        return self._service.pages.get(key) or answers.keep_page(self._service, key, self._json())

    def _json(self) -> bytes:
        has_midpoints = any(
            statistic.width_terms and self._window.query in (None, name)
            for workload in self._workloads
            for name, statistic in statistics_of(workload.sections)
        )
        notes = self._steps.notes + [_MIDPOINTS] * has_midpoints
        rest = to_json({"total": sum(self._sizes), **({"notes": notes} if notes else {})})
        items = b",".join(item for table in self._tables() for item in table.json())
        return b'%b,"items":[%b]}' % (rest[:-1], items)

    def csv(self) -> Iterator[str]:
        """Refuses an unknown query now, while the reply can still be an error."""
        layout = export.CsvLayout(
            self._workloads[::-1], self._window.query, _STEP_FIELDS, CHANGES, is_quoted=True
        )
        return layout.lines(self._tables())

    @cached_property
    def _workloads(self) -> list[mechanism.Workload]:
        """Each form that the workload has had in the window, or its present one if it is empty."""
        compiled, steps = self._service.workloads, self._steps
        forms = {each.compiled_blob_id: each for _, each in self._pairs}
        found = [compiled.of(release) for release in forms.values()]
        found = found or [compiled.get(steps.workload_id, steps.columns_version)]
        found[-1].names(self._window.query)
        return found

    @cached_property
    def _sizes(self) -> list[int]:
        query, compiled = self._window.query, self._service.workloads
        return [
            release.query_count if query is None else compiled.of(release).query_counts[query]
            for _, release in self._pairs
        ]

    def _tables(self) -> Iterator[AnswerTable]:
        start = self._window.offset
        stop = start + (self._window.limit or sum(self._sizes))
        for (earlier, later), size in zip(self._pairs, self._sizes, strict=True):
            end = min(stop, size)
            for offset in range(max(start, 0), end, _ANSWERS_AT_ONCE):
                yield from self._step(earlier, later, offset, min(_ANSWERS_AT_ONCE, end - offset))
            start, stop = start - size, stop - size

    def _step(
        self, earlier: ReleaseRecord | None, later: ReleaseRecord, offset: int, limit: int
    ) -> list[AnswerTable]:
        """Worked out once for all who ask. Each step is kept, so a new period costs only itself."""
        service, confidence = self._service, self._window.confidence
        page = self._window.query, offset, limit, confidence

        def load() -> tuple[list[AnswerTable], int]:
            latest = answers.load(service, later.id)
            changes = earlier and Changes(answers.load(service, earlier.id), latest)
            step = later.period or None, to_jsonable_python(later.finished_at), later.id
            constants = dict(zip(_STEP_FIELDS, step, strict=True))
            tables = [
                changes.added_to(table, confidence) if changes else with_changes(table)
                for table in (replace(run, constants=constants) for run in latest.runs(*page))
            ]
            return tables, sum(3 * table.size_bytes + ENTRY_BYTES for table in tables)

        return service.steps.load((earlier and earlier.id, later.id, *page), load)
