"""The sensitivity of every path by enumeration, and the noise that is really drawn."""

from dataclasses import replace
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy import stats

from app.core import mechanism
from app.core.privacy import measure as measuring
from app.core.privacy import tabulation
from app.core.privacy.blocks import Block, IntegerMatrix, Strategy
from app.core.privacy.stage import LEAST_SIGMA, calibrate
from app.core.strategy.parts import fit_wavelets
from tests.core.cases import ALL_CASES, CASES
from tests.core.obvious import (
    compiled,
    count,
    domain,
    exact_values,
    field,
    integers,
    marginals,
    query_matrix,
    random_rows,
    release,
    spec_of,
)


def first_stage(name, wide, **spec):
    columns, queries = ALL_CASES[name]
    workload = compiled(columns, queries, wide)
    return columns, mechanism.next_stage(workload, mechanism.fit(workload, 4), spec_of(**spec), [])


@pytest.fixture
def noiseless(monkeypatch):
    monkeypatch.setattr(measuring, "add_noise", lambda values, sigma: None)


def worst_cost(stage, columns):
    """The largest `Σ ‖change‖² / (σ² - 100)` over everything that one person can add."""
    sizes = np.cumsum([block.rows for block in stage.strategy.blocks])[:-1]
    rows = np.array(domain(columns)).T
    base = rows[:: max(1, len(rows) // 3)]
    before = mechanism.measure(stage, list(base.T)).values
    costs = []
    for person in combinations_with_replacement(rows, stage.rows_per_person):
        change = mechanism.measure(stage, list(np.vstack([base, *person]).T)).values - before
        blocks = zip(np.split(change.astype(object), sizes), stage.sigmas, strict=True)
        costs.append(sum(Fraction(int(part @ part), sigma**2 - 100) for part, sigma in blocks))
    return max(costs)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", [*CASES, "random 1", "random 2", "random 3"])
def test_no_neighbour_costs_more_than_is_charged(noiseless, name, wide):
    columns, stage = first_stage(name, wide, mu=0.3)
    cost = worst_cost(stage, columns)
    assert cost <= stage.mu_squared
    if not wide or name == "marginals":
        assert cost > stage.mu_squared * Fraction(99_999, 100_000)


@pytest.mark.parametrize("wide", [False, True])
def test_no_person_with_several_rows_costs_more_than_is_charged(noiseless, wide):
    columns, stage = first_stage("contrast", wide, rows_per_person=3)
    assert stage.mu_squared * Fraction(9, 10) < worst_cost(stage, columns) <= stage.mu_squared


def test_no_neighbour_costs_more_than_is_charged_with_wavelets(noiseless):
    columns = integers(13)
    workload = compiled(columns, [count("a", ranges=["a"])], wide=True)
    part = fit_wavelets(0, 13, {workload.layout.bind(workload.terms[0]).queries[0]: 1.0})
    strategy = Strategy(workload.layout, (Block(()), Block((part,))), np.array([0.3, 0.7]))
    assert 0.99999 < worst_cost(calibrate(strategy, Fraction(1), 100, 1), columns) <= 1


def test_privacy_holds_whatever_the_solver_returned(noiseless):
    columns, stage = first_stage("marginals", wide=False)
    entries = np.random.default_rng(0).integers(-(2**24), 2**24, (5, 24)).astype(np.int32)
    strategy = replace(stage.strategy, blocks=(Block((IntegerMatrix((0,), entries),)),))
    assert 0.99999 < worst_cost(calibrate(strategy, Fraction(1), 100, 1), columns) <= 1


@pytest.mark.parametrize("max_rows", [10**3, 10**9])
@pytest.mark.parametrize("name", ["prefixes", "ranges", "marginals", "joint", "many filters"])
def test_int64_agrees_with_unbounded_integers_at_the_bound_on_rows(
    noiseless, monkeypatch, name, max_rows
):
    monkeypatch.setattr(tabulation, "_LOCATED_AT_ONCE", 1000)  # several slices of rows
    columns, stage = first_stage(name, wide=True, max_rows=max_rows)
    codes = random_rows(columns, 500, np.random.default_rng(0))
    assert (
        mechanism.measure(stage, codes).values == np.concatenate(exact_values(stage, codes))
    ).all()
    for block in stage.strategy.blocks:
        cells = int(np.prod([part.cells for part in block.parts]))
        for table in np.eye(cells, dtype=np.int64):
            assert (
                block.apply(table * max_rows) == block.apply(table).astype(object) * max_rows
            ).all()


@pytest.mark.parametrize("mu", [Fraction(1, 10**7), Fraction(1), Fraction(50)])
def test_every_budget_gets_noise_that_can_be_drawn_exactly(mu):
    _, stage = first_stage("ranges", wide=True, mu=mu, max_rows=10**8, rows_per_person=10)
    assert all(LEAST_SIGMA <= sigma <= 2**55 for sigma in stage.sigmas)


@pytest.mark.parametrize(
    "fault",
    [
        lambda stage: replace(stage, sigmas=(0,) * len(stage.sigmas)),
        lambda stage: replace(stage, sigmas=tuple(s - s // 10**5 for s in stage.sigmas)),
        lambda stage: replace(stage, sigmas=(2**60,) * len(stage.sigmas)),
        lambda stage: replace(stage, sigmas=stage.sigmas[1:]),
        lambda stage: replace(stage, rows_per_person=2),
        lambda stage: replace(stage, max_rows=2**60),
    ],
)
def test_an_unsound_stage_is_refused_before_any_row_is_read(fault):
    _, stage = first_stage("marginals", wide=True)
    with pytest.raises(ValueError, match=r"noise|overflow|shorter|longer"):
        mechanism.measure(fault(stage), codes=None)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("noise", [1.0, 0.8])
@pytest.mark.slow
def test_the_covariance_of_repeated_releases_is_what_was_charged(monkeypatch, wide, noise):
    """Passes with real noise, and fails with the noise cut by a fifth."""
    columns, queries = integers(6, 4), [marginals("ab", 1, cumulative=["a"]), count("ab")]
    workload, spec = compiled(columns, queries, wide), spec_of(mu=0.5, estimator="unbiased")
    fit, codes = mechanism.fit(workload, None), random_rows(columns, 200, np.random.default_rng(0))
    draw = measuring.add_noise
    monkeypatch.setattr(measuring, "add_noise", lambda v, sigma: draw(v, int(sigma * noise)))
    cells = query_matrix(columns, queries[1:], codes).sum(axis=1)
    errors = np.array(
        [field(release(workload, spec, codes, fit=fit), "value")[-24:] - cells for _ in range(150)]
    )

    # The claimed precision of the cells: its diagonal is what a row in each cell costs.
    stage = mechanism.next_stage(workload, fit, spec, [])
    sigmas = np.repeat(stage.sigmas, [block.rows for block in stage.strategy.blocks])
    rows = zip(*domain(columns), strict=True)
    strategy = np.array([np.concatenate(exact_values(stage, np.c_[list(r)])) for r in rows], float)
    precision = (strategy / sigmas) @ (strategy / sigmas).T
    assert 0.9 * 0.25 < precision.diagonal().max() <= 0.25
    whitened = errors @ np.linalg.cholesky(precision)
    low, high = stats.chi2.ppf([2e-8, 1 - 2e-8], whitened.size)
    assert (low < (whitened**2).sum() < high) == (noise == 1)
    if noise == 1:  # every direction, by the Davidson-Szarek bound at 2·exp(-6²/2)
        singular = np.linalg.svd(whitened, compute_uv=False)
        assert np.abs(singular - np.sqrt(150)).max() < np.sqrt(24) + 6
