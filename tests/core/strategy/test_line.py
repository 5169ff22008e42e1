"""Fits on a long axis, against the dense solver and the strategy's own matrix."""

import numpy as np
import pytest
from scipy import linalg

from app.core import mechanism
from app.core.strategy.covariance import Covariance
from tests.core.obvious import (
    compiled,
    count,
    declare,
    field,
    integers,
    linear,
    release,
    seeded_measure,
    spec_of,
)

CELLS = 200
PREFIXES, RANGES = count("a", cumulative=["a"]), count("a", ranges=["a"])
NULLABLE = declare([{"name": "a", "type": "integer", "min": 0, "max": CELLS, "nullable": True}])
CASES = {
    "prefixes": (integers(CELLS), [PREFIXES]),
    "ranges and a total": (integers(CELLS), [RANGES, count(weight=30)]),
    "both and others": (
        integers(CELLS),
        [
            PREFIXES,
            RANGES | {"weight": 0.1},
            count(where={"a": {"gte": 77}}, weight=5),
            linear("a", np.random.default_rng(0).normal(size=(2, CELLS))),
        ],
    ),
    "a run of bins": (integers(CELLS), [RANGES | {"where": {"a": {"gte": 5, "lt": 190}}}]),
    "missing values": (NULLABLE, [PREFIXES]),
}


def unit_noise_matrix(strategy):
    """All the blocks as one matrix, with noise of variance 1 at μ = 1."""
    return np.vstack(
        [
            (block.parts[0].explicit() if block.parts else np.ones((1, strategy.sizes[0])))
            * np.sqrt(share / block.squared_sensitivity)
            for block, share in zip(strategy.blocks, strategy.shares, strict=True)
        ]
    )


def rows_of(term, cells):
    query = term.queries.get(0)
    return np.ones((1, cells)) if query is None else query.explicit(np.arange(query.rows))


@pytest.mark.parametrize("k", [2, 30])
@pytest.mark.parametrize("name", CASES)
def test_the_certificate_holds_for_the_rounded_strategy(name, k):
    workload = compiled(*CASES[name], wide=True)
    fit, dense = mechanism.fit(workload, k), mechanism.fit(compiled(*CASES[name]), k).summary
    summary, matrix = fit.summary, unit_noise_matrix(fit.strategy)
    assert (summary.method, summary.k, summary.rank) == ("line", k, dense.rank)
    assert (matrix**2).sum(axis=0).max() == pytest.approx(1)

    terms = workload.layout.bind_all(workload.terms)
    queries = np.vstack([term.importance**0.5 * rows_of(term, len(matrix)) for term in terms])
    objective = linalg.eigvalsh(queries.T @ queries, matrix.T @ matrix)[-k:].sum()
    assert summary.objective == pytest.approx(objective)
    assert summary.lower_bound <= dense.objective
    assert 0 <= summary.gap <= 1e-3


@pytest.mark.parametrize("name", CASES)
def test_variances_are_those_of_the_matrix(name):
    workload = compiled(*CASES[name], wide=True)
    strategy = mechanism.fit(workload, 12).strategy
    covariance, noise = Covariance.of(strategy), np.linalg.inv(unit_noise_matrix(strategy))
    for term in workload.layout.bind_all(workload.terms):
        expected = ((rows_of(term, len(noise)) @ noise) ** 2).sum(axis=1)
        found = covariance.variances(term, {0: np.arange(term.rows)}, term.rows)
        assert found == pytest.approx(expected)
        assert covariance.total_variance([term]) == pytest.approx(expected.sum())


@pytest.mark.parametrize("estimator", ["auto", "projection"])
def test_a_stored_fit_gives_unbiased_answers(estimator):
    workload = compiled(integers(CELLS), [PREFIXES], wide=True)
    spec = spec_of(mu=100, epsilon=1, max_rows=40, estimator=estimator)
    fit = mechanism.fit(workload, mechanism.wanted_order(workload, spec))
    assert (fit.summary.method, fit.summary.k) == ("line", 40)
    codes = [np.random.default_rng(0).integers(CELLS, size=35)]
    fit = mechanism.Fit.from_bytes(fit.to_bytes())
    answers = release(workload, spec, codes, seeded_measure(None), fit)
    truth = np.bincount(codes[0], minlength=CELLS).cumsum()
    assert field(answers, "unbiased") == pytest.approx(truth, abs=1e-4)
    assert field(answers, "value") == pytest.approx(truth, abs=0.1)


@pytest.mark.parametrize(
    ("queries", "max_rows", "order"),
    [
        ([PREFIXES], 100, 100),
        ([RANGES, count()], 100, 100),
        ([PREFIXES], 1, None),
        ([PREFIXES], 1000, None),
        ([PREFIXES, count("a")], 100, None),
        ([PREFIXES, count("b")], 100, None),
    ],
)
def test_a_long_axis_is_fitted_for_k_where_that_is_quick(queries, max_rows, order):
    workload = compiled(integers(16_384, 2), queries)
    assert mechanism.wanted_order(workload, spec_of(epsilon=1, max_rows=max_rows)) == order


def test_weights_too_far_apart_get_a_fit_without_a_certificate():
    workload = compiled(integers(CELLS), [PREFIXES | {"weight": 0.01}, count(weight=1000)], True)
    summary = mechanism.fit(workload, 10).summary
    assert (summary.method, summary.k, summary.lower_bound) == ("products", 10, None)
