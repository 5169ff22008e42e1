"""Small workloads that between them take every path, and random ones."""

import numpy as np
import pytest

from tests.core.obvious import NAMES, count, declare, integers, linear, marginals

SURVEY = declare(
    [
        {"name": "a", "type": "category", "values": ["x", "y", "z"]},
        {"name": "b", "type": "integer", "min": 18, "max": 23, "nullable": True},
        {"name": "c", "type": "number", "edges": [0, 10, 30, 100], "nullable": True},
        {"name": "d", "type": "boolean"},
    ]
)

CASES = {
    "total": (integers(3), [count()]),
    "marginals": (integers(3, 4, 2), [marginals("abc", 2), count("a", weight=3)]),
    "prefixes": (integers(5, 4, 3), [marginals("abc", 2, cumulative=["a", "b"])]),
    "ranges": (integers(6, 4), [count("ba", ranges=["a"], cumulative=["b"]), count("a")]),
    "filters": (
        integers(3, 4, 3),
        [count("b", where={"a": {"in": [0]}}), count("c", where={"a": {"gte": 1}})],
    ),
    "contrast": (integers(2, 3), [linear("a", [[1, -1]]), count("b")]),
    "joint": (
        integers(3, 2, 4),
        [linear("ba", [[1, -2, 0, 3, 0.5, 1], [0, 0, 0, 0, 0, 0]]), marginals("abc", 1)],
    ),
    "many filters": (
        integers(3, 2, 2, 2, 2, 2),
        [count("a", where={name: {"in": [1]} for name in "bcdef"}), count("b")],
    ),
    "survey": (
        SURVEY,
        [
            count(),
            count("ab", cumulative=["b"]),
            count("b", ranges=["b"], where={"b": {"not_in": [20]}}, weight=0.5),
            count("da", where={"c": {"missing": True}}),
            {"type": "sum", "column": "c", "by": ["a"]},
            {"type": "sum", "column": "b", "by": ["b"]},
        ],
    ),
}


def random_case(seed):
    """Three or four small columns, and up to four queries of any linear kind."""
    random = np.random.default_rng(seed)
    sizes = random.integers(1, 5, random.integers(3, 5))
    sizes[0] += 1
    names = list(NAMES[: len(sizes)])

    def some(most):
        return [str(n) for n in random.permutation(names)[: random.integers(most + 1)]]

    queries = [count("a")] if random.random() < 0.3 else [linear("a", [np.arange(sizes[0]) + 1])]
    for _ in range(random.integers(1, 4)):
        where = {
            n: {"in": random.integers(sizes[names.index(n)], size=2).tolist()} for n in some(2)
        }
        common = {"where": where, "weight": float(10 ** random.uniform(-1, 1))}
        by, kind = some(3), random.integers(4)
        if kind == 0 and by:
            cells = int(np.prod([sizes[names.index(name)] for name in by]))
            queries.append(linear(by, random.integers(-2, 3, (2, cells)), **common))
        elif kind == 1:
            queries.append({"type": "sum", "column": "a", "by": by, **common})
        else:
            spans = {"cumulative": by[:1], "ranges": by[1:2]} if kind == 2 else {}
            queries.append(count(by, **spans, **common))
    return integers(*sizes.tolist()), queries


ALL_CASES = CASES | {f"random {seed}": random_case(seed) for seed in range(25)}


def few_quick(names):
    """The names of cases as parameters, with all but the first three random ones marked slow."""
    quick = list(ALL_CASES)[: len(CASES) + 3]
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]
