"""`quietcount ledger reconcile`: from log files to write-offs, and an account of what was done."""

import gzip
import io
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext
from pathlib import Path

import sqlalchemy as sa
import typer
from sqlalchemy.orm import Session

from app.cli.processes import _settings, _stop
from app.core.privacy.accounting import Cost
from app.features.datasets import periods
from app.features.ledger import journal
from app.features.ledger import service as ledger
from app.features.ledger.history import LoggedHistory
from app.features.ledger.reconcile import write_off_forgotten
from app.features.releases import lifecycle
from app.store import migration
from app.store.connection import Database
from app.store.records import find
from app.store.tables.datasets import DatasetRecord, PeriodRecord
from app.store.tables.jobs import UNFINISHED, Failure
from app.store.tables.releases import ReleaseRecord

_GZIP_MAGIC = b"\x1f\x8b"
_OVERDRAWN = Failure(
    "budget_exceeded", "The database was restored, and the budget had been spent in the meantime."
)


def reconcile(paths: Sequence[Path], *, dry_run: bool) -> None:
    with closing(Database(_settings().database_url)) as database:
        migration.require_current(database)
        history = LoggedHistory()
        if not sum(_read(history, path) for path in paths):
            _stop("These logs have no line of Quietcount's. Give its standard error, as written.")
        with database.read() as session:
            known = set(session.scalars(sa.select(DatasetRecord.id)))
            known_releases = set(session.scalars(sa.select(ReleaseRecord.id)))
        count = sum(_make_whole(database, each, history, dry_run) for each in sorted(known))
    for line in _forgotten_datasets(history, known):
        typer.echo(line)
    typer.echo(f"Write-offs {'to make' if dry_run else 'made'}: {count:,}.")
    accounted_for = known_releases | history.releases.keys()
    damaged = [
        f"{line.place} is about spending, but too damaged to count."
        for line in history.damaged()
        if line.fields.get("message") != journal.ADMITTED
        or line.fields.get("release_id") not in accounted_for
    ]
    if damaged:
        _stop("\n".join([*damaged, "Find a whole copy, or write off what it may have cost."]))


def _read(history: LoggedHistory, path: Path) -> int:
    with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as file:
        raw = io.BufferedReader(file)  # type: ignore[type-var]
        data = gzip.GzipFile(fileobj=raw) if raw.peek().startswith(_GZIP_MAGIC) else raw
        try:
            count = history.read(str(path), (line.decode(errors="replace") for line in data))
        except (EOFError, zlib.error, gzip.BadGzipFile):
            _stop(f"{path} is a damaged archive. Unpack what can be read of it, and give that.")
    if not count:
        typer.echo(f"{path} has no line of Quietcount's.", err=True)
    return count


def _make_whole(database: Database, dataset_id: str, history: LoggedHistory, dry_run: bool) -> int:
    with database.write() as session:
        dataset = find(session, DatasetRecord, dataset_id, lock=True)
        if dataset is None or dataset.deleted_at:
            return 0
        entries = write_off_forgotten(session, dataset, history)
        report = [
            f"{float(dataset.accountant.share_of(entry.cost)) * 100:.4g}% of "
            f"{_budget(entry.period)}, against {entry.balance_key or 'no key'}. {entry.reason}"
            for entry in entries
        ]
        for period in session.scalars(periods.of_dataset(dataset.id)).all():
            report += _stop_overdrawing(session, dataset, period)
        if dataset.max_periods and (count := periods.count(session, dataset)) > dataset.max_periods:
            report.append(
                f"It has {count:,} periods, and its limit is {dataset.max_periods:,}. "
                "Tell the dataset's owner."
            )
        if dry_run:
            session.rollback()
    for line in report:
        typer.echo(f"{dataset_id}: {line}")
    return len(entries)


def _budget(period: str) -> str:
    return f"the budget of {period!r}" if period else "the budget"


def _stop_overdrawing(
    session: Session, dataset: DatasetRecord, period: PeriodRecord
) -> Iterator[str]:
    """Fail unfinished releases, newest first, that the budget can no longer let measure."""
    unfinished = sa.select(ReleaseRecord).where(
        ReleaseRecord.dataset_id == dataset.id,
        ReleaseRecord.period == period.name,
        ReleaseRecord.status.in_(UNFINISHED),
    )
    for release in session.scalars(unfinished.order_by(ReleaseRecord.created_at.desc())).all():
        is_measured = len(lifecycle.measurements(session, release.id)) == release.stages
        if not is_measured and _is_overdrawn(session, dataset, period):
            lifecycle.fail(session, release, _OVERDRAWN)
            yield f"{release.id} is failed, since measuring it would pass the budget."
    if (share := _spent_share(session, dataset, period)) > 1:
        yield f"{share * 100:.4g}% of {_budget(period.name)} is spent. Tell the dataset's owner."


def _is_overdrawn(session: Session, dataset: DatasetRecord, period: PeriodRecord) -> bool:
    if dataset.people == "returning" and dataset.max_periods:
        in_all = sum(ledger.spent_by_period(session, dataset).values(), Cost())
        if dataset.accountant.share_of(in_all) > dataset.max_periods:
            return True
    return _spent_share(session, dataset, period) > 1


def _spent_share(session: Session, dataset: DatasetRecord, period: PeriodRecord) -> float:
    return float(dataset.accountant.share_of(ledger.spent_in_all(session, period)))


def _forgotten_datasets(history: LoggedHistory, known: set[str]) -> Iterator[str]:
    shares: dict[tuple[str, str], float] = {}
    for spend in (*history.releases.values(), *history.write_offs.values()):
        if spend.dataset_id not in known and not history.was_refunded(spend.id):
            whose = spend.dataset_id, spend.period
            shares[whose] = shares.get(whose, 0) + spend.share
    for (dataset_id, period), share in sorted(shares.items()):
        budget = _budget(period) if period else "its budget"
        yield (
            f"{dataset_id} is not in this database, and a share of {share:.12g} of {budget} was "
            "spent. If it is declared again with the same budget, write that off first."
        )
