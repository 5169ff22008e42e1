"""Reading answers under load, and what a second worker is worth: `python -m benchmarks.load`.

It needs `wrk`, since a client in Python would be the slower side and flatter every ratio. All load
goes to a server that it starts on loopback.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.releases import loaded_dataset, ready_workload
from benchmarks.server import Server, running, running_server

CONNECTIONS = 16
ROUNDS = 3
QUEUED_JOBS = 24
PAGE_ANSWERS = 100
BINS = 64
COST = {"share": 1e-4}
REPORT_COST = {"share": 1e-2}
FRESH_RELEASES = 5
COLUMNS = [{"name": name, "type": "integer", "min": 0, "max": BINS - 1} for name in "abcde"]
REPORTS = {
    "counts": [{"type": "marginals", "columns": list("abcde"), "order": 2}],
    "rates and means": [
        {"type": "proportion", "of": {"c": {"lt": 10}}, "by": ["a", "b"]},
        {"type": "mean", "column": "d", "by": ["a", "e"]},
    ],
}
# What a dashboard asks: every table is small, so there is nothing to spread a table's cost over.
_BY_BAND = {"by": ["a"], "where": {"a": {"gte": 6, "lt": 14}}}
SMALL_TABLES = [
    *({"type": "count", "by": [name], "where": {name: {"lt": 20}}} for name in "ab"),
    *({"type": "proportion", "of": {name: {"lt": 10}}, **_BY_BAND} for name in "bcd"),
    *({"type": "mean", "column": name, **_BY_BAND} for name in "bcd"),
    *({"type": kind, "column": "e", **_BY_BAND} for kind in ("sum", "quantile")),
]
LONG_FIT = {"type": "count", "by": ["a", "b"], "ranges": ["a"], "cumulative": ["b"]}
# Few enough values that one thread draws the noise. The time goes into the estimate.
ONE_THREAD_JOB = {"type": "count", "by": ["a", "b"], "where": {"b": {"lt": 12}}}
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

_CONFIDENCES = (thousandths / 1000 for thousandths in range(900, 950))
_REPORT = """
function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  local rate = summary.requests / summary.duration * 1e6
  print(failed, rate, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3)
end
"""
# Steps through the answers. Each pass has a confidence of its own, so it finds nothing computed.
_WALK = """
local offset, pass = 0, 0
function request()
  offset = offset + {step}
  if offset > {last} then offset, pass = 0, pass + 1 end
  local asked = "&offset=" .. offset .. "&confidence=" .. ({confidence} + pass * 1e-7)
  return wrk.format(nil, wrk.path .. asked)
end
"""


@dataclass(frozen=True)
class Traffic:
    per_second: float
    median_ms: float
    slow_ms: float  # the 99th percentile


def traffic(url: str, key: str, seconds: int, walk: str = "") -> Traffic:
    """Requests one URL for a while, or those that the script `walk` makes of it."""
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
        script.write(_REPORT + walk)
        script.flush()
        options = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout=30s", "-s", script.name]
        output = subprocess.check_output(
            ["wrk", *options, "-H", f"Authorization: Bearer {key}", url],
            text=True,
        )
    failed, *figures = map(float, output.splitlines()[-1].split())
    if failed:
        raise RuntimeError(f"{failed:.0f} requests failed:\n{output}")
    return Traffic(*figures)


def post(server: Server, path: str, body: dict[str, Any]) -> Any:
    return server.client.post(f"/v1/{path}", json=body).raise_for_status().json()


def new_dataset(server: Server) -> str:
    rows = np.random.default_rng(0).binomial(BINS - 1, 0.15, (2000, len(COLUMNS)))
    text = "\n".join(["a,b,c,d,e", *(",".join(map(str, row)) for row in rows)])
    return loaded_dataset(server, COLUMNS, text.encode(), max_rows=5000)


def finished_releases(server: Server, workload_id: str, count: int, cost: Any = COST) -> list[Any]:
    """Queues them all, and then waits for each."""
    queued = [post(server, "releases", {"workload_id": workload_id, **cost}) for _ in range(count)]
    paths = [f"/v1/releases/{release['id']}?wait=600" for release in reversed(queued)]
    releases = [server.client.get(path).json() for path in paths]
    if any(release["status"] != "ready" for release in releases):
        raise RuntimeError(f"a release did not finish: {releases}")
    return releases


def under_load(server: Server, key: str, seconds: int, label: str, release: Any) -> None:
    """The requests take turns, so that a change in the machine's pace touches them alike."""
    page = f"{server.url}/v1/releases/{release['id']}/answers?limit={PAGE_ANSWERS}"
    server.client.get(page).raise_for_status()

    def walk(step: int) -> str:
        last = release["query_count"] - PAGE_ANSWERS
        return _WALK.format(step=step, last=last, confidence=next(_CONFIDENCES))

    turns = [
        {
            "`/healthz`": traffic(f"{server.url}/healthz", key, seconds),
            "the same page": traffic(f"{page}&offset=0&confidence=0.95", key, seconds),
            "a new page, one answer on": traffic(page, key, seconds, walk(1)),
            "a new page of unread answers": traffic(page, key, seconds, walk(PAGE_ANSWERS)),
        }
        for _ in range(ROUNDS)
    ]
    for name in turns[0]:
        cost = statistics.median(t["the same page"].per_second / t[name].per_second for t in turns)
        middle = sorted((turn[name] for turn in turns), key=lambda t: t.per_second)[ROUNDS // 2]
        print(
            f"| {label} | {name} | {middle.per_second:,.0f} | {cost:.2f} "
            f"| {middle.median_ms:.1f} | {middle.slow_ms:.1f} |",
            flush=True,
        )


def very_first_reads(server: Server, dataset_id: str) -> None:
    """One request at a time, for the whole of a release that nobody has read."""

    def milliseconds(release: Any) -> float:
        start = time.perf_counter()
        server.client.get(f"/v1/releases/{release['id']}/answers").raise_for_status()
        return 1e3 * (time.perf_counter() - start)

    workload_id = ready_workload(server, dataset_id, SMALL_TABLES, REPORT_COST)
    releases = finished_releases(server, workload_id, FRESH_RELEASES, REPORT_COST)
    first, again = np.median([(milliseconds(each), milliseconds(each)) for each in releases], 0)
    print("| report | very first read, ms | repeated, ms | ratio |\n|---|---|---|---|")
    print(f"| ten small tables | {first:.1f} | {again:.1f} | {first / again:.1f} |\n", flush=True)


def reading(database_url: str | None, seconds: int) -> None:
    with running_server(database_url=database_url, requests_per_minute=10**9) as server:
        dataset_id = new_dataset(server)
        releases = {}
        for name, queries in REPORTS.items():
            workload_id = ready_workload(server, dataset_id, queries, REPORT_COST)
            (releases[name],) = finished_releases(server, workload_id, 1, REPORT_COST)
        viewer = post(server, "keys", {"name": "dashboard", "role": "viewer"})
        grant = f"/v1/datasets/{dataset_id}/grants/{viewer['id']}"
        server.client.put(grant, json={"share": 0}).raise_for_status()
        very_first_reads(server, dataset_id)

        print("| report | request | per second | cost over the same page | median ms | 99% ms |")
        print("|---|---|---|---|---|---|")
        for name, release in releases.items():
            under_load(server, viewer["key"], seconds, name, release)
        # Distinct weights, so that a fast machine has more to fit when the first is done.
        fits = [
            post(
                server,
                "workloads",
                {
                    "dataset_id": dataset_id,
                    "name": "long fit",
                    "queries": [LONG_FIT, {"type": "count", "by": ["a"], "weight": weight}],
                    "plan": COST | {"estimator": "unbiased"},
                },
            )
            for weight in range(1, 13)
        ]
        under_load(server, viewer["key"], seconds, "counts, during a fit", releases["counts"])
        if server.client.get(f"/v1/plans/{fits[-1]['plan_id']}").json()["finished_at"]:
            raise RuntimeError("The fits ended before the requests did. Lower --seconds.")
        server.client.delete(f"/v1/datasets/{dataset_id}").raise_for_status()
        server.process.kill()  # a graceful stop would wait for the fit


def queue_seconds(server: Server, workload_id: str, workers: int) -> float:
    """From the first request to the last result, once every worker is warm."""
    finished_releases(server, workload_id, 2 * workers)
    releases = finished_releases(server, workload_id, QUEUED_JOBS)
    start = min(datetime.fromisoformat(release["created_at"]) for release in releases)
    end = max(datetime.fromisoformat(release["finished_at"]) for release in releases)
    return (end - start).total_seconds()


def scaling(database_url: str | None) -> None:
    with (
        patch.dict(os.environ, ONE_THREAD),
        running_server("--no-worker", database_url=database_url) as server,
        ExitStack() as workers,
    ):

        def add_worker(count: int) -> None:
            log = Path(server.log).with_name(f"worker-{count}.log")
            workers.enter_context(running("worker", log=log, database_url=server.database_url))
            deadline = time.monotonic() + 120
            while "worker started" not in log.read_text():
                if time.monotonic() > deadline:
                    raise RuntimeError(f"the worker did not start:\n{log.read_text()}")
                time.sleep(0.1)

        add_worker(1)
        workload_id = ready_workload(server, new_dataset(server), [ONE_THREAD_JOB], COST)
        one = queue_seconds(server, workload_id, workers=1)
        add_worker(2)
        two = queue_seconds(server, workload_id, workers=2)
    print(f"\n| workers | seconds for {QUEUED_JOBS} releases | speed |\n|---|---|---|")
    print(f"| 1 | {one:.1f} | 1.00 |\n| 2 | {two:.1f} | {one / two:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description="Load a server on loopback, and time its workers.")
    parser.add_argument("--seconds", type=int, default=2, choices=range(1, 11), help="of each turn")
    parser.add_argument("--database-url", help="of a scratch database; by default, a SQLite file")
    arguments = parser.parse_args()
    if shutil.which("wrk") is None:
        sys.exit("This benchmark needs wrk, which most systems have as a package of that name.")
    reading(arguments.database_url, arguments.seconds)
    scaling(arguments.database_url)


if __name__ == "__main__":
    main()
