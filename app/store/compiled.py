"""Queries as they are stored, and turned back into the core's `Workload`."""

import math
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache

import numpy as np
from pydantic import RootModel
from pydantic_core import to_json

from app.core import mechanism
from app.core.arrays import Floats
from app.core.cache import SizedCache
from app.core.columns import Column, Unstored
from app.core.workload.compile import METHOD
from app.core.workload.queries import LinearQuery, Queries, Query
from app.core.workload.widening import widened
from app.store.connection import Database
from app.store.tables.datasets import ColumnsRecord, DatasetRecord
from app.store.tables.jobs import JobRecord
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
        return as_measured(self.of(job), job.recipe.weights)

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
        queries = [widened(query, first, columns) for query in _read_queries(text)]
        return mechanism.compile_workload(columns, queries, method, unstored), _size_bytes(text)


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
