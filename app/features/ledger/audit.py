"""Replays the ledger, apart from the code that wrote it, against everything that depends on it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import sqlalchemy as sa

from app.core.privacy.accounting import Cost
from app.core.privacy.calibration import satisfies
from app.store.connection import Database
from app.store.tables.datasets import DatasetRecord, PeriodRecord
from app.store.tables.ledger import BalanceRecord, EntryRecord
from app.store.tables.releases import MeasurementRecord, ReleaseRecord

_HISTORIES = {
    "reserved": ["reserve"],
    "charged": ["reserve", "charge"],
    "voided": ["reserve", "void"],
}
_CHARGES_ALLOWED = {"ready": ("charged",), "failed": ("charged", "voided")}


@dataclass(frozen=True)
class AuditResult:
    datasets: int
    entries: int
    faults: list[str]


def audit(database: Database) -> AuditResult:
    """Safe beside a running service: each dataset is read as of one moment."""
    with database.read() as session:
        dataset_ids = session.scalars(sa.select(DatasetRecord.id).order_by(DatasetRecord.id)).all()
    entry_count = 0
    faults = []
    for dataset_id in dataset_ids:
        try:
            books = _Books.read(database, dataset_id)
            entry_count += len(books.entries)
            found = list(books.faults())
        except (ValueError, ArithmeticError):
            found = ["an amount is not a usable number"]
        faults += [f"{dataset_id}: {fault}" for fault in found]
    return AuditResult(len(dataset_ids), entry_count, faults)


@dataclass(frozen=True)
class _Books:
    dataset: DatasetRecord
    entries: Sequence[EntryRecord]
    periods: Sequence[PeriodRecord]
    balances: Mapping[tuple[str, str], Cost]
    releases: Sequence[ReleaseRecord]
    measurements: Sequence[MeasurementRecord]

    @classmethod
    def read(cls, database: Database, dataset_id: str) -> "_Books":
        entries = sa.select(EntryRecord).where(EntryRecord.dataset_id == dataset_id)
        balances = sa.select(BalanceRecord).where(BalanceRecord.dataset_id == dataset_id)
        periods = sa.select(PeriodRecord).where(PeriodRecord.dataset_id == dataset_id)
        of_dataset = ReleaseRecord.dataset_id == dataset_id
        measurements = sa.select(MeasurementRecord).join(ReleaseRecord).where(of_dataset)
        with database.read(snapshot=True) as session:
            return cls(
                session.get_one(DatasetRecord, dataset_id),
                session.scalars(entries.order_by(EntryRecord.number)).all(),
                session.scalars(periods.order_by(PeriodRecord.number)).all(),
                {(each.period, each.key_id): each.cost for each in session.scalars(balances)},
                session.scalars(sa.select(ReleaseRecord).where(of_dataset)).all(),
                session.scalars(measurements).all(),
            )

    def faults(self) -> Iterator[str]:
        if not _is_calibrated(self.dataset.cost):
            yield "the allowance is more than the budget's ε and δ permit"
        yield from self._replay()
        yield from self._check_periods()
        entries = defaultdict(list)
        for entry in self.entries:
            if entry.kind != "write_off":
                entries[entry.release_id].append(entry)
            elif not _is_calibrated(entry.cost):
                yield f"entry {entry.number} writes off more than its ε and δ state, or nothing"
        measured = defaultdict(list)
        for measurement in self.measurements:
            measured[measurement.release_id].append(measurement.mu_squared)
        ready = {each.id: each.data_version for each in self.releases if each.status == "ready"}
        for release in self.releases:
            for earlier in release.reused or ():
                if earlier not in ready or ready[earlier] != release.data_version:
                    yield f"{release.id} draws on {earlier}, which is no release of the same rows"
            faults = _check_release(release, entries.pop(release.id, []), measured[release.id])
            yield from (f"{release.id} {fault}" for fault in faults)
        yield from (f"{release_id} has entries but does not exist" for release_id in entries)

    def _replay(self) -> Iterator[str]:
        by_key: defaultdict[tuple[str, str], Cost] = defaultdict(Cost)
        spent: defaultdict[str, Cost] = defaultdict(Cost)
        previous = 0
        for entry in self.entries:
            if entry.number != previous + 1:
                yield f"entry {previous + 1} is missing"
            previous = entry.number
            if entry.kind != "charge":
                change = -entry.cost if entry.kind == "void" else entry.cost
                spent[entry.period] += change
                by_key[entry.period, entry.balance_key] += change
            # Only a write-off without an author, made after a restore, may pass the budget.
            was_admitted = entry.kind == "reserve" or entry.author_id is not None
            if (
                was_admitted
                and entry.cost != Cost()
                and self.dataset.accountant.share_of(spent[entry.period]) > 1
            ):
                yield f"entry {entry.number} takes the spending past the budget"
        for period, key_id in sorted({*by_key, *self.balances}):
            if by_key[period, key_id] != self.balances.get((period, key_id), Cost()):
                whose = (key_id or "write-offs") + (period and f" in {period!r}")
                yield f"the balance of {whose} is not the sum of its entries"

    def _check_periods(self) -> Iterator[str]:
        names = [period.name for period in self.periods]
        if not (all(names) if self.dataset.has_periods else names == [""]):
            yield "its periods are not of the kind that was declared"
        for name in sorted({entry.period for entry in self.entries} - set(names)):
            yield f"the period {name!r} has entries but does not exist"
        # Only a period that a restore had lost, and so has a write-off, may pass the limit.
        restored = {e.period for e in self.entries if e.kind == "write_off" and not e.author_id}
        for period in self.periods[self.dataset.max_periods or len(names) :]:
            if period.name not in restored:
                yield f"the period {period.name!r} is past the limit"
        period_of = {period.data_version: period.name for period in self.periods}
        for release in self.releases:
            version = release.data_version
            if version and period_of.setdefault(version, release.period) != release.period:
                yield f"{release.id} is charged to one period, and measures the rows of another"


def _check_release(
    release: ReleaseRecord, entries: Sequence[EntryRecord], measured: Sequence[Fraction]
) -> Iterator[str]:
    history = [entry.kind for entry in entries]
    if history != _HISTORIES.get(release.charge):
        yield f"is {release.charge}, but its entries are {history}"
    if any((entry.cost, entry.key_id) != (release.cost, release.key_id) for entry in entries):
        yield "differs from its entries in its cost or its key"
    if any(entry.period != release.period for entry in entries):
        yield "differs from its entries in its period"
    if release.charge not in _CHARGES_ALLOWED.get(release.status, ("reserved", "charged")):
        yield f"is {release.status} and yet {release.charge}"
    is_free = release.cost == Cost() and bool(release.reused)
    needs_one = release.status == "ready" and not is_free
    if (measured and release.charge != "charged") or (needs_one and not measured):
        yield f"is {release.charge} with {len(measured)} measurements"
    if sum(measured) > release.mu_squared:
        yield "measured more than it was charged"
    if not (is_free or _is_calibrated(release.cost)):
        yield "has less noise than its ε and δ require"


def _is_calibrated(cost: Cost) -> bool:
    return cost.mu_squared > 0 and satisfies(cost.mu_squared, cost.epsilon, cost.delta)
