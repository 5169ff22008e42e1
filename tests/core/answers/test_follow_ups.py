import numpy as np
import pytest

from app.core.errors import Refusal
from tests.core.cases import ALL_CASES, few_quick, random_case
from tests.core.obvious import (
    compiled,
    count,
    field,
    integers,
    linear,
    marginals,
    parse,
    query_matrix,
    random_rows,
    release,
    seeded_measure,
    spec_of,
)


def released(columns, queries, wide, estimator="projection"):
    random = np.random.default_rng(0)
    workload, spec = compiled(columns, queries, wide), spec_of(estimator=estimator)
    return release(workload, spec, random_rows(columns, 200, random), seeded_measure(random))


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", few_quick(name for name in ALL_CASES if name != "many filters"))
def test_exactly_the_linear_combinations_are_answered_and_consistently(name, wide):
    columns, queries = ALL_CASES[name]
    answers, matrix = released(columns, queries, wide), query_matrix(columns, queries)
    names = [column.name for column in columns]
    random = np.random.default_rng(1)
    candidates = [
        *queries,
        count(),
        *(count([name]) for name in names),
        count(names[:2]),
        linear(names, random.normal(size=(2, len(matrix))) @ matrix),
        linear(names, random.normal(size=(1, matrix.shape[1]))),
    ]
    for query in candidates:
        asked = query_matrix(columns, [query])
        combination = asked @ np.linalg.pinv(matrix, rcond=1e-10)
        if not np.allclose(combination @ matrix, asked, atol=1e-8):
            with pytest.raises(Refusal, match="no linear combination"):
                answers.follow_up(parse([query]))
            continue
        follow_up = answers.follow_up(parse([query]))
        for figure in "value", "unbiased":
            expected = combination @ field(answers, figure)
            assert field(follow_up, figure) == pytest.approx(expected, abs=1e-5), (query, figure)


@pytest.mark.parametrize("seed", range(8))
def test_written_out_queries_get_the_standard_errors_of_their_structured_twins(seed):
    columns, queries = random_case(seed)
    answers = released(columns, queries, wide=True, estimator="unbiased")
    twin = linear([column.name for column in columns], query_matrix(columns, queries))
    errors = field(answers.follow_up(parse([twin])), "std_error")
    assert errors == pytest.approx(field(answers, "std_error"), abs=1e-6)


def test_statistics_follow_from_tables():
    columns = integers(30, 30, 10)
    answers = released(columns, [marginals("abc", 2)], wide=False)
    table = field(answers, "value")[:900].reshape(30, 30)
    queries = [{"type": "sum", "column": "b", "by": ["a"]}, {"type": "mean", "column": "a"}]
    follow_up = answers.follow_up(parse(queries))
    assert field(follow_up, "value", "query 1") == pytest.approx(table @ np.arange(30))
    mean = table.sum(axis=1) @ np.arange(30) / table.sum()
    assert field(follow_up, "value", "query 2") == pytest.approx([mean])
    with pytest.raises(Refusal):
        answers.follow_up(parse([{"type": "mean", "column": "a", "by": ["b", "c"]}]))
