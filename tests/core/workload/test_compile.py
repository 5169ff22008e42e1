import pytest

from app.core.errors import Refusal
from tests.core.cases import SURVEY
from tests.core.obvious import NAMES, compiled, count, declare, integers, linear, marginals


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (count(["bb"]), "'bb', which is not a column.*nearest are 'b'"),
        (count("aa"), "twice"),
        (count("a", cumulative=["b"]), "Add it to `by`"),
        (count("a", ranges=["a"]), "no order"),
        (count("b", ranges=["b"], cumulative=["b"]), "Choose one"),
        (count(where={"c": {"gte": 5}}), "10"),
        (marginals("ab", 3), "lists only 2"),
        (linear("b", [[1] * 6]), "6 entries.*7 cells"),
        ({"type": "mean", "column": "a"}, "'a'"),
        (linear("a", [[1e7, 0, 0]]), "1,000,000 times"),
        (linear("a", [[1e-200, 0, 0]]), "Scale them up"),
    ],
)
def test_a_refusal_names_the_query_and_the_cause(query, message):
    with pytest.raises(Refusal, match=f"(?s)'bad'.*{message}"):
        compiled(SURVEY, [count(name="good"), query | {"name": "bad"}])


def test_names_are_unique_and_have_defaults():
    assert compiled(SURVEY, [count(), count("a")]).query_counts == {"query 1": 1, "query 2": 3}
    with pytest.raises(Refusal, match="'n'"):
        compiled(SURVEY, [count(name="n"), count("a", name="n")])


def test_a_workload_that_counts_nothing_is_refused():
    for query in [linear("a", [[0, 0, 0]]), linear("a", [[1, 0, 0]], where={"a": {"in": ["y"]}})]:
        with pytest.raises(Refusal, match="count nothing"):
            compiled(SURVEY, [query])


@pytest.mark.parametrize(
    ("sizes", "query"),
    [
        ([100] * 5, count("abcde")),
        ([100] * 12, marginals(NAMES[:12], 3)),
        ([2] * 26, marginals(NAMES, 13)),
        ([3000] * 3, count("abc", ranges=list("abc"))),
        ([9000], count("a", cumulative=["a"], where={"a": {"not_in": [5]}})),
    ],
)
def test_a_workload_past_the_limits_names_the_query_to_shrink(sizes, query):
    with pytest.raises(Refusal, match="'big'") as refusal:
        compiled(integers(*sizes), [count("a", name="small"), query | {"name": "big"}])
    assert refusal.value.code == "workload_too_large"


def test_the_fingerprint_follows_the_mathematics_and_not_the_names():
    columns = integers(4, 3)
    renamed = declare(
        [
            {"name": "x", "type": "integer", "min": 10, "max": 13},
            {"name": "y", "type": "category", "values": ["p", "q", "r"]},
        ]
    )
    fingerprint = compiled(columns, [count("a", cumulative=["a"]), count("b")]).fingerprint
    same = compiled(renamed, [count("y", name="n"), count("x", cumulative=["x"])])
    assert same.fingerprint == fingerprint
    others = [
        compiled(columns, [count("a", cumulative=["a"]), count("b", weight=2)]),
        compiled(columns, [count("a"), count("b")]),
        compiled(integers(5, 3), [count("a", cumulative=["a"]), count("b")]),
    ]
    assert fingerprint not in [other.fingerprint for other in others]
