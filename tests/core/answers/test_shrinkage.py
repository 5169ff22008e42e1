"""The means of small groups, pulled together, and the weights that statistics are fitted with."""

from types import SimpleNamespace

import numpy as np
import pytest

from app.core import mechanism
from app.core.knowledge import Knowledge, Source
from app.core.workload.statistics.ratios import Means
from app.core.workload.statistics.readings import Readings
from app.core.workload.statistics.shrinkage import posterior_means, shrunk
from tests.core.obvious import (
    compiled,
    count,
    field,
    integers,
    parse,
    release,
    seeded_measure,
    spec_of,
)

COLUMNS = integers(12, 2)
RATE = {"type": "proportion", "name": "rate", "of": {"b": {"in": [1]}}, "by": ["a"]}


def rows_with(rates, rows=60):
    ones = np.round(np.multiply(rates, rows))
    return [np.repeat(np.arange(12), rows), (np.arange(rows) < ones[:, None]).ravel() * 1]


def releases(rates, estimator, query=RATE, repeats=20):
    random, workload = np.random.default_rng(0), compiled(COLUMNS, [query], wide=True)
    spec, fit = spec_of(0.15, estimator=estimator), mechanism.fit(workload, None)
    codes = rows_with(rates)
    return [release(workload, spec, codes, seeded_measure(random), fit) for _ in range(repeats)]


def values(rates, estimator, **more):
    return np.array([field(each, "value") for each in releases(rates, estimator, **more)])


def test_the_posterior_is_that_of_the_whole_normal_model():
    random = np.random.default_rng(0)
    observed, noise, chance = random.normal(size=5), random.random(5), random.random(5) / 10
    spreads, weights, means = np.array([0.01, 0.3, 2]), [], []
    for spread in spreads:
        prior = np.diag(spread + chance) + 1e7
        whole = prior + np.diag(noise)
        solved = np.linalg.solve(whole, observed)
        weights.append(np.exp(-observed @ solved / 2) / np.sqrt(np.linalg.det(whole)))
        means.append(prior @ solved)
    expected = np.average(means, axis=0, weights=weights)
    assert posterior_means(observed, noise, chance, spreads) == pytest.approx(expected, abs=1e-5)


def test_groups_that_are_alike_gain_much():
    rates = np.linspace(0.35, 0.45, 12)
    pulled, plain = (np.nanstd(values(rates, name) - rates) for name in ("auto", "projection"))
    assert pulled < 0.6 * plain


def test_a_group_that_stands_out_keeps_most_of_its_difference():
    found = values([0.2] * 11 + [0.7], "auto").mean(axis=0)
    assert found[-1] - found[:-1].mean() > 0.4


def test_an_answer_is_the_same_on_any_page_and_lies_in_an_interval_that_it_did_not_move():
    rates = np.linspace(0.1, 0.6, 12)
    (answers,), (plain,) = (releases(rates, name, repeats=1) for name in ("auto", "unbiased"))
    items = answers.page()
    assert items == [answers.page(offset=offset, limit=1)[0] for offset in range(12)]
    assert all(item["low"] <= item["value"] <= item["high"] for item in items)
    for end in ("low", "high"):
        assert field(answers, end) == pytest.approx(field(plain, end))


def test_pooled_releases_are_shrunk_too():
    random, workload = np.random.default_rng(0), compiled(COLUMNS, [RATE])
    spec, codes = spec_of(0.15), rows_with([0.4] * 12)
    stage = mechanism.next_stage(workload, mechanism.fit(workload, None), spec, [])
    measured = [[seeded_measure(random)(stage, codes)] for _ in range(2)]
    known = Knowledge(COLUMNS, [Source("", each, lambda: workload) for each in measured])
    compared = known.answer(parse([RATE | {"against": "rest"}]))
    assert np.std(field(known.answer(parse([RATE])), "value")) < np.std(field(compared, "value"))


def test_a_stored_release_is_shrunk_the_same_for_ever():
    noisy = np.array([[40.0, 12], [9, 14], [70, 55], [3, 1]])

    def weighted(coefficients):
        sums, errors = noisy @ coefficients, np.full(4, 5 * np.linalg.norm(coefficients))
        return Readings(sums, sums, errors, sums, errors, errors >= 0, 0 * sums, 0 * sums + 500)

    (statistic,) = compiled(COLUMNS, [RATE]).pivots
    found = shrunk(Means(statistic.values, SimpleNamespace(weighted=weighted)))
    assert found == pytest.approx([0.28100331, 0.49829531, 0.4359673, 0.25], abs=1e-8)


def errors_of(workload):
    errors = mechanism.fit(workload, None).summary.unit_errors
    return [errors[pivot.key] for pivot in workload.pivots.values()]


def test_a_statistic_gets_its_share_whatever_the_size_of_the_others():
    rate = RATE | {"by": []}
    beside = [
        errors_of(compiled(integers(bins, 2, bins), [rate, other]))[0]
        for bins in (4, 200)
        for other in (count("a"), {"type": "quantile", "column": "c"})
    ]
    assert beside[2] == pytest.approx(beside[0], rel=0.15)
    assert beside[3] == pytest.approx(beside[1], rel=0.15)


@pytest.mark.parametrize("sizes", [(15, 20), (70, 80)])
def test_lifting_saves_small_tables_and_keeps_the_objective(sizes):
    workload = compiled(integers(*sizes, 4), [count("ab"), count(), count("c")])
    (table, *small), (lifted_table, *lifted) = errors_of(workload), errors_of(workload.lifted)
    equal_share = np.sqrt(3)
    assert max(lifted) < 1.5 * equal_share < max(small) / 1.1
    assert lifted_table < 1.2 * table
    plain, kept = (mechanism.fit(each, 50).summary for each in (workload, workload.lifted))
    assert (kept.objective, kept.lower_bound) == (plain.objective, plain.lower_bound)
    weighted = compiled(integers(*sizes), [count("ab", weight=2), count()])
    assert weighted.lifted is weighted
