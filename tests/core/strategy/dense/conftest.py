import numpy as np
import pytest


@pytest.fixture
def runs():
    """The matrix of all prefixes ("cumulative") or all ranges of some cells."""

    def matrix(kind, cells):
        if kind == "cumulative":
            return np.tri(cells)
        first, last = np.triu_indices(cells)
        index = np.arange(cells)
        return ((first[:, None] <= index) & (index <= last[:, None])).astype(float)

    return matrix


@pytest.fixture
def assert_certified():
    """Checks a solution against the definitions, on the query matrix itself."""

    def check(queries, solution, k, gap):
        noise = queries @ np.linalg.pinv(solution.matrix, rcond=1e-14)
        norms = np.linalg.norm(queries, axis=1, keepdims=True)
        assert np.allclose(noise @ solution.matrix / norms, queries / norms, atol=1e-5)
        assert np.linalg.norm(solution.matrix, axis=0).max() == pytest.approx(1)
        objective = (np.linalg.svd(noise, compute_uv=False)[:k] ** 2).sum()
        assert solution.lower_bound * (1 - 1e-6) <= objective <= solution.objective * (1 + 1e-6)
        assert 0 <= solution.gap <= gap

    return check
