"""What a service that is seldom used costs: its memory while idle, and a person's waits.

Run as `python -m benchmarks.waiting FOLDER`, where the folder has `hr_attrition.csv`. Memory is
read from /proc, so it needs Linux. The yardstick for times is a new interpreter that imports NumPy
and `scipy.linalg`, which is the least that any process of the service does before it can work.

A cold wait meets a service that has been left alone, and a warm one follows other work. Other
Python processes share libraries with the service, and so lower its PSS: run this alone.
"""

import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from benchmarks.server import Server, family, proportional_bytes, running_server

IDLE_SECONDS = 5
"""In place of the default, only so that the run is short."""
ROUNDS = 3
MAX_ROWS = 2000
LEFT = {"Attrition": {"in": [True]}}
REPORT = [
    {"type": "count", "by": ["Department"]},
    {"type": "count", "by": ["JobRole", "Gender"]},
    {"type": "count", "by": ["Department", "JobLevel"]},
    {"type": "proportion", "of": LEFT, "by": ["Department"]},
    {"type": "proportion", "of": LEFT, "by": ["JobRole"]},
    {"type": "proportion", "of": LEFT, "by": ["OverTime"]},
    {"type": "proportion", "of": LEFT, "by": ["Age"]},
    {"type": "mean", "column": "MonthlyIncome", "by": ["JobLevel", "Gender"]},
    {"type": "mean", "column": "JobSatisfaction", "by": ["Department"]},
    {"type": "mean", "column": "YearsAtCompany", "by": ["JobRole"]},
]
STATEMENT = (
    'SELECT "Department", n, RANK() OVER (ORDER BY n) AS place '
    'FROM (SELECT "Department", COUNT(*) AS n FROM data GROUP BY 1) AS sizes'
)

Times = dict[str, list[float]]


@contextmanager
def timed(times: Times, name: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    times[name].append(time.perf_counter() - start)


def call(server: Server, key: str, method: str, path: str, **request: Any) -> Any:
    headers = {"Authorization": f"Bearer {key}"}
    reply = server.client.request(method, f"/v1/{path}", headers=headers, **request)
    assert reply.is_success, reply.text
    return reply.json()


def settle(server: Server) -> None:
    """Wait until no process of the service is starting or working."""

    def ticks() -> dict[int, int]:
        found = {}
        for pid in family(server.process.pid):
            with suppress(OSError):  # it has just ended
                found[pid] = sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15]))
        return found

    before: dict[int, int] = {}
    while (now := ticks()).keys() != before.keys() or sum(now.values()) > sum(before.values()) + 5:
        before = now
        time.sleep(0.5)


def leave_alone(server: Server, idle_seconds: float = IDLE_SECONDS) -> None:
    """Until every child that has worked has been ended."""
    settle(server)
    time.sleep(1.2 * idle_seconds)
    settle(server)


def memory(server: Server) -> dict[str, int]:
    """Bytes, by the module that a process runs."""
    found: dict[str, int] = defaultdict(int)
    for pid in family(server.process.pid):
        module = Path(f"/proc/{pid}/cmdline").read_text().split("\0")[4]
        found["`serve`" if pid == server.process.pid else f"`{module}`"] += proportional_bytes(pid)
    return found


def declare(server: Server, rows: bytes, times: Times) -> tuple[str, str]:
    """A new curator's key and dataset. Fits are cached by owner, so none is cached for these."""
    curator = {"name": "steward", "role": "curator"}
    key = call(server, server.admin_key, "POST", "keys", json=curator)["key"]
    with timed(times, "a file to its drafted columns"):
        draft = call(server, key, "POST", "schema-drafts", content=rows)
    body = {"name": "staff", "max_rows": MAX_ROWS, "budget": {"epsilon": 1, "delta": 1e-6}}
    dataset = call(server, key, "POST", "datasets", json=body | {"columns": draft["columns"]})
    call(server, key, "PUT", f"datasets/{dataset['id']}/rows", content=rows)
    return key, dataset["id"]


def plan(server: Server, key: str, dataset_id: str, times: Times) -> str:
    body = {"dataset_id": dataset_id, "name": "report", "queries": REPORT}
    with timed(times, "registering to its margins"):
        workload = call(server, key, "POST", "workloads?wait=60", json=body)
        ready = call(server, key, "GET", f"plans/{workload['plan_id']}")
    assert len(ready["margins"]) == len(REPORT), ready
    return workload["id"]


def release(server: Server, key: str, workload_id: str, times: Times) -> None:
    body = {"workload_id": workload_id, "share": 1}
    with timed(times, "a release to its first page"):
        made = call(server, key, "POST", "releases?wait=60", json=body)
        call(server, key, "GET", f"releases/{made['id']}/answers")


def main(folder: Path) -> None:
    rows = (folder / "hr_attrition.csv").read_bytes()
    times: dict[str, Times] = defaultdict(lambda: defaultdict(list))
    for _ in range(ROUNDS):
        with timed(times["yardstick"], ""):
            subprocess.run([sys.executable, "-c", "import scipy.linalg"], check=True)
    yardstick = statistics.median(times.pop("yardstick")[""])

    start = time.perf_counter()
    with running_server(child_idle_seconds=IDLE_SECONDS) as server:
        times["new database"]["`serve` to ready"].append(time.perf_counter() - start)
        settle(server)
        sizes = {"after the start": memory(server)}
        for number in range(ROUNDS):
            cold = times["cold" if number else "first use"]
            key, dataset_id = declare(server, rows, cold)
            workload_id = plan(server, key, dataset_id, cold)
            leave_alone(server)
            release(server, key, workload_id, cold)
            leave_alone(server)
        for number in range(1 + ROUNDS):
            warm = times["warm" if number else "warming"]
            key, dataset_id = declare(server, rows, warm)
            release(server, key, plan(server, key, dataset_id, warm), warm)
            settle(server)
        call(server, key, "POST", f"datasets/{dataset_id}/sql", json={"text": STATEMENT})
        sizes["in use"] = memory(server)
        leave_alone(server)
        sizes["left alone after use"] = memory(server)

    print(f"The yardstick takes {yardstick:.2f} s.\n")
    print("| from | service | seconds | yardsticks |\n|---|---|---|---|")
    for name in dict.fromkeys(name for each in times.values() for name in each):
        for state in ("new database", "first use", "cold", "warm"):
            if name in times[state]:
                seconds = statistics.median(times[state][name])
                print(f"| {name} | {state} | {seconds:.2f} | {seconds / yardstick:.1f} |")
    print(f"\n| PSS in MB | {' | '.join(sizes)} |\n|---|{'---|' * len(sizes)}")
    for name in dict.fromkeys(name for each in sizes.values() for name in each):
        print(f"| {name} |", *(f"{each.get(name, 0) / 1e6:.0f} |" for each in sizes.values()))
    print("| all |", *(f"{sum(each.values()) / 1e6:.0f} |" for each in sizes.values()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
