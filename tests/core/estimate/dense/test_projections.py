import cvxpy as cp
import numpy as np
import pytest

from app.core.estimate.dense import paper, projection
from app.core.estimate.dense.interior import interior_point
from app.core.estimate.dense.pivoting import block_pivoting

SPARSE = np.random.default_rng(2).poisson(3, 24) * (np.arange(24) % 3 > 0)


def noisy_answers(queries, problem):
    """The unbiased answers and their covariance, the slow way."""
    noise = queries @ np.linalg.pinv(problem.strategy)
    return noise @ problem.observed, noise


def solved(objective, constraints):
    cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("max_rows", [10, 60, 10_000])
def test_projection_agrees_with_cvxpy(queries, measured, max_rows):
    queries = queries / np.abs(queries).max()
    (problem,) = measured(queries, SPARSE, noise=4, max_rows=max_rows, k=4)
    answers, _ = noisy_answers(queries, problem)
    x = cp.Variable(24, nonneg=True)
    solved(cp.sum_squares(queries @ x - answers), [cp.sum(x) <= max_rows])
    found = projection(problem)
    assert found.min() >= 0 and found.sum() <= max_rows
    assert np.allclose(queries @ found, queries @ x.value, atol=5e-3)


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("max_rows", [3, 60])
def test_paper_agrees_with_the_algorithm_as_written(queries, measured, k, max_rows):
    queries = queries / np.abs(queries).max()
    (problem,) = measured(queries, SPARSE, noise=8, max_rows=max_rows, k=k)
    answers, noise = noisy_answers(queries, problem)
    top = np.linalg.qr(noise[:, :k])[0]
    covariance = noise @ noise.T
    leading = np.linalg.eigvalsh(covariance)[-k:].sum()
    assert np.trace(top.T @ covariance @ top) == pytest.approx(leading)

    rest = np.eye(len(queries)) - top @ top.T
    x = cp.Variable(24)
    solved(cp.sum_squares(rest @ queries @ x - rest @ answers), [cp.norm1(x) <= max_rows])
    expected = top @ top.T @ answers + rest @ queries @ x.value
    assert np.allclose(queries @ paper(problem), expected, atol=5e-3)


def test_paper_projects_nothing_when_k_is_the_rank(queries, measured):
    (problem,) = measured(queries, SPARSE, noise=50, max_rows=5)
    assert np.allclose(problem.strategy @ paper(problem), problem.observed)


@pytest.mark.parametrize("estimator", [projection, paper])
@pytest.mark.parametrize("scale", [1, 100_000])
def test_without_noise_even_the_lightest_query_is_true(queries, measured, estimator, scale):
    truth = SPARSE * scale
    (problem,) = measured(queries, truth, noise=1e-9, max_rows=int(truth.sum()))
    even = queries / np.abs(queries).max(axis=1, keepdims=True)
    assert np.abs(even @ (estimator(problem) - truth)).max() < 0.01


@pytest.mark.parametrize("total", [300, 3000])
def test_the_two_methods_agree_on_a_badly_conditioned_workload(total):
    root, random = np.tri(400), np.random.default_rng(3)
    target = random.poisson(1, 400) + random.normal(0, 10, 400)
    exact = block_pivoting(root, target, total)
    assert np.allclose(interior_point(root, root @ target, total, 1e-5), exact, atol=1e-3)


def test_the_low_rank_shortcut_meets_the_optimality_conditions():
    random = np.random.default_rng(4)
    matrix = (random.random((40, 600)) < 0.3).astype(float)
    target = matrix @ random.poisson(0.1, 600) + random.normal(0, 15, 40)
    found = interior_point(matrix, target, 50, 1e-5)
    gradient = matrix.T @ (matrix @ found - target)
    # The Frank-Wolfe gap bounds how far the objective is from its minimum.
    assert gradient @ found - 50 * min(gradient.min(), 0) < 1e-4
