"""From registration to a ready plan, over HTTP, in units of one `numpy.linalg.eigh`."""

import time
from itertools import groupby

import numpy as np

from benchmarks.releases import ready_workload
from benchmarks.server import running_server

PREFIXES = {"type": "count", "by": ["x"], "cumulative": ["x"]}
RANGES = {"type": "count", "by": ["x"], "ranges": ["x"]}
WORKLOADS = {
    "all ranges": [RANGES],
    "all prefixes": [PREFIXES],
    # Its Gram matrix has no tridiagonal inverse, so it stands for any other dense workload.
    "all prefixes and each bin": [PREFIXES, {"type": "count", "by": ["x"]}],
}
# The workload, its cells, and k, which is None for the rank.
CASES = [
    ("all ranges", 2048, None),
    ("all prefixes", 2048, None),
    ("all prefixes", 2048, 1500),
    ("all prefixes and each bin", 2048, None),
    ("all prefixes and each bin", 2048, 1500),
    ("all ranges", 4096, None),
    ("all prefixes", 4096, None),
    ("all prefixes", 4096, 2500),
    ("all prefixes", 4096, 1000),
    ("all ranges", 4096, 100),
    ("all prefixes", 4096, 100),
    ("all ranges", 16_384, 100),
    ("all prefixes", 16_384, 100),
]
LARGEST_UNIT = 4096


def eigh_seconds(cells: int) -> float:
    matrix = np.random.default_rng(0).standard_normal((cells, cells))
    matrix += matrix.T
    start = time.perf_counter()
    np.linalg.eigh(matrix)
    return time.perf_counter() - start


def plan_seconds(name: str, cells: int, k: int | None) -> tuple[float, float]:
    """The time to a ready plan, and its gap. A new server has no cache and no other jobs."""
    with running_server() as server:
        post = server.client.post
        dataset = {
            "name": "line",
            "max_rows": k or cells,
            "budget": {"epsilon": 1, "delta": 1e-6},
            "columns": [{"name": "x", "type": "integer", "min": 1, "max": cells}],
        }
        dataset_id = post("/v1/datasets", json=dataset).raise_for_status().json()["id"]
        # So that the worker has started, and has nothing left to do.
        ready_workload(server, dataset_id, [{"type": "count"}], {"share": 1})

        workload = {"dataset_id": dataset_id, "name": name, "queries": WORKLOADS[name]}
        start = time.perf_counter()
        plan_id = post("/v1/workloads", json=workload).raise_for_status().json()["plan_id"]
        plan = server.client.get(f"/v1/plans/{plan_id}", params={"wait": 600}).json()
        assert plan["status"] == "ready", plan
        assert plan["k"] == (k or cells)
        return time.perf_counter() - start, plan["gap"]


def main() -> None:
    print("| workload | cells | k | seconds | one eigh | units | gap |")
    print("|---|---|---|---|---|---|---|")
    for size, cases in groupby(CASES, lambda case: min(case[1], LARGEST_UNIT)):
        after = eigh_seconds(size)
        for name, cells, k in cases:
            seconds, gap = plan_seconds(name, cells, k)
            # On both sides of the fit, since a shared machine's pace drifts.
            before, after = after, eigh_seconds(size)
            unit = (before + after) / 2
            print(
                f"| {name} | {cells:,} | {k or 'rank'} | {seconds:.1f} | {unit:.1f} "
                f"| {seconds / unit:.1f} | {gap:.1e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
