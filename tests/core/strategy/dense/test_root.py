import numpy as np
import pytest

from app.core.strategy.dense import gram_root


@pytest.mark.parametrize(("queries", "cells"), [(1, 1), (3, 9), (9, 9), (30, 9), (150, 200)])
def test_the_root_has_the_gram_matrix_and_the_rank(queries, cells):
    matrix = np.random.default_rng(0).normal(size=(queries, cells))
    matrix = np.column_stack([matrix, matrix[:, 0], np.zeros(queries)])
    root = gram_root(matrix.T @ matrix)
    assert root.shape == (min(queries, cells), cells + 2)
    assert np.allclose(root.T @ root, matrix.T @ matrix)
    assert not root[:, -1].any()


@pytest.mark.parametrize("queries", [12, 40])
def test_a_light_query_is_not_lost_beside_a_heavy_one(queries):
    even = np.tri(40)[-queries:]
    weighted = even * np.where(np.arange(queries) % 2, 1e6, 1)[:, None]
    root = gram_root(weighted.T @ weighted, even.T @ even)
    assert len(root) == queries
    basis = np.linalg.qr(root.T)[0]
    assert np.allclose(even @ basis @ basis.T, even, atol=1e-7)
    assert np.allclose(root.T @ root, weighted.T @ weighted, rtol=1e-9, atol=1)


def test_a_short_column_still_counts_toward_the_rank():
    matrix = np.array([[1, 1e-9], [1, -1e-9]])
    assert len(gram_root(matrix.T @ matrix)) == 2


def test_queries_that_count_nothing_have_rank_zero():
    nothing = np.zeros((3, 3))
    assert gram_root(nothing).shape == gram_root(nothing, nothing).shape == (0, 3)


def test_the_inputs_are_left_alone():
    gram = np.tri(5).T @ np.tri(5)
    first, second = gram.copy(), gram.copy()
    gram_root(first, second)
    assert (first == gram).all() and (second == gram).all()
