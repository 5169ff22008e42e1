"""Queries as they are stored, and turned back into the core's `Workload`."""

from collections.abc import Sequence
from functools import cache

from pydantic import TypeAdapter

from app.core import mechanism
from app.core.cache import SizedCache
from app.core.columns import Column, Unstored
from app.core.workload.compile import METHOD
from app.core.workload.queries import LinearQuery, Queries, Query
from app.core.workload.widening import widened
from app.store.connection import Database
from app.store.tables.datasets import ColumnsRecord, DatasetRecord
from app.store.tables.jobs import JobRecord
from app.store.tables.workloads import PlanRecord, WorkloadRecord
from app.system.parsing import LazyList, Reader

_QUERIES: Reader[list[Query]] = Reader(TypeAdapter(Queries))

_CACHE_BYTES = 128 << 20
# A guess at what a compiled workload holds beyond the coefficients in its text.
_OVERHEAD_BYTES = 8 << 20


class CompiledWorkloads:
    """Never stale: a workload's queries are fixed, and so is each version of its columns.

    Call it outside any transaction, since it may need one of its own.
    """

    def __init__(self, database: Database):
        self._database = database
        self._cache: SizedCache[tuple[str, int, int], mechanism.Workload] = SizedCache(_CACHE_BYTES)

    def get(
        self, workload_id: str, columns_version: int, method: int = METHOD
    ) -> mechanism.Workload:
        key = workload_id, columns_version, method
        return self._cache.load(key, lambda: self._compile(*key))

    def of(self, job: JobRecord) -> mechanism.Workload:
        """The workload as it was when the job was asked for."""
        return self.get(job.workload_id, job.columns_version, job.method)

    def measured_by(self, job: JobRecord) -> mechanism.Workload:
        return as_measured(self.of(job), job.weights)

    def put(
        self, record: WorkloadRecord, columns_version: int, workload: mechanism.Workload
    ) -> None:
        key = record.id, columns_version, workload.method
        self._cache.put(key, workload, _size_bytes(record.queries_json))

    def under(self, workload_id: str, columns: Sequence[Column]) -> mechanism.Workload:
        """The workload under grown columns that need not be stored. Raises `Refusal`."""
        return self._compile(workload_id, columns, METHOD)[0]

    def _compile(
        self, workload_id: str, columns: int | Sequence[Column], method: int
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
        queries = [widened(query, first, columns) for query in _QUERIES.read(text.encode())]
        return mechanism.compile_workload(columns, queries, method, unstored), _size_bytes(text)


def as_measured(workload: mechanism.Workload, weights: list[float] | None) -> mechanism.Workload:
    """The part of a workload that a job with these `weights` measures."""
    return workload.reweighted(weights) if weights else workload


def unstored_of(dataset: DatasetRecord) -> Unstored:
    """No part of it ever changes."""
    return Unstored(dataset.privacy_unit, dataset.has_periods, dataset.people == "returning")


def queries_json(queries: Sequence[Query]) -> str:
    """The stored form. A matrix that is still text is copied, and never made into floats."""
    text = bytearray()
    for query in queries:
        text += b"," if text else b"["
        rows: object = query.matrix if isinstance(query, LinearQuery) else None
        apart = {"matrix"} if isinstance(rows, LazyList) else None
        text += query.model_dump_json(by_alias=True, exclude_none=True, exclude=apart).encode()
        if isinstance(rows, LazyList):
            text[-1:] = b',"matrix":'
            for window in rows.compact_json():
                text += window
            text += b"}"
    text += b"]"
    return text.decode()


def respelled(stored: str) -> str:
    """Stored queries as `queries_json` writes them today, with the defaults of newer fields."""
    return queries_json(_QUERIES.read(stored.encode()))


def _size_bytes(queries_json: str) -> int:
    return 4 * len(queries_json) + _OVERHEAD_BYTES
