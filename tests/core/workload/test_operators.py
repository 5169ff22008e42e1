import numpy as np
import pytest

from app.core.workload.operators import (
    Identity,
    Matrix,
    Prefixes,
    Ranges,
    apply_product,
    distinct_rows,
    unravel,
)

CELLS = 7
EXPLICIT = np.random.default_rng(0).normal(size=(3, CELLS))
RUNS = [(i, j) for i in range(CELLS) for j in range(i, CELLS)]
PAIRS = [
    (Identity(CELLS), np.eye(CELLS)),
    (Prefixes(CELLS), np.tri(CELLS)),
    (Ranges(CELLS), np.array([[i <= c <= j for c in range(CELLS)] for i, j in RUNS], float)),
    (Matrix(EXPLICIT), EXPLICIT),
]


@pytest.mark.parametrize("batch", [2, 300])
@pytest.mark.parametrize(("operator", "matrix"), PAIRS)
def test_operators_act_as_their_matrices(operator, matrix, batch):
    values = np.random.default_rng(1).normal(size=(CELLS, batch))
    rows = np.arange(operator.rows)[::-1]
    assert operator.explicit(rows) == pytest.approx(matrix[::-1])
    assert np.allclose(operator.apply(values, rows), matrix[::-1] @ values)
    assert np.allclose(operator.squared().apply(values, rows), matrix[::-1] ** 2 @ values)
    assert operator.gram() == pytest.approx(matrix.T @ matrix)
    assert operator.column_squares() == pytest.approx((matrix**2).sum(axis=0))
    root = operator.root(values)
    assert np.allclose(root.T @ root, values.T @ matrix.T @ matrix @ values)


def test_any_rows_of_a_kronecker_product():
    operators, matrices = zip(*PAIRS[1:], strict=True)
    whole = np.kron(np.kron(*matrices[:2]), matrices[2])
    random = np.random.default_rng(2)
    values, rows = random.normal(size=(CELLS**3, 2)), random.integers(len(whole), size=40)
    digits = unravel(rows, [operator.rows for operator in operators])
    assert apply_product(operators, values, digits) == pytest.approx(whole[rows] @ values)


@pytest.mark.parametrize("rows", [1, 40, 10**12])
@pytest.mark.parametrize("count", [0, 1, 30])
def test_distinct_rows_are_those_of_sorting(rows, count):
    wanted = np.random.default_rng(0).integers(0, rows, count)
    found, expected = distinct_rows(wanted, rows), np.unique(wanted, return_inverse=True)
    assert all(map(np.array_equal, found, expected))
