from math import isnan

import numpy as np
import pytest
from pydantic_core import to_json

from app.core.answers import pages
from app.core.answers.means import _last_excess
from app.core.columns import CategoryColumn
from app.core.workload.operators import unravel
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
            numbers = vars(read.figures())
            if statistic.overall:
                names = ["difference", "difference_low", "difference_high"]
                numbers |= dict(zip(names, read.differences(), strict=True))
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
        assert run.json() == [to_json(item, inf_nan_mode="null") for item in run.items()]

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


def test_bisection_finds_the_root_of_fiellers_quadratic():
    random = np.random.default_rng(0)
    rows = random.uniform(50, 100, 20)
    total, (own, other) = rows * random.uniform(0.3, 0.9, 20), random.uniform(1, 9, (2, 20))
    whole = own + other
    a, b, c = rows**2 - 4 * whole, total * rows - 4 * own, total**2 - 4 * own
    found = _last_excess(-2, total, rows, own, other, whole)
    assert found == pytest.approx((b - np.sqrt(b**2 - a * c)) / a, abs=1e-12)
