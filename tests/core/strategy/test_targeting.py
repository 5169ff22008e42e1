"""The least μ² that meets limits on errors, against cvxpy and the explicit query matrix."""

import cvxpy as cp
import numpy as np
import pytest

from app.core import mechanism
from app.core.strategy import targeting
from app.core.strategy.covariance import Covariance
from app.core.strategy.dense.rows import QueryRows
from app.core.strategy.errors import LargestErrors
from app.core.workload.targets import Accuracy, Target
from tests.core import raw
from tests.core.cases import ALL_CASES
from tests.core.obvious import (
    compiled,
    count,
    field,
    integers,
    linear,
    marginals,
    query_matrix,
    random_rows,
    release,
    seeded_measure,
    spec_of,
)

Z = 1.959964


def limits_of(workload, margins):
    targets = [Target(query=name, margin=float(margin)) for name, margin in margins.items()]
    return Accuracy(workload, 1000, targets).limits()


def needed(fit, limits):
    return max(fit.summary.unit_errors[key] / limit for key, limit in limits.items()) ** 2


def least_by_cvxpy(matrix):
    """γ₂², in its usual form: the least bound on the diagonal of a completion of the matrix."""
    matrix = np.unique(np.unique(matrix, axis=0), axis=1)
    scale, rows = np.abs(matrix).max(), len(matrix)
    block, bound = cp.Variable((sum(matrix.shape),) * 2, PSD=True), cp.Variable()
    constraints = [block[:rows, rows:] == matrix / scale, cp.diag(block) <= bound]
    cp.Problem(cp.Minimize(bound), constraints).solve(solver="CLARABEL")
    return (bound.value * scale) ** 2


SMALL = {
    "prefixes": (integers(12), [count("a", cumulative=["a"])], [5]),
    "a tight total": (integers(3, 4), [count("ab"), count("a"), count()], [20, 9, 4]),
    "a loose table": (integers(3, 4), [count("ab"), count("b")], [1e7, 3]),
    "ranges": (integers(5, 2), [count("a", ranges=["a"]), count("b")], [10, 6]),
    "one left out": (
        integers(3, 4),
        [count("a"), linear("b", [[1, -2, 0, 7]]), count("ab")],
        [4, 9],
    ),
}


@pytest.mark.parametrize("solver", ["dual", "sdp"])
@pytest.mark.parametrize("name", SMALL)
def test_dense_counts_are_within_a_hundredth_of_the_optimum(name, solver):
    columns, queries, margins = SMALL[name]
    workload = compiled(columns, queries)
    limits = limits_of(workload, dict(zip(workload.sections, margins, strict=False)))
    fit = mechanism.fit_to_limits(workload, limits, solver)
    rows = [query_matrix(columns, [q]) * Z / m for q, m in zip(queries, margins, strict=False)]
    optimum = least_by_cvxpy(np.vstack(rows))
    assert optimum * (1 - 1e-4) <= needed(fit, limits) <= optimum * 1.01
    assert fit.summary.lower_bound / min(limits.values()) ** 2 <= optimum * (1 + 1e-4)
    assert 0 <= fit.summary.gap < 0.01


@pytest.mark.parametrize("name", ALL_CASES)
def test_a_release_meets_its_targets_and_answers_what_has_none(name):
    random = np.random.default_rng(1)
    columns, queries = ALL_CASES[name]
    workload = compiled(columns, queries)
    aimed = list(workload.sections)[: max(1, len(queries) - 1)]
    margins = {query: 10 ** random.uniform(0, 2) for query in aimed}
    if name == "survey":
        del margins["query 5"]  # its bins are wider than that
    limits = limits_of(workload, margins)
    fit = mechanism.fit_to_limits(workload, limits)
    assert fit.summary.gap < 0.01
    spec = spec_of(np.sqrt(needed(fit, limits)), estimator="unbiased", by_target=True)
    codes = random_rows(columns, 500, random)
    answers = release(workload, spec, codes, seeded_measure(random), fit)
    excess = [Z * field(answers, "std_error", q).max(initial=0) / m for q, m in margins.items()]
    assert max(excess) == pytest.approx(1, abs=1e-4)
    errors = field(answers, "unbiased") - query_matrix(columns, queries, codes).sum(axis=1)
    assert (np.abs(errors) <= 6 * field(answers, "std_error") + 1e-6).all()


@pytest.mark.parametrize("estimator", ["auto", "projection"])
@pytest.mark.parametrize("wide", [False, True])
def test_the_noise_of_what_has_no_target_stays_out_of_what_has_one(wide, estimator):
    columns, queries = integers(5, 4, 3), [count("a"), count("ab"), count("c")]
    workload, random = compiled(columns, queries, wide), np.random.default_rng(0)
    limits = limits_of(workload, {"query 1": 10})
    fit = mechanism.fit_to_limits(workload, limits)
    mu = np.sqrt(needed(fit, limits))
    spec = spec_of(mu, estimator=estimator, by_target=True, by_margins=True)
    codes = random_rows(columns, 500, random)
    answers = release(workload, spec, codes, seeded_measure(random), fit)
    moves = field(answers, "value", "query 1") - field(answers, "unbiased", "query 1")
    assert np.abs(moves).max() < 10


def test_rows_in_factored_form_match_the_explicit_matrix():
    random = np.random.default_rng(0)
    queries = [
        count("abc", ranges=["a"], cumulative=["b"], where={"c": {"in": [0, 2]}}),
        linear("ac", random.normal(size=(300, 21))),
        count("b"),
    ]
    workload = compiled(integers(7, 6, 3), queries)
    rows = QueryRows([term.queries[0] for term in workload.layout.bind_all(workload.terms)])
    matrix = rows.explicit()
    weights, noise = random.random(rows.count), random.normal(size=(matrix.shape[1], 5))
    assert rows.gram(weights) == pytest.approx(matrix.T @ (weights[:, None] * matrix))
    assert rows.variances(noise) == pytest.approx(np.square(matrix @ noise).sum(axis=1))


def test_a_weight_for_each_statistic_comes_near_a_weight_for_each_answer(monkeypatch):
    workload = compiled(integers(4, 5, 3), [marginals("abc", 2), count("a"), count(), count("c")])
    limits = limits_of(workload, {"query 1": 20, "query 2": 8, "query 3": 30})
    best = needed(mechanism.fit_to_limits(workload, limits), limits)
    monkeypatch.setattr(targeting, "_MOST_ANSWERS", 0)
    fit = mechanism.fit_to_limits(workload, limits)
    assert fit.summary.lower_bound is None
    assert needed(fit, limits) == pytest.approx(best, rel=0.03)


def test_wide_targets_cost_less_than_the_usual_fit_or_a_release_each():
    queries = [count("ab"), count("bc", cumulative=["c"]), count("d"), count(), count("ad")]
    workload = compiled(integers(30, 20, 12, 9), queries)
    assert not workload.layout.is_dense
    margins = {"query 1": 20, "query 2": 40, "query 3": 15, "query 4": 15}
    limits = limits_of(workload, margins)
    cost = needed(mechanism.fit_to_limits(workload, limits), limits)
    assert cost < 0.5 * needed(mechanism.fit(workload, None), limits)
    alone = [{key: limit} for key, limit in limits.items()]
    assert cost < sum(needed(mechanism.fit_to_limits(workload, each), each) for each in alone)


@pytest.mark.parametrize("wide", [False, True])
def test_the_largest_error_is_that_of_the_least_accurate_answer(wide):
    columns, queries = integers(20, 25), [count("ab", ranges=["a"], cumulative=["b"])]
    workload = compiled(columns, queries, wide)
    fit, random = mechanism.fit(workload, None), np.random.default_rng(0)
    codes, spec = random_rows(columns, 10, random), spec_of(estimator="unbiased")
    errors = field(release(workload, spec, codes, seeded_measure(random), fit), "std_error")
    largest = LargestErrors(fit.strategy.layout, Covariance.of(fit.strategy))
    assert largest.of(workload.terms[0]) == pytest.approx(errors.max(), rel=1e-4)


def test_a_target_for_a_variance_holds_for_values_far_from_the_centre():
    random = np.random.default_rng(0)
    workload = compiled(raw.COLUMNS, [{"type": "variance", "column": "pay"}])
    limits = Accuracy(workload, 5000, [Target(query="query 1", margin=200.0)]).limits()
    fit = mechanism.fit_to_limits(workload, limits)
    spec = spec_of(np.sqrt(needed(fit, limits)), max_rows=5000, estimator="unbiased")
    codes = raw.coded(raw.random_table(5000, random))
    (answer,) = release(workload, spec, codes, raw.seeded(random), fit).page()
    assert 0.6 < (answer["high"] - answer["low"]) / 2 / 200 < 1.3
