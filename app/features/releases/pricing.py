"""The price of a release that was asked for by its accuracy. Found under the dataset's lock."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.core import mechanism
from app.core.errors import Refusal
from app.core.goals import Goal, Margins, Recipe, Rmse, Spend
from app.core.planning import advice
from app.core.privacy.accounting import ROUNDING_ERROR, Cost
from app.core.workload.targets import Bottleneck
from app.features.datasets.access import Access
from app.features.ledger import service as ledger
from app.features.releases.schemas import ReleaseRequest
from app.features.workloads import evidence, fits, plans
from app.features.workloads.schemas import PlanRequest
from app.store.backend import Backend
from app.store.tables.datasets import PeriodRecord
from app.store.tables.jobs import UNFINISHED, JobRecord
from app.store.tables.releases import ReleaseRecord
from app.store.tables.workloads import PlanRecord
from app.web.errors import Conflict, Unavailable

_SOLVER = "dual"


@dataclass(frozen=True)
class Awaiting:
    """There is no price until this job has ended. Nothing is reserved yet."""

    table: type[JobRecord]
    job_id: str

    def timed_out(self) -> Unavailable:
        return Unavailable(
            f"The target has no price until {self.job_id} has ended, so nothing was reserved. "
            "Wait for that, and then send this request again.",
            retry_seconds=30,
            code="plan_pending",
        )


@dataclass(frozen=True)
class Pricing:
    backend: Backend
    session: Session
    access: Access
    period: PeriodRecord
    request: ReleaseRequest
    workload: mechanism.Workload
    asked_at: datetime

    def recipe(self, goal: Goal, waited_for: Awaiting | None) -> Recipe | Awaiting:
        reused = None
        if self.request.reuse:
            workload_id = self.request.workload_id
            reused = evidence.for_reuse(self.session, self.period, workload_id, self.workload)
        if isinstance(goal, Spend):
            return Recipe(goal.cost, reused=reused)
        if self.request.reuse and (ahead := self._ahead(ReleaseRecord.status.in_(UNFINISHED))):
            return Awaiting(ReleaseRecord, ahead[0])
        waited = None
        if waited_for is not None and waited_for.table is PlanRecord:
            waited = self.session.get_one(PlanRecord, waited_for.job_id)
        if isinstance(goal, Rmse) and not reused:
            return self._fresh(goal, reused, waited)
        return self._planned(goal, reused, waited)

    @contextmanager
    def advising(self, bottleneck: Bottleneck | None) -> Iterator[None]:
        """Adds to a refusal of the price which target is at fault, and what could be had."""
        try:
            yield
        except Conflict as refusal:
            if bottleneck is not None:
                left = ledger.budget(self.session, self.access, self.period).remaining_share
                share = min(left, self.request.max_share or 1)
                accountant = self.access.dataset.accountant
                refusal.detail += f" {advice(bottleneck, accountant, share)}"
                refusal.field = bottleneck.field
            raise

    def _ahead(self, which: sa.ColumnElement[bool]) -> list[str]:
        """The releases that a top-up must count, or two requests could pay for the same thing.

        Later ones without reuse are not among them, so a steady stream cannot hold it off for ever.
        """
        paid = sa.select(ReleaseRecord).where(
            ReleaseRecord.dataset_id == self.access.dataset.id,
            ReleaseRecord.period == self.period.name,
            ReleaseRecord.mu_squared != Cost().mu_squared,
            which,
        )
        return [
            release.id
            for release in self.session.scalars(paid)
            if release.reused is not None or release.created_at < self.asked_at
        ]

    def _fresh(
        self, goal: Rmse, reused: list[str] | None, waited: PlanRecord | None
    ) -> Recipe | Awaiting:
        """The fit prices it, so any plan that makes that fit will do."""
        dataset = self.access.dataset
        wanted = fits.FitKey(dataset.owner_id, self.workload.fingerprint, _SOLVER, None)
        fit = fits.find(self.session, wanted)
        summary = fit.summary if fit else waited and waited.fit_summary
        if not summary:
            _require_unfailed(waited)
            is_running = PlanRecord.status.in_(UNFINISHED)
            running = self._plans(PlanRecord.wanted_order.is_(None), is_running)
            under_way = (plan for plan in running if not isinstance(plan.goal, Margins))
            return Awaiting(PlanRecord, (next(under_way, None) or self._start_plan()).id)
        needed = goal.mu_squared(summary["unit_rmse"], dataset.rows_per_person)
        return Recipe(self._affordable(needed), reused=reused)

    def _planned(
        self, goal: Goal, reused: list[str] | None, waited: PlanRecord | None
    ) -> Recipe | Awaiting:
        """A plan prices it, from any releases that were ready when the plan was made."""
        _require_unfailed(waited)
        dataset = self.access.dataset
        needed = set(self._ahead(ReleaseRecord.id.in_(reused))) if reused else set()
        alike = self._plans(
            PlanRecord.data_version == self.period.data_version if reused else sa.true(),
            PlanRecord.columns_version == dataset.columns_version,
            PlanRecord.max_rows == dataset.max_rows,
            PlanRecord.goal == goal,
            PlanRecord.status != "failed",
        )
        current = (
            plan
            for plan in alike
            if bool(plan.reused) == bool(reused) and needed <= set(plan.reused or ())
        )
        plan = next(current, None) or self._start_plan()
        if not plan.has_ended:
            return Awaiting(PlanRecord, plan.id)
        price = plan.recipe.price
        if price and price.mu_squared and isinstance(goal, Rmse):
            price = self._affordable(price.mu_squared)
        return replace(plan.recipe, price=price, reused=plan.reused or reused)

    def _affordable(self, needed: Fraction) -> Cost:
        dataset = self.access.dataset
        if needed >= dataset.mu_squared * (1 + ROUNDING_ERROR):
            remaining = ledger.budget(self.session, self.access, self.period).remaining
            holder = ledger.holder(self.period)
            raise ledger.BudgetExceeded(needed / dataset.mu_squared, holder, remaining)
        return dataset.accountant.cost_of_noise(min(needed, dataset.mu_squared))

    def _plans(self, *conditions: sa.ColumnElement[bool]) -> list[PlanRecord]:
        """The workload's newest plans that fit what a release would measure today."""
        found = sa.select(PlanRecord).where(
            PlanRecord.workload_id == self.request.workload_id,
            PlanRecord.fingerprint == self.workload.fingerprint,
            PlanRecord.solver == _SOLVER,
            *conditions,
        )
        return list(self.session.scalars(found.order_by(PlanRecord.created_at.desc()).limit(20)))

    def _start_plan(self) -> PlanRecord:
        request = self.request
        preview = PlanRequest.model_validate(
            request.model_dump(
                exclude={"workload_id", "max_share", "if_absent"}, exclude_defaults=True
            )
        )
        return plans.start(
            self.backend, self.session, self.access, request.workload_id, self.workload, preview
        )


def _require_unfailed(plan: PlanRecord | None) -> None:
    if plan is not None and plan.status == "failed":
        if isinstance(plan.goal, Margins) and plan.error_code == "target_unreachable":
            raise Refusal(plan.error or "", plan.error_code, "targets")
        raise Conflict(f"The target could not be priced. {plan.error}", code="plan_failed")
