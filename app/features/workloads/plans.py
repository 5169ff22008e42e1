"""Plans: what a release would cost and how accurate it would be, from public facts alone."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.core import mechanism
from app.core.mechanism import FitSummary
from app.core.workload.cautions import query_cautions
from app.features.datasets import periods
from app.features.datasets.access import Access
from app.features.datasets.cautions import cautions
from app.features.ledger import service as ledger
from app.features.ledger.schemas import Spending
from app.features.workloads import evidence, fits
from app.features.workloads.access import locked_to_spend, open_workload
from app.features.workloads.accuracy import Planned, Pooled
from app.features.workloads.quota import require_room
from app.features.workloads.schemas import Plan, PlanPage, PlanRequest
from app.features.workloads.specs import as_fitted, noise_of, plan_spec
from app.store.backend import Backend
from app.store.records import find, new_id
from app.store.tables.datasets import DatasetRecord, PeriodRecord
from app.store.tables.workloads import PlanRecord
from app.web.caller import Caller
from app.web.errors import NotFound
from app.web.jobs import Job
from app.web.schemas import Paging

_STORED_AS_SHOWN = (
    "estimator",
    "solver",
    "target_rmse",
    "targets",
    "margins",
    "cached",
    "stages",
    "expected_rmse",
    "spectral_bound",
    "forecast_pending",
)
_FROM_THE_FIT = ("k", "rank", "method", "objective", "lower_bound", "gap")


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
    plan = PlanRecord(
        id=new_id("plan"),
        estimator=request.estimator,
        solver=request.solver,
        warnings=query_cautions(workload),
        **asked_for(access, period, workload_id, workload, request),
    )
    if request.reuse:
        plan.data_version = period.data_version
        plan.reused = evidence.for_reuse(session, period, workload_id, workload)
    workload = as_fitted(plan, plan.estimator, workload)
    plan.fingerprint = workload.fingerprint
    if (cost := request.cost(dataset.accountant)) is not None:
        plan.price_at(cost)
        plan.wanted_order = mechanism.wanted_order(workload, plan_spec(plan, dataset))
    session.add(plan)
    session.flush()
    fit = fits.find(session, wanted_fit(plan, dataset, workload))
    if fit is None or plan.reused:
        backend.queue.add(session, "plan", plan.id)
    else:
        complete(session, plan, workload, fit.summary, cached=True)
        queue_forecast(backend, session, plan)
    return plan


def asked_for(
    access: Access,
    period: PeriodRecord,
    workload_id: str,
    workload: mechanism.Workload,
    request: Spending,
) -> dict[str, Any]:
    """What the record of a plan and that of a release both begin with."""
    return {
        "workload_id": workload_id,
        "dataset_id": access.dataset.id,
        "key_id": access.caller.id,
        "period": period.name,
        "max_rows": access.dataset.max_rows,
        "columns_version": access.dataset.columns_version,
        "method": workload.method,
        "target_rmse": request.target_rmse,
        "targets": request.stored_targets,
    }


def wanted_fit(
    plan: PlanRecord, dataset: DatasetRecord, workload: mechanism.Workload
) -> fits.FitKey:
    limits = Planned(plan, dataset, workload).limits
    return fits.FitKey(
        dataset.owner_id, workload.fingerprint, plan.solver, plan.wanted_order, limits
    )


def complete(
    session: Session,
    plan: PlanRecord,
    workload: mechanism.Workload,
    fit_summary: dict[str, Any],
    *,
    cached: bool,
    pooled: Pooled | None = None,
) -> None:
    """Make the plan ready, but for its forecast. Refuses a target that no ε can reach."""
    dataset = session.get_one(DatasetRecord, plan.dataset_id)
    plan.fit_summary, plan.cached = fit_summary, cached
    period = periods.chosen(session, dataset, plan.period or None)
    spent = ledger.spent_in_all(session, period)
    Planned(plan, dataset, workload).record(FitSummary(**fit_summary), pooled, spent)
    plan.stages = mechanism.stage_count(workload, plan_spec(plan, dataset))
    plan.succeed()
    plan.forecast_pending = not copy_forecast(session, plan)


def queue_forecast(backend: Backend, session: Session, plan: PlanRecord) -> None:
    if plan.forecast_pending:
        backend.queue.add(session, "forecast", plan.id)


def copy_forecast(session: Session, plan: PlanRecord) -> bool:
    """Take the forecast of an earlier plan with the same spec, if there is one."""
    alike = session.scalars(
        sa.select(PlanRecord)
        .where(
            PlanRecord.workload_id == plan.workload_id,
            PlanRecord.mu_squared == plan.mu_squared,
            PlanRecord.epsilon == plan.epsilon,
            PlanRecord.max_rows == plan.max_rows,
            PlanRecord.estimator == plan.estimator,
            PlanRecord.solver == plan.solver,
            PlanRecord.target_rmse.is_not_distinct_from(plan.target_rmse),
            PlanRecord.pooled_rmse.is_not_distinct_from(plan.pooled_rmse),
            PlanRecord.fingerprint.is_not_distinct_from(plan.fingerprint),
            PlanRecord.expected_rmse.is_not(None),
        )
        .limit(20)
    )
    twin = next((each for each in alike.all() if each.targets == plan.targets), None)
    if twin is not None:
        plan.record_forecast(twin.expected_rmse, twin.spectral_bound)
    return twin is not None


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
    cost, summary = plan.cost, plan.fit_summary
    facts: dict[str, Any] = dict.fromkeys(Plan.model_fields) | Job.fields_of(plan)
    facts |= {name: getattr(plan, name) for name in _STORED_AS_SHOWN} | {
        "warnings": plan.warnings or []
    }
    if cost is not None:
        facts |= {
            "epsilon": float(cost.epsilon),
            "delta": float(cost.delta),
            "share": float(dataset.accountant.share_of(cost)),
            **noise_of(plan, summary, dataset, cost),
            "warnings": cautions(cost, plan.max_rows) + (plan.warnings or []),
        }
    if cost is not None and summary is not None:
        facts |= {name: summary[name] for name in _FROM_THE_FIT}
    return Plan(**facts)
