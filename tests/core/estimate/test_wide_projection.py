from dataclasses import replace
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

from app.core import mechanism
from app.core.estimate.tables import margin_of
from app.core.estimate.wide.agreement import Agreement
from app.core.estimate.wide.spectra import query_spectrum
from tests.core.cases import ALL_CASES
from tests.core.obvious import (
    compiled,
    count,
    field,
    integers,
    marginals,
    random_rows,
    release,
    seeded_measure,
    spec_of,
)


def summing(sizes, held, axes):
    """The matrix that takes a flat table over `held` to its margin on `axes`."""
    shape = [sizes[axis] for axis in held]
    cells = np.eye(int(np.prod(shape)))
    return np.array([np.ravel(margin_of(cell.reshape(shape), held, axes)) for cell in cells]).T


def estimate_of(columns, queries, estimator, rows=40, max_rows=45, mu=0.3):
    workload = compiled(columns, queries, wide=True)
    spec = spec_of(mu=mu, epsilon=1, max_rows=max_rows, estimator=estimator)
    fit, random = mechanism.fit(workload, None), np.random.default_rng(3)
    codes, stored = random_rows(columns, rows, random, 0.4), []
    while stage := mechanism.next_stage(workload, fit, spec, stored):
        stored.append(seeded_measure(random)(stage, codes))
    return workload, mechanism.estimate(workload, fit, spec, stored)


@pytest.mark.parametrize("sizes", [(3, 4, 2, 3), (50, 60, 2, 1)])
def test_agreement_is_the_weighted_least_squares_projection(sizes):
    supports, weights = [(0, 1), (1, 2, 3), (0, 2), (1, 2), (0, 2)], np.array([1, 2, 0.5, 3, 7])
    agreement = Agreement(sizes, supports, weights)
    flat = np.random.default_rng(0).normal(size=agreement.cells)
    constraints = []
    for i, j in combinations(range(len(supports)), 2):
        shared = tuple(sorted(set(supports[i]) & set(supports[j])))
        rows = np.zeros((int(np.prod([sizes[axis] for axis in shared])), agreement.cells))
        for table, sign in (i, 1), (j, -1):
            own = slice(agreement.starts[table], agreement.starts[table + 1])
            rows[:, own] = sign * summing(sizes, supports[table], shared)
        constraints.append(rows)
    roots = np.repeat(np.sqrt(weights), np.diff(agreement.starts))
    matrix = np.vstack(constraints)
    expected = flat - np.linalg.lstsq(matrix / roots, matrix @ flat, rcond=1e-10)[0] / roots
    agreement.project(flat)
    assert np.allclose(flat, expected)


@pytest.mark.parametrize("kind", ["cumulative", "ranges"])
@pytest.mark.parametrize("cells", [9, 300])
def test_spectra_rebuild_the_gram_matrix(kind, cells):
    queries = [count("a", where={"a": {"gte": 2}}, **{kind: ["a"]}), count("a")]
    workload = compiled(integers(cells), queries, wide=True)
    query = workload.layout.bind(workload.terms[0]).queries[0]
    spectrum = query_spectrum(query)
    rebuilt = spectrum.backward(spectrum.values[:, None] * spectrum.forward(np.eye(cells)))
    assert np.allclose(rebuilt, query.gram())


@pytest.mark.parametrize("name", ALL_CASES)
def test_the_projection_is_the_nearest_feasible_point(name):
    workload, estimate = estimate_of(*ALL_CASES[name], "projection")
    sizes = estimate.layout.sizes
    tables = {a: cp.Variable(t.size, nonneg=True) for a, t in estimate.values.by_axes.items()}
    constraints = [cp.sum(table) <= 45 for table in tables.values()]
    for one, other in combinations(tables, 2):
        shared = tuple(sorted(set(one) & set(other)))
        margins = [summing(sizes, held, shared) @ tables[held] for held in (one, other)]
        constraints.append(margins[0] == margins[1])
    distance, ours = 0, 0
    terms = estimate.layout.bind_all(workload.terms)
    if max(term.importance for term in terms) > 100 * min(term.importance for term in terms):
        variances = [estimate.covariance.total_variance([term]) / term.rows for term in terms]
        terms = [replace(t, weight=v**-0.5, unit=1) for t, v in zip(terms, variances, strict=True)]
    for term in terms:
        matrix = np.sqrt([[term.importance]])
        for query in term.queries.values():
            matrix = np.kron(matrix, query.explicit(np.arange(query.rows)))
        held, noisy = estimate.values.covering(term.axes), estimate.unbiased.margin(term.axes)
        margin = summing(sizes, held, term.axes) @ tables[held]
        distance += cp.sum_squares(matrix @ (margin - np.ravel(noisy)))
        ours += np.sum((matrix @ np.ravel(estimate.values.margin(term.axes) - noisy)) ** 2)
    least = cp.Problem(cp.Minimize(distance), constraints).solve()
    noise = estimate.covariance.total_variance(terms, weighted=True)
    assert least - 1e-4 <= ours <= least * 1.01 + 1e-3 * noise


@pytest.mark.parametrize("estimator", ["projection", "auto"])
@pytest.mark.parametrize(("rows", "max_rows"), [(0, 50), (300, 300), (300, 10**6)])
@pytest.mark.parametrize(
    "queries",
    [
        [count(by) for by in ["ab", "ac", "ad", "bc", "bd", "cd"]],
        [count(by) for by in ["abc", "abd", "acd", "bcd"]],
        [count("ab", ranges=["a"]), count("bc", cumulative=["b"]), count("cd"), count("ad")],
    ],
)
def test_tables_are_exactly_feasible(queries, rows, max_rows, estimator):
    _, estimate = estimate_of(integers(20, 14, 6, 3), queries, estimator, rows, max_rows)
    tables = estimate.values.by_axes
    for table in tables.values():
        assert table.min() >= 0
        assert table.sum() <= max_rows * (1 + 1e-12)
    for one, other in combinations(tables, 2):
        shared = tuple(sorted(set(one) & set(other)))
        margins = [margin_of(tables[held], held, shared) for held in (one, other)]
        assert margins[0] == pytest.approx(margins[1], abs=1e-8)


@pytest.mark.parametrize("estimator", ["projection", "auto"])
@pytest.mark.parametrize("mu", [30, 10**5])
@pytest.mark.parametrize("larger", [count("abcdef"), marginals("abcdef", 3)])
@pytest.mark.slow
def test_sparse_tables_beside_their_margins_stay_within_the_noise(larger, mu, estimator):
    columns, random = integers(5, 5, 4, 4, 3, 3), np.random.default_rng(0)
    workload = compiled(columns, [marginals("abcdef", 2), larger], wide=True)
    score = random.random(300)
    codes = [
        np.where(random.random(300) < 0.7, score, random.random(300)) // (1 / column.size)
        for column in columns
    ]
    codes[0][codes[0] == 1] = 0
    spec = spec_of(mu=mu, max_rows=600, estimator=estimator)
    answers = release(workload, spec, list(np.array(codes, int)), seeded_measure(random))
    departures = field(answers, "value") - field(answers, "unbiased")
    # Shrinking may go 5 standard errors, and the projection a few more.
    assert np.abs(departures / field(answers, "std_error")).max() < 10
