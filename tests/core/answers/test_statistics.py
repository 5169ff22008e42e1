import numpy as np
import pytest

from app.core import mechanism
from tests.core.obvious import compiled, declare, field, release, seeded_measure, spec_of

EDGES = [-20, 0, 10, 20, 40, 100]
COLUMNS = declare(
    [
        {"name": "team", "type": "category", "values": ["big", "small", "empty"]},
        {"name": "pay", "type": "number", "edges": EDGES, "nullable": True},
        {"name": "age", "type": "integer", "min": 20, "max": 39},
    ]
)
SHARES = [0.1, 0.5, 0.9]


def queries_on(column):
    common = {"column": column, "by": ["team"]}
    return [
        {"type": "sum", "name": "sum", **common},
        {"type": "mean", "name": "mean", **common},
        {"type": "quantile", "name": "quantile", "probabilities": SHARES, **common},
    ]


def table(random, where_in_bin):
    """The raw values and their codes."""
    team = np.repeat([0, 1], [601, 61])
    bins, age = random.integers(6, size=len(team)), random.integers(20, 40, len(team))
    edges = np.array([*EDGES, np.nan])
    pay = edges[bins] + where_in_bin * (edges[bins + 1] - edges[bins])
    return team, {"pay": pay, "age": age.astype(float)}, [team, bins, age - 20]


def truths(team, values):
    groups = [values[(team == group) & ~np.isnan(values)] for group in (0, 1)]
    return {
        "sum": [group.sum() for group in groups],
        "mean": [group.mean() for group in groups],
        "quantile": np.ravel([np.quantile(g, SHARES, method="inverted_cdf") for g in groups]),
    }


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("column", ["pay", "age"])
def test_without_noise_statistics_are_those_of_the_bins(column, wide):
    team, values, codes = table(np.random.default_rng(0), 0.5)
    workload = compiled(COLUMNS, queries_on(column), wide)
    answers = release(workload, spec_of(mu=1000), codes, seeded_measure(None))
    for name, truth in truths(team, values[column]).items():
        tolerance = 30 if (name, column) == ("quantile", "pay") else 0.1
        assert field(answers, "value", name)[: len(truth)] == pytest.approx(truth, abs=tolerance)
    assert [item["statistic"] for item in answers.page("quantile")][:4] == [
        *("q0.1", "q0.5", "q0.9", "q0.1")
    ]
    empty = answers.page("mean")[2]
    assert (empty["value"], empty["unbiased"], empty["std_error"]) == (None, None, None)
    assert np.isfinite([empty["low"], empty["high"]]).all()


@pytest.mark.parametrize(("column", "where_in_bin"), [("age", 0), ("pay", 0), ("pay", 0.999)])
@pytest.mark.slow
def test_intervals_cover_the_unbinned_truth(column, where_in_bin):
    random = np.random.default_rng(1)
    team, values, codes = table(random, where_in_bin)
    workload, spec = compiled(COLUMNS, queries_on(column)), spec_of(mu=0.5, estimator="unbiased")
    fit, covered, widths = mechanism.fit(workload, None), {}, []
    for _ in range(200 if column == "age" else 80):  # without slack, chance shows more
        answers = release(workload, spec, codes, seeded_measure(random), fit)
        for name, truth in truths(team, values[column]).items():
            items = answers.page(name, 0, len(truth), confidence=0.8)
            hits = [i["low"] <= true <= i["high"] for i, true in zip(items, truth, strict=True)]
            covered.setdefault(name, []).append(hits)
        widths.append(np.ptp([answers.page("mean")[0][end] for end in ("low", "high")]))
    for name, hits in covered.items():
        assert np.mean(hits) >= 0.75, name
    if column == "age":  # no binning error, so the mean's interval has no slack
        assert np.mean(covered["mean"]) < 0.9
        assert np.mean(widths) < 1


def test_a_mean_is_null_by_its_estimated_count_and_not_its_true_one():
    workload, spec = compiled(COLUMNS, queries_on("age")[1:2]), spec_of()
    fit = mechanism.fit(workload, None)
    _, _, codes = table(np.random.default_rng(0), 0)
    nobody = [code[:0] for code in codes]

    def unlucky(stage, _):
        return seeded_measure(None)(stage, codes)

    assert release(workload, spec, nobody, unlucky, fit).page()[0]["value"] is not None
    assert release(workload, spec, nobody, seeded_measure(None), fit).page()[0]["value"] is None
