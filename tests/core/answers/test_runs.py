from math import isnan

import numpy as np
import pytest
from pydantic_core import from_json
from scipy.special import ndtr

from app.core.answers import pages
from app.core.columns import CategoryColumn
from app.core.workload.operators import unravel
from app.core.workload.statistics.ratios import least_share
from app.core.workload.statistics.readings import Readings
from tests.core.answers.test_pages import answers_to
from tests.core.obvious import count, integers, linear

LABELS = ['a "b", c', "%b\\\n", "é€😀", "=1"]
COLUMNS = [CategoryColumn(name='t%"', values=LABELS, nullable=True), *integers(9, 4)]
QUERIES = [
    count(['t%"', "a"]) | {"name": 'one, "%d"'},
    count([]),
    count("a", ranges=["a"]),
    linear("b", [[1, -1, 0, 2]]),
    {"type": "sum", "column": "b", "by": ["a"]},
    {"type": "mean", "column": "b", "by": ["a"]},
    {"type": "mean", "column": "b", "by": ['t%"', "a"], "against": "rest"},
    {"type": "quantile", "column": "b", "by": ["a"], "probabilities": [0.2, 0.5, 0.9]},
]


def obvious_items(answers):
    """Each statistic for all its groups at once, and then an answer at a time."""
    for name, sections in answers.workload.sections.items():
        (section,) = sections
        for number, statistic in enumerate(section.statistics):
            groups = np.arange(statistic.counts.rows)
            read = answers.groups(section, statistic, groups, 0.95)
            numbers = read.figures()._asdict()
            if statistic.compares:
                names = ["difference", "difference_low", "difference_high"]
                numbers |= dict(zip(names, statistic.differences(read.sums, 0.025), strict=True))
            for group in groups:
                item = {"statistic": statistic.name, "cell": {}, "spans": {}}
                rows = unravel(np.array([group]), statistic.counts.shape)
                for grouping, row in zip(section.groupings, rows, strict=False):
                    column = grouping.labels.name
                    (item["cell"][column],), (item["spans"][column],) = grouping.labelled(row)
                item["column"] = None if statistic.column is None else "b"
                own = {key: None if isnan(v[group]) else v[group] for key, v in numbers.items()}
                yield (name, group * len(section.statistics) + number), item, own


@pytest.mark.parametrize("wide", [False, True])
def test_short_runs_hold_the_obvious_answers_and_write_them_as_json(wide, monkeypatch):
    monkeypatch.setattr(pages, "_MOST_ANSWERS", 20)
    _, answers = answers_to(COLUMNS, QUERIES, wide)
    runs = list(answers.runs(None, 0, answers.total(), 0.95))
    assert max(map(len, runs)) == 20
    for run in [*runs, *answers.runs(None, 17, 8, 0.95)]:
        assert list(map(from_json, run.json())) == run.items()

    found = {(item.pop("query"), item.pop("index")): item for item in answers.page()}
    for key, labels, numbers in obvious_items(answers):
        item = found.pop(key)
        assert {name: item.pop(name) for name in labels} == labels
        assert item == pytest.approx(numbers, abs=1e-8)
    assert not found


def test_an_answer_is_the_same_whatever_was_read_before_it(monkeypatch):
    """Comparisons with the rest round differently in different company."""
    monkeypatch.setattr(pages, "_MOST_ANSWERS", 20)
    _, answers = answers_to(COLUMNS, QUERIES[6:7])
    whole = answers.page()
    for offset in (44, 19, 3):
        fresh = pages.Answers(answers.workload, answers._basis)
        assert fresh.page(None, offset, 2) == whole[offset : offset + 2]


@pytest.mark.parametrize("noise", [1e-7, 1, 5, 40])
def test_a_lower_limit_is_the_last_share_that_the_sums_are_significantly_above(noise):
    random = np.random.default_rng(0)
    whole = random.uniform(50, 100, 200)
    part, errors = whole * random.uniform(0, 1, 200), noise * random.uniform(1, 3, (2, 200))
    correlation = random.uniform(-0.9, 0.9, 200)

    def error_of(of_part, of_rest):
        first, second = of_part * errors[0], of_rest * errors[1]
        return np.sqrt(first**2 + second**2 + 2 * correlation * first * second)

    def readings(sums, error):
        return Readings(sums, sums, error, sums, error, error > 0, 0 * sums, 0 * sums + 100)

    expected = np.zeros(200)
    for step in 0.5 ** np.arange(1, 46):
        share = expected + step
        is_above = part - share * whole > 2 * error_of(1 - share, -share)
        expected = np.where(is_above & (part > 2 * errors[0]), share, expected)
    sums = (part, errors[0]), (whole - part, errors[1]), (whole, error_of(1, 1))
    found = least_share(*(readings(*each) for each in sums), tail=ndtr(-2))
    assert found == pytest.approx(expected, abs=1e-11)
