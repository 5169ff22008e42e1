"""Answers a statement from a dataset's releases, and remembers the reply."""

import hashlib
from functools import cache, partial

import sqlalchemy as sa
from pydantic_core import to_json

from app.features.datasets import periods
from app.features.datasets.access import open_dataset
from app.features.releases import known
from app.features.sql import engines
from app.features.sql.schemas import SqlRequest
from app.store.compiled import unstored_of
from app.store.tables.datasets import PeriodRecord
from app.store.tables.releases import ReleaseRecord
from app.web.caller import Caller
from app.web.service import Service

_MAX_CACHED_BYTES = 4 << 20
_OVERHEAD_BYTES = 512


def render(service: Service, caller: Caller, dataset_id: str, body: SqlRequest) -> bytes:
    with service.database.read() as session:
        dataset = open_dataset(session, caller, dataset_id).dataset
        is_ready = (ReleaseRecord.dataset_id == dataset_id) & (ReleaseRecord.status == "ready")
        ready = session.scalar(sa.select(sa.func.count()).where(is_ready))
        # None of these ever falls, so together they tell when a reply might change.
        state = dataset_id, dataset.columns_version, ready, periods.count(session, dataset)
    key = hashlib.sha256(f"sql {state} {body!r}".encode(errors="backslashreplace")).hexdigest()
    if (reply := service.pages.get(key)) is None:
        reply = _reply(service, caller, dataset_id, body)
        if len(reply) <= _MAX_CACHED_BYTES:
            service.pages.put(key, reply, len(reply) + _OVERHEAD_BYTES)
    return reply


def _reply(service: Service, caller: Caller, dataset_id: str, body: SqlRequest) -> bytes:
    # sqlglot is slow to import, and many servers are never sent any SQL.
    from app.core.results.groups import KnownPeriod
    from app.core.results.table import result_of, spans_periods
    from app.core.workload.sql.statement import split

    with service.database.read() as session:
        dataset = open_dataset(session, caller, dataset_id).dataset
        columns, unstored, notes = dataset.columns, unstored_of(dataset), dataset.notes
        in_order = periods.of_dataset(dataset_id).order_by(PeriodRecord.number)
        names = [period.name for period in session.scalars(in_order)]
        asked = body.period and periods.chosen(session, dataset, body.period).name
    statement = split(body.text, columns, unstored, names)
    drawn_on: list[known.Known] = []

    @cache
    def load(name: str | None) -> known.Known:
        drawn_on.append(known.of_period(service, caller, dataset_id, name))
        return drawn_on[-1]

    chosen = names if asked is None and spans_periods(statement) else [asked]
    is_read = any(aggregation.is_read for aggregation in statement.aggregations)
    if is_read and len(chosen) == 1 and (stored := load(chosen[0]).columns) != columns:
        # Its keys are compared, sorted and labelled as they were when those rows were stored.
        columns, statement = stored, split(body.text, stored, unstored, names)
    spanned = [KnownPeriod(name or "", partial(load, name)) for name in chosen]
    run = partial(engines.run, service.settings.child_idle_seconds)
    result = result_of(statement, columns, spanned, body.confidence, run)
    notes = [*notes, *(note for each in drawn_on for note in each.notes), *result.notes]
    about = {
        "data_version": max((each.data_version for each in drawn_on), default=0),
        "period": drawn_on[0].period if len(chosen) == 1 and drawn_on else asked,
        "notes": list(dict.fromkeys(notes)),
    }
    return to_json(vars(result) | about)
