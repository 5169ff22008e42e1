"""Reserving, charging, voiding and writing off. Whoever writes here holds the dataset's lock."""

from collections import defaultdict
from dataclasses import astuple
from fractions import Fraction

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.core.privacy.accounting import Accountant, Cap, Cost
from app.features.datasets import periods
from app.features.datasets.access import Access, access_to
from app.features.ledger import journal
from app.features.ledger.schemas import (
    Budget,
    LedgerEntry,
    LedgerFilter,
    LedgerPage,
    Lifetime,
    Period,
    PeriodPage,
    WriteOffRequest,
)
from app.store.records import find, new_id
from app.store.tables.datasets import DatasetRecord, PeriodRecord
from app.store.tables.keys import KeyRecord
from app.store.tables.ledger import BalanceRecord, EntryKind, EntryRecord
from app.store.tables.releases import ReleaseRecord
from app.web.caller import Caller
from app.web.errors import Conflict, NotFound
from app.web.schemas import Paging, PrivacyLoss

_WHOLE = Fraction(1)


class BudgetExceeded(Conflict):
    code = "budget_exceeded"

    def __init__(
        self, share: Fraction, limit: str, remaining: PrivacyLoss | None, noun: str = "release"
    ):
        way_out = (
            "This key can spend nothing more here, but earlier releases stay free to read."
            if remaining is None
            else f"The most that it can ask for is epsilon = {remaining.epsilon!r} with "
            f"delta = {remaining.delta!r}."
        )
        super().__init__(
            f"This {noun} needs {float(share) * 100:.4g}% of the budget, which is more than "
            f"{limit} has left. {way_out}"
        )
        self.extensions = {"remaining": remaining}


def holder(period: PeriodRecord) -> str:
    """What a refusal calls the owner of a budget."""
    return f"the period {period.name!r}" if period.name else "the dataset"


def spent_by(session: Session, period: PeriodRecord, key_id: str) -> Cost:
    return _balances(session, period).get(key_id, Cost())


def spent_in_all(session: Session, period: PeriodRecord) -> Cost:
    return sum(_balances(session, period).values(), Cost())


def spent_by_period(session: Session, dataset: DatasetRecord) -> dict[str, Cost]:
    spent: defaultdict[str, Cost] = defaultdict(Cost)
    for balance in session.scalars(
        sa.select(BalanceRecord).where(BalanceRecord.dataset_id == dataset.id)
    ):
        spent[balance.period] += balance.cost
    return spent


def budget(session: Session, access: Access, period: PeriodRecord) -> Budget:
    accountant = access.dataset.accountant
    caps = _caps(session, access, period)
    (_, by_caller), (_, spent), *_ = caps
    largest = accountant.largest_release(*caps)
    return Budget(
        accounting=accountant.accounting,
        total=PrivacyLoss.of(accountant.allowance),
        spent=PrivacyLoss.of(accountant.guarantee(spent)),
        basic_sum=PrivacyLoss.of(spent),
        remaining=None if largest is None else PrivacyLoss.of(largest),
        spent_share=float(min(accountant.share_of(spent), _WHOLE)),
        remaining_share=float(accountant.largest_share(*caps)),
        key_share=float(access.share),
        key_spent_share=float(accountant.share_of(by_caller)),
        period=period.name or None,
        lifetime=_lifetime(session, access.dataset),
    )


def _lifetime(session: Session, dataset: DatasetRecord) -> Lifetime:
    """Periods compose in sequence for people who return, and in parallel for new people."""

    def loss(cost: Cost) -> PrivacyLoss:
        return PrivacyLoss.of(dataset.accountant.guarantee(cost))

    added = most = Cost()
    for spent in spent_by_period(session, dataset).values():
        added += spent
        most = Cost(*map(max, astuple(most), astuple(spent)))
    return Lifetime(
        total=loss(dataset.lifetime_cost),
        spent=loss(added if dataset.people == "returning" else most),
        spent_if_returning=loss(added),
    )


def list_periods(session: Session, dataset: DatasetRecord, paging: Paging) -> PeriodPage:
    named = periods.of_dataset(dataset.id).where(PeriodRecord.name != "")
    total, found = paging.read(session, named, PeriodRecord.number)
    spent = spent_by_period(session, dataset)
    items = [
        Period(
            period=period.name,
            number=period.number,
            has_rows=period.has_rows,
            data_version=period.data_version or None,
            spent_share=float(min(dataset.accountant.share_of(spent[period.name]), _WHOLE)),
            created_at=period.created_at,
        )
        for period in found
    ]
    return PeriodPage(total=total, items=items)


def reserve(session: Session, access: Access, release: ReleaseRecord) -> None:
    """Store a new release and set its cost aside, if the budget and the grant both cover it.

    A cost that is over by a rounding error is trimmed in the release, which its noise follows.
    One that measures nothing is admitted whatever is left.
    """
    accountant = access.dataset.accountant
    period = session.get_one(PeriodRecord, (release.dataset_id, release.period))
    grant, *whole = _caps(session, access, period)
    is_free = release.cost == Cost()
    cost = release.cost if is_free else accountant.trimmed(release.cost, *whole, grant)
    if cost is None:
        limit = _exceeded(accountant, release.cost, period, whole)
        share = accountant.share_of(release.cost)
        raise BudgetExceeded(share, limit, budget(session, access, period).remaining)
    release.cost = cost
    session.add(release)
    session.flush()
    _move_balance(session, _append(session, _entry_of(release, "reserve")), cost)
    if not is_free:
        journal.admitted(session, release)


def charge(session: Session, release: ReleaseRecord) -> None:
    """Make the reservation final. It must be committed before any row is loaded."""
    _append(session, _entry_of(release, "charge"))
    release.charge = "charged"


def void(session: Session, release: ReleaseRecord) -> None:
    """Refund a release that never came to load the rows."""
    _move_balance(session, _append(session, _entry_of(release, "void")), -release.cost)
    release.charge = "voided"
    journal.voided(session, release)


def request_write_off(session: Session, access: Access, request: WriteOffRequest) -> LedgerEntry:
    """Only the budget limits it. A key's grant does not, since the spending has happened."""
    dataset, accountant = access.dataset, access.dataset.accountant
    if request.key_id is not None and find(session, KeyRecord, request.key_id) is None:
        raise NotFound("key")
    asked = request.cost(accountant)
    assert asked is not None
    period = periods.chosen(session, dataset, request.period)
    if not period.number:
        periods.require_rows(dataset, period)
    _, *whole = _caps(session, access, period)
    cost = accountant.trimmed(asked, *whole)
    if cost is None:
        largest = accountant.largest_release(*whole)
        remaining = None if largest is None else PrivacyLoss.of(largest)
        limit = _exceeded(accountant, asked, period, whole)
        raise BudgetExceeded(accountant.share_of(asked), limit, remaining, "write-off")
    entry = write_off(
        session,
        dataset,
        period,
        cost,
        write_off_id=new_id("writeoff"),
        reason=request.reason,
        key_id=request.key_id,
        author_id=access.caller.id,
    )
    return _describe(session, dataset, [entry])[0]


def write_off(
    session: Session,
    dataset: DatasetRecord,
    period: PeriodRecord,
    cost: Cost,
    *,
    write_off_id: str,
    reason: str,
    key_id: str | None,
    author_id: str | None = None,
) -> EntryRecord:
    """Charge `cost` for good, whatever remains, and against the grant of `key_id` if given."""
    entry = EntryRecord(
        dataset_id=dataset.id,
        period=period.name,
        kind="write_off",
        write_off_id=write_off_id,
        reason=reason,
        author_id=author_id,
        key_id=key_id or author_id or dataset.owner_id,
        against_key=key_id is not None,
        cost=cost,
    )
    _move_balance(session, _append(session, entry), cost)
    journal.written_off(session, entry)
    return entry


def list_entries(
    session: Session, caller: Caller, dataset_id: str, wanted: LedgerFilter
) -> LedgerPage:
    dataset = find(session, DatasetRecord, dataset_id)
    access = None if dataset is None else access_to(session, caller, dataset)
    # The ledger outlives its dataset, for the owner and for admins.
    if access is None or (access.dataset.deleted_at and access.right != "manage"):
        raise NotFound("dataset")
    of_dataset = sa.select(EntryRecord).where(EntryRecord.dataset_id == dataset_id)
    if wanted.period or not wanted.all_periods:
        period = periods.chosen(session, access.dataset, wanted.period)
        of_dataset = of_dataset.where(EntryRecord.period == period.name)
    total, entries = wanted.read(session, of_dataset, EntryRecord.number)
    return LedgerPage(total=total, items=_describe(session, access.dataset, entries))


def _describe(
    session: Session, dataset: DatasetRecord, entries: list[EntryRecord]
) -> list[LedgerEntry]:
    key_ids = {entry.key_id for entry in entries}
    names = {key_id: session.get_one(KeyRecord, key_id).name for key_id in key_ids}
    return [
        LedgerEntry(
            number=entry.number,
            kind=entry.kind,
            release_id=entry.release_id or entry.write_off_id,
            key_id=entry.key_id,
            key_name=names[entry.key_id],
            epsilon=float(entry.epsilon),
            delta=float(entry.delta),
            share=float(dataset.accountant.share_of(entry.cost)),
            mu_squared=str(entry.mu_squared),
            created_at=entry.created_at,
            against_key=entry.against_key,
            reason=entry.reason,
            author_id=entry.author_id,
            period=entry.period or None,
        )
        for entry in entries
    ]


def _entry_of(release: ReleaseRecord, kind: EntryKind) -> EntryRecord:
    return EntryRecord(
        dataset_id=release.dataset_id,
        period=release.period,
        kind=kind,
        release_id=release.id,
        key_id=release.key_id,
        cost=release.cost,
    )


def _append(session: Session, entry: EntryRecord) -> EntryRecord:
    last = session.scalar(
        sa.select(sa.func.max(EntryRecord.number)).where(EntryRecord.dataset_id == entry.dataset_id)
    )
    entry.number, entry.settles = (last or 0) + 1, entry.kind != "reserve"
    session.add(entry)
    session.flush()
    return entry


def _caps(session: Session, access: Access, period: PeriodRecord) -> list[Cap]:
    """The caller's grant, the period's budget and any lifetime's, each with what was spent."""
    dataset, by_key = access.dataset, _balances(session, period)
    by_caller = by_key.get(access.caller.id, Cost())
    caps = [(access.share, by_caller), (_WHOLE, sum(by_key.values(), Cost()))]
    # This binds only after a restore, which can leave one period overspent, or too many of them.
    if dataset.people == "returning" and (limit := dataset.max_periods):
        caps.append((Fraction(limit), sum(spent_by_period(session, dataset).values(), Cost())))
    return caps


def _exceeded(accountant: Accountant, cost: Cost, period: PeriodRecord, whole: list[Cap]) -> str:
    """The limit that refused a cost. `whole` is the period's budget, and any over all periods."""
    if accountant.trimmed(cost, *whole):
        return "this key's grant"
    return "the budget of all periods" if accountant.trimmed(cost, whole[0]) else holder(period)


def _balances(session: Session, period: PeriodRecord) -> dict[str, Cost]:
    balances = sa.select(BalanceRecord).where(
        BalanceRecord.dataset_id == period.dataset_id, BalanceRecord.period == period.name
    )
    return {balance.key_id: balance.cost for balance in session.scalars(balances)}


def _move_balance(session: Session, entry: EntryRecord, change: Cost) -> None:
    whose = {"dataset_id": entry.dataset_id, "period": entry.period, "key_id": entry.balance_key}
    balance = session.get(BalanceRecord, whose)
    if balance is None:
        balance = BalanceRecord(**whose, cost=Cost())
        session.add(balance)
    balance.cost += change
