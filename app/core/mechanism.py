"""The whole mechanism, as the steps that a job takes.

    workload = compile_workload(columns, queries)
    fitted = fit(workload, wanted_order(workload, spec))
    stored = []
    while stage := next_stage(workload, fitted, spec, stored):
        stored.append(measure(stage, rows))
    answers = Answers(workload, estimate(workload, fitted, spec, stored))

Only `measure` is given rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from math import sqrt

import numpy as np

from app.core.answers import Answer, Answers
from app.core.arrays import Progress, silent
from app.core.errors import Refusal
from app.core.estimate.estimators import RULES, Estimator, Rule, evidence_of
from app.core.estimate.simulation import MadeUpTable, thinned
from app.core.estimate.tables import Estimate
from app.core.estimate.wide.scouting import Schedule, scouting_strategy
from app.core.estimate.wide.screening import StagePlanner
from app.core.privacy.measure import Measurement, measure
from app.core.privacy.stage import Stage, calibrate
from app.core.strategy import dense, fitting
from app.core.strategy.fitting import (
    Fit,
    FitSummary,
    Solver,
    dense_root,
    fit,
    method_for,
)
from app.core.strategy.targeting import fit_to_limits
from app.core.workload import limits
from app.core.workload.compile import Workload, compile_workload

__all__ = [
    "Answer",
    "Answers",
    "Estimate",
    "Estimator",
    "Fit",
    "FitSummary",
    "Measurement",
    "Solver",
    "Spec",
    "Stage",
    "Workload",
    "check_supported",
    "compile_workload",
    "estimate",
    "expected_rmse",
    "fit",
    "fit_to_limits",
    "measure",
    "next_stage",
    "planned_errors",
    "spectral_bound",
    "stage_count",
    "wanted_order",
]


@dataclass(frozen=True)
class Spec:
    """The public facts of a release.

    `by_target` says that it was asked for by its accuracy, and `by_margins` that this was given
    query by query.
    """

    mu_squared: Fraction
    epsilon: Decimal
    max_rows: int
    rows_per_person: int = 1
    estimator: Estimator = "auto"
    by_target: bool = False
    by_margins: bool = False

    @property
    def rule(self) -> Rule:
        return RULES[self.estimator]

    @property
    def order(self) -> int:
        """`max(1, floor(εn / L))`, exactly."""
        return max(1, Fraction(self.epsilon) * self.max_rows // self.rows_per_person)


def check_supported(
    workload: Workload, estimator: Estimator, solver: Solver = "dual", reuse: bool = False
) -> None:
    """Refuses an estimator or solver that needs more of the histogram than can be held."""
    layout = workload.layout
    if reuse and not RULES[estimator].pools:
        raise Refusal(
            f"The `{estimator}` estimator takes one measurement, so it cannot `reuse` others. "
            "Use `auto`, or leave `reuse` out.",
            "unsupported_estimator",
            "estimator",
        )
    if RULES[estimator].on_wide is None and not layout.is_dense:
        raise Refusal(
            f"The `{estimator}` estimator needs a workload of at most {limits.DENSE_CELLS:,} "
            "cells. Use `auto` or `projection`.",
            "unsupported_estimator",
            "estimator",
        )
    if solver == "sdp" and not (layout.is_dense and layout.sizes[0] <= dense.SDP_MAX_CELLS + 1):
        raise Refusal(
            f"The `sdp` solver needs a workload of at most {dense.SDP_MAX_CELLS} cells. "
            "Leave `solver` out: the default reaches the same optimum.",
            "unsupported_solver",
            "solver",
        )


def wanted_order(workload: Workload, spec: Spec) -> int | None:
    """k before it is capped at the rank. None is the rank itself."""
    if not spec.rule.projects or spec.by_target or method_for(workload, spec.order) == "products":
        return None
    return spec.order


def stage_count(workload: Workload, spec: Spec) -> int:
    """How many times a release will measure."""
    if not spec.mu_squared:
        return 0
    return _schedule(workload, spec).stages


def next_stage(
    workload: Workload, fit: Fit, spec: Spec, stored: Sequence[Measurement]
) -> Stage | None:
    """What to measure after the stored stages, or None once they have spent all of μ²."""
    budget = spec.mu_squared - sum(measurement.mu_squared for measurement in stored)
    if budget <= 0:
        return None
    strategy, schedule = fit.strategy, _schedule(workload, spec)
    if stored:
        planner = StagePlanner(workload, schedule, stored[0], spec.max_rows)
        if len(stored) == 1 and schedule.screening:
            budget = min(spec.mu_squared * schedule.screening, budget / 2)
            strategy = planner.screening()
        else:
            noise = spec.rows_per_person / sqrt(budget)
            strategy = planner.final(spec.order, stored[1:], noise)
    elif schedule.one_way:
        layout, budget = workload.layout, budget * schedule.one_way
        strategy = scouting_strategy(layout, layout.bind_all(workload.terms))
    return calibrate(strategy, budget, spec.max_rows, spec.rows_per_person)


def planned_errors(workload: Workload, summary: FitSummary, spec: Spec) -> dict[str, float]:
    """Those of the workload's pivots in a release.

    After scouting they are a forecast, for a table that gets none of the last stage's focus.
    """
    noise = spec.rows_per_person / sqrt(spec.mu_squared * _schedule(workload, spec).even)
    return {key: noise * error for key, error in summary.unit_errors.items()}


def _schedule(workload: Workload, spec: Spec) -> Schedule:
    if not spec.rule.scouts or spec.by_target or workload.layout.is_dense:
        return Schedule()
    bound = workload.layout.bind_all(workload.terms)
    noise = spec.rows_per_person / sqrt(spec.mu_squared)
    return Schedule.of(workload.layout, bound, spec.max_rows, noise)


def estimate(
    workload: Workload,
    fit: Fit,
    spec: Spec,
    stored: Sequence[Measurement],
    progress: Progress = silent,
) -> Estimate:
    """The estimate from all of a release's stages."""
    evidence = evidence_of(workload, as_evidence(stored), fit.summary.k, spec.by_margins)
    return spec.rule.estimate(evidence, progress)


def as_evidence(stored: Sequence[Measurement]) -> list[Measurement]:
    """All the stages of one release, with those that chose a later one marked."""
    return [*(replace(each, is_scouting=True) for each in stored[:-1]), *stored[-1:]]


def expected_rmse(workload: Workload, fit: Fit, spec: Spec) -> float:
    """The RMSE of `value` over releases of made-up tables, with the same result every time."""
    if not spec.rule.projects:
        return fit.summary.unit_rmse * spec.rows_per_person / sqrt(spec.mu_squared)
    if (sample := thinned(workload)) is not workload:
        # The sample gets the part of the budget that leaves it as noisy as the whole.
        whole, fit = fit, fitting.fit(sample, wanted_order(sample, spec))
        ratio = Fraction(fit.summary.unit_rmse / whole.summary.unit_rmse)
        workload, spec = sample, replace(spec, mu_squared=spec.mu_squared * ratio**2)
    random = np.random.default_rng(0)
    measured = sum(block.rows for block in fit.strategy.blocks)
    squares = []
    # A few answers vary a lot from one release to the next, and are quick to repeat.
    for _ in range(int(np.clip(512 // measured, 1, 16))):
        table = MadeUpTable(workload, spec.max_rows, random)
        stored: list[Measurement] = []
        while stage := next_stage(workload, fit, spec, stored):
            stored.append(table.measure(stage))
        squares.append(table.rmse(workload, estimate(workload, fit, spec, stored)) ** 2)
    return sqrt(np.mean(squares))


def spectral_bound(workload: Workload, spec: Spec) -> float | None:
    """The paper's SpecLB on a greedily chosen set of cells, for dense workloads."""
    if not workload.layout.is_dense:
        return None
    root = dense_root(workload.layout.bind_all(workload.terms))
    return dense.spectral_bound(root, spec.order, sum(term.rows for term in workload.terms))
