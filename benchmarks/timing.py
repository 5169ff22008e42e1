"""Whether a release's times tell 100 rows from a million: `python -m benchmarks.timing [PAIRS]`.

Both tables have one declaration and one server. They are released in pairs, each in random order,
so that a slow minute touches them alike. An AUC is the chance that one of the large table's times
is longer than one of the small table's, so 0.5 tells nothing. A table could also change the pace of
the process that held it, so a last case starts a new one each time.
"""

import re
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from datetime import datetime
from functools import partial
from math import sqrt

import numpy as np
from scipy import stats

from benchmarks.releases import loaded_dataset, ready_workload
from benchmarks.server import Server, running_server
from benchmarks.waiting import leave_alone

MAX_ROWS = 10**6
COST = {"epsilon": 1e-6, "delta": 1e-9}
"""Estimating takes a time that follows the noisy values, which are no secret. At this budget not
even a million rows show through the noise, so whatever is left would be a leak."""
COLUMNS = [{"name": name, "type": "integer", "min": 0, "max": 39} for name in "abc"]
WORKLOADS = {
    "one stage": [{"type": "count", "by": ["a"]}],
    "scouting": [{"type": "marginals", "columns": ["a", "b", "c"], "order": 2}],
}
# Exact values take the most memory to count.
SUMS = {"a new process's second": [{"type": "variance", "column": "a"}]}
IDLE_SECONDS = 1
Times = dict[str, float]


def table(rows: int, random: np.random.Generator) -> bytes:
    lines = (",".join(map(str, row)) for row in random.integers(40, size=(rows, 3)).tolist())
    return "\n".join(["a,b,c", *lines]).encode()


def times(server: Server, workload_id: str) -> Times:
    """What a viewer can read off one release, in seconds from its start."""
    start = time.perf_counter()
    body = {"workload_id": workload_id, **COST}
    release = server.client.post("/v1/releases", params={"wait": 600}, json=body).json()
    reply = time.perf_counter() - start
    assert release["status"] == "ready", release
    ledger = f"/v1/datasets/{release['dataset_id']}/ledger"
    (charge,) = server.client.get(ledger, params={"newest_first": 1, "limit": 1}).json()["items"]
    created, charged, finished = map(
        datetime.fromisoformat,
        (release["created_at"], charge["created_at"], release["finished_at"]),
    )
    return {
        "the reply": reply,
        "`finished_at`": (finished - created).total_seconds(),
        "the charge": (charged - created).total_seconds(),
    }


def compare(name: str, workloads: list[str], pairs: int, release: Callable[[str], Times]) -> None:
    seen: dict[str, tuple[list[float], list[float]]] = defaultdict(lambda: ([], []))
    release(workloads[0])
    for which in np.random.default_rng().permuted([[0, 1]] * pairs, axis=1).flat:
        for clock, seconds in release(workloads[which]).items():
            seen[clock][which].append(seconds)
    chance = 1.96 * sqrt((2 * pairs + 1) / (12 * pairs**2))
    for clock, (small, large) in seen.items():
        auc = stats.mannwhitneyu(large, small).statistic / pairs**2
        medians = f"{np.median(small):.3f} | {np.median(large):.3f}"
        print(f"| {name} | {pairs} | {clock} | {medians} | {auc:.2f} | {chance:.2f} |", flush=True)


def second_times(server: Server, workload_id: str) -> Times:
    """Those of a release by a child that has held this table and no other."""
    leave_alone(server, IDLE_SECONDS)
    times(server, workload_id)
    return times(server, workload_id)


def main(pairs: int) -> None:
    random = np.random.default_rng(0)
    tables = [table(rows, random) for rows in (100, MAX_ROWS)]
    exact = [column | {"exact": True} for column in COLUMNS]
    print("| release | pairs | time until | 100 rows, s | a million, s | AUC | chance, ± |")
    print("|---|---|---|---|---|---|---|")
    overruns = 0
    for cases, columns, repeats, release, settings in (
        (WORKLOADS, COLUMNS, pairs, times, {}),
        (SUMS, exact, max(pairs // 5, 1), second_times, {"child_idle_seconds": IDLE_SECONDS}),
    ):
        with running_server(**settings) as server:
            datasets = [loaded_dataset(server, columns, rows, MAX_ROWS) for rows in tables]
            for name, queries in cases.items():
                workloads = [ready_workload(server, each, queries, COST) for each in datasets]
                compare(name, workloads, repeats, partial(release, server))
            metrics = server.client.get("/v1/metrics").text
        overruns += int(re.findall(r"^quietcount_deadline_overruns_total (\d+)", metrics, re.M)[0])
    print("\nOverruns:", overruns)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
