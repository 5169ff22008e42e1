"""The core's `Workload`, from a workload's stored queries or from a release's compiled form."""

import hashlib
import math
import threading
from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import RootModel
from pydantic_core import to_json
from sqlalchemy.orm import Session

from app.core import mechanism
from app.core.arrays import Floats
from app.core.cache import SizedCache
from app.core.columns import Column, Unstored
from app.core.errors import Refusal
from app.core.workload.frozen import freeze, thaw
from app.core.workload.queries import LinearQuery, Queries, Query
from app.core.workload.widening import widened
from app.store import blobs
from app.store.connection import Database
from app.store.tables.datasets import ColumnsRecord, DatasetRecord
from app.store.tables.releases import ReleaseRecord
from app.store.tables.workloads import PlanRecord, WorkloadRecord
from app.system.validation import LARGE_BYTES, validate

_CACHE_BYTES = 128 << 20
# A guess at what a compiled workload holds beyond the coefficients in its text.
_OVERHEAD_BYTES = 8 << 20
_NUMBERS_AT_ONCE = 1 << 16

_large_reads = threading.Semaphore(2)


class _StoredQueries(RootModel[Queries]):
    pass


class CompiledWorkloads:
    """Never stale: a workload's queries are fixed, and so is each version of its columns.

    Call it outside any transaction, since it may need one of its own.
    """

    def __init__(self, database: Database):
        self._database = database
        self._cache: SizedCache[Hashable, mechanism.Workload] = SizedCache(_CACHE_BYTES)
        self._blob_ids: WeakKeyDictionary[mechanism.Workload, str] = WeakKeyDictionary()

    def get(self, workload_id: str, columns_version: int) -> mechanism.Workload:
        """Compiled from its queries, for a new plan or release."""
        key = workload_id, columns_version
        return self._cache.load(key, lambda: self._compile(*key))

    def put(
        self, record: WorkloadRecord, columns_version: int, workload: mechanism.Workload
    ) -> None:
        self._cache.put((record.id, columns_version), workload, _size_bytes(record.queries_json))

    def under(self, workload_id: str, columns: Sequence[Column]) -> mechanism.Workload:
        """The workload under grown columns that need not be stored. Raises `Refusal`."""
        return self._compile(workload_id, columns)[0]

    def store_with(
        self, session: Session, release: ReleaseRecord, workload: mechanism.Workload
    ) -> None:
        """Give a release its compiled form, under the dataset's lock. Equal forms are shared."""
        blob_id = self._blob_ids.get(workload)
        if blob_id is None or not blobs.exists(session, blob_id):
            data = freeze(workload)
            digest = hashlib.sha256(f"{release.workload_id} {release.columns_version}".encode())
            digest.update(data)
            blob_id = self._blob_ids[workload] = f"compiled_{digest.hexdigest()[:32]}"
            if not blobs.exists(session, blob_id):
                blobs.store(session, data, blob_id)
        release.compiled_blob_id = blob_id

    def of(self, release: ReleaseRecord) -> mechanism.Workload:
        """As it was stored with the release. Raises `BlobErased` once the dataset is deleted."""
        return self._cache.load(release.compiled_blob_id, lambda: self._thaw(release))

    def measured_by(self, release: ReleaseRecord) -> mechanism.Workload:
        return as_measured(self.of(release), release.recipe.weights)

    def _thaw(self, release: ReleaseRecord) -> tuple[mechanism.Workload, int]:
        if release.compiled_blob_id is None:
            raise Refusal(
                "An earlier version made this release, and its queries could not be converted. "
                "Its noisy answers are still stored. Tell the operator, whose log names the cause.",
                "not_converted",
            )
        with self._database.read() as session:
            data = blobs.load(session, release.compiled_blob_id)
            declared = session.get_one(ColumnsRecord, (release.dataset_id, release.columns_version))
            columns, dataset = declared.columns, session.get_one(DatasetRecord, release.dataset_id)
        return thaw(data, columns, unstored_of(dataset)), 2 * len(data) + _OVERHEAD_BYTES

    def _compile(
        self, workload_id: str, columns: int | Sequence[Column]
    ) -> tuple[mechanism.Workload, int]:
        with self._database.read() as session:
            record = session.get_one(WorkloadRecord, workload_id)

            @cache
            def declared(version: int) -> list[Column]:
                return session.get_one(ColumnsRecord, (record.dataset_id, version)).columns

            first = declared(session.get_one(PlanRecord, record.plan_id).columns_version)
            columns = declared(columns) if isinstance(columns, int) else columns
            unstored = unstored_of(session.get_one(DatasetRecord, record.dataset_id))
            text = record.queries_json
        queries = [widened(query, first, columns) for query in _read_queries(text)]
        return mechanism.compile_workload(columns, queries, unstored=unstored), _size_bytes(text)


def as_measured(workload: mechanism.Workload, weights: list[float] | None) -> mechanism.Workload:
    """The part of a workload that a job with these `weights` measures."""
    return workload.reweighted(weights) if weights else workload


def unstored_of(dataset: DatasetRecord) -> Unstored:
    """No part of it ever changes."""
    return Unstored(dataset.privacy_unit, dataset.has_periods, dataset.people == "returning")


def queries_json(queries: Sequence[Query]) -> str:
    """The stored form."""
    return (b"[%s]" % b",".join(map(_query_json, queries))).decode()


def _query_json(query: Query) -> bytes:
    fields = query.model_dump_json(by_alias=True, exclude_none=True, exclude={"matrix"}).encode()
    if not isinstance(query, LinearQuery):
        return fields
    return b'%s,"matrix":%s}' % (fields[:-1], _array_json(np.asarray(query.matrix, np.float64)))


def _array_json(numbers: Floats) -> bytes:
    """Written in parts, so that few are Python objects at a time. Whole numbers have no `.0`."""
    if numbers.size <= _NUMBERS_AT_ONCE:
        text = to_json((numbers + 0.0).tolist())  # the sum turns -0 into 0
        return text.replace(b".0,", b",").replace(b".0]", b"]")
    if len(numbers) == 1:
        return b"[%s]" % _array_json(numbers[0])
    first, second = map(_array_json, np.array_split(numbers, 2))
    return b"%s,%s" % (first[:-1], second[1:])


def _read_queries(stored: str) -> Sequence[Query]:
    """With no limit on memory or time, since what was once accepted must always open."""
    text = stored.encode()
    with _large_reads if len(text) > LARGE_BYTES else nullcontext():
        return validate(_StoredQueries, text, memory_bytes=0, seconds=math.inf, idle_seconds=1).root


def respelled(stored: str) -> str:
    """Stored queries as `queries_json` writes them today, with the defaults of newer fields."""
    return queries_json(_read_queries(stored))


def _size_bytes(queries_json: str) -> int:
    return 4 * len(queries_json) + _OVERHEAD_BYTES
