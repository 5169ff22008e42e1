"""A release by each kind of strategy and estimator, of columns that keep only their bins."""

import numpy as np

from tests.api_driver import ok

COLUMNS = [
    {"name": "team", "type": "category", "values": ["s", "p"], "labels": ["Sales", "Support"]},
    {"name": "pay", "type": "number", "edges": [0, 10, 30, 100], "nullable": True},
    {"name": "joined", "type": "date", "min": "2020-01-01", "max": "2022-12-31", "unit": "year"},
    {"name": "remote", "type": "boolean"},
    *({"name": name, "type": "integer", "min": 0, "max": 16} for name in "abc"),
    {"name": "long", "type": "integer", "min": 0, "max": 4199},
]
PAIRS = {"type": "marginals", "columns": ["a", "b", "c"], "order": 2}
WORKLOADS = {
    "dense": [
        {"type": "count", "by": ["team", "joined"], "cumulative": ["joined"], "weight": 2},
        {"type": "count", "by": ["pay"], "ranges": ["pay"], "where": {"team": {"in": ["s"]}}},
        {"type": "linear", "columns": ["remote"], "matrix": [[1, -1]]},
        {"type": "sum", "column": "pay"},
        {"type": "mean", "column": "pay", "by": ["team"]},
        {"type": "quantile", "column": "pay", "probabilities": [0.5]},
        {"type": "sql", "text": "SELECT team, COUNT(*) AS n FROM data WHERE remote GROUP BY team"},
    ],
    "marginals": [PAIRS],
    "products": [
        PAIRS | {"cumulative": ["a"]},
        # A filter on many columns is measured on an axis of its own.
        {"type": "sql", "text": "SELECT COUNT(*) FROM data WHERE a > 1 OR b > 1 OR c > 1"},
    ],
    "wavelets": [{"type": "count", "by": ["long"], "cumulative": ["long"]}],
    "wide statistics": [
        PAIRS,
        {"type": "sum", "column": "pay", "by": ["joined"]},
        {"type": "mean", "column": "remote", "by": ["team"]},
        {"type": "quantile", "column": "pay", "by": ["team"], "probabilities": [0.25, 0.5]},
    ],
}
ONE_WAY = [
    {"type": "count", "by": ["a"], "cumulative": ["a"]},
    {"type": "mean", "column": "b", "where": {"a": {"lt": 2}}},
    {"type": "quantile", "column": "c"},
]
FOLLOW_UPS = {
    "dense": [{"type": "count", "by": ["joined"]}, {"type": "mean", "column": "pay"}],
    "marginals": ONE_WAY,
    "products": ONE_WAY,
    "wavelets": [{"type": "count", "where": {"long": {"gte": 1000, "lt": 3000}}}],
    "wide statistics": [{"type": "sum", "column": "pay"}, {"type": "count", "by": ["team"]}],
}
RELEASES = [
    *(("dense", estimator) for estimator in ("auto", "paper", "unbiased")),
    ("marginals", "auto"),
    ("marginals", "projection"),
    ("products", "auto"),
    ("wavelets", "projection"),
    ("wide statistics", "auto"),
]


def made_up_rows():
    random = np.random.default_rng(0)
    lines = ["id,team,pay,joined,remote,a,b,c,long"]
    for row in range(150):
        pay = "" if row % 9 == 0 else random.integers(100)
        rest = ",".join(map(str, random.integers(0, [3, 3, 3, 4200])))
        lines.append(f"{row // 2},{'sp'[row % 2]},{pay},202{row % 3}-06-15,{row % 4 == 0},{rest}")
    return "\n".join(lines)


def play(api, record):
    unit = {"column": "id", "max_rows": 2}
    declared = {"columns": COLUMNS, "max_rows": 200, "budget": {"epsilon": 30, "delta": 1e-6}}
    dataset = api.new_dataset(made_up_rows(), privacy_unit=unit, **declared)
    api.grant(dataset, api.new_user("analyst"), 0.25)
    workloads = {name: api.new_workload(dataset, queries) for name, queries in WORKLOADS.items()}
    ready = [
        api.ready_release(workloads[name], share=0.06, estimator=how, idempotency_key=name + how)
        for name, how in RELEASES
    ]
    assert {api.release(release)["stages"] > 1 for release in ready} == {False, True}

    deleted = api.new_dataset(accounting="basic")
    api.ask_release(api.new_workload(deleted))
    ok(api.delete(f"/v1/datasets/{deleted}"))

    record.dataset(dataset)
    record.get(f"/v1/datasets/{deleted}/ledger")
    for workload in workloads.values():
        record.workload(workload)
        record.leave_measured(workload, share=0.06)
    record.leave_queued(workloads["dense"], share=0.06)
    for release, (name, _) in zip(ready, RELEASES, strict=True):
        record.release(release, FOLLOW_UPS[name])
        for number in range(1, len(WORKLOADS[name]) + 1):
            query = f"query=query%20{number}"
            record.get(f"/v1/releases/{release}/answers?{query}&limit=30&confidence=0.8")
        if name in ("dense", "marginals"):
            record.get(f"/v1/releases/{release}/synthetic.csv")
