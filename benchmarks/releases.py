"""Releases with Σ cached, over HTTP, against the time that drawing their noise takes.

Run as `python -m benchmarks.releases FOLDER`, where the folder has `adult.csv` and
`adult-domain.json`. Memory is read from /proc, so it needs Linux.
"""

import json
import statistics
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import combinations
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from app.core.privacy.measure import add_noise
from benchmarks.server import Server, family, proportional_bytes, running_server

COST = {"epsilon": 1, "delta": 1e-6}
TIMED_DRAWS = 200_000


def noise_seconds(values: int) -> float:
    """On one thread. Past `TIMED_DRAWS`, scaled up from that many."""
    drawn = np.zeros(min(values, TIMED_DRAWS), np.int64)
    add_noise(drawn[:1], 2**24)  # the first call imports the sampler
    start = time.perf_counter()
    add_noise(drawn, 2**24)
    return (time.perf_counter() - start) * values / len(drawn)


@contextmanager
def memory_samples(server: Server) -> Iterator[list[int]]:
    samples: list[int] = []
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.25):
            samples.append(sum(map(proportional_bytes, family(server.process.pid))))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


def ready_workload(server: Server, dataset_id: str, queries: list[Any], cost: Any) -> str:
    """A workload whose plan has nothing left to compute."""
    body = {"dataset_id": dataset_id, "name": "tables", "queries": queries, "plan": cost}
    workload = server.client.post("/v1/workloads", json=body).raise_for_status().json()
    while True:
        plan = server.client.get(f"/v1/plans/{workload['plan_id']}", params={"wait": 600}).json()
        assert plan["status"] == "ready", plan
        if not plan["forecast_pending"]:
            return workload["id"]
        time.sleep(0.2)


def release_seconds(server: Server, workload_id: str, **request: Any) -> float:
    """Until the first page of answers has been read."""
    start = time.perf_counter()
    body = {"workload_id": workload_id, **request}
    release = server.client.post("/v1/releases", params={"wait": 600}, json=body).json()
    while release["status"] in ("queued", "running"):
        release = server.client.get(f"/v1/releases/{release['id']}", params={"wait": 600}).json()
    server.client.get(f"/v1/releases/{release['id']}/answers").raise_for_status()
    return time.perf_counter() - start


def loaded_dataset(server: Server, columns: list[Any], rows: bytes, max_rows: int) -> str:
    budget = {"epsilon": 100, "delta": 1e-6}
    body = {"name": "table", "max_rows": max_rows, "budget": budget, "columns": columns}
    dataset_id = server.client.post("/v1/datasets", json=body).raise_for_status().json()["id"]
    server.client.put(f"/v1/datasets/{dataset_id}/rows", content=rows).raise_for_status()
    return dataset_id


def adult(folder: Path, order: int, repeats: int) -> None:
    sizes = json.loads((folder / "adult-domain.json").read_text())
    columns = [{"name": n, "type": "integer", "min": 0, "max": d - 1} for n, d in sizes.items()]
    subsets = (c for size in range(order + 1) for c in combinations(sizes.values(), size))
    noise = noise_seconds(sum(map(prod, subsets)))
    query = {"type": "marginals", "columns": list(sizes), "order": order}
    with running_server() as server:
        dataset_id = loaded_dataset(server, columns, (folder / "adult.csv").read_bytes(), 50_000)
        workload_id = ready_workload(server, dataset_id, [query], COST)
        for estimator in "auto", "projection":
            with memory_samples(server) as samples:
                seconds = statistics.median(
                    release_seconds(server, workload_id, **COST, estimator=estimator)
                    for _ in range(repeats)
                )
            print(
                f"| Adult, {order}-way | `{estimator}` | {seconds:.1f} | {noise:.1f} "
                f"| {seconds / noise:.2f} | {max(samples) / 1e9:.2f} |",
                flush=True,
            )


def demo() -> None:
    with running_server("--demo") as server:
        while "Ctrl-C" not in server.log.read_text():
            time.sleep(0.2)
        (listed,) = server.client.get("/v1/workloads").json()["items"]
        workload = server.client.get(f"/v1/workloads/{listed['id']}").json()
        times = [release_seconds(server, workload["id"], share=0.02) for _ in range(9)]
    print(f"\nThe demo's release, median of {len(times)}: {statistics.median(times):.2f} s")


def main(folder: Path) -> None:
    print("| workload | estimator | seconds | noise alone | ratio | peak GB, all processes |")
    print("|---|---|---|---|---|---|")
    adult(folder, order=2, repeats=3)
    adult(folder, order=3, repeats=1)
    demo()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
