"""Writing off what the logs show was spent, and a restored database has forgotten.

Each thing that can be forgotten has an id: a release, a write-off, or the last measurement of one
run of a release. Its write-off's id follows from that, so nothing is written off twice, however
often and with whichever logs this runs. Where the logs leave doubt, the budget pays.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from fractions import Fraction

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.core.privacy.accounting import Cost
from app.features.datasets import periods
from app.features.ledger import service as ledger
from app.features.ledger.history import LoggedHistory, LoggedSpend, Stages
from app.store.records import find
from app.store.tables.datasets import DatasetRecord, PeriodRecord
from app.store.tables.keys import KeyRecord
from app.store.tables.ledger import EntryRecord
from app.store.tables.releases import MeasurementRecord, ReleaseRecord

_LOG_TICK = timedelta(milliseconds=1)


@dataclass(frozen=True)
class Forgotten:
    write_off_id: str
    key_id: str | None
    cost: Cost
    what: str
    period: str


def write_off_forgotten(
    session: Session, dataset: DatasetRecord, history: LoggedHistory
) -> list[EntryRecord]:
    """Makes a locked dataset whole, even past its budget: the answers are out already."""
    _open_forgotten_periods(session, dataset, history)
    entries = []
    for lost in _Comparison(session, dataset, history).forgotten():
        # A key that was forgotten too has no grant to count against.
        key = find(session, KeyRecord, lost.key_id or "")
        entries.append(
            ledger.write_off(
                session,
                dataset,
                _period(session, dataset, lost.period),
                lost.cost,
                write_off_id=lost.write_off_id,
                reason=f"A restored backup had forgotten {lost.what}.",
                key_id=None if key is None else key.id,
            )
        )
    return entries


def _open_forgotten_periods(
    session: Session, dataset: DatasetRecord, history: LoggedHistory
) -> None:
    """They come back with no rows, in the order of their first spending, even past the limit."""
    spends = (*history.releases.values(), *history.write_offs.values())
    for spend in sorted(spends, key=lambda spend: spend.logged_at):
        if spend.dataset_id == dataset.id and not history.was_refunded(spend.id):
            _period(session, dataset, spend.period)


def _period(session: Session, dataset: DatasetRecord, name: str) -> PeriodRecord:
    """A line that someone has stripped of its period is charged to the newest."""
    if dataset.has_periods and name:
        return periods.named(session, dataset, name) or periods.open_next(session, dataset, name)
    return periods.newest(session, dataset) or periods.open_next(session, dataset, "(unknown)")


def _write_off_id(forgotten_id: str) -> str:
    return f"writeoff_{hashlib.sha256(forgotten_id.encode()).hexdigest()[:24]}"


class _Comparison:
    """One dataset in the database, beside the same dataset in the logs."""

    def __init__(self, session: Session, dataset: DatasetRecord, history: LoggedHistory):
        self._session, self._dataset, self._history = session, dataset, history
        of_dataset = ReleaseRecord.dataset_id == dataset.id
        releases = session.scalars(sa.select(ReleaseRecord).where(of_dataset))
        self._releases = {release.id: release for release in releases}
        stored = session.scalars(
            sa.select(MeasurementRecord).join(ReleaseRecord).where(of_dataset)
        ).all()
        self._stored = defaultdict(list)
        for stage in stored:
            self._stored[stage.release_id].append(stage)
        written = sa.select(EntryRecord.write_off_id).where(EntryRecord.dataset_id == dataset.id)
        self._paid = {
            *session.scalars(written),
            *map(_write_off_id, self._releases),
            *(_write_off_id(stage.blob_id) for stage in stored if stage.blob_id),
        }

    def forgotten(self) -> Iterator[Forgotten]:
        """Lazy, so that each is priced after the one before it is written off."""
        for lost in self._candidates():
            if lost.write_off_id not in self._paid:
                self._paid.add(lost.write_off_id)
                yield lost

    def _candidates(self) -> Iterator[Forgotten]:
        for release in self._releases.values():
            yield from self._unlogged_run(release)
        for spend in self._history.write_offs.values():
            if spend.dataset_id == self._dataset.id:
                yield self._whole(spend, spend.id, "an earlier write-off")
        for spend in self._history.releases.values():
            if spend.dataset_id == self._dataset.id:
                yield from self._of_release(spend)

    def _of_release(self, spend: LoggedSpend) -> Iterator[Forgotten]:
        history, runs = self._history, self._unpaid_runs(spend)
        # A forgotten release pays for one run: the one that has no line, or else its latest.
        if spend.id not in self._releases and not history.was_refunded(spend.id):
            has_unlogged_run = not spend.runs or history.ran_unlogged(spend.id)
            if has_unlogged_run or runs:
                yield self._whole(spend, _write_off_id(spend.id), spend.id)
            runs = runs if has_unlogged_run else runs[:-1]
        for run in runs:
            whole = self._whole(spend, _write_off_id(run[-1][0]), f"a measurement of {spend.id}")
            unpaid = (part for name, part in run if _write_off_id(name) not in self._paid)
            yield replace(whole, cost=replace(whole.cost, mu_squared=sum(unpaid, Fraction(0))))

    def _unpaid_runs(self, spend: LoggedSpend) -> list[Stages]:
        """Each stage's line repeats the stages before it, so a run is a line that none extends."""
        extended = {run[:length] for run in spend.runs for length in range(len(run))}
        return [
            run
            for run in sorted(spend.runs.keys() - extended, key=lambda run: (spend.runs[run], run))
            if _write_off_id(run[-1][0]) not in self._paid
        ]

    def _unlogged_run(self, release: ReleaseRecord) -> Iterator[Forgotten]:
        """A run that has no `release measured` line, as none had in version 0.1.0."""
        history, stored = self._history, self._stored[release.id]
        spend = history.releases.get(release.id)
        if history.ran_unlogged(release.id):
            finished = history.first_finished[release.id] + _LOG_TICK
            is_forgotten = release.finished_at is None or release.finished_at > finished
            stored = [stage for stage in stored if stage.created_at <= finished]
        else:
            # Without the worker's lines, only an admission of 0.1.0 is taken to have been measured.
            is_forgotten = spend is not None and spend.cost is None and not release.has_ended
        if is_forgotten and release.mu_squared and len(stored) != release.stages:
            rest = release.mu_squared - sum(stage.mu_squared for stage in stored)
            cost = replace(release.cost, mu_squared=rest)
            what = f"a measurement of {release.id}"
            again = _write_off_id(f"{release.id} again")
            yield Forgotten(again, release.key_id, cost, what, release.period)

    def _whole(self, spend: LoggedSpend, write_off_id: str, what: str) -> Forgotten:
        cost = spend.cost or self._cost_of_rounded_share(spend)
        return Forgotten(write_off_id, self._history.key_of(spend), cost, what, spend.period)

    def _cost_of_rounded_share(self, spend: LoggedSpend) -> Cost:
        """Rounds up, though not past the budget for the rounding's sake alone."""
        accountant = self._dataset.accountant
        above = Fraction(repr(math.nextafter(spend.share, math.inf)))
        cost = accountant.cost_of_share(min(max(above, accountant.least_share()), Fraction(1)))
        period = _period(self._session, self._dataset, spend.period)
        spent = ledger.spent_in_all(self._session, period)
        return accountant.trimmed(cost, (Fraction(1), spent)) or cost
