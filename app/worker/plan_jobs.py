"""The two jobs behind a plan: its fit, and afterwards its forecast. Neither reads rows."""

import math
from dataclasses import replace

from app.core import mechanism
from app.core.arrays import silent
from app.core.errors import Refusal
from app.core.estimate.estimators import RULES
from app.core.goals import Rmse
from app.core.planning import Reusable
from app.core.workload.pivots import Errors
from app.features.workloads import evidence, fits, plans
from app.features.workloads.specs import as_fitted, planner_of
from app.store.backend import Backend
from app.store.records import find
from app.store.tables.datasets import DatasetRecord
from app.store.tables.jobs import Failure
from app.store.tables.workloads import PlanRecord
from app.worker.fitting import Fitter
from app.worker.progress import ProgressWriter


def run_plan(backend: Backend, fitter: Fitter, plan_id: str) -> None:
    with backend.database.read() as session:
        plan = session.get_one(PlanRecord, plan_id)
        dataset = session.get_one(DatasetRecord, plan.dataset_id)
    if plan.has_ended:
        return
    progress = ProgressWriter(backend.database, PlanRecord, plan_id).between(0, 0.99)
    try:
        workload = as_fitted(plan, backend.workloads.get(plan.workload_id, plan.columns_version))
        wanted = plans.wanted_fit(plan, dataset, workload)
        fit, cached = fitter.obtain(workload, wanted, progress)
        known = _reusable(backend, fitter, plan.reused, workload, wanted) if plan.reused else None
        summary = mechanism.FitSummary(**fit.summary)
        planned = planner_of(plan, dataset).plan(workload, plan.goal, known, summary)
        with backend.database.write() as session:
            locked = find(session, PlanRecord, plan_id, lock=True)
            if locked is not None and not locked.has_ended:
                plans.complete(session, locked, planned, fit.summary, cached=cached)
    except Refusal as refusal:
        with backend.database.write() as session:
            locked = find(session, PlanRecord, plan_id, lock=True)
            if locked is not None and not locked.has_ended:
                locked.fail(Failure(refusal.code, refusal.detail))


def _reusable(
    backend: Backend,
    fitter: Fitter,
    release_ids: list[str],
    workload: mechanism.Workload,
    wanted: fits.FitKey,
) -> Reusable:
    def fit_of(measured: mechanism.Workload, limits: Errors | None) -> mechanism.Fit:
        key = replace(wanted, fingerprint=measured.fingerprint, solver="dual", error_limits=limits)
        return fitter.load(fitter.obtain(measured, key, silent)[0])

    knowledge = evidence.load(backend, release_ids, workload.columns, RULES["unbiased"])
    return Reusable(knowledge, fit_of)


def run_forecast(backend: Backend, fitter: Fitter, plan_id: str) -> None:
    with backend.database.write() as session:
        plan = session.get_one(PlanRecord, plan_id)
        if not plan.forecast_pending or plans.copy_forecast(session, plan):
            return
        dataset = session.get_one(DatasetRecord, plan.dataset_id)
    workload = as_fitted(plan, backend.workloads.get(plan.workload_id, plan.columns_version))
    record, _ = fitter.obtain(workload, plans.wanted_fit(plan, dataset, workload), silent)
    fit, cost = fitter.load(record), plan.recipe.price
    assert cost is not None
    if pooled_rmse := plan.recipe.pooled_rmse:
        # One release that is as accurate stands in for all that the plan draws on.
        needed = Rmse(pooled_rmse).mu_squared(fit.summary.unit_rmse, dataset.rows_per_person)
        cost = dataset.accountant.cost_of_noise(min(needed, dataset.mu_squared))
    spec = planner_of(plan, dataset).spec(plan.goal, cost)
    expected_rmse = _finite(mechanism.expected_rmse(workload, fit, spec))
    spectral_bound = _finite(mechanism.spectral_bound(workload.written or workload, spec))
    with backend.database.write() as session:
        locked = find(session, PlanRecord, plan_id, lock=True)
        if locked is not None and locked.forecast_pending:
            locked.record_forecast(expected_rmse, spectral_bound)


def _finite(figure: float | None) -> float | None:
    return float(figure) if figure is not None and math.isfinite(figure) else None
