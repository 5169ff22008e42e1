"""Takes a request's body to a reader. The file is never whole in this process, nor ever on disk."""

from collections.abc import AsyncIterator, Callable, Iterator
from functools import partial
from typing import TypeVar

import anyio
from anyio import from_thread, to_thread
from fastapi import Request

from app.core.errors import Refusal
from app.features.datasets import periods
from app.features.datasets.rows import replace_rows
from app.features.datasets.schemas import Dataset
from app.features.uploads.readers import read_apart
from app.features.uploads.schemas import ColumnCounts, Upload, UploadOptions
from app.ingest import Draft, Limits, ReadOptions, draft_columns, read_table
from app.ingest.limits import TOO_LARGE
from app.settings import Settings
from app.store.tables.datasets import DatasetRecord
from app.web.caller import Caller
from app.web.errors import Conflict, ServiceError, TooLarge
from app.web.service import Service

T = TypeVar("T")

_CHUNK_BYTES = 1 << 20
_STALL_SECONDS = 120


class Stalled(ServiceError):
    status = 400
    code = "bad_request"


async def upload(
    service: Service, caller: Caller, dataset: Dataset, request: Request, options: UploadOptions
) -> Upload:
    period = await to_thread.run_sync(_period_for, service, dataset, options.period)
    work = partial(
        read_table,
        columns=dataset.columns,
        max_rows=dataset.max_rows,
        privacy_unit=dataset.privacy_unit,
        options=options.reading,
        limits=_limits(service.settings),
    )
    table = await _read(work, request, service.settings)
    version, is_same = await to_thread.run_sync(
        replace_rows, service.database, caller, dataset, table.codes, period, options.keep_released
    )
    warnings = _about_kept_rows(dataset, table.dropped_rows) if is_same is False else []
    pairs = zip(dataset.columns, table.counts, strict=True)
    return Upload(
        rows=table.rows,
        dropped_rows=table.dropped_rows,
        columns=[
            ColumnCounts(name=column.name, counts=counts.tolist()) for column, counts in pairs
        ],
        detected=table.detected,
        warnings=[*warnings, *table.warnings],
        data_version=version,
        period=period,
        stored=is_same is None,
    )


def _about_kept_rows(dataset: Dataset, dropped_rows: int) -> list[str]:
    """Refuses rows that are not the released ones, unless chance alone would make them differ."""
    if dataset.privacy_unit and dataset.privacy_unit.keep == "random" and dropped_rows:
        return [
            "This file was not stored, since the rows already have a release. It could not be "
            "compared with them, because each upload keeps a person's rows at random."
        ]
    raise Conflict(
        "The rows already have a release, and this file is not the same as what is stored, so "
        "nothing was changed. A file matches only under the key and the bins that it was first "
        "sent with. Check the period, or leave out keep_released to replace the rows. New rows "
        "bring no new budget, and cannot draw on the releases of the old.",
        code="rows_released",
        field="keep_released",
    )


def _period_for(service: Service, dataset: Dataset, name: str | None) -> str | None:
    """The period's name as it was first spelt. Refuses a wrong one before the file is read."""
    with service.database.read() as session:
        period = periods.for_upload(session, session.get_one(DatasetRecord, dataset.id), name)
    return (period and period.name) or name


async def draft(service: Service, request: Request, options: ReadOptions) -> Draft:
    work = partial(draft_columns, options=options, limits=_limits(service.settings))
    return await _read(work, request, service.settings)


def _limits(settings: Settings) -> Limits:
    return Limits(unpacked_bytes=settings.max_unpacked_bytes, rows=settings.max_upload_rows)


async def _read(work: Callable[[bytes], T], request: Request, settings: Settings) -> T:
    body = _chunks(request, settings.max_upload_bytes)
    # A small file arrives whole before it takes a reader, so slow senders of those block no one.
    first = await anext(body)

    async def following() -> bytes | None:
        return await anext(body, None)

    def chunks() -> Iterator[bytes]:
        yield first
        while (chunk := from_thread.run(following)) is not None:
            yield chunk

    state = request.app.state
    if not hasattr(state, "readers"):
        state.readers = anyio.CapacityLimiter(settings.upload_concurrency)
    caps = (
        settings.upload_memory_bytes,
        settings.upload_timeout_seconds,
        settings.child_idle_seconds,
    )
    try:
        return await to_thread.run_sync(read_apart, work, chunks(), *caps, limiter=state.readers)
    except Refusal as refusal:
        if refusal.code == TOO_LARGE:
            raise TooLarge(refusal.detail) from None
        raise


async def _chunks(request: Request, limit: int) -> AsyncIterator[bytes]:
    declared = request.headers.get("content-length", "")
    _check_size(int(declared) if declared.isdecimal() else 0, limit)
    stream = request.stream()
    pieces: list[bytes] = []
    size = sent = 0
    while (piece := await _next_piece(stream)) is not None:
        pieces.append(piece)
        size += len(piece)
        _check_size(size, limit)
        if size - sent >= _CHUNK_BYTES:
            yield b"".join(pieces)
            pieces, sent = [], size
    yield b"".join(pieces)


async def _next_piece(stream: AsyncIterator[bytes]) -> bytes | None:
    with anyio.move_on_after(_STALL_SECONDS):
        return await anext(stream, None)
    raise Stalled(f"No more of the file arrived for {_STALL_SECONDS} seconds. Send it again.")


def _check_size(size_bytes: int, limit: int) -> None:
    if size_bytes > limit:
        raise TooLarge(
            f"The file is over the limit of {limit:,} bytes. Compress it with gzip, or send only "
            "the columns that you declare."
        )
