"""The two jobs behind a plan: its fit, and afterwards its forecast. Neither reads rows."""

import math
from dataclasses import replace

from app.core import mechanism
from app.core.arrays import silent
from app.core.errors import Refusal
from app.core.estimate.estimators import RULES
from app.core.knowledge import Forecast, TopUp, top_up_to_limits, top_up_to_rmse
from app.core.workload.pivots import Errors
from app.features.workloads import evidence, fits, plans
from app.features.workloads.accuracy import Planned, Pooled
from app.features.workloads.specs import as_fitted, mu_squared_for, plan_spec, spec_of
from app.store.backend import Backend
from app.store.records import find
from app.store.tables.datasets import DatasetRecord
from app.store.tables.jobs import Failure
from app.store.tables.workloads import PlanRecord
from app.worker.fitting import Fitter
from app.worker.progress import ProgressWriter


def run_plan(backend: Backend, fitter: Fitter, plan_id: str) -> None:
    plan, dataset = _read(backend, plan_id)
    if plan.has_ended:
        return
    progress = ProgressWriter(backend.database, PlanRecord, plan_id).between(0, 0.99)
    try:
        workload = as_fitted(plan, plan.estimator, backend.workloads.of(plan))
        wanted = plans.wanted_fit(plan, dataset, workload)
        fit, cached = fitter.obtain(workload, wanted, progress)
        pooled = None
        if plan.reused:
            pooled = _pooled(backend, fitter, plan, dataset, wanted, fitter.load(fit).summary)
        with backend.database.write() as session:
            locked = find(session, PlanRecord, plan_id, lock=True)
            if locked is not None and not locked.has_ended:
                plans.complete(session, locked, workload, fit.summary, cached=cached, pooled=pooled)
    except Refusal as refusal:
        with backend.database.write() as session:
            locked = find(session, PlanRecord, plan_id, lock=True)
            if locked is not None and not locked.has_ended:
                locked.fail(Failure(refusal.code, refusal.detail))


def _pooled(
    backend: Backend,
    fitter: Fitter,
    plan: PlanRecord,
    dataset: DatasetRecord,
    wanted: fits.FitKey,
    summary: mechanism.FitSummary,
) -> Pooled:
    """What the plan would measure, and the errors that this leaves beside the earlier releases."""

    def fit_of(measured: mechanism.Workload, limits: Errors | None) -> mechanism.Fit:
        own = replace(wanted, fingerprint=measured.fingerprint, solver="dual", error_limits=limits)
        return fitter.load(fitter.obtain(measured, own, silent)[0])

    workload = backend.workloads.of(plan)
    known = evidence.load(backend, plan.reused or (), workload.columns, RULES["unbiased"])
    forecast = Forecast(known, workload, plan.max_rows, dataset.rows_per_person)
    planned = Planned(plan, dataset, workload)
    if planned.limits:
        top_up = top_up_to_limits(
            forecast, planned.limits, planned.fresh_mu_squared(summary), fit_of
        )
    elif plan.target_rmse:
        top_up = top_up_to_rmse(
            forecast, plan.target_rmse, planned.fresh_mu_squared(summary), fit_of
        )
    else:
        assert plan.mu_squared is not None
        top_up = TopUp(plan.mu_squared)
    after = top_up.outcome(forecast, fit_of)
    rmse = min(forecast.rmse(forecast.variances(after)), plan.target_rmse or math.inf)
    before = forecast.errors(known) if planned.limits else {}
    return Pooled(top_up, rmse, before, forecast.errors(after))


def run_forecast(backend: Backend, fitter: Fitter, plan_id: str) -> None:
    with backend.database.write() as session:
        plan = session.get_one(PlanRecord, plan_id)
        if not plan.forecast_pending or plans.copy_forecast(session, plan):
            return
        dataset = session.get_one(DatasetRecord, plan.dataset_id)
    workload = as_fitted(plan, plan.estimator, backend.workloads.of(plan))
    record, _ = fitter.obtain(workload, plans.wanted_fit(plan, dataset, workload), silent)
    fit, spec = fitter.load(record), plan_spec(plan, dataset)
    if plan.pooled_rmse:
        # One release that is as accurate stands in for all that the plan draws on.
        cost = dataset.accountant.cost_of_noise(
            min(mu_squared_for(plan.pooled_rmse, dataset, fit.summary), dataset.mu_squared)
        )
        spec = spec_of(plan, dataset, cost, plan.estimator)
    expected_rmse = _finite(mechanism.expected_rmse(workload, fit, spec))
    spectral_bound = _finite(mechanism.spectral_bound(workload.written or workload, spec))
    with backend.database.write() as session:
        locked = find(session, PlanRecord, plan_id, lock=True)
        if locked is not None and locked.forecast_pending:
            locked.record_forecast(expected_rmse, spectral_bound)


def _read(backend: Backend, plan_id: str) -> tuple[PlanRecord, DatasetRecord]:
    with backend.database.read() as session:
        plan = session.get_one(PlanRecord, plan_id)
        return plan, session.get_one(DatasetRecord, plan.dataset_id)


def _finite(figure: float | None) -> float | None:
    return float(figure) if figure is not None and math.isfinite(figure) else None
