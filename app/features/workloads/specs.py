"""What plans and releases share: what the core is told of a job, and what a client is told."""

from typing import Any

from app.core.goals import Rmse, Spend, targets_of
from app.core.mechanism import Workload
from app.core.planning import Planner
from app.core.privacy.accounting import Cost
from app.features.datasets.cautions import cautions
from app.store.tables.datasets import DatasetRecord
from app.store.tables.jobs import JobRecord
from app.web.jobs import Job


def planner_of(job: JobRecord, dataset: DatasetRecord) -> Planner:
    return Planner(dataset.accountant, job.max_rows, dataset.rows_per_person, job.estimator)


def as_fitted(job: JobRecord, workload: Workload) -> Workload:
    """Only the default lifts small tables. A target or another estimator gets the exact optimum."""
    is_default = job.estimator == "auto" and isinstance(job.goal, Spend) and not job.reused
    return workload.lifted if is_default else workload


def reply_fields(job: JobRecord, dataset: DatasetRecord, cost: Cost | None) -> dict[str, Any]:
    """Those that are known so far. A free job adds no noise of its own."""
    fields: dict[str, Any] = Job.fields_of(job) | {
        "estimator": job.estimator,
        "target_rmse": job.goal.rmse if isinstance(job.goal, Rmse) else None,
        "targets": list(targets_of(job.goal)) or None,
        "stages": job.stages,
        "warnings": job.warnings or [],
    }
    if cost is None:
        return fields
    summary, noise = job.fit_summary, cost.noise_multiplier if cost.mu_squared else None

    def scaled(figure: str) -> float | None:
        return summary[figure] * dataset.rows_per_person * noise if summary and noise else None

    return fields | {
        "epsilon": float(cost.epsilon),
        "delta": float(cost.delta),
        "share": float(dataset.accountant.share_of(cost)),
        "noise_multiplier": noise,
        "k": summary and summary["k"],
        "unbiased_rmse": job.recipe.pooled_rmse if job.reused else scaled("unit_rmse"),
        "independent_rmse": scaled("unit_independent_rmse"),
        "warnings": cautions(cost, job.max_rows) + (job.warnings or []),
    }
