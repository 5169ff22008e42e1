"""Admitting a release: its reservation, its record and its job, in one transaction."""

import hashlib
from dataclasses import dataclass, field
from datetime import datetime

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.core import mechanism
from app.core.errors import Refusal
from app.core.goals import Spend, targets_of
from app.core.privacy.accounting import ROUNDING_ERROR, Accountant, Cost, shortest_decimal
from app.core.workload.cautions import query_cautions
from app.core.workload.targets import Accuracy
from app.features.datasets import periods
from app.features.datasets.access import Access, open_dataset
from app.features.datasets.rows import paid_for
from app.features.keys import service as keys
from app.features.ledger import service as ledger
from app.features.releases.pricing import Awaiting, Pricing
from app.features.releases.schemas import Release, ReleaseRequest
from app.features.releases.service import describe
from app.features.workloads.access import locked_to_spend
from app.features.workloads.plans import asked_for
from app.features.workloads.quota import require_room
from app.store.backend import Backend
from app.store.compiled import as_measured
from app.store.records import new_id, now
from app.store.tables.datasets import PeriodRecord
from app.store.tables.releases import ReleaseRecord
from app.web.caller import Caller
from app.web.errors import Conflict


@dataclass(frozen=True)
class Admission:
    """One request for a release, which may be tried again after `Awaiting`."""

    backend: Backend
    caller: Caller
    request: ReleaseRequest
    idempotency_key: str | None
    asked_at: datetime = field(default_factory=now)

    def attempt(self, waited_for: Awaiting | None = None) -> Release | Awaiting:
        database, request = self.backend.database, self.request
        with database.read() as session:
            if (earlier := self._replay(session)) is not None:
                return earlier
        locked = locked_to_spend(self.backend, self.caller, request.workload_id)
        try:
            with locked as (session, access, workload):
                mechanism.check_supported(workload, request.estimator, "dual", request.reuse)
                return self._admit(session, access, workload, waited_for)
        except sa.exc.IntegrityError:
            # The same key at the same moment on another dataset, whose lock we do not hold.
            with database.read() as session:
                if (earlier := self._replay(session)) is None:
                    raise
                return earlier

    def _admit(
        self,
        session: Session,
        access: Access,
        workload: mechanism.Workload,
        waited_for: Awaiting | None,
    ) -> Release | Awaiting:
        request = self.request
        keys.require_live(session, self.caller)
        if (earlier := self._replay(session)) is not None:
            return earlier
        period = periods.chosen(session, access.dataset, request.period)
        if request.if_absent and (twin := _find_twin(session, access, period, request)):
            return describe(twin, access.dataset).model_copy(update={"already_released": True})
        periods.require_rows(access.dataset, period)
        goal = request.goal(access.dataset.accountant)
        pricing = Pricing(self.backend, session, access, period, request, workload, self.asked_at)
        recipe = pricing.recipe(goal, waited_for)
        if isinstance(recipe, Awaiting):
            return recipe
        require_room(session, self.backend.settings, self.caller, "release")
        accuracy = Accuracy(workload, access.dataset.max_rows, targets_of(goal))
        measured = as_measured(workload, recipe.weights)
        release = ReleaseRecord(
            id=new_id("release"),
            cost=recipe.price,
            query_count=workload.query_count,
            warnings=query_cautions(workload) + accuracy.untargeted(),
            fingerprint=measured.fingerprint,
            column_names=sorted(set().union(*measured.tables)),
            # Earlier releases are of these rows, so a later upload must not take their place.
            data_version=period.data_version if recipe.reused else None,
            estimator=request.estimator,
            goal=goal,
            recipe=recipe,
            idempotency_key=self.idempotency_key and _hashed(self.idempotency_key),
            request_digest=self._digest(),
            **asked_for(access, period, request.workload_id),
        )
        with pricing.advising(recipe.bottleneck):
            _require_within_cap(access.dataset.accountant, release.cost, request.max_share)
            ledger.reserve(session, access, release)
        self.backend.workloads.store_with(session, release, workload)
        self.backend.queue.add(session, "release", release.id)
        return describe(release, access.dataset)

    def _replay(self, session: Session) -> Release | None:
        if self.idempotency_key is None:
            return None
        earlier = session.scalar(
            sa.select(ReleaseRecord).where(
                ReleaseRecord.key_id == self.caller.id,
                # Version 0.1.0 stored it as it came.
                ReleaseRecord.idempotency_key.in_(
                    [_hashed(self.idempotency_key), self.idempotency_key]
                ),
            )
        )
        if earlier is None:
            return None
        if earlier.request_digest != self._digest():
            raise Refusal(
                "Idempotency-Key: this value was already used with another body. Send the same "
                "body to get that release, or a new value to make another.",
                code="idempotency_key_reused",
                field="Idempotency-Key",
            )
        access = open_dataset(session, self.caller, earlier.dataset_id, noun="release")
        return describe(earlier, access.dataset)

    def _digest(self) -> str:
        """Of what was asked and not of its spelling. Fields added later leave old digests valid."""
        asked = sorted(self.request.model_dump(exclude_defaults=True).items())
        return hashlib.sha256(repr(asked).encode()).hexdigest()


def _find_twin(
    session: Session, access: Access, period: PeriodRecord, request: ReleaseRequest
) -> ReleaseRecord | None:
    """The newest release that was paid for on these rows, and asked for what `request` does."""
    accountant = access.dataset.accountant
    goal = request.goal(accountant)
    alike = sa.select(ReleaseRecord).where(
        paid_for(period),
        ReleaseRecord.workload_id == request.workload_id,
        ReleaseRecord.estimator == request.estimator,
    )

    def is_twin(earlier: ReleaseRecord) -> bool:
        if (earlier.reused is not None) != request.reuse:
            return False
        if not (isinstance(goal, Spend) and isinstance(earlier.goal, Spend)):
            return earlier.goal == goal
        # The earlier one may have been trimmed.
        trim = accountant.share_of(goal.cost) - accountant.share_of(earlier.cost)
        return 0 <= trim <= ROUNDING_ERROR

    return next(
        filter(is_twin, session.scalars(alike.order_by(ReleaseRecord.created_at.desc()))), None
    )


def _require_within_cap(accountant: Accountant, cost: Cost, max_share: float | None) -> None:
    """`cost` is the one about to be reserved, so the cap holds whatever a plan said before."""
    share = accountant.share_of(cost)
    if max_share is not None and share > shortest_decimal(max_share):
        raise Conflict(
            f"This release needs {float(share) * 100:.4g}% of the budget, and max_share allows "
            f"{max_share * 100:.4g}%. Nothing was spent. Raise max_share, or ask for less.",
            code="over_max_share",
        )


def _hashed(idempotency_key: str) -> str:
    """A database logs the values of a unique key that clash, and a client chose this one."""
    return hashlib.sha256(idempotency_key.encode()).hexdigest()
