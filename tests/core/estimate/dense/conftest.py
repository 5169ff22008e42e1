import numpy as np
import pytest

from app.core.estimate.dense import DenseProblem
from app.core.strategy.dense import gram_root, solve_dual


@pytest.fixture
def measured():
    """Makes problems: noisy measurements of a histogram by the workload's optimal strategy."""

    def problems(queries, truth, *, noise, max_rows, k=None, shape=None, ordered=True, count=1):
        even = queries / np.linalg.norm(queries, axis=1, keepdims=True)
        root = gram_root(queries.T @ queries, even.T @ even)
        k = min(k or len(root), len(root))
        strategy = solve_dual(root, k).matrix / noise
        shape = shape or [len(truth)]
        coordinates = np.indices(shape).reshape(len(shape), -1).T
        draws = np.random.default_rng(0).normal(size=(count, len(root)))
        return [
            DenseProblem(root, strategy, observed, max_rows, k, coordinates, [ordered] * len(shape))
            for observed in strategy @ truth + draws
        ]

    return problems


@pytest.fixture(params=["prefixes", "ranges", "two-way", "few", "many", "uneven"])
def queries(request):
    """Workloads on 24 cells, of full and of low rank."""
    random = np.random.default_rng(1)
    first, last = np.triu_indices(24)
    cells = np.indices((2, 3, 4)).reshape(3, -1)
    tables = [cells[0] * 3 + cells[1], cells[0] * 4 + cells[2], cells[1] * 4 + cells[2]]
    return {
        "prefixes": np.tri(24),
        "ranges": (first[:, None] <= np.arange(24)) & (np.arange(24) <= last[:, None]),
        "two-way": np.vstack([np.unique(table)[:, None] == table for table in tables]),
        "few": random.normal(size=(5, 24)),
        "many": random.random((40, 24)) < 0.5,
        "uneven": np.tri(24)[::2] * np.logspace(0, 6, 12)[:, None],
    }[request.param].astype(float)
