"""The whole mechanism against the explicit query matrix, on dense and wide layouts."""

import pickle
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest

from app.core import mechanism
from app.core.errors import Refusal
from tests.core.cases import ALL_CASES, CASES, few_quick
from tests.core.obvious import (
    compiled,
    count,
    field,
    histogram,
    integers,
    marginals,
    query_matrix,
    random_rows,
    release,
    seeded_measure,
    spec_of,
)

layouts = pytest.mark.parametrize("wide", [False, True], ids=["dense", "wide"])


@layouts
@pytest.mark.parametrize("name", few_quick(ALL_CASES))
def test_without_noise_every_estimator_gives_the_true_answers(name, wide):
    columns, queries = ALL_CASES[name]
    workload = compiled(columns, queries, wide)
    codes = random_rows(columns, 800, np.random.default_rng(1))
    truth = query_matrix(columns, queries) @ histogram(columns, codes)
    assert workload.query_count == len(truth)
    fit = mechanism.fit(workload, None)
    for estimator in ["unbiased", "projection", "auto"] + ["paper"] * (not wide):
        spec = spec_of(mu=100, estimator=estimator)
        answers = release(workload, spec, codes, seeded_measure(None), fit)
        scale = max(1, np.abs(truth).max())
        # ADMM stops on a residual, and a prior moves answers by up to the noise that it expects.
        errors = 2 if estimator == "auto" else 1 / 4
        slack = (2e-4 if wide else 1e-5) * scale + errors * field(answers, "std_error").max()
        assert field(answers, "value") == pytest.approx(truth, abs=slack), estimator
        assert field(answers, "unbiased") == pytest.approx(truth, abs=1e-5 * scale), estimator


@layouts
@pytest.mark.parametrize("name", few_quick(ALL_CASES))
def test_standard_errors_are_those_of_the_linear_map_from_noise_to_answers(name, wide):
    columns, queries = ALL_CASES[name]
    workload = compiled(columns, queries, wide)
    spec = spec_of(mu=0.5, estimator="unbiased", rows_per_person=2)
    fit = mechanism.fit(workload, None)
    stage = mechanism.next_stage(workload, fit, spec, [])
    sigmas = np.repeat(stage.sigmas, [block.rows for block in stage.strategy.blocks])
    variances = 0
    for noise in np.diag(sigmas):
        estimate = mechanism.estimate(workload, fit, spec, [mechanism.Measurement(stage, noise)])
        answers = mechanism.Answers(workload, estimate)
        variances += field(answers, "unbiased") ** 2
    errors = field(answers, "std_error")
    assert errors == pytest.approx(np.sqrt(variances), rel=1e-3, abs=1e-5 * errors.max())
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(fit.summary.unit_rmse * 4, rel=1e-3)


@layouts
@pytest.mark.parametrize("name", [name for name in CASES if name != "survey"])
def test_independent_noise_is_scaled_to_the_longest_column(name, wide):
    columns, queries = CASES[name]
    longest = np.linalg.norm(query_matrix(columns, queries), axis=0).max()
    summary = mechanism.fit(compiled(columns, queries, wide), None).summary
    assert summary.unit_independent_rmse == pytest.approx(longest)


@layouts
def test_what_is_stored_gives_the_same_answers(wide):
    columns, queries = CASES["survey"]
    workload, spec = compiled(columns, queries, wide), spec_of()
    fit = mechanism.fit(workload, 5)
    stage = mechanism.next_stage(workload, mechanism.Fit.from_bytes(fit.to_bytes()), spec, [])
    measurement = mechanism.measure(stage, random_rows(columns, 300, np.random.default_rng(0)))
    estimate = mechanism.estimate(workload, fit, spec, [measurement])
    loaded = [mechanism.Measurement.from_bytes(measurement.to_bytes())]
    again = mechanism.estimate(pickle.loads(pickle.dumps(workload)), fit, spec, loaded)
    reopened = mechanism.Estimate.from_bytes(estimate.to_bytes())
    first = mechanism.Answers(workload, estimate)
    assert mechanism.Answers(compiled(columns, queries), reopened).page() == first.page()
    assert field(mechanism.Answers(workload, again), "value") == pytest.approx(
        field(first, "value")
    )
    assert mechanism.Fit.from_bytes(fit.to_bytes()).summary == fit.summary
    assert loaded[0].mu_squared == spec.mu_squared
    with pytest.raises(ValueError, match="no Estimate"):
        mechanism.Estimate.from_bytes(fit.to_bytes())


def test_k_is_computed_in_exact_decimals():
    workload = compiled(integers(64), [count("a")])
    spec = replace(spec_of(max_rows=100), epsilon=Decimal("0.29"))
    assert int(0.29 * 100) == 28
    assert mechanism.wanted_order(workload, spec) == 29
    assert mechanism.wanted_order(workload, replace(spec, rows_per_person=3)) == 9
    assert mechanism.wanted_order(workload, replace(spec, max_rows=2)) == 1
    assert mechanism.wanted_order(workload, replace(spec, estimator="unbiased")) is None


def test_methods_that_need_the_histogram_are_refused_when_it_is_too_large():
    workload = compiled(integers(20, 20, 20), [marginals("abc", 2)])
    with pytest.raises(Refusal, match="`paper`"):
        mechanism.check_supported(workload, "paper", "dual")
    with pytest.raises(Refusal, match="`sdp`"):
        mechanism.check_supported(workload, "auto", "sdp")
    assert mechanism.spectral_bound(workload, spec_of()) is None


@pytest.mark.parametrize("sizes", [(6, 5, 4), (20, 20, 12)])
def test_expected_error_is_near_the_real_one_and_repeatable(sizes):
    columns, queries = integers(*sizes), [marginals("abc", 2)]
    workload, spec = compiled(columns, queries), spec_of(mu=0.2, epsilon=1, max_rows=500)
    fit = mechanism.fit(workload, mechanism.wanted_order(workload, spec))
    random = np.random.default_rng(2)
    codes = random_rows(columns, 450, random)
    values = field(release(workload, spec, codes, seeded_measure(random), fit), "value")
    real = np.sqrt(np.mean((values - query_matrix(columns, queries, codes).sum(axis=1)) ** 2))
    expected = mechanism.expected_rmse(workload, fit, spec)
    assert real / 2 < expected < real * 2
    assert mechanism.expected_rmse(workload, fit, spec) == expected


def test_a_huge_workload_is_forecast_from_a_sample_of_its_tables(monkeypatch):
    workload = compiled(integers(30, 25, 20, 15, 10, 8, 6, 4), [marginals("abcdefgh", 2)])
    spec = spec_of(mu=0.2, epsilon=1, max_rows=2000, estimator="projection")
    fit = mechanism.fit(workload, 2000)
    whole = mechanism.expected_rmse(workload, fit, spec)
    monkeypatch.setattr("app.core.estimate.simulation._MOST_CELLS", 1500)
    sampled = mechanism.expected_rmse(workload, fit, spec)
    assert sampled != whole
    assert whole / 1.5 < sampled < whole * 1.5
