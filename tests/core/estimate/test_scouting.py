"""`auto` on wide layouts: several stages under one charge, and shrinkage."""

from dataclasses import replace

import numpy as np
import pytest

from app.core import mechanism
from app.core.columns import CategoryColumn
from app.core.estimate.wide.prior import Prior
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

COLUMNS, QUERIES = integers(30, 20, 12, 2), [marginals("abcd", 2)]
WORKLOAD = compiled(COLUMNS, QUERIES)
SMALL = spec_of(mu=0.25, epsilon=1, max_rows=600)
TABLES = {
    "skewed": random_rows(COLUMNS, 500, np.random.default_rng(0), 0.1),
    "uniform": random_rows(COLUMNS, 500, np.random.default_rng(0), 1e6),
    "one cell": [np.ones(500, int)] * 4,
    "empty": [np.ones(0, int)] * 4,
}


def truth_of(codes, queries=QUERIES):
    """With no rows, the matrix has to be built on one and then zeroed."""
    if not len(codes[0]):
        return 0 * truth_of([np.zeros(1, int)] * len(codes), queries)
    rows, counts = np.unique(codes, axis=1, return_counts=True)
    return query_matrix(COLUMNS, queries, list(rows)) @ counts


def rmse(codes, spec, seed=0):
    answers = release(WORKLOAD, spec, codes, seeded_measure(np.random.default_rng(seed)))
    return np.sqrt(np.mean((field(answers, "value") - truth_of(codes)) ** 2))


def test_scouting_is_decided_by_public_facts():
    assert mechanism.stage_count(WORKLOAD, SMALL) == 3
    assert mechanism.stage_count(WORKLOAD, replace(SMALL, max_rows=20)) == 2
    for change in {"max_rows": 10**6}, {"estimator": "projection"}, {"by_target": True}:
        assert mechanism.stage_count(WORKLOAD, replace(SMALL, **change)) == 1
    assert mechanism.stage_count(compiled(COLUMNS, [count("a")]), SMALL) == 1


@pytest.mark.parametrize("name", TABLES)
def test_the_stages_share_the_charge_and_each_follows_from_what_is_stored(name):
    fit, other_fit, stored = mechanism.fit(WORKLOAD, 600), mechanism.fit(WORKLOAD, 3), []
    while stage := mechanism.next_stage(WORKLOAD, fit, SMALL, stored):
        loaded = [mechanism.Measurement.from_bytes(each.to_bytes()) for each in stored]
        again = mechanism.next_stage(WORKLOAD, other_fit, SMALL, loaded)
        assert (again.sigmas, again.strategy.sizes) == (stage.sigmas, stage.strategy.sizes)
        stored.append(mechanism.measure(stage, TABLES[name]))
    assert sum(stored[-1].stage.strategy.sizes) < sum(WORKLOAD.layout.sizes)
    assert sum(each.mu_squared for each in stored) == SMALL.mu_squared
    assert [each.is_scouting for each in mechanism.as_evidence(stored)] == [True, True, False]


def test_a_release_has_all_its_stages_when_every_bin_is_merged():
    columns = [CategoryColumn(name=name, values=list(map(str, range(20)))) for name in "abc"]
    workload, stored = compiled(columns, [marginals("abc", 2)]), []
    fit = mechanism.fit(workload, 600)
    while stage := mechanism.next_stage(workload, fit, SMALL, stored):
        stored.append(seeded_measure(None)(stage, TABLES["empty"][:3]))
    assert len(stored) == mechanism.stage_count(workload, SMALL) == 3
    assert stored[-1].stage.strategy.sizes == (1, 1, 1)
    assert mechanism.estimate(workload, fit, SMALL, stored).values.margin(()) < 1


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.slow
def test_auto_beats_the_projection_on_a_small_table(name):
    projection = replace(SMALL, estimator="projection")
    errors = np.mean([[rmse(TABLES[name], t, s) for t in (SMALL, projection)] for s in range(3)], 0)
    assert errors[0] < errors[1]


def test_auto_is_no_worse_than_unbiased_where_there_is_nothing_to_shrink():
    codes = random_rows(COLUMNS, 300, np.random.default_rng(1), 3)
    codes[1] = codes[0] % 20
    spec = spec_of(mu=40, max_rows=400)
    assert rmse(codes, spec) <= 1.01 * rmse(codes, replace(spec, estimator="unbiased"))


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.slow
def test_intervals_cover_merged_cells_and_questions_that_split_them(name):
    follow_ups = [
        count("ad", cumulative=["a"]),
        linear("ab", np.random.default_rng(0).normal(size=(20, 600))),
        {"type": "sum", "column": "b", "by": ["c"]},
    ]
    codes, random = TABLES[name], np.random.default_rng(1)
    truths, hits = (truth_of(codes), truth_of(codes, follow_ups)), ([], [])
    for _ in range(12):
        answers = release(WORKLOAD, SMALL, codes, seeded_measure(random))
        for own, truth, hit in zip(
            (answers, answers.follow_up(parse(follow_ups))), truths, hits, strict=True
        ):
            hit.append((field(own, "low") <= truth + 1e-6) & (truth <= field(own, "high") + 1e-6))
        merged = np.isnan(field(answers, "unbiased"))
        assert merged.any()
        assert (merged == np.isnan(field(answers, "std_error"))).all()
    assert min(np.mean(hits[0]), np.mean(hits[1])) >= 0.94


def test_means_and_quantiles_follow_from_a_scouted_release():
    codes = TABLES["skewed"]
    answers = release(WORKLOAD, SMALL, codes, seeded_measure(np.random.default_rng(0)))
    queries = [{"type": kind, "column": "a"} for kind in ("mean", "quantile")]
    items = answers.follow_up(parse(queries)).page(confidence=0.999)
    for item, truth in zip(items, (codes[0].mean(), np.median(codes[0])), strict=True):
        assert item["low"] <= truth <= item["high"]
        assert item["high"] - item["low"] < 29


def test_the_posterior_is_near_that_of_the_log_normal_prior():
    predicted, observed = np.array([2.0, 40, 40, 500]), np.array([-5.0, 10, 90, 700])
    mean, variance = Prior(predicted, np.ones(4), 0.3).posterior(observed, 400.0)
    width = np.sqrt(np.log1p(0.3 + 1 / predicted))
    normal = np.linspace(-6, 6, 4001)[:, None]
    counts = predicted * np.exp(width * normal - width**2 / 2)
    weights = np.exp(-(normal**2) / 2 - (observed - counts) ** 2 / 800)
    expected = (weights * counts).sum(axis=0) / weights.sum(axis=0)
    spread = np.sqrt((weights * (counts - expected) ** 2).sum(axis=0) / weights.sum(axis=0))
    assert (np.abs(mean - expected) < 0.3 * spread).all()
    assert np.sqrt(variance) == pytest.approx(spread, rel=0.35)


def test_the_first_stage_bounds_a_merged_bin():
    workload = compiled(COLUMNS, [count("a", name="bins"), *QUERIES])
    answers = release(workload, SMALL, TABLES["uniform"], seeded_measure(np.random.default_rng(0)))
    assert np.isnan(field(answers, "unbiased", "bins")).mean() > 0.5
    assert field(answers, "high", "bins").max() < 100
    assert field(answers, "low", "bins").max() > 0
