"""Intervals at a bound, and the errors besides the noise."""

from dataclasses import replace

import numpy as np
import pytest

from app.core import mechanism
from app.core.answers.other_errors import roundings_of
from app.core.columns import PrivacyUnit, Unstored
from app.core.privacy import tabulation
from app.core.workload.targets import Accuracy
from tests.core.answers.test_changes import changes
from tests.core.obvious import (
    compiled,
    count,
    declare,
    field,
    integers,
    marginals,
    parse,
    release,
    seeded_measure,
    spec_of,
)

RATE = {"type": "proportion", "name": "rate", "of": {"b": {"in": [1]}}, "by": ["a"]}


def widths(answers, query):
    return field(answers, "high", query) - field(answers, "low", query)


def test_no_interval_collapses_at_a_bound():
    """Of 400 groups, half are empty. In the others, 64 of 67 meet the condition."""
    spread = {"type": "stddev", "name": "spread", "column": "b", "by": ["a"]}
    workload = compiled(integers(400, 2), [count("a", name="rows"), RATE, spread])
    codes = [np.repeat(np.arange(200), 67), np.tile(np.arange(67) >= 3, 200).astype(int)]
    spec = spec_of(0.3, max_rows=20_000, estimator="unbiased")
    answers = release(workload, spec, codes, seeded_measure(np.random.default_rng(0)))
    errors = field(answers, "std_error", "rows")
    assert (field(answers, "unbiased", "rows") < -2 * errors).any()
    assert (widths(answers, "rows") >= 1.959 * errors).all()
    for query in ("rate", "spread"):
        full = widths(answers, query)[:200]
        assert full.min() > 0.5 * np.median(full) > 0.03


def test_two_stages_that_disagree_leave_half_of_the_width():
    columns, random = integers(*[12] * 5), np.random.default_rng(0)
    codes = [np.minimum(random.geometric(0.4, 300) - 1, 11) for _ in columns]
    workload = compiled(columns, [marginals("abcde", 2), marginals("abcde", 1)])
    answers = release(workload, spec_of(0.3, 1, 400), codes, seeded_measure(random))
    errors, width = field(answers, "std_error"), widths(answers, None)
    assert np.isnan(errors).any()
    assert (width[~np.isnan(errors)] >= 1.959 * errors[~np.isnan(errors)]).all()
    assert width.min() > 0.4 * np.nanmin(errors)


@pytest.mark.slow
def test_a_change_from_an_empty_group_covers():
    workload, spec = compiled(integers(1000), [count("a")]), spec_of(0.3, max_rows=10**6)
    spec, measure = replace(spec, estimator="unbiased"), seeded_measure(np.random.default_rng(0))
    fit = mechanism.fit(workload, None)
    tables = ([np.arange(0)], [np.repeat(np.arange(1000), 50)])
    pairs = ([release(workload, spec, codes, measure, fit) for codes in tables] for _ in range(4))
    found = [each for pair in pairs for each in changes(*pair)]
    assert np.mean([each["change_low"] <= 50 <= each["change_high"] for each in found]) > 0.95


def test_an_index_of_many_columns_is_as_accurate_as_its_plan():
    scales = [
        {"name": name, "type": "integer", "min": 1, "max": 4, "nullable": True} for name in "cdefg"
    ]
    columns, random = [*integers(3, 2), *declare(scales)], np.random.default_rng(0)
    codes = [random.integers(3, size=1500), *random.integers([2] + [4] * 5, size=(1500, 6)).T]
    index = "SELECT a, AVG((c + d + e + f + g) / 5), MEDIAN(c + d + e + f + g) FROM data GROUP BY a"
    queries = [{"type": "sql", "name": "index", "text": index}, *(count([n, "b"]) for n in "cdefg")]
    workload, spec = compiled(columns, queries), spec_of(1, 4, 1500)
    assert workload.layout.derived
    fit = mechanism.fit(workload, None)
    answers = release(workload, spec, codes, seeded_measure(random), fit)
    planned = Accuracy(workload, 1500).margins(
        mechanism.planned_errors(workload, fit.summary, spec)
    )
    assert widths(answers, "index")[::2] / 2 == pytest.approx([planned[0].margin] * 3, rel=0.5)
    assert (widths(answers, "index")[1::2] <= 1).all()
    truths = [(np.mean(codes[2:], axis=0) + 1)[codes[0] == a].mean() for a in range(3)]
    assert field(answers, "value", "index")[::2] == pytest.approx(truths, abs=0.03)


@pytest.mark.slow
def test_intervals_allow_for_a_random_choice_of_rows():
    """Each of 200 groups has 30 people, of whose 20 rows one is kept."""
    queries = [
        RATE | {"against": "rest"},
        count("a", name="rows", where={"b": {"in": [1]}}),
        {"type": "sum", "name": "sum", "column": "c", "by": ["a"]},
        {"type": "stddev", "name": "spread", "column": "c", "by": ["a"]},
        {"type": "quantile", "name": "median", "column": "c", "by": ["a"]},
        count(name="all"),
    ]
    unit = Unstored(PrivacyUnit(column="id", max_rows=1, keep="random"))
    workload = mechanism.compile_workload(integers(200, 2, 5), parse(queries), unstored=unit)
    spec, random = spec_of(1000, max_rows=6000, estimator="unbiased"), np.random.default_rng(0)
    fit = mechanism.fit(workload, None)

    def upload():
        codes = [np.repeat(np.arange(200), 30), *random.integers([2, 5], size=(6000, 2)).T]
        return release(workload, spec, codes, seeded_measure(random), fit)

    earlier, later = upload(), upload()
    for query, truth in {"rate": 0.5, "rows": 15, "sum": 60, "spread": 2**0.5, "median": 2}.items():
        low, high = field(later, "low", query), field(later, "high", query)
        assert np.mean((low <= truth) & (truth <= high)) > 0.92, query
    low, high = (field(later, f"difference_{end}", "rate") for end in ("low", "high"))
    assert np.mean((low > 0) | (high < 0)) < 0.09
    found = changes(earlier, later, "rate")
    assert 0.01 < np.mean([c["change_low"] > 0 or c["change_high"] < 0 for c in found]) < 0.1
    assert widths(later, "all") < 0.1
    errors = mechanism.planned_errors(workload, fit.summary, spec)
    for margin in Accuracy(workload, 6000).margins(errors)[:3]:
        assert 0.5 < np.median(widths(later, margin.query)) / 2 / margin.margin < 1.3


@pytest.mark.parametrize("at_random", [False, True])
def test_rounded_weights_are_unbiased_or_inside_the_interval(at_random, monkeypatch):
    """Version 0.2.0 rounded each row's weights to the nearest integer."""
    price = {"name": "c", "type": "number", "edges": [0, 1000], "exact": True}
    columns, rows, random = [*integers(40, 40), *declare([price])], 10**6, np.random.default_rng(0)
    queries = [
        {"type": "sum", "name": "sum", "column": "c", "by": ["a", "b"]},
        count("ab", name="rows", cumulative=["a", "b"]),
    ]
    workload = compiled(columns, queries, wide=True)
    spec = spec_of(1, max_rows=rows, estimator="unbiased")
    fit = mechanism.fit(workload, None)
    stage = mechanism.next_stage(workload, fit, spec, [])
    value = 1000 * 100.4 / min(b.scale for b in stage.strategy.blocks if stage.strategy.splits(b))

    def offsets(*shape):
        return random.integers(2**31, size=shape) if at_random else np.full(shape, 2**30)

    monkeypatch.setattr(tabulation, "random_offsets", offsets)
    codes = [np.full(rows, 7), np.full(rows, 9), np.full(rows, value)]
    measured = replace(seeded_measure(random)(stage, codes), rounds_at_random=at_random)
    estimate = mechanism.estimate(workload, fit, spec, [measured])
    answers = mechanism.Answers(workload, estimate, set(roundings_of(measured, columns)))
    (answer,) = answers.page("sum", 7 * 40 + 9, 1, confidence=0.999)
    errors = abs(answer["unbiased"] - rows * value) / answer["std_error"]
    assert answer["low"] <= rows * value <= answer["high"]
    assert (errors < 3) if at_random else (errors > 5)
    if at_random:
        assert answer["high"] - answer["low"] < 2 * 3.3 * 1.3 * answer["std_error"]
    assert widths(answers, "rows")[-1] < 2 * 1.97 * field(answers, "std_error", "rows")[-1]


def test_a_difference_covers_where_one_side_could_be_anything():
    """Each of 60 groups has one row, at the top of the scale. The rest's rate is about a half."""
    workload = compiled(integers(61, 2), [RATE | {"against": "rest"}])
    codes = [np.minimum(np.arange(660), 60), (np.arange(660) < 360).astype(int)]
    spec, random = spec_of(0.5, estimator="unbiased"), np.random.default_rng(0)
    for _ in range(5):
        answers = release(workload, spec, codes, seeded_measure(random))
        assert (field(answers, "difference_high", confidence=1 - 1e-9)[:60] >= 1 - 359 / 659).all()
