"""Wide `auto` keeps an association that is there, and invents none."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from app.core import mechanism
from app.core.estimate import constants
from app.core.estimate.estimators import RULES, evidence_of
from app.core.estimate.wide.association import (
    STRENGTHS,
    AssociationPrior,
    _LinearPosterior,
    _slopes,
    excess,
    with_margins,
)
from app.core.estimate.wide.observations import observations
from tests.core.obvious import compiled, count, integers, marginals, seeded_measure, spec_of

SIZES = (24, 6, 5, 10, 2, 4)
COLUMNS, PAIRS = integers(*SIZES), list(combinations(range(len(SIZES)), 2))
WORKLOAD = compiled(COLUMNS, [marginals("abcdef", 2)])
SPEC = spec_of(mu=0.12, epsilon=1, max_rows=1300)
_random = np.random.default_rng(0)
INDEPENDENT = [_random.binomial(size - 1, 0.4, 1200) for size in SIZES]
RELATED = [INDEPENDENT[0], np.clip(INDEPENDENT[0] // 2 - 2, 0, 5), *INDEPENDENT[2:]]


def table_of(codes, pair):
    table = np.zeros([SIZES[axis] for axis in pair])
    np.add.at(table, tuple(codes[axis] for axis in pair), 1)
    return table


def stages(codes, seed, spec=SPEC, workload=WORKLOAD):
    fit, stored = mechanism.fit(workload, None), []
    measure = seeded_measure(None if seed is None else np.random.default_rng(seed))
    while stage := mechanism.next_stage(workload, fit, spec, stored):
        stored.append(measure(stage, codes))
    return mechanism.as_evidence(stored)


def values(measurements, workload=WORKLOAD):
    return RULES["auto"].estimate(evidence_of(workload, measurements)).values


def squares(tables, codes):
    return sum(((tables.margin(pair) - table_of(codes, pair)) ** 2).sum() for pair in PAIRS)


def corner(table):
    """The excess of rows that are low in both columns."""
    return excess(table)[:10, :3].sum()


def test_a_strong_association_is_kept_and_an_absent_one_is_not_invented():
    truth = corner(table_of(RELATED, (0, 1)))
    kept, invented = (
        [corner(values(stages(codes, seed)).margin((0, 1))) / truth for seed in range(4)]
        for codes in (RELATED, INDEPENDENT)
    )
    assert 0.8 < np.mean(kept) < 1.1
    assert np.abs(invented).mean() < 0.1


def test_the_last_stage_spends_most_on_the_related_pair_and_measures_them_all():
    strategy = stages(RELATED, 0)[-1].stage.strategy
    shares = dict(zip((b.axes for b in strategy.blocks), strategy.shares, strict=True))
    assert max(PAIRS, key=shares.get) == (0, 1)


def test_a_focused_stage_without_noise_gives_the_true_tables():
    measured = evidence_of(WORKLOAD, stages(RELATED, None)).measured
    merged = [measured.merges.get(a, np.arange(SIZES[a]))[RELATED[a]] for a in (0, 1)]
    table = measured.unbiased.margin((0, 1))
    assert table == pytest.approx(
        table_of(merged, (0, 1))[tuple(map(slice, table.shape))], abs=1e-3
    )


@pytest.mark.slow
def test_two_releases_with_other_merges_are_about_as_good_as_one_of_their_sum():
    half = replace(SPEC, mu_squared=SPEC.mu_squared / 2)
    one, two = 0, 0
    for seed in range(6):
        first, second = stages(RELATED, 2 * seed, half), stages(RELATED, 2 * seed + 1, half)
        one += squares(values(stages(RELATED, 100 + seed)), RELATED)
        two += squares(values([*first, *second]), RELATED)
    assert first[-1].stage.strategy.sizes != second[-1].stage.strategy.sizes
    # The ratio of so few releases has a standard error of 0.06. Either release alone is at 1.45.
    assert np.sqrt(two / one) < 1.2


def test_auto_beats_unbiased_even_where_one_column_determines_all():
    score = np.random.default_rng(1).beta(0.5, 3, 50_000)
    codes = [(score * size).astype(int) for size in SIZES]
    evidence = evidence_of(WORKLOAD, stages(codes, 0, replace(SPEC, max_rows=50_000)))
    auto, unbiased = (
        squares(RULES[n].estimate(evidence).values, codes) for n in ("auto", "unbiased")
    )
    assert auto < unbiased


@pytest.mark.parametrize("kind", ["cumulative", "ranges"])
def test_prefixes_and_ranges_are_shrunk_too(kind):
    workload = compiled(COLUMNS, [count("a" + other, **{kind: ["a"]}) for other in "bcdef"])
    errors = dict.fromkeys(["auto", "projection"], 0)
    for seed in range(3):
        evidence = evidence_of(workload, stages(RELATED, seed, workload=workload))
        for name in errors:
            tables = RULES[name].estimate(evidence).values
            for term in evidence.terms:
                errors[name] += term.squared_norm(
                    tables.margin(term.axes) - table_of(RELATED, term.axes)
                )
    assert errors["auto"] < 0.95 * errors["projection"]


def test_observations_restate_a_measurement_on_other_cells():
    measurement = stages(RELATED, None)[1]
    counts = {
        axis: np.bincount(RELATED[axis], minlength=size) + 1.0 for axis, size in enumerate(SIZES)
    }
    for pair, (own,) in observations([measurement], PAIRS, {}, counts).items():
        assert own.apply(table_of(RELATED, pair)[..., None])[:, 0] == pytest.approx(
            own.values, abs=1e-4
        )


def test_the_slopes_are_those_of_the_table_with_fixed_margins(monkeypatch):
    monkeypatch.setattr("app.core.estimate.constants.SCALING_GAP", 0)
    random = np.random.default_rng(0)
    logs, features = random.normal(size=(4, 3)), random.normal(size=(4, 3, 2))
    margins = np.array([10.0, 20, 30, 40]), np.array([50.0, 45, 5])
    table = with_margins(logs, *margins)
    moved = [with_margins(logs + 1e-6 * features[..., k], *margins) for k in range(2)]
    assert _slopes(table, features) == pytest.approx(
        (np.dstack(moved) - table[..., None]) / 1e-6, abs=1e-3
    )


def test_the_linear_posterior_is_the_mixture_of_gaussians(monkeypatch):
    monkeypatch.setattr("app.core.estimate.constants.PREDICTED_MEAN", 0.5)
    monkeypatch.setattr("app.core.estimate.constants.PREDICTED_SPREAD", 1.0)
    random = np.random.default_rng(0)
    design, observed, predicted = (
        3 * random.normal(size=(7, 4)),
        3 * random.normal(size=7),
        random.normal(size=4),
    )
    variances, shares = random.random(4), STRENGTHS**-constants.STRENGTH_DECAY
    residual, logs, means = observed - design @ predicted / 2, [], []
    for strength in STRENGTHS:
        prior = strength * np.diag(variances) + np.outer(predicted, predicted)
        marginal = design @ prior @ design.T + np.eye(7)
        solved = np.linalg.solve(marginal, residual)
        logs.append(-(residual @ solved + np.linalg.slogdet(marginal)[1]) / 2)
        means.append(predicted / 2 + prior @ design.T @ solved)
    found = _LinearPosterior(design, observed, AssociationPrior(None, None, variances, predicted))
    assert found.mean == pytest.approx(np.average(means, axis=0, weights=shares * np.exp(logs)))
