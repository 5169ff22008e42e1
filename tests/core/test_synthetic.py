"""Made-up rows agree with the estimate, and load under the same declaration."""

import csv
from itertools import combinations

import numpy as np
import pytest

from app.core import mechanism
from app.core.answers.basis import Combination
from app.core.errors import Refusal
from app.core.synthetic import csv_lines, swapping, synthetic_rows
from app.core.synthetic.draws import ROW, Draws
from app.ingest import read_table
from tests.core.cases import ALL_CASES, few_quick
from tests.core.obvious import (
    compiled,
    count,
    declare,
    field,
    integers,
    marginals,
    query_matrix,
    random_rows,
    seeded_measure,
    spec_of,
)


def released(workload, codes, mu=0.25, max_rows=1000, estimator="auto"):
    spec = spec_of(mu=mu, epsilon=1, max_rows=max_rows, estimator=estimator)
    fit, stored = mechanism.fit(workload, None), []
    measure = seeded_measure(np.random.default_rng(0))
    while stage := mechanism.next_stage(workload, fit, spec, stored):
        stored.append(measure(stage, codes))
    return mechanism.estimate(workload, fit, spec, stored)


def loaded(workload, estimate):
    rows = synthetic_rows(workload, estimate)
    data = "".join(csv_lines(workload.columns, rows)).encode()
    columns = [workload.columns[position] for position in rows.bins]
    return rows, read_table(data, columns, max_rows=rows.count).codes


def pair_tables(codes, sizes):
    pairs = combinations(range(len(sizes)), 2)
    return np.concatenate(
        [np.bincount(codes[i] * sizes[j] + codes[j], None, sizes[i] * sizes[j]) for i, j in pairs]
    )


@pytest.mark.parametrize("estimator", ["auto", "projection", "unbiased"])
@pytest.mark.parametrize("sizes", [(6, 5, 4, 3), (20, 9, 6, 5, 4, 2)])
def test_their_two_way_tables_are_nearly_as_good_as_the_values(sizes, estimator):
    columns = integers(*sizes)
    workload = compiled(columns, [marginals("abcdef"[: len(sizes)], 2)])
    codes = random_rows(columns, 900, np.random.default_rng(0), 1)
    codes[1] = codes[0] * sizes[1] // sizes[0]
    estimate, truth = released(workload, codes, estimator=estimator), pair_tables(codes, sizes)
    made = pair_tables(list(synthetic_rows(workload, estimate).bins.values()), sizes)
    value = field(mechanism.Answers(workload, estimate), "value")
    assert np.linalg.norm(made - truth) < 1.15 * np.linalg.norm(value - truth)


@pytest.mark.parametrize("name", few_quick(sorted(ALL_CASES.keys() - {"total"})))
def test_a_dense_release_keeps_all_its_answers(name):
    columns, queries = ALL_CASES[name]
    workload = compiled(columns, queries)
    codes = random_rows(columns, 5000, np.random.default_rng(0), 3)
    estimate = released(workload, codes, mu=5, max_rows=5000)
    rows, read = loaded(workload, estimate)
    assert all(map(np.array_equal, read, rows.bins.values()))
    full = [rows.bins.get(c, np.zeros(rows.count, int)) for c in range(len(columns))]
    made = query_matrix(columns, queries, full).sum(axis=1)
    truth = query_matrix(columns, queries, codes).sum(axis=1)
    assert np.linalg.norm(made - truth) < 0.05 * np.linalg.norm(truth)


@pytest.mark.parametrize("name", few_quick(sorted(ALL_CASES.keys() - {"total"})))
def test_any_wide_release_gives_rows_that_load(name):
    columns, queries = ALL_CASES[name]
    workload = compiled(columns, queries, wide=True)
    estimate = released(workload, random_rows(columns, 60, np.random.default_rng(0), 3), mu=5)
    rows, read = loaded(workload, estimate)
    assert rows.count == round(float(estimate.values.margin(())))
    assert all(map(np.array_equal, read, rows.bins.values()))


def test_every_type_of_column_reads_back_into_its_bin():
    pets = {"of": "pets", "separator": "; "}
    columns = declare(
        [
            {"name": "a", "type": "category", "values": ["=x", 'y, "z"', "NA"], "nullable": True},
            {"name": "b", "type": "category", "values": [1, 2], "out_of_range": "other"},
            {"name": "c", "type": "integer", "min": -5, "max": 11, "step": 4, "nullable": True},
            {"name": "d", "type": "number", "min": 0, "max": 1, "bins": 3},
            {
                "name": "e",
                "type": "date",
                "min": "2024-01-31",
                "max": "2024-04-01",
                "unit": "month",
            },
            {"name": "f", "type": "boolean", "nullable": True},
            {"name": "g", "type": "boolean", "choice": pets | {"option": "cat"}},
            {"name": "h", "type": "boolean", "choice": pets | {"option": "dog"}},
            {"name": "unused", "type": "boolean"},
        ]
    )
    workload = compiled(columns, [marginals("abcdefgh", 1)])
    codes = random_rows(columns, 300, np.random.default_rng(0), 100)
    rows, read = loaded(workload, released(workload, codes, mu=5))
    assert [len(set(bins)) for bins in read] == [column.size for column in columns[:-1]]
    assert all(map(np.array_equal, read, rows.bins.values()))


def test_an_exact_column_keeps_its_sum():
    columns = declare([{"name": "a", "type": "number", "edges": [0, 50, 100], "exact": True}])
    workload = compiled(columns, [{"type": "sum", "column": "a"}, count("a")])
    values = np.random.default_rng(0).uniform(0, 100, 900) ** 2 / 100
    fit, spec = mechanism.fit(workload, None), spec_of(mu=100, max_rows=1000)
    stored = [mechanism.measure(mechanism.next_stage(workload, fit, spec, []), [values])]
    _, (read,) = loaded(workload, mechanism.estimate(workload, fit, spec, stored))
    assert read.sum() == pytest.approx(values.sum(), rel=0.01)


def salaries(kinds, wide=False, **declared):
    """A release of some statistics of pay by team, with next to no noise, and its rows."""
    columns = declare(
        [
            {"name": "team", "type": "integer", "min": 0, "max": 2},
            {"name": "pay", "min": 0, "max": 21_000, "exact": True, "nullable": True} | declared,
        ]
    )
    random, teams = np.random.default_rng(0), np.arange(1500) % 3
    pay = random.gamma(6, 400 + 500 * teams).clip(0, 21_000).round()
    pay[:60] = np.nan
    queries = [{"type": kind, "column": "pay", "by": ["team"]} for kind in kinds]
    workload = compiled(columns, queries, wide=wide)
    fit, spec = mechanism.fit(workload, None), spec_of(mu=100, max_rows=2000)
    stored = [mechanism.measure(mechanism.next_stage(workload, fit, spec, []), [teams, pay])]
    return workload, mechanism.estimate(workload, fit, spec, stored), (teams, pay)


def by_team(statistic, teams, pay):
    return [statistic(pay[teams == team]) for team in range(3)]


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", ["mean", "stddev"])
@pytest.mark.parametrize("declared", [{"type": "integer"}, {"type": "number", "bins": 7}])
def test_amounts_are_believable_and_keep_what_was_measured(kind, declared, wide):
    workload, estimate, truth = salaries([kind], wide, **declared)
    _, (teams, pay) = loaded(workload, estimate)
    assert np.unique(pay, return_counts=True, equal_nan=False)[1].max() < 15
    assert by_team(np.nanmean, teams, pay) == pytest.approx(by_team(np.nanmean, *truth), rel=0.02)
    assert 0.7 < np.nanstd(pay) / np.nanstd(truth[1]) < 1.3


def test_amounts_keep_their_means_when_estimates_are_combined():
    workload, first, truth = salaries(["mean", "sum"], type="number", bins=21)
    _, second, _ = salaries(["mean", "sum"], type="number", bins=21)
    _, made = loaded(workload, Combination((first, second)))
    assert by_team(np.nanmean, *made) == pytest.approx(by_team(np.nanmean, *truth), rel=0.03)


def test_no_text_is_a_formula_and_all_of_it_reads_back():
    asked = {"of": "+pets", "separator": "; "}
    columns = declare(
        [
            {"name": "=a", "type": "category", "values": ["=cmd()", "@x", "-", -1, "'+"]},
            {"name": "b", "type": "category", "values": ["＝one", "+2 or so"]},
            {"name": "c", "type": "boolean", "choice": asked | {"option": "=cat"}},
            {"name": "d", "type": "boolean", "choice": asked | {"option": "-dog"}},
        ]
    )
    workload = compiled(columns, [marginals([column.name for column in columns], 1)])
    codes = random_rows(columns, 300, np.random.default_rng(0), 100)
    rows, read = loaded(workload, released(workload, codes, mu=5))
    cells = {
        cell
        for row in csv.reader("".join(csv_lines(columns, rows, "@id")).splitlines())
        for cell in row
    }
    assert {cell for cell in cells if cell[0] in "=+-@＝"} == {"-1"}
    assert all(map(np.array_equal, read, rows.bins.values()))


@pytest.mark.parametrize("wide", [False, True])
def test_an_empty_estimate_gives_only_a_header(wide):
    workload = compiled(integers(3, 2), [count("ab")], wide=wide)
    estimate = released(workload, [np.zeros(0, int)] * 2, mu=100)
    assert list(csv_lines(workload.columns, synthetic_rows(workload, estimate))) == ["a,b\r\n"]


def test_sections_with_estimates_of_their_own_are_reconciled():
    columns = integers(4, 4, 4)
    codes = [np.arange(200) % 4] * 3
    queries = [count("ab", name="first"), count("bc", name="second")]
    estimates = tuple(released(compiled(columns, [query]), codes, mu=100) for query in queries)
    rows = synthetic_rows(compiled(columns, queries), Combination(estimates))
    assert rows.count == 200
    assert np.mean((rows.bins[0] == rows.bins[1]) & (rows.bins[1] == rows.bins[2])) > 0.9


def test_a_workload_of_no_column_is_refused():
    workload = compiled(integers(3), [{"type": "count"}])
    with pytest.raises(Refusal, match="use no column"):
        synthetic_rows(workload, released(workload, [np.zeros(9, int)]))


def test_many_rows_start_as_copies_of_a_fit_of_fewer(monkeypatch):
    monkeypatch.setattr(swapping, "_FEW_ROWS", 100)
    table = np.array([[500, 0], [100, 400]])
    cells = swapping.fitted({(0, 1): ROW * table}, 1000, Draws())
    assert np.array_equal(np.bincount(2 * cells[0] + cells[1]), table.ravel())


def test_the_draws_are_those_of_splitmix64():
    assert Draws()._words(2).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]
