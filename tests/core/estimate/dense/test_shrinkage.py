from dataclasses import replace
from functools import reduce

import numpy as np
import pytest

from app.core.estimate import constants
from app.core.estimate.dense import auto, projection, shrinkage


def unbiased(problem):
    return problem.preimage(problem.observed)


def rmse(estimator, problems, queries, truth):
    return np.sqrt(np.mean([(queries @ (estimator(problem) - truth)) ** 2 for problem in problems]))


@pytest.mark.parametrize(("rows", "noise"), [(0, 20), (1, 1e4), (50, 4), (10**7, 0.02)])
def test_the_histogram_is_exactly_feasible(queries, measured, rows, noise):
    truth = np.random.default_rng(0).multinomial(rows, np.arange(24) / 276)
    (problem,) = measured(queries, truth, noise=noise, max_rows=max(rows, 1), k=3)
    found = auto(problem)
    assert found.min() >= 0 and found.sum() <= max(rows, 1)


@pytest.mark.parametrize("scale", [0, 1, 100_000])
def test_with_little_noise_the_answers_are_true(queries, measured, scale):
    truth = scale * np.random.default_rng(0).poisson(1, 24)
    problems = measured(queries, truth, noise=0.01, max_rows=max(int(truth.sum()), 1), count=3)
    assert rmse(auto, problems, queries, truth) <= 1.5 * rmse(unbiased, problems, queries, truth)


@pytest.mark.parametrize("is_costly", [False, True])
def test_a_small_table_of_related_columns_gains_on_the_projection(measured, monkeypatch, is_costly):
    if is_costly:
        monkeypatch.setattr(constants, "COSTLY_WORK", 0)
    random, shape = np.random.default_rng(1), [6, 5, 4]
    kinds = [reduce(np.kron, [random.dirichlet(np.full(d, 2)) for d in shape]) for _ in range(2)]
    truth, queries = random.multinomial(300, np.mean(kinds, axis=0)), np.eye(120)
    problems = measured(queries, truth, noise=4, max_rows=375, shape=shape, ordered=False, count=6)
    assert rmse(auto, problems, queries, truth) < 0.7 * rmse(projection, problems, queries, truth)


def test_a_smooth_curve_gains_from_its_order(measured):
    shares = np.exp(-(np.linspace(-2, 2, 80) ** 2))
    truth, queries = np.random.default_rng(2).multinomial(2000, shares / shares.sum()), np.eye(80)
    ordered, unordered = (
        measured(queries, truth, noise=20, max_rows=2500, ordered=flag, count=6)
        for flag in (True, False)
    )
    assert rmse(auto, ordered, queries, truth) < 0.8 * rmse(auto, unordered, queries, truth)


def test_a_lone_spike_is_not_smoothed_away(measured):
    truth, queries = 500 * (np.arange(64) == 20), np.tri(64)
    problems = measured(queries, truth, noise=4, max_rows=625, count=6)
    assert all(abs(auto(problem)[20] - 500) < 25 for problem in problems)


def test_a_large_rough_table_loses_nothing_to_least_squares(queries, measured):
    truth = np.rint(np.random.default_rng(3).lognormal(7, 1, 24))
    problems = measured(queries, truth, noise=4, max_rows=int(1.25 * truth.sum()), count=4)
    assert rmse(auto, problems, queries, truth) < 1.02 * rmse(unbiased, problems, queries, truth)


def test_sweeps_that_the_measurement_contradicts_are_discarded(measured, monkeypatch):
    (problem,) = measured(np.tri(8), np.full(8, 50), noise=1, max_rows=1000)
    wild = [np.zeros(8), np.full(8, np.nan)]
    monkeypatch.setattr(shrinkage, "posterior_means", lambda *_: wild)
    assert np.allclose(auto(problem), projection(problem))


def test_counts_that_are_not_whole_are_not_rounded_against_the_measurement(measured):
    truth, queries = 4 * np.random.default_rng(4).random(40), np.eye(40)
    problems = measured(queries, truth, noise=0.01, max_rows=200, count=3)
    assert rmse(auto, problems, queries, truth) < 2 * rmse(unbiased, problems, queries, truth)


def test_a_single_cell_needs_no_columns(measured):
    (problem,) = measured(np.ones((1, 1)), np.array([40]), noise=1, max_rows=100)
    bare = replace(problem, coordinates=np.zeros((1, 0), int), ordered=[])
    assert auto(bare) == pytest.approx([40], abs=2)
