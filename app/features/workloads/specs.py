"""From a dataset and a cost to what the core is told, and from a fit to what a client is told."""

from collections.abc import Mapping
from decimal import Context
from fractions import Fraction
from typing import Any, cast

from app.core.mechanism import Estimator, FitSummary, Spec, Workload
from app.core.privacy.accounting import Cost
from app.store.tables.datasets import DatasetRecord
from app.store.tables.jobs import JobRecord
from app.store.tables.workloads import PlanRecord

_WIDE = Context(prec=80)  # every ε is a decimal, or a product of two, so dividing is exact
# Keeps the error that floats report for a priced target on the right side of that target.
_HEADROOM = 1 + Fraction(1, 10**12)


def spec_of(job: JobRecord, dataset: DatasetRecord, cost: Cost, estimator: str) -> Spec:
    return Spec(
        mu_squared=cost.mu_squared,
        epsilon=_WIDE.divide(cost.epsilon.numerator, cost.epsilon.denominator),
        max_rows=job.max_rows,
        rows_per_person=dataset.rows_per_person,
        estimator=cast(Estimator, estimator),
        by_target=job.by_target,
        by_margins=job.targets is not None,
    )


def plan_spec(plan: PlanRecord, dataset: DatasetRecord) -> Spec:
    assert plan.cost is not None
    return spec_of(plan, dataset, plan.cost, plan.estimator)


def as_fitted(job: JobRecord, estimator: str, workload: Workload) -> Workload:
    """Only the default lifts small tables. A target or another estimator gets the exact optimum."""
    lifts = estimator == "auto" and job.method > 1 and not job.by_target and not job.reused
    return workload.lifted if lifts else workload


def rmse(unit_rmse: float, dataset: DatasetRecord, cost: Cost) -> float:
    return unit_rmse * dataset.rows_per_person * cost.noise_multiplier


def noise_of(
    job: JobRecord, summary: Mapping[str, Any] | None, dataset: DatasetRecord, cost: Cost
) -> dict[str, float | None]:
    """The figures that plans and releases share. A free one adds no noise of its own."""

    def own(figure: str) -> float | None:
        return rmse(summary[figure], dataset, cost) if summary and cost.mu_squared else None

    return {
        "noise_multiplier": cost.noise_multiplier if cost.mu_squared else None,
        "unbiased_rmse": job.pooled_rmse if job.reused else own("unit_rmse"),
        "independent_rmse": own("unit_independent_rmse"),
    }


def mu_squared_for(target_rmse: float, dataset: DatasetRecord, summary: FitSummary) -> Fraction:
    """The least μ² at which `rmse` of this fit meets the target. Rounds up."""
    ratio = summary.unit_rmse * dataset.rows_per_person / target_rmse
    return Fraction(float(Fraction(ratio) ** 2 * _HEADROOM))
