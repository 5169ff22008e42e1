"""The estimators, each of which turns a list of measurements of the same rows into an estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from app.core.arrays import Floats, Progress, silent
from app.core.estimate import constants, dense
from app.core.estimate.dense.evidence import DenseEvidence
from app.core.estimate.tables import Estimate, Tables
from app.core.estimate.wide.auto import auto
from app.core.estimate.wide.evidence import WideEvidence
from app.core.estimate.wide.projection import project
from app.core.privacy.measure import Measurement
from app.core.strategy.covariance import Covariance
from app.core.workload.bound import BoundTerm
from app.core.workload.compile import Workload

Estimator: TypeAlias = Literal["auto", "projection", "paper", "unbiased"]
Evidence: TypeAlias = DenseEvidence | WideEvidence


def evidence_of(
    workload: Workload,
    measurements: Sequence[Measurement],
    k: int | None = None,
    by_margins: bool = False,
) -> Evidence:
    """What independent measurements of a workload, on one layout, say together.

    Noise that was fitted `by_margins` ignores the workload's weights. Projecting by those would
    spread the error of a query that was barely measured over one that was measured well, so each
    term then counts by its precision. So it does when the weights of a wide layout are lopsided,
    since ADMM would run out of steps before it had settled the lightest terms.
    """
    layout = measurements[-1].stage.strategy.layout
    terms = layout.bind_all(workload.terms)
    if layout.is_dense:
        dense_evidence = DenseEvidence.of(measurements, workload.columns, terms, k)
        if by_margins:
            return replace(
                dense_evidence,
                terms=_by_precision(terms, terms, dense_evidence.measured.covariance),
            )
        return dense_evidence
    wide = WideEvidence.of(measurements, workload.columns, terms)
    importances = [term.importance for term in terms]
    if by_margins or max(importances) > constants.ADMM_CONTRAST * min(importances):
        return replace(wide, layout_terms=_by_precision(terms, wide.terms, wide.covariance))
    return wide


def _by_precision(
    terms: Sequence[BoundTerm], as_measured: Sequence[BoundTerm], covariance: Covariance
) -> list[BoundTerm]:
    """The terms, each weighted by one over the RMSE of its answers."""
    variances = [covariance.total_variance([term]) / term.rows for term in as_measured]
    return [
        replace(term, weight=variance**-0.5, unit=1.0) if variance else term
        for term, variance in zip(terms, variances, strict=True)
    ]


@dataclass(frozen=True)
class Rule:
    """An estimator, for a histogram that can be held whole and, if it can, for one that cannot.

    One that `projects` removes noise outside the top k directions, and so is fitted for that k.
    """

    on_dense: Callable[[DenseEvidence], Estimate]
    on_wide: Callable[[WideEvidence, Progress], Estimate] | None
    projects: bool = True
    scouts: bool = False
    pools: bool = True
    shrinks_means: bool = False

    def estimate(self, evidence: Evidence, progress: Progress = silent) -> Estimate:
        if isinstance(evidence, DenseEvidence):
            found = self.on_dense(evidence)
        else:
            assert self.on_wide is not None
            found = self.on_wide(evidence, progress)
        return replace(found, shrinks_means=self.shrinks_means)


def _histogram_by(
    solve: Callable[[dense.DenseProblem], Floats],
) -> Callable[[DenseEvidence], Estimate]:
    def estimate(evidence: DenseEvidence) -> Estimate:
        problem, counted = evidence.problem()
        histogram = np.zeros(len(counted))
        histogram[counted] = solve(problem)
        return evidence.measured.with_values(Tables({(0,): histogram}))

    return estimate


def _wide_auto(evidence: WideEvidence, progress: Progress) -> Estimate:
    return evidence.measured.with_values(auto(evidence, progress))


def _wide_projection(evidence: WideEvidence, progress: Progress) -> Estimate:
    sizes, max_rows = evidence.covariance.sizes, evidence.max_rows
    tables = project(evidence.unbiased, evidence.terms, sizes, max_rows, evidence.error, progress)
    return evidence.measured.with_values(evidence.unmerged(tables, evidence.merges))


def _wide_unbiased(evidence: WideEvidence, _: Progress) -> Estimate:
    first, *others = (
        replace(part, values=evidence.unmerged(part.unbiased, part.merges))
        for part in evidence.measured.parts
    )
    return replace(first, others=tuple(others))


RULES: dict[Estimator, Rule] = {
    "auto": Rule(_histogram_by(dense.auto), _wide_auto, scouts=True, shrinks_means=True),
    "projection": Rule(_histogram_by(dense.projection), _wide_projection),
    # Its top k directions are those of one fitted strategy.
    "paper": Rule(_histogram_by(dense.paper), None, pools=False),
    "unbiased": Rule(lambda evidence: evidence.measured, _wide_unbiased, projects=False),
}
