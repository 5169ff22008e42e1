import numpy as np
import pytest
from scipy import linalg

from app.core import mechanism
from app.core.strategy.covariance import Covariance
from app.core.strategy.dense import Chain, solve_dual
from app.core.strategy.dense.chain import ChainSpectrum
from app.core.strategy.dense.spectrum import FullSpectrum
from tests.core.obvious import compiled, count, integers


@pytest.fixture
def chained(runs):
    """Query matrices whose Gram matrices have tridiagonal inverses."""
    prefixes, ranges = runs("cumulative", 150), runs("ranges", 150)
    return {
        "prefixes": prefixes,
        "ranges": ranges,
        "both": np.vstack([9 * prefixes, ranges]),
        "prefixes and a total": np.vstack([prefixes, np.full(150, 40)]),
        "cells": np.diag(np.linspace(1, 3, 150)),
        "two groups": linalg.block_diag(runs("cumulative", 90), runs("ranges", 60)),
        "far apart": linalg.block_diag(1e6 * runs("cumulative", 90), runs("cumulative", 60)),
    }


NAMES = ["prefixes", "ranges", "both", "prefixes and a total", "cells", "two groups", "far apart"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_a_chain_is_certified_at_any_k(chained, name, assert_certified):
    queries = chained[name]
    chain = Chain.of(queries.T @ queries)
    assert chain.explicit() == pytest.approx(linalg.cholesky(queries.T @ queries))
    for k in (1, 4, 90, 150):
        solution = solve_dual(chain, k)
        assert_certified(queries, solution, k, gap=1e-3)
        if k > 1:
            assert np.abs(solution.matrix @ solution.inverse - np.eye(150)).max() < 1e-6


@pytest.mark.parametrize("k", [80, 150])
def test_a_finer_gap_is_reached(runs, k, assert_certified):
    queries = runs("cumulative", 150)
    assert_certified(queries, solve_dual(Chain.of(queries.T @ queries), k, gap=1e-6), k, 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_its_bound_never_exceeds_the_one_from_singular_values(runs, seed):
    queries = runs(["cumulative", "ranges"][seed % 2], 100)
    chain = Chain.of(queries.T @ queries)
    weights = np.random.default_rng(seed).dirichlet(np.full(100, 0.1 * (1 + seed**2)))
    point = ChainSpectrum(chain, 100, 1e-3).at(weights)
    exact = linalg.svdvals(queries * np.sqrt(point.weights)).sum()
    assert exact * (1 - 1e-5) <= point.value <= exact * (1 + 1e-12)
    full = FullSpectrum(chain.explicit(), 100).at(point.weights)
    assert point.loads == pytest.approx(full.loads, rel=1e-4)


def test_other_gram_matrices_are_no_chains(runs):
    prefixes, ranges = runs("cumulative", 40), runs("ranges", 40)
    for queries in (
        np.vstack([prefixes, 0.01 * np.eye(40)]),
        np.vstack([ranges, np.ones(40)]),
        prefixes[:, [*range(40), 39]],
        prefixes[:, [1, 0, *range(2, 40)]],
        prefixes * (np.arange(40) > 0),
    ):
        assert Chain.of(queries.T @ queries) is None


@pytest.mark.parametrize("k", [5, 100, None])
def test_a_fit_states_the_errors_of_its_rounded_strategy(k):
    workload = compiled(integers(170), [count("a", ranges=["a"], where={"a": {"gte": 9}})])
    fit = mechanism.fit(workload, k)
    (term,) = workload.layout.bind_all(workload.terms)
    variances = Covariance.of(fit.strategy).variances(term, {0: np.arange(term.rows)}, term.rows)
    assert fit.summary.unit_rmse == pytest.approx(variances.mean() ** 0.5)
    assert [*fit.summary.unit_errors.values()] == pytest.approx([variances.max() ** 0.5], rel=1e-5)
