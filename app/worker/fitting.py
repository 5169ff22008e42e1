"""Getting a job its Σ: from memory, from the database, from another job or from the solver."""

import time
from typing import cast

from threadpoolctl import threadpool_limits

from app.core import mechanism
from app.core.arrays import Progress
from app.core.cache import SizedCache
from app.features.workloads import fits
from app.store import blobs
from app.store.connection import Database
from app.store.tables.workloads import FitRecord

_MEMORY_BYTES = 256 << 20
_POLL_SECONDS = 0.02
_ONE_THREAD_SIZE = 256


def threads_for(size: int) -> threadpool_limits:
    """On thin matrices, the threads of NumPy's and SciPy's BLAS only get in each other's way."""
    return threadpool_limits(1 if size <= _ONE_THREAD_SIZE else None)


class Fitter:
    def __init__(self, database: Database):
        self._database = database
        self._loaded: SizedCache[str, mechanism.Fit] = SizedCache(_MEMORY_BYTES)

    def obtain(
        self, workload: mechanism.Workload, wanted: fits.FitKey, progress: Progress
    ) -> tuple[FitRecord, bool]:
        """The stored fit, and whether it was there already. The first to be stored is the one."""
        if (record := self._find(wanted)) is not None:
            return record, True
        solver = cast(mechanism.Solver, wanted.solver)
        with threads_for(max(len(workload.terms), *workload.layout.sizes, 1)):
            if wanted.error_limits:
                fit = mechanism.fit_to_limits(workload, wanted.error_limits, solver, progress)
            else:
                fit = mechanism.fit(workload, wanted.order, solver, progress)
        if (record := fits.store(self._database, wanted, fit)) is not None:
            self._loaded.put(record.blob_id, fit, record.size_bytes)
        elif (record := self._find(wanted)) is None:
            raise LookupError("the fit that another job stored has gone")
        return record, False

    def follow_plans(
        self, workload: mechanism.Workload, wanted: fits.FitKey, progress: Progress
    ) -> None:
        """Wait while a plan is at work on this fit, rather than doing the same work beside it."""
        started = time.monotonic()
        while self._find(wanted) is None:
            with self._database.read() as session:
                fraction = fits.progress_elsewhere(session, wanted, workload.query_count)
            if fraction is None:
                return
            progress(fraction)
            time.sleep(min(_POLL_SECONDS + (time.monotonic() - started) / 20, 1))

    def load(self, record: FitRecord) -> mechanism.Fit:
        def from_storage() -> tuple[mechanism.Fit, int]:
            with self._database.read() as session:
                data = blobs.load(session, record.blob_id)
            return mechanism.Fit.from_bytes(data), record.size_bytes

        return self._loaded.load(record.blob_id, from_storage)

    def _find(self, wanted: fits.FitKey) -> FitRecord | None:
        with self._database.read() as session:
            return fits.find(session, wanted)
