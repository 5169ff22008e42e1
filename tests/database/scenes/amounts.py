"""Exact columns and their statistics, releases by accuracy, reuse, a lift and scouting."""

from datetime import date, timedelta

import numpy as np

from app.features.workloads.specs import as_fitted
from app.store.tables.releases import ReleaseRecord
from tests.api_driver import ok

COLUMNS = [
    {"name": "site", "type": "category", "values": ["north", "south", "west"]},
    {"name": "left", "type": "boolean", "nullable": True},
    {"name": "pay", "type": "number", "edges": [0, 2500.5, 9000], "exact": True, "nullable": True},
    {"name": "age", "type": "integer", "min": 18, "max": 67, "step": 10, "exact": True},
    {"name": "hired", "type": "date", "min": "2021-01-01", "max": "2023-12-31", "unit": "year"}
    | {"exact": True},
    *({"name": name, "type": "integer", "min": 0, "max": 16} for name in "abc"),
]
LEFT = {"left": {"in": [True]}}
RATES = [
    {"type": "proportion", "name": "left", "of": LEFT, "by": ["site"], "against": "rest"},
    {"type": "proportion", "name": "paid", "of": {"pay": {"gt": 3333.25}}, "by": ["site"]},
    {"type": "proportion", "name": "young", "of": LEFT | {"age": {"lt": 31}}},
    {"type": "mean", "name": "pay", "column": "pay", "by": ["site"], "against": "rest"},
]
AMOUNTS = [
    {"type": "sum", "column": "pay", "by": ["site"]},
    {"type": "sum", "column": "age", "where": {"hired": {"gte": "2022-03-17"}}},
    {"type": "mean", "column": "pay", "by": ["age"], "bins": {"age": [18, 25, 41, 120]}},
    {"type": "mean", "column": "age", "by": ["left"]},
    {"type": "count", "by": ["hired"], "bins": {"hired": "quarter"}, "cumulative": ["hired"]},
    {
        "type": "count",
        "by": ["hired"],
        "bins": {"hired": ["2021-06-01", "2022-02-10", "2030-01-01"]},
    },
    {"type": "count", "by": ["pay"], "bins": {"pay": [0, 999.99, 4000, 9000]}},
]
QUANTILES = [
    {"type": "quantile", "column": "pay", "by": ["site"], "probabilities": [0.1, 0.5, 0.9]},
    {"type": "quantile", "column": "age"},
    {"type": "quantile", "column": "pay", "bins": {"pay": [0, 2000, 3000, 4000, 9000]}},
]
SPREADS = [
    {"type": "stddev", "column": "pay", "by": ["site"]},
    {"type": "variance", "column": "age", "by": ["left"]},
    {"type": "stddev", "column": "a", "where": {"site": {"not_in": ["west"]}}},
]
COUNTS = [{"type": "count", "name": "pairs", "by": ["site", "left"]}]
LIFTED = [
    {"type": "count"},
    {"type": "count", "by": ["site", "a", "left"], "where": {"a": {"lt": 12}}},
]
SCOUTED = [
    {"type": "marginals", "columns": ["site", "a", "b", "c"], "order": 2},
    {"type": "mean", "column": "pay", "by": ["site"]},
    {"type": "mean", "column": "a", "by": ["left"]},
]
TOTAL, MEAN_PAY = {"type": "count"}, {"type": "mean", "column": "pay"}


def made_up_rows():
    random = np.random.default_rng(1)
    lines = ["site,left,pay,age,hired,a,b,c"]
    for row in range(1200):
        site = random.choice(3, p=[0.5, 0.35, 0.15])
        left = "" if row % 25 == 0 else random.random() < 0.2 + 0.15 * site
        pay = "" if row % 11 == 0 else round(min(random.gamma(5, 550 + 100 * site), 9000), 2)
        hired = date(2021, 1, 1) + timedelta(int(random.integers(1095)))
        cells = [COLUMNS[0]["values"][site], left, pay, random.integers(18, 68), hired]
        lines.append(",".join(map(str, [*cells, *random.integers(0, [4, 3, 5])])))
    return "\n".join(lines)


def play(api, record):
    def new_dataset():
        budget = {"epsilon": 8, "delta": 1e-6}
        dataset = api.new_dataset(made_up_rows(), columns=COLUMNS, max_rows=1500, budget=budget)
        record.dataset(dataset)
        return dataset

    _by_share(api, record, new_dataset())
    _by_accuracy(api, record, new_dataset())


def _by_share(api, record, dataset):
    def released(queries, follow_ups, share=0.1):
        workload = api.new_workload(dataset, queries)
        release = api.ready_release(workload, share=share)
        record.workload(workload)
        record.release(release, follow_ups)
        record.leave_measured(workload, share=share / 2)
        return release

    released(RATES, [{"type": "proportion", "of": LEFT}, MEAN_PAY])
    released(AMOUNTS, [{"type": "sum", "column": "pay"}, {"type": "count", "by": ["hired"]}])
    released(QUANTILES, [{"type": "quantile", "column": "pay", "probabilities": [0.25]}])
    released(SPREADS, [MEAN_PAY, {"type": "variance", "column": "pay"}])
    scouted = released(SCOUTED, [MEAN_PAY, {"type": "count", "by": ["c"]}], share=0.004)
    assert api.release(scouted)["stages"] > 1
    lifted = released(LIFTED, [{"type": "count", "where": {"a": {"lt": 2}}}])
    assert _is_lifted(api, lifted)
    record.get(f"/v1/releases/{lifted}/synthetic.csv")

    deleted = api.new_workload(dataset, COUNTS)
    record.release(api.ready_release(deleted, share=0.02), [TOTAL])
    ok(api.delete(f"/v1/workloads/{deleted}"))
    ok(api.post(f"/v1/datasets/{dataset}/write-offs", {"share": 0.01, "reason": "Printed"}))


def _by_accuracy(api, record, dataset):
    rates, counts = api.new_workload(dataset, RATES), api.new_workload(dataset, COUNTS)

    def released(workload, **spending):
        release = ok(api.working(api.ask_release, workload, **spending))["id"]
        record.release(release, [TOTAL if workload == counts else MEAN_PAY])
        return api.release(release)

    def margins(rate):
        return [
            {"query": "left", "margin": rate, "group_rows": 200},
            {"query": "pay", "margin": 4000 * rate},
        ]

    released(counts, target_rmse=12)
    assert released(counts, target_rmse=6, reuse=True)["stages"] == 1
    assert released(counts, target_rmse=8, reuse=True)["share"] == 0
    released(rates, targets=margins(0.1))
    assert released(rates, targets=margins(0.06), reuse=True)["stages"] == 1
    assert released(rates, share=0.05, reuse=True)["reused"]
    for workload in (rates, counts):
        record.workload(workload)
        record.feeds(workload)
    record.ask(f"/v1/datasets/{dataset}/queries", {"queries": [*COUNTS, TOTAL]})
    record.ask(f"/v1/datasets/{dataset}/queries", {"queries": RATES})
    record.leave_measured(rates, targets=margins(0.1))
    record.leave_queued(counts, target_rmse=12)
    record.leave_measured(counts, share=0.05, reuse=True)
    record.leave_queued(rates, share=0.05, reuse=True)


def _is_lifted(api, release_id):
    with api.database.read() as session:
        release = session.get_one(ReleaseRecord, release_id)
    workload = api.service.workloads.measured_by(release)
    return as_fitted(release, workload).written is not None
