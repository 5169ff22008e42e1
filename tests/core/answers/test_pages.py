import numpy as np
import pytest

from app.core.errors import Refusal
from tests.core.cases import CASES, SURVEY
from tests.core.obvious import (
    compiled,
    count,
    field,
    integers,
    linear,
    random_rows,
    release,
    seeded_measure,
    spec_of,
)


def answers_to(columns, queries, wide=False, noise=True, **spec):
    random = np.random.default_rng(0)
    codes = random_rows(columns, 400, random)
    measure = seeded_measure(random if noise else None)
    return codes, release(compiled(columns, queries, wide), spec_of(**spec), codes, measure)


@pytest.mark.parametrize("wide", [False, True])
def test_pages_of_any_size_join_up_to_the_last_digit(wide):
    columns, queries = CASES["survey"]
    more = [
        linear("b", np.random.default_rng(0).normal(size=(40, 7))),
        count("cdb", ranges=["b", "c"]),
        {"type": "mean", "column": "c", "by": ["b"]},
        {"type": "quantile", "column": "b", "by": ["a"], "probabilities": [0.2, 0.5, 0.9]},
    ]
    _, answers = answers_to(columns, queries + more, wide)
    whole = answers.page(None, 0, 10_000)
    assert len(whole) == answers.total()
    paged = [item for at in range(0, len(whole) + 7, 7) for item in answers.page(None, at, 7)]
    assert paged == whole
    own = answers.page("query 2", 3, 2)
    assert [(item["query"], item["index"]) for item in own] == [("query 2", 3), ("query 2", 4)]
    with pytest.raises(Refusal, match="'query 1'"):
        answers.page("nothing")


def test_cells_are_labelled_and_spans_give_their_bins():
    queries = [count("ab"), count("b", ranges=["b"]), linear("d", [[1, -1]])]
    _, answers = answers_to(SURVEY, queries)
    items = answers.page("query 1")
    assert (items[8]["cell"], items[8]["spans"]) == (
        {"a": "y", "b": "19"},
        {"a": [1, 1], "b": [1, 1]},
    )
    assert items[6]["cell"] == {"a": "x", "b": None}
    ranges = answers.page("query 2")
    assert [item["spans"]["b"] for item in ranges] == [
        [i, j] for i in range(6) for j in range(i, 6)
    ]
    assert ranges[2]["cell"] == {"b": "18 to 20"}
    assert [(item["statistic"], item["cell"]) for item in answers.page("query 3")] == [
        ("linear", {})
    ]


@pytest.mark.parametrize("estimator", ["auto", "projection", "paper", "unbiased"])
def test_intervals_hold_the_value_and_widen_with_confidence(estimator):
    _, answers = answers_to(*CASES["survey"], mu=0.1, epsilon="0.01", estimator=estimator)
    nested = [
        field(answers, "low", confidence=0.99),
        field(answers, "low", confidence=0.5),
        field(answers, "value"),
        field(answers, "high", confidence=0.5),
        field(answers, "high", confidence=0.99),
    ]
    assert (np.diff(nested, axis=0) >= 0).all()


def test_a_billion_rectangles_are_paged_without_being_listed():
    columns, queries = integers(256, 256), [count("ab", ranges=["a", "b"])]
    (a, b), answers = answers_to(columns, queries, noise=False, estimator="unbiased")
    assert answers.total() == 32_896**2
    for offset in 0, 32_890, 700_000_000, answers.total() - 20:
        for item in answers.page(None, offset, 20):
            (left, right), (bottom, top) = item["spans"].values()
            inside = (left <= a) & (a <= right) & (bottom <= b) & (b <= top)
            assert item["value"] == pytest.approx(inside.sum(), abs=1e-4)
