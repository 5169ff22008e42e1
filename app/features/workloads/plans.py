"""Plans: what a release would cost and how accurate it would be, from public facts alone."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.core import mechanism
from app.core.goals import Recipe, Spend, targets_of
from app.core.mechanism import FitSummary
from app.core.planning import PlannedRelease, advice
from app.core.workload.cautions import query_cautions
from app.core.workload.targets import Accuracy
from app.features.datasets import periods
from app.features.datasets.access import Access
from app.features.ledger import service as ledger
from app.features.workloads import evidence, fits
from app.features.workloads.access import locked_to_spend, open_workload
from app.features.workloads.quota import require_room
from app.features.workloads.schemas import Plan, PlanPage, PlanRequest
from app.features.workloads.specs import as_fitted, planner_of, reply_fields
from app.store.backend import Backend
from app.store.records import find, new_id
from app.store.tables.datasets import DatasetRecord, PeriodRecord
from app.store.tables.workloads import PlanRecord
from app.web.caller import Caller
from app.web.errors import NotFound
from app.web.schemas import Paging

_STORED_AS_SHOWN = (
    "solver",
    "margins",
    "cached",
    "expected_rmse",
    "spectral_bound",
    "forecast_pending",
)
_FROM_THE_FIT = ("rank", "method", "objective", "lower_bound", "gap")


def create(backend: Backend, caller: Caller, workload_id: str, request: PlanRequest) -> Plan:
    with locked_to_spend(backend, caller, workload_id) as (session, access, workload):
        mechanism.check_supported(workload, request.estimator, request.solver, request.reuse)
        plan = start(backend, session, access, workload_id, workload, request)
        return describe(plan, access.dataset)


def start(
    backend: Backend,
    session: Session,
    access: Access,
    workload_id: str,
    workload: mechanism.Workload,
    request: PlanRequest,
) -> PlanRecord:
    """Store a plan. It is ready at once if its fit is cached and it draws on no release."""
    require_room(session, backend.settings, access.caller, "plan")
    dataset = access.dataset
    period = periods.chosen(session, dataset, request.period)
    goal = request.goal(dataset.accountant)
    price = goal.cost if isinstance(goal, Spend) else None
    reused = evidence.for_reuse(session, period, workload_id, workload) if request.reuse else None
    plan = PlanRecord(
        id=new_id("plan"),
        estimator=request.estimator,
        solver=request.solver,
        goal=goal,
        recipe=Recipe(price, reused=reused),
        data_version=period.data_version if request.reuse else None,
        warnings=query_cautions(workload),
        **asked_for(access, period, workload_id),
    )
    workload, planner = as_fitted(plan, workload), planner_of(plan, dataset)
    plan.fingerprint = workload.fingerprint
    if price is not None:
        plan.wanted_order = mechanism.wanted_order(workload, planner.spec(goal, price))
    session.add(plan)
    session.flush()
    fit = fits.find(session, wanted_fit(plan, dataset, workload))
    if fit is None or plan.reused:
        backend.queue.add(session, "plan", plan.id)
    else:
        planned = planner.plan(workload, goal, None, FitSummary(**fit.summary))
        complete(session, plan, planned, fit.summary, cached=True)
        queue_forecast(backend, session, plan)
    return plan


def asked_for(access: Access, period: PeriodRecord, workload_id: str) -> dict[str, Any]:
    """What the record of a plan and that of a release both begin with."""
    return {
        "workload_id": workload_id,
        "dataset_id": access.dataset.id,
        "key_id": access.caller.id,
        "period": period.name,
        "max_rows": access.dataset.max_rows,
        "columns_version": access.dataset.columns_version,
    }


def wanted_fit(
    plan: PlanRecord, dataset: DatasetRecord, workload: mechanism.Workload
) -> fits.FitKey:
    """That of a release with no reuse. Refuses targets that make no sense for the workload."""
    limits = Accuracy(workload, plan.max_rows, targets_of(plan.goal)).limits()
    return fits.FitKey(
        dataset.owner_id, workload.fingerprint, plan.solver, plan.wanted_order, limits
    )


def complete(
    session: Session,
    plan: PlanRecord,
    planned: PlannedRelease,
    fit_summary: dict[str, Any],
    *,
    cached: bool,
) -> None:
    """Make the plan ready, but for its forecast."""
    plan.recipe = replace(planned.recipe, reused=plan.reused)
    plan.fit_summary, plan.cached, plan.stages = fit_summary, cached, planned.stages
    plan.margins = [margin.model_dump() for margin in planned.margins]
    plan.warnings = planned.warnings + _over_budget(session, plan)
    plan.succeed()
    plan.forecast_pending = not copy_forecast(session, plan)


def _over_budget(session: Session, plan: PlanRecord) -> list[str]:
    """A warning, if its targets cost more than is left."""
    price, bottleneck = plan.recipe.price, plan.recipe.bottleneck
    if price is None or bottleneck is None:
        return []
    dataset = session.get_one(DatasetRecord, plan.dataset_id)
    period, accountant = periods.chosen(session, dataset, plan.period or None), dataset.accountant
    left = accountant.largest_share((Fraction(1), ledger.spent_in_all(session, period)))
    if (share := accountant.share_of(price)) <= left:
        return []
    return [
        f"These targets need {float(share) * 100:.4g}% of the budget, which is more than "
        f"is left. {advice(bottleneck, accountant, float(left))}"
    ]


def queue_forecast(backend: Backend, session: Session, plan: PlanRecord) -> None:
    if plan.forecast_pending:
        backend.queue.add(session, "forecast", plan.id)


def copy_forecast(session: Session, plan: PlanRecord) -> bool:
    """Take the forecast of an earlier plan with the same spec, if there is one."""
    alike = session.execute(
        sa.select(PlanRecord.recipe, PlanRecord.expected_rmse, PlanRecord.spectral_bound)
        .where(
            PlanRecord.workload_id == plan.workload_id,
            PlanRecord.max_rows == plan.max_rows,
            PlanRecord.estimator == plan.estimator,
            PlanRecord.solver == plan.solver,
            PlanRecord.goal == plan.goal,
            PlanRecord.fingerprint.is_not_distinct_from(plan.fingerprint),
            PlanRecord.expected_rmse.is_not(None),
        )
        .distinct()
    )
    for recipe, expected_rmse, spectral_bound in alike.all():
        if (recipe.price, recipe.pooled_rmse) == (plan.recipe.price, plan.recipe.pooled_rmse):
            plan.record_forecast(expected_rmse, spectral_bound)
            return True
    return False


def read(backend: Backend, caller: Caller, plan_id: str) -> Plan:
    with backend.database.read() as session:
        plan = find(session, PlanRecord, plan_id)
        if plan is None:
            raise NotFound("plan")
        access, _ = open_workload(session, caller, plan.workload_id, noun="plan")
        return describe(plan, access.dataset)


def list_of_workload(
    session: Session, caller: Caller, workload_id: str, paging: Paging
) -> PlanPage:
    access, workload = open_workload(session, caller, workload_id)
    of_workload = sa.select(PlanRecord).where(PlanRecord.workload_id == workload.id)
    total, plans = paging.read(session, of_workload, PlanRecord.created_at, PlanRecord.id)
    return PlanPage(total=total, items=[describe(plan, access.dataset) for plan in plans])


def describe(plan: PlanRecord, dataset: DatasetRecord) -> Plan:
    facts = dict.fromkeys(Plan.model_fields) | reply_fields(plan, dataset, plan.recipe.price)
    facts |= {name: getattr(plan, name) for name in _STORED_AS_SHOWN}
    if plan.fit_summary is not None:
        facts |= {name: plan.fit_summary[name] for name in _FROM_THE_FIT}
    return Plan.model_validate(facts)
