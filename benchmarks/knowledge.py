"""A first free read after 50 releases, over HTTP: `python -m benchmarks.knowledge`.

Each release is a dashboard of ten tables on a made-up survey of 1,400 rows. The yardstick is the
first read of one release's own answers. The plans' forecasts may still be running on another core.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.releases import loaded_dataset
from benchmarks.server import Server, running_server

RELEASES = 50
BINS = dict(zip("abcdefghijkl", (2, 2, 3, 3, 4, 4, 5, 5, 6, 8, 9, 12), strict=True))
COLUMNS = [{"name": n, "type": "integer", "min": 0, "max": d - 1} for n, d in BINS.items()]
Queries = list[dict[str, Any]]


def survey(random: np.random.Generator) -> bytes:
    codes = [random.choice(d, 1400, p=random.dirichlet(np.full(d, 2))) for d in BINS.values()]
    return "\n".join(",".join(map(str, row)) for row in [BINS, *zip(*codes, strict=True)]).encode()


def dashboard(random: np.random.Generator, names: str, means: int) -> Queries:
    pairs = [random.choice(list(names), 2, replace=False).tolist() for _ in range(10)]
    return [{"type": "mean", "column": a, "by": [b]} for a, b in pairs[:means]] + [
        {"type": "count", "by": pair} for pair in pairs[means:]
    ]


def timed(request: Callable[[], Any]) -> float:
    start = time.perf_counter()
    request().raise_for_status()
    return time.perf_counter() - start


def reads(server: Server, rows: bytes, dashboards: list[Queries]) -> tuple[float, float, float]:
    """The first read of the last release, then the first and the second of everything."""
    client, dataset_id = server.client, loaded_dataset(server, COLUMNS, rows, 1500)
    spend = {"epsilon": 1, "delta": 1e-6}
    for queries in dashboards:
        body = {"dataset_id": dataset_id, "queries": queries, "plan": spend}
        workload = client.post("/v1/workloads", json=body).raise_for_status().json()
        body = {"workload_id": workload["id"], **spend}
        release = client.post("/v1/releases?wait=600", json=body).raise_for_status().json()

    def ask() -> Any:
        return client.post(f"/v1/datasets/{dataset_id}/queries", json={"queries": dashboards[-1]})

    return (
        timed(lambda: client.get(f"/v1/releases/{release['id']}/answers")),
        timed(ask),
        timed(ask),
    )


def main() -> None:
    random = np.random.default_rng(0)
    rows = survey(random)
    print("| the 50 releases | first read, s | over one release's | second read, s |")
    print("|---|---|---|---|")
    for label, names, means in (
        ("dense", "acegij", 4),
        ("wide", "".join(BINS), 4),
        ("wide counts", "".join(BINS), 0),
    ):
        cases = {
            "one dashboard": [dashboard(random, names, means)] * RELEASES,
            "all different": [dashboard(random, names, means) for _ in range(RELEASES)],
        }
        for name, dashboards in cases.items():
            with running_server() as server:
                one, first, second = reads(server, rows, dashboards)
            print(
                f"| {label}, {name} | {first:.2f} | {first / one:.0f} | {second:.2f} |", flush=True
            )


if __name__ == "__main__":
    main()
