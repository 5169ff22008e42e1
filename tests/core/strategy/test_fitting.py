import numpy as np
import pytest

from app.core import mechanism
from app.core.strategy.covariance import Covariance
from tests.core import reference
from tests.core.cases import ALL_CASES
from tests.core.obvious import (
    NAMES,
    compiled,
    count,
    declare,
    domain,
    exact_values,
    field,
    integers,
    linear,
    marginals,
    query_matrix,
    release,
    seeded_measure,
    spec_of,
)


def unit_rmse(columns, queries, wide=False):
    return mechanism.fit(compiled(columns, queries, wide), None).summary.unit_rmse


@pytest.mark.parametrize("k", [1, 3, None])
@pytest.mark.parametrize("name", [n for n in ALL_CASES if "sum" not in str(ALL_CASES[n][1])])
def test_the_objective_is_the_ky_fan_norm_of_the_noise_really_added(name, k):
    columns, queries = ALL_CASES[name]
    workload = compiled(columns, queries)
    fit = mechanism.fit(workload, k)
    stage = mechanism.next_stage(workload, fit, spec_of(), [])
    rows = zip(*domain(columns), strict=True)
    strategy = np.array([exact_values(stage, np.c_[list(row)])[0] for row in rows], float).T
    matrix = query_matrix(columns, queries, weighted=True)
    spectrum = np.linalg.svd(matrix @ np.linalg.pinv(strategy / stage.sigmas[0]))[1] ** 2
    assert fit.summary.rank == np.linalg.matrix_rank(matrix)
    assert fit.summary.objective == pytest.approx(spectrum[: fit.summary.k].sum(), rel=1e-4)
    assert fit.summary.gap <= 1e-3


@pytest.mark.parametrize("k", [1, 2, 7, 20, 33, None])
def test_the_closed_form_for_marginals_is_the_dense_optimum(k):
    queries = [marginals("abc", 2), count("d", weight=4), count("bcd", weight=0.3), count()]
    dense, wide = (
        mechanism.fit(compiled(integers(3, 4, 2, 3), queries, wide), k).summary
        for wide in (False, True)
    )
    assert wide.method == "marginals"
    assert (wide.k, wide.rank) == (dense.k, dense.rank)
    assert wide.objective == pytest.approx(dense.objective, rel=1e-3)
    assert wide.unit_rmse == pytest.approx(dense.unit_rmse, rel=1e-2)


@pytest.mark.parametrize("wide", [False, True])
def test_reference_ky_fan_marginals(wide):
    workload = compiled(integers(*reference.PAIR_SIZES), [marginals("abcd", 2)], wide)
    for k, objective in reference.PAIR_OPTIMA.items():
        assert mechanism.fit(workload, k).summary.objective == pytest.approx(objective, 1e-3)


@pytest.mark.slow
def test_published_optima_for_marginals():
    for name, figures in reference.MARGINALS.items():
        sizes = reference.DOMAINS[name]["sizes"]
        for orders, figure in figures.items():
            queries = [
                marginals(NAMES[: len(sizes)], order)
                for order in range(int(orders[0]), int(orders[-1]) + 1)
            ]
            assert unit_rmse(integers(*sizes), queries) == pytest.approx(figure, rel=1e-3)


@pytest.mark.slow
def test_published_figures_for_cumulative_tables():
    ratios = []
    for name, figures in reference.CUMULATIVE.items():
        sizes, ordered = (reference.DOMAINS[name][key] for key in ("sizes", "ordered"))
        for order, figure in figures.items():
            query = marginals(NAMES[: len(sizes)], int(order), cumulative=list(NAMES[:ordered]))
            ratios.append(unit_rmse(integers(*sizes), [query]) / figure)
    assert max(ratios) <= 1.015
    assert np.mean(ratios) <= 1


@pytest.mark.parametrize(
    ("sizes", "queries"),
    [
        ((12, 12), [count("ab", ranges=["a", "b"])]),
        ((8, 6, 4), [marginals("abc", 2, cumulative=["a", "b"])]),
        ((8, 6, 4), [marginals("abc", 1, ranges=["a", "b", "c"])]),
        ((10, 10), [count("ab", cumulative=["a"]), count("ab", ranges=["b"], weight=0.3)]),
        ((16, 3, 3), [count("a", ranges=["a"]), marginals("abc", 2)]),
    ],
)
def test_the_split_is_near_the_dense_optimum_on_ranges_and_prefixes(sizes, queries):
    ratio = unit_rmse(integers(*sizes), queries, True) / unit_rmse(integers(*sizes), queries)
    assert 0.99 < ratio < 1.05


def test_a_filter_is_solved_together_with_its_columns():
    queries = [count(name, where={"a": {"in": [group]}}) for group, name in enumerate("bcd")]
    columns = integers(3, 5, 5, 5)
    assert unit_rmse(columns, queries, True) < 1.01 * unit_rmse(columns, queries)


@pytest.mark.parametrize(
    "query",
    [
        count("a", cumulative=["a"]),
        count("a", ranges=["a"], where={"a": {"gte": 4000, "lt": 4040}}),
        count("a", where={"a": {"not_in": [3, 900]}}),
        linear("a", np.random.default_rng(0).normal(size=(2, 4200))),
    ],
)
def test_wavelets_on_a_long_axis_have_the_variances_of_their_matrix(query):
    columns, queries = integers(4200), [count("a", cumulative=["a"]), query]
    workload = compiled(columns, queries)
    strategy = mechanism.fit(workload, None).strategy
    covariance, term = Covariance.of(strategy), strategy.layout.bind(workload.terms[1])
    rows = np.linspace(0, term.rows - 1, 25).astype(int)
    explicit = term.queries[0].explicit(rows)
    wavelets = strategy.blocks[1].parts[0].matrix.astype(float)
    lengths = wavelets.multiply(wavelets).sum(axis=1)
    assert np.abs(wavelets @ wavelets.T).sum() == pytest.approx(lengths.sum(), rel=1e-12)
    expected = (
        covariance.blocks[(0,)].deviation ** 2 * (((wavelets @ explicit.T).T / lengths) ** 2).sum(1)
        + covariance.blocks[()].deviation ** 2 * explicit.mean(axis=1) ** 2
    )
    assert covariance.variances(term, {0: rows}, 25) == pytest.approx(expected)
    every = covariance.variances(term, {0: np.arange(term.rows)}, term.rows)
    assert covariance.total_variance([term]) == pytest.approx(every.sum())


def test_a_fit_reports_rising_progress():
    reports = []
    workload = compiled(integers(30, 30, 30), [marginals("abc", 2, cumulative=["a"])])
    mechanism.fit(workload, None, progress=reports.append)
    assert len(reports) > 3
    assert reports == sorted(reports)
    assert 0 <= reports[0] < reports[-1] <= 1


def test_unrelated_filters_on_many_columns_do_no_worse_than_independent_noise():
    random = np.random.default_rng(0)
    queries = []
    for _ in range(12):
        by, *filtered = random.permutation(list("abcdefg"))[:4]
        queries.append(count(by, where={c: {"gte": int(random.integers(1, 5))} for c in filtered}))
    summary = mechanism.fit(compiled(integers(*[12] * 7), queries), None).summary
    assert summary.method == "products"
    assert summary.unit_rmse <= summary.unit_independent_rmse


@pytest.mark.parametrize("others", [[], [count("ab")]])
def test_a_sum_of_values_that_hardly_differ_is_measured(others):
    stamps = {"name": "a", "type": "integer", "min": 10**12, "max": 10**12 + 4}
    columns = [*declare([stamps]), integers(2, 3)[1]]
    queries = [{"type": "sum", "column": "a", "by": ["b"]}, *others]
    assert unit_rmse(columns, queries, wide=True) < 1.05 * unit_rmse(columns, queries)


@pytest.mark.parametrize("k", [1, 2, None])
@pytest.mark.parametrize("wide", [False, True])
def test_faint_and_nearly_dependent_queries_are_still_measured(k, wide):
    rows = [[1, 1, 0, 0, 0], [1, 1 + 1e-6, 0, 0, 0], [0, 0, 2e-6, 0, 0], [0, 0, 1e-6, 1e-9, 2e-6]]
    columns, queries = integers(5), [linear("a", rows)]
    workload, codes = compiled(columns, queries, wide), [np.repeat(range(5), [5, 90, 40, 200, 7])]
    spec = spec_of(estimator="unbiased")
    answers = release(workload, spec, codes, seeded_measure(None), mechanism.fit(workload, k))
    error = field(answers, "unbiased") - query_matrix(columns, queries, codes).sum(axis=1)
    assert (np.abs(error) < 0.01 * field(answers, "std_error")).all()
