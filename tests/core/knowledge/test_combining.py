"""Several releases together, against least squares on the whole histogram."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from app.core import mechanism
from app.core.answers.basis import Combination
from app.core.errors import Refusal
from app.core.knowledge import Forecast, Knowledge, Source, top_up_to_rmse
from app.core.workload import limits
from tests.core.cases import ALL_CASES, few_quick
from tests.core.obvious import (
    compiled,
    count,
    domain,
    field,
    integers,
    linear,
    marginals,
    parse,
    query_matrix,
    random_rows,
    seeded_measure,
    spec_of,
)

COLUMNS = integers(4, 3, 5, 2)
ROWS = random_rows(COLUMNS, 600, np.random.default_rng(0))


def source(workload, codes, random=None, **spec):
    spec, stored = spec_of(**spec), []
    fit = mechanism.fit(workload, mechanism.wanted_order(workload, spec))
    while stage := mechanism.next_stage(workload, fit, spec, stored):
        stored.append(seeded_measure(random)(stage, codes))
    return Source(workload.fingerprint, mechanism.as_evidence(stored), lambda: workload)


def sources(*workloads, random=None, columns=COLUMNS, codes=ROWS):
    """Each is `(queries, wide, μ)`, and is measured in one stage."""
    return [
        source(compiled(columns, queries, wide), codes, random, mu=mu, by_target=True)
        for queries, wide, mu in workloads
    ]


def whitened(measurement, columns):
    """The measurement on the whole domain, for noise of unit variance."""
    stage, codes = measurement.stage, domain(columns)
    sigmas = np.repeat(stage.sigmas, [block.rows for block in stage.strategy.blocks])
    rows = [[column[[row]] for column in codes] for row in range(len(codes[0]))]
    matrix = np.array([seeded_measure(None)(stage, row).values for row in rows]).T
    return matrix / sigmas[:, None], measurement.values / sigmas


def least_squares(releases, queries, columns=COLUMNS):
    pieces = [whitened(each.measurements[-1], columns) for each in releases]
    matrix, values = (np.concatenate(each) for each in zip(*pieces, strict=True))
    weights = query_matrix(columns, queries) @ np.linalg.pinv(matrix, rcond=1e-5)
    return weights @ values, np.linalg.norm(weights, axis=1)


def truth(queries, columns=COLUMNS, codes=ROWS):
    return query_matrix(columns, queries, codes).sum(axis=1)


MIXED = [
    ([count("ab"), count("c", cumulative=["c"])], False, 1),
    ([marginals("abcd", 2)], True, 0.5),
    ([count("ac", cumulative=["a"]), count("b", where={"d": {"in": [1]}})], True, 0.7),
    ([{"type": "sum", "column": "c", "by": ["a"]}, count("bd")], False, 2),
    ([count("ab"), count("c", cumulative=["c"])], False, 0.3),
]
QUESTIONS = [count(), count("a"), count("ba"), count("c", ranges=["c"]), count("db")]


def test_a_small_dataset_gets_the_best_unbiased_answers():
    releases = sources(*MIXED, random=np.random.default_rng(1))
    answers = Knowledge(COLUMNS, releases).answer(parse(QUESTIONS))
    best, errors = least_squares(releases, QUESTIONS)
    assert field(answers, "unbiased") == pytest.approx(best, abs=1e-3)
    assert field(answers, "std_error") == pytest.approx(errors, rel=1e-4)
    assert field(answers, "value").min() >= 0
    assert field(answers, "value", "query 3").sum() == pytest.approx(field(answers, "value")[0])


@pytest.mark.slow
def test_standard_errors_are_exact_for_tables_on_both_sides_of_the_limit(monkeypatch):
    """The answers are linear in the noisy values, so their variance can be added up."""
    monkeypatch.setattr(limits, "POOLED_CELLS", 6)
    releases, rule = sources(*MIXED[:4]), spec_of(estimator="unbiased").rule

    def unbiased(releases):
        return field(Knowledge(COLUMNS, releases, rule).answer(parse(QUESTIONS)), "unbiased")

    base = unbiased(releases)
    assert base == pytest.approx(truth(QUESTIONS), abs=0.01)
    variance, random = 0, np.random.default_rng(0)
    for number, release in enumerate(releases):
        (measurement,) = release.measurements
        stage = measurement.stage
        sigmas = np.repeat(stage.sigmas, [block.rows for block in stage.strategy.blocks])
        for direction in np.linalg.qr(random.standard_normal((len(sigmas),) * 2))[0]:
            moved = replace(measurement, values=measurement.values + np.rint(direction * sigmas))
            changed = [*releases[:number], replace(release, measurements=[moved])]
            variance += (unbiased(changed + releases[number + 1 :]) - base) ** 2
    errors = field(Knowledge(COLUMNS, releases).answer(parse(QUESTIONS)), "std_error")
    assert errors == pytest.approx(np.sqrt(variance), rel=1e-3)
    best = least_squares(releases, QUESTIONS)[1]
    assert (errors > best * (1 - 1e-4)).all()
    # What is lost is what one release says of a table only through another's other columns.
    assert (errors < best * 1.3).all()


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", few_quick(list(ALL_CASES)[:20]))
def test_any_workload_is_answered_beside_another_and_no_worse(monkeypatch, name, wide):
    monkeypatch.setattr(limits, "POOLED_CELLS", 40)
    columns, queries = ALL_CASES[name]
    codes = random_rows(columns, 300, np.random.default_rng(0))
    own, other = sources((queries, wide, 1), ([count("a")], False, 1), columns=columns, codes=codes)
    alone, both = (Knowledge(columns, s).answer(parse(queries)) for s in ([own], [own, other]))
    assert field(both, "unbiased") == pytest.approx(truth(queries, columns, codes), abs=0.05)
    assert (field(both, "std_error") <= field(alone, "std_error") * 1.0001 + 1e-4).all()


@pytest.mark.parametrize("wide", [False, True])
def test_two_releases_of_a_workload_are_as_good_as_one_at_their_sum(wide):
    queries = [marginals("abc", 2, cumulative=["a"]), {"type": "mean", "column": "c", "by": ["d"]}]
    halves = Knowledge(COLUMNS, sources((queries, wide, 0.6), (queries, wide, 0.8)))
    whole = Knowledge(COLUMNS, sources((queries, wide, 1)))
    for name in "value", "std_error", "low", "high":
        found, expected = (field(each.answer(parse(queries)), name) for each in (halves, whole))
        assert found == pytest.approx(expected, rel=1e-3, abs=0.02, nan_ok=True)


def test_a_question_may_follow_from_no_single_release():
    halves = [([count("b", where={"d": {"in": [side]}})], False, 1) for side in (0, 1)]
    releases = sources(*halves)
    assert field(Knowledge(COLUMNS, releases).answer(parse([count("b")])), "unbiased") == (
        pytest.approx(truth([count("b")]), abs=0.01)
    )
    with pytest.raises(Refusal):
        Knowledge(COLUMNS, releases[:1]).answer(parse([count("b")]))


@pytest.mark.parametrize("cells", [1024, 0])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    "question", [count("ac"), count("c"), count("d"), linear("c", [[0, 1, 2, 3, 5]])]
)
def test_what_was_not_measured_is_refused(monkeypatch, cells, wide, question):
    monkeypatch.setattr(limits, "POOLED_CELLS", cells)
    sums = [{"type": "sum", "column": "c", "by": ["a"]}, count("a")]
    known = Knowledge(COLUMNS, sources((sums, wide, 1), ([count("ab")], wide, 1)))
    with pytest.raises(Refusal, match="'query 2'") as refusal:
        known.answer(parse([{"type": "mean", "column": "c"}, question]))
    assert (refusal.value.code, refusal.value.field) == ("not_answerable", "queries.1")


def test_intervals_hold_when_scouting_merged_different_bins():
    columns, queries = integers(30, 20, 12, 2), [marginals("abcd", 2)]
    random, workload = np.random.default_rng(0), compiled(columns, queries)
    codes = random_rows(columns, 500, random, 0.3)
    expected, covered, scores = truth(queries, columns, codes), [], []
    for _ in range(6):
        releases = [source(workload, codes, random, mu=0.3, max_rows=600) for _ in range(3)]
        assert len({each.measurements[1].stage.strategy.sizes for each in releases}) > 1
        answers = Knowledge(columns, releases).answer(parse(queries))
        covered += list((field(answers, "low") <= expected) & (expected <= field(answers, "high")))
        scores += list((field(answers, "unbiased") - expected) / field(answers, "std_error"))
        assert field(answers, "value").min() >= 0
    assert np.mean(covered) > 0.95
    assert (np.nanmean(scores), np.nanstd(scores)) == pytest.approx((0, 1), abs=0.1)


def test_a_stored_combination_reads_the_same_and_takes_follow_ups(monkeypatch):
    monkeypatch.setattr(limits, "POOLED_CELLS", 12)
    queries = [*QUESTIONS, count("ca"), {"type": "mean", "column": "c", "by": ["a"]}]
    known = Knowledge(COLUMNS, sources(*MIXED, random=np.random.default_rng(0)))
    workload = compiled(COLUMNS, queries)
    stored = Combination.from_bytes(known.combination(workload).to_bytes())
    answers = mechanism.Answers(workload, stored)
    assert answers.page() == known.answer(parse(queries)).page()
    assert field(answers.follow_up(parse([count("a")])), "std_error") == pytest.approx(
        field(answers, "std_error", "query 2"), rel=0.02
    )
    with pytest.raises(Refusal):
        answers.follow_up(parse([count("abc")]))


def usual_fit(workload, _):
    return mechanism.fit(workload, None)


def topped_up(earlier, queries, wide, mu):
    """The top-up to the error that a fresh release has at `mu`, and the error that it gives."""
    workload, known = compiled(COLUMNS, queries, wide), Knowledge(COLUMNS, earlier)
    target = mechanism.fit(workload, None).summary.unit_rmse / mu
    forecast = Forecast(known, workload, 1000, 1)
    found = top_up_to_rmse(forecast, target, Fraction(mu) ** 2, usual_fit)
    if found.mu_squared:
        measured = found.measured(workload)
        known = known.plus(
            source(measured, ROWS, mu=float(found.mu_squared) ** 0.5, by_target=True)
        )
    errors = field(mechanism.Answers(workload, known.combination(workload)), "std_error")
    real = np.sqrt(np.nanmean(errors**2))
    assert real <= target * (1 + 2e-5)
    foreseen = forecast.variances(found.outcome(forecast, usual_fit))
    assert forecast.rmse(foreseen) == pytest.approx(real, rel=1e-4)
    return found


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("mu", "missing"), [(0.5, 0), (0.6, 0), (1, 0.64)])
def test_topping_up_the_same_workload_costs_the_difference(wide, mu, missing):
    queries = [marginals("abc", 2, cumulative=["a"]), count("d")]
    found = topped_up(sources((queries, wide, 0.6)), queries, wide, mu)
    assert (found.mu_squared, found.weights) == (pytest.approx(missing, rel=1e-4), None)


@pytest.mark.parametrize("wide", [False, True])
def test_only_what_is_missing_is_measured(wide):
    earlier = sources(([marginals("abc", 2)], wide, 3))
    assert topped_up(earlier, [count("ab"), count("c")], wide, 1).mu_squared == 0
    found = topped_up(earlier, [marginals("abc", 2), count("ad")], wide, 1)
    assert found.weights == (0, 0, 0, 1)
    assert found.mu_squared < 0.1


def test_a_mean_that_the_rmse_leaves_out_is_still_measured():
    queries = [count("ab"), {"type": "mean", "column": "c", "by": ["d"]}]
    found = topped_up(sources(([count("ab")], False, 3)), queries, False, 1)
    assert 0.05 < found.mu_squared < 0.7
