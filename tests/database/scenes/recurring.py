"""Periods, people with several rows, and columns that grow between releases."""

import numpy as np

from tests.api_driver import ok

BUDGET = {"epsilon": 6, "delta": 1e-6}
TEAM = {"name": "team", "type": "category", "values": ["hr", "sales"], "out_of_range": "other"}
AGE = {"name": "age", "type": "integer", "min": 20, "max": 27, "out_of_range": "clamp"}
HOURS = {"name": "hours", "type": "number", "edges": [0, 20, 60], "exact": True}
REMOTE = {"name": "remote", "type": "boolean"}
GROWN = [TEAM | {"values": ["finance", "hr", "sales"]}, AGE | {"min": 18}, HOURS, REMOTE]
BY_TEAM, BY_AGE = {"type": "count", "by": ["team"]}, {"type": "count", "by": ["age"]}
LONG_HOURS = {"hours": {"gte": 35}}
REPORT = [
    BY_TEAM,
    BY_AGE,
    {"type": "proportion", "of": LONG_HOURS, "by": ["team"], "against": "rest"},
    {"type": "mean", "column": "hours", "by": ["team"]},
    {"type": "sum", "column": "hours"},
    {"type": "stddev", "column": "hours"},
    {"type": "quantile", "column": "age"},
]


def made_up_rows(seed, people=500, most_rows=1):
    random = np.random.default_rng(seed)
    lines = ["id,team,age,hours,remote"]
    for person in range(people):
        team = random.choice(["finance", "hr", "sales", "legal"], p=[0.2, 0.1, 0.55, 0.15])
        age, remote = random.integers(18, 28), random.random() < 0.3
        for hours in random.uniform(10, 50, 1 + person % most_rows):
            lines.append(f"{person},{team},{age},{hours:.1f},{remote}")
    return "\n".join(lines)


def play(api, record):
    _periods_that_grow(api, record)
    _rows_kept_at_random(api, record)
    _reuse_after_growth(api, record)


def _new_dataset(api, record, columns=(TEAM, AGE, HOURS), **declared):
    dataset = api.new_dataset(None, columns=columns, max_rows=2000, budget=BUDGET, **declared)
    record.dataset(dataset)
    return dataset


def _periods_that_grow(api, record):
    dataset = _new_dataset(api, record, periods={"people": "returning", "max": 6})
    path, workload = f"/v1/datasets/{dataset}", api.new_workload(dataset, REPORT)
    for quarter in range(1, 5):
        if quarter == 3:
            assert ok(api.patch(path, {"columns": GROWN}))["rows_erased"]
        api.upload(dataset, made_up_rows(quarter), period=f"2025-Q{quarter}")
        record.release(api.ready_release(workload, share=0.6), [{"type": "count"}])
        record.get(f"{path}/budget?period=2025-Q{quarter}")
        record.ask(f"{path}/queries?period=2025-Q{quarter}", {"queries": [BY_TEAM, BY_AGE]})
    record.get(f"{path}/periods", f"{path}/ledger?all_periods=true")
    record.ask(f"{path}/sql", {"text": "SELECT team, COUNT(*) FROM data GROUP BY 1 ORDER BY 1"})
    record.workload(workload)
    record.feeds(workload)
    record.leave_measured(workload, share=0.2, period="2025-Q3")
    record.leave_queued(workload, share=0.2, reuse=True)


def _rows_kept_at_random(api, record):
    unit = {"column": "id", "max_rows": 2, "keep": "random"}
    dataset = _new_dataset(api, record, periods={"people": "new"}, privacy_unit=unit)
    path, workload = f"/v1/datasets/{dataset}", api.new_workload(dataset, REPORT)
    for month in range(1, 4):
        api.upload(dataset, made_up_rows(10 + month, most_rows=3), period=f"2025-0{month}")
        record.release(api.ready_release(workload, share=0.7))
    ok(api.delete(f"{path}/rows?period=2025-01"))
    record.get(f"{path}/periods")
    by_period = "SELECT period, team, COUNT(*) AS n FROM data GROUP BY 1, 2 ORDER BY 1, 2"
    record.ask(f"{path}/sql", {"text": by_period})
    record.feeds(workload)
    record.leave_measured(workload, share=0.2)


def _reuse_after_growth(api, record):
    """Values in no bin are rejected here, so growth keeps the rows."""
    team = {"name": "team", "type": "category", "values": ["hr", "sales", "finance", "legal"]}
    age = {"name": "age", "type": "integer", "min": 18, "max": 27}
    dataset = _new_dataset(api, record, columns=[team, age])
    api.upload(dataset, made_up_rows(20))
    path, workload = f"/v1/datasets/{dataset}", api.new_workload(dataset, [BY_TEAM, BY_AGE])
    before = api.ready_release(workload, share=0.1)
    grown = [team | {"values": ["audit", *team["values"]]}, age | {"min": 16}]
    assert not ok(api.patch(path, {"columns": grown}))["rows_erased"]
    after = api.ready_release(workload, share=0.1, reuse=True)
    assert api.release(after)["reused"] == [before]
    for release in (before, after):
        record.release(release, [{"type": "count", "where": {"age": {"lt": 21}}}])
        record.get(f"/v1/releases/{release}/synthetic.csv")
    record.ask(f"{path}/queries", {"queries": [BY_TEAM, BY_AGE]})
    record.feeds(workload)
    record.leave_measured(workload, share=0.1, reuse=True)
