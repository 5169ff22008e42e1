"""From registration to a ready plan, over HTTP, in units of one `numpy.linalg.eigh`."""

import time

import numpy as np

from benchmarks.releases import ready_workload
from benchmarks.server import running_server

# The kind of query, its cells, k (None for the rank) and the target.
CASES = [
    ("ranges", 2048, None, 6),
    ("ranges", 4096, None, 6),
    ("cumulative", 2048, None, 15),
    ("cumulative", 4096, None, 15),
    ("ranges", 4096, 100, 3),
    ("cumulative", 4096, 100, 3),
    ("cumulative", 4096, 1000, "none"),
    ("cumulative", 4096, 2500, "none"),
]


def eigh_seconds(cells: int) -> float:
    matrix = np.random.default_rng(0).standard_normal((cells, cells))
    matrix += matrix.T
    start = time.perf_counter()
    np.linalg.eigh(matrix)
    return time.perf_counter() - start


def plan_seconds(kind: str, cells: int, k: int | None) -> tuple[float, float]:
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

        query = {"type": "count", "by": ["x"], kind: ["x"]}
        workload = {"dataset_id": dataset_id, "name": kind, "queries": [query]}
        start = time.perf_counter()
        plan_id = post("/v1/workloads", json=workload).raise_for_status().json()["plan_id"]
        plan = server.client.get(f"/v1/plans/{plan_id}", params={"wait": 600}).json()
        assert plan["status"] == "ready", plan
        assert plan["k"] == (k or cells)
        return time.perf_counter() - start, plan["gap"]


def main() -> None:
    print("| workload | cells | k | seconds | one eigh | units | target | gap |")
    print("|---|---|---|---|---|---|---|---|")
    for kind, cells, k, target in CASES:
        # On both sides of the fit, since a shared machine's pace drifts.
        before = eigh_seconds(cells)
        seconds, gap = plan_seconds(kind, cells, k)
        unit = (before + eigh_seconds(cells)) / 2
        print(
            f"| {kind} | {cells:,} | {k or 'rank'} | {seconds:.1f} | {unit:.1f} "
            f"| {seconds / unit:.1f} | {target} | {gap:.1e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
