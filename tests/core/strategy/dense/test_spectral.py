import itertools

import numpy as np
import pytest

from app.core.strategy.dense import gram_root, spectral_bound


def exhaustive_bound(queries, k):
    return max(
        np.sqrt(size / len(queries)) * np.linalg.svd(queries[:, chosen], compute_uv=False)[-1]
        for size in range(1, k + 1)
        for chosen in itertools.combinations(range(queries.shape[1]), size)
    )


@pytest.mark.parametrize("kind", ["cumulative", "ranges"])
@pytest.mark.parametrize("k", [1, 3, 9])
def test_the_greedy_set_comes_near_the_best_and_never_past_it(kind, k, runs):
    queries = runs(kind, 9)
    best = exhaustive_bound(queries, k)
    found = spectral_bound(gram_root(queries.T @ queries), k, len(queries))
    assert 0.8 * best <= found <= best * (1 + 1e-9)


@pytest.mark.parametrize(("k", "size"), [(1, 1), (70, 70), (10**6, 100)])
def test_a_histogram_uses_as_many_cells_as_it_may(k, size):
    assert spectral_bound(np.eye(100), k, 100) == pytest.approx(np.sqrt(size / 100))
