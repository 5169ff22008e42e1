"""Figures that add up or compare others: over periods, over groups and within a formula."""

import numpy as np
import pytest

from app.core import mechanism
from app.core.columns import Unstored
from app.core.estimate.simulation import simulated
from app.core.knowledge import Knowledge, Source
from app.core.results import engine
from app.core.results.groups import KnownPeriod
from app.core.results.table import result_of
from app.core.workload.sql.statement import split
from tests.core.obvious import compiled, declare, integers, spec_of

WEIGHT = {"name": "c", "type": "number", "edges": [0, 5], "exact": True}


def releasing(columns, text, mu, max_rows=2000):
    """A function from rows to what a release of the statement tells of them."""
    workload, random = compiled(columns, [{"type": "sql", "text": text}]), np.random.default_rng(0)
    stage = mechanism.next_stage(
        workload, mechanism.fit(workload, None), spec_of(mu, 1, max_rows), []
    )

    def known(codes):
        source = Source(workload.fingerprint, [simulated(stage, codes, random)], lambda: workload)
        return Knowledge(columns, [source])

    return known


def table(text, known, confidence=0.95):
    """The values and the limits of a statement on some periods, with NaN for null."""
    periods = [KnownPeriod(f"p{at}", lambda each=each: each) for at, each in enumerate(known)]
    statement = split(text, known[0].columns, Unstored(has_periods=len(known) > 1))
    found = result_of(statement, known[0].columns, periods, confidence, engine.run)
    return (np.array(each, float) for each in (found.rows, found.low, found.high))


@pytest.fixture(scope="module")
def year():
    """200 codes with a few rows a month, but for one with 90. A month's error is 33."""
    random = np.random.default_rng(1)
    rates = np.where(np.arange(200) == 7, 90, random.gamma(1, 3, 200) * (np.arange(200) < 150))
    months = random.poisson(rates, (12, 200))
    known = releasing(integers(200), "SELECT a, COUNT(*) FROM data GROUP BY a", 0.03)
    return months.sum(axis=0), [known([np.repeat(np.arange(200), each)]) for each in months]


def test_a_year_shows_what_a_month_hides(year):
    truths, months = year
    rows, low, high = table("SELECT a, COUNT(*) FROM data WHERE period > '' GROUP BY a", months)
    truths = truths[rows[:, 0].astype(int)]
    assert rows[rows[:, 1].argmax()] == pytest.approx([7, truths.max()], rel=0.25)
    assert np.sqrt(np.mean((rows[:, 1] - truths) ** 2)) < 60  # unbiased, it is 115
    assert np.mean((low[:, 1] <= truths) & (truths <= high[:, 1])) > 0.93
    assert (high - low)[:, 1].max() == pytest.approx(2 * 1.96 * 12**0.5 / 0.03, rel=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT a, SUM(n) FROM (SELECT period, a, COUNT(*) n FROM data GROUP BY 1, 2) GROUP BY a",
        "SELECT DISTINCT a, SUM(COUNT(*)) OVER (PARTITION BY a) FROM data GROUP BY period, a",
    ],
)
def test_months_that_are_added_afterwards_give_the_same_year(year, text):
    direct, *_ = table("SELECT a, COUNT(*) FROM data WHERE period > '' GROUP BY a", year[1])
    added, *_ = table(f"{text} ORDER BY 2 DESC LIMIT 1", year[1])
    assert added[0] == pytest.approx(direct[direct[:, 1].argmax()], abs=6)


def test_every_statistic_of_several_periods_is_that_of_all_their_rows():
    columns, random = [*integers(2, 9), *declare([WEIGHT])], np.random.default_rng(0)
    aggregates = (
        "COUNT(*), SUM(c), AVG(c), STDDEV_POP(c), PERCENTILE_DISC(0.3) WITHIN GROUP (ORDER BY b)"
    )
    known = releasing(columns, f"SELECT a, {aggregates} FROM data GROUP BY a", 3)
    tables = [
        [random.integers(2, size=n), random.integers(9, size=n), random.uniform(0, top, n)]
        for n, top in ((300, 5), (1500, 1), (40, 3))
    ]
    text = f"SELECT a, {aggregates} FROM data WHERE period > '' GROUP BY a"
    rows, low, high = table(text, list(map(known, tables)), confidence=0.999)
    a, b, c = np.hstack(tables)
    for group, own in enumerate((a == 0, a == 1)):
        truths = [own.sum(), c[own].sum(), c[own].mean(), c[own].std(), np.quantile(b[own], 0.3)]
        assert rows[group, 1:] == pytest.approx(truths, rel=0.05)
        assert (low[group, 1:] <= truths).all() and (truths <= high[group, 1:]).all()


def test_groups_of_under_one_row_still_add_up():
    random, text = np.random.default_rng(0), "SELECT a, b, COUNT(*) n FROM data GROUP BY a, b"
    known = releasing(integers(30, 30), text, 0.5, 300)(list(random.integers(30, size=(2, 250))))
    (total,), *_ = table("SELECT COUNT(*) FROM data", [known])
    (added,), *_ = table(f"SELECT SUM(n) FROM ({text})", [known])
    assert added == pytest.approx(total, rel=0.05)


COUNTS = [f"COUNT(*) FILTER (WHERE a = {value})" for value in range(10)]


@pytest.mark.parametrize(
    ("formula", "rows_each", "truth", "widest"),
    [
        (" + ".join(COUNTS), 0, 0, 2 * 1.3 * 10**0.5),
        (" + ".join(COUNTS), 20, 200, 2 * 1.3 * 10**0.5),
        (f"GREATEST({', '.join(COUNTS)})", 20, 20, 2 * 2.4),
        (f"({COUNTS[0]} - {COUNTS[1]}) / COUNT(*)", 20, 0, 2 * 1.3 * 1.5 / 200),
    ],
)
@pytest.mark.slow
def test_formulas_of_many_counts_cover(formula, rows_each, truth, widest):
    known = releasing(integers(10), "SELECT a, COUNT(*) FROM data GROUP BY a", 1)
    codes = [np.repeat(np.arange(10), rows_each)]
    tables = [list(table(f"SELECT {formula} FROM data", [known(codes)], 0.8)) for _ in range(60)]
    _, low, high = np.array(tables).reshape(-1, 3).T
    assert np.mean((low <= truth) & (truth <= high)) > 0.7
    assert np.median(high - low) <= widest


@pytest.mark.slow
def test_a_share_of_the_total_covers_beside_empty_groups():
    text = "SELECT a, COUNT(*) / SUM(COUNT(*)) OVER () FROM data GROUP BY a"
    known, covered = releasing(integers(60), text, 0.3), []
    for _ in range(60):
        _, low, high = table(f"{text} ORDER BY a LIMIT 1", [known([np.repeat([0, 1], [900, 100])])])
        covered.append(low[0, 1] <= 0.9 <= high[0, 1] <= 1)
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize(
    "part", ["SUM(c) FILTER (WHERE b = 1)", "SUM(CASE WHEN b = 1 THEN c ELSE 0 END)"]
)
def test_a_weighted_share_is_like_a_proportion(part):
    """The last 20 of 60 groups are empty."""
    columns, random = [*integers(60, 2), *declare([WEIGHT])], np.random.default_rng(0)
    text = f"SELECT a, 100 * {part} / SUM(c) AS share FROM data GROUP BY a"
    a, b, c = np.repeat(np.arange(40), 50), random.random(2000) < 0.95, random.uniform(1, 5, 2000)
    known = releasing(columns, text, 0.6)([a, b.astype(int), c])
    rows, low, high = table(f"{text} ORDER BY share DESC", [known])
    is_empty = rows[:, 0] >= 40
    assert is_empty.any() and np.isnan(rows[is_empty, 1]).all()
    assert (np.diff(rows[~is_empty, 1]) <= 0).all() and not is_empty[:40].any()
    truths = (100 * np.bincount(a, b * c) / np.bincount(a, c))[rows[:40, 0].astype(int)]
    assert np.mean((low[:40, 1] <= truths) & (truths <= high[:40, 1])) > 0.87
    assert low[:40, 1].min() > 60 and high[:40, 1].max() <= 100


def test_an_expression_is_answered_from_a_release_that_cut_its_column_elsewhere():
    columns, random = [*integers(2), *declare([WEIGHT])], np.random.default_rng(0)
    text = "SELECT SUM(CASE WHEN a = 1 THEN c ELSE 0 END) FROM data"
    a, c = random.integers(2, size=300), random.uniform(0, 5, 300)
    known = releasing(columns, f"{text} UNION ALL SELECT COUNT(*) FROM data WHERE c > 2", 1e4)
    rows, *_ = table(text, [known([a, c])])
    assert rows[0, 0] == pytest.approx(a @ c, abs=0.01)
