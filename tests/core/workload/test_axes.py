import numpy as np
import pytest

from app.core.workload.axes import merge_cells
from tests.core.cases import ALL_CASES
from tests.core.obvious import NAMES, compiled, count, domain, integers, linear, query_matrix


@pytest.mark.parametrize("name", ALL_CASES)
def test_rows_in_one_cell_have_equal_columns(name):
    columns, queries = ALL_CASES[name]
    (axis,) = compiled(columns, queries).layout.axes
    matrix, cells = query_matrix(columns, queries), axis.locate(domain(columns))
    assert set(cells) == set(range(axis.size))
    assert matrix == pytest.approx(matrix[:, np.unique(cells, return_index=True)[1][cells]])
    examples = [axis.examples.get(c, np.zeros(axis.size, int)) for c in range(len(columns))]
    assert axis.locate(examples).tolist() == list(range(axis.size))
    if all(query["type"] == "count" for query in queries):
        assert axis.size == np.unique(matrix, axis=1).shape[1]


def test_a_huge_domain_with_few_distinct_cells_is_dense():
    columns = integers(12, *[50] * 12)
    queries = [count(NAMES[group + 1], where={"a": {"in": [group]}}) for group in range(12)]
    layout = compiled(columns, queries).layout
    assert layout.is_dense
    assert layout.sizes == (600,)


def test_uncounted_rows_do_not_count_towards_the_dense_limit():
    assert compiled(integers(4097), [count("a", where={"a": {"gte": 1}})]).layout.is_dense
    assert not compiled(integers(4097), [count("a")]).layout.is_dense


@pytest.mark.parametrize(
    ("query", "resolved"),
    [
        (count(where={"a": {"in": [0]}, "b": {"in": [2]}}), True),
        (count(where={"a": {"in": [0]}}), True),
        (linear("ab", [[1, 2, 3, 7, 7, 7]]), True),
        (linear("ab", [[1, 2, 3, 7, 7, 8]]), False),
        (count("b"), False),
        (count("c"), False),
    ],
)
def test_an_axis_resolves_what_is_constant_on_its_cells(query, resolved):
    columns = integers(2, 3, 2)
    known = compiled(columns, [count("b", where={"a": {"in": [0]}})]).terms
    axis = merge_cells([term.factors for term in known], limit=100)
    assert axis.resolves(compiled(columns, [query]).terms[0].factors) == resolved
