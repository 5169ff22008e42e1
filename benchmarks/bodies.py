"""What large JSON bodies cost a server under a memory cap: `python -m benchmarks.bodies`.

It needs Linux, which can cap another process's memory and reset its peak.
"""

import json
import re
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from benchmarks.server import Server, running_server

MB = 10**6
_HEADROOM_BYTES = 2 << 30
_DATASET = {
    "name": "bodies",
    "max_rows": 1000,
    "budget": {"epsilon": 1, "delta": 1e-6},
    "columns": [{"name": "x", "type": "integer", "min": 0, "max": 999}],
}


@dataclass(frozen=True)
class Cost:
    statuses: set[int]
    seconds: float
    cpu_seconds: float
    peak_bytes: int  # above what the server held before
    child_cpu_seconds: float
    child_peak_bytes: int
    slowest_other_seconds: float


@contextmanager
def capped_server() -> Iterator[tuple[Server, str]]:
    """A server without a worker that cannot grow by more than 2 GiB, and a dataset in it."""
    with running_server("--no-worker") as server:
        cap = _status_bytes(server.process.pid, "VmData") + _HEADROOM_BYTES
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (cap, cap))
        dataset_id = server.client.post("/v1/datasets", json=_DATASET).json()["id"]
        cost(server, "/v1/workloads", linear(dataset_id, matrix(20_000)))
        yield server, dataset_id


def cost(server: Server, path: str, body: bytes, copies: int = 1) -> Cost:
    """Posts copies of the body at once, and meanwhile keeps making a small request."""
    pid = server.process.pid
    for process in (pid, *_children(pid)):
        Path(f"/proc/{process}/clear_refs").write_text("5")
    before, cpu = _status_bytes(pid, "VmRSS"), _cpu_seconds(pid)
    child_cpu, child_peak = _child_cpu_seconds(pid), 0

    def post(_: int) -> tuple[int, float]:
        windows = (body[at : at + MB] for at in range(0, len(body), MB))
        headers = {"Content-Type": "application/json", "Content-Length": str(len(body))}
        reply = server.client.post(path, content=windows, headers=headers)
        return reply.status_code, time.perf_counter() - started

    started, slowest = time.perf_counter(), 0.0
    with ThreadPoolExecutor(copies) as pool:
        posts = [pool.submit(post, copy) for copy in range(copies)]
        while not all(each.done() for each in posts):
            other = server.client.get("/v1/keys/me").raise_for_status()
            slowest = max(slowest, other.elapsed.total_seconds())
            time.sleep(0.05)
            for child in _children(pid):
                with suppress(OSError):  # it has just ended
                    child_peak = max(child_peak, _status_bytes(child, "VmHWM"))
    statuses, seconds = zip(*(each.result() for each in posts), strict=True)
    peak, cpu = _status_bytes(pid, "VmHWM") - before, _cpu_seconds(pid) - cpu
    child_cpu = _child_cpu_seconds(pid) - child_cpu
    return Cost(set(statuses), max(seconds), cpu, peak, child_cpu, child_peak, slowest)


def workload(dataset_id: str, queries: bytes) -> bytes:
    return b'{"dataset_id":"%s","queries":[%s]}' % (dataset_id.encode(), queries)


def linear(dataset_id: str, rows: bytes) -> bytes:
    return workload(dataset_id, b'{"type":"linear","columns":["x"],"matrix":[%s]}' % rows)


def repeated(entry: bytes, size_bytes: int) -> bytes:
    return (entry + b",") * (size_bytes // (len(entry) + 1)) + entry


def members(value: bytes, size_bytes: int) -> bytes:
    return b",".join(b'"%07d":%s' % (n, value) for n in range(size_bytes // (len(value) + 11)))


def matrix(size_bytes: int, entries: tuple[bytes, bytes] = (b"0", b"1")) -> bytes:
    """Rows of 1,000 entries, each a prefix of the cells."""
    count = size_bytes // (1000 * (len(entries[0]) + 1))
    ones = (row % 1000 + 1 for row in range(count))
    return b",".join(
        b"[%s]" % b",".join([entries[1]] * n + [entries[0]] * (1000 - n)) for n in ones
    )


def _cases(dataset_id: str) -> dict[str, Callable[[], tuple[str, bytes]]]:
    def queries(text: bytes) -> tuple[str, bytes]:
        return "/v1/workloads", workload(dataset_id, text)

    def rows(text: bytes, dataset: str = dataset_id) -> tuple[str, bytes]:
        return "/v1/workloads", linear(dataset, text)

    def column(fields: bytes, kind: bytes = b"category") -> tuple[str, bytes]:
        declared = b'{"name":"c","type":"%s",%s}' % (kind, fields)
        return "/v1/datasets", json.dumps(_DATASET | {"columns": [0]}).encode().replace(
            b"[0]", b"[%s]" % declared
        )

    big = 60 * MB
    where = b'{"type":"count","where":{%s}}'
    in_list = where % (b'"x":{"in":[%s]}' % repeated(b"1", MB))
    texts = where % (b'"x":{"in":[%s]}' % repeated(b'"a"', MB))
    short = where % (b'"x":{"in":[%s]}' % repeated(b'"a",1', 50_000))
    edges = b'"edges":[%s,%%s]' % b",".join(b"%d" % edge for edge in range(10**6))
    return {
        "faults, too few for a child": lambda: queries(
            where % (b'"x":{"in":[%s]}' % repeated(b"[]", 250_000))
        ),
        "300,000 empty lists": lambda: queries(repeated(b"[]", 900_000)),
        "empty lists": lambda: queries(repeated(b"[]", big)),
        "empty lists, 4 at once": lambda: queries(repeated(b"[]", big)),
        "too many queries": lambda: queries(repeated(b'{"type":"count"}', big)),
        "unknown fields": lambda: ("/v1/keys", b"{%s}" % members(b"0", big)),
        "a long `where`": lambda: queries(where % members(b"{}", big)),
        "long `values`": lambda: column(b'"values":[%s]' % repeated(b"1", big)),
        "long `labels`": lambda: column(b'"values":[1],"labels":{%s}' % members(b'"a"', big)),
        "stray `labels`": lambda: column(b'"values":[1],"labels":{%s}' % members(b'"a"', 9 * MB)),
        "deep nesting": lambda: queries(b"[" * big),
        "long SQL": lambda: queries(b'{"type":"sql","text":"%s"}' % (b"x" * big)),
        "a long number": lambda: queries(b'{"type":"count","weight":%s}' % (b"1" * big)),
        "`in` lists, then a fault": lambda: queries(repeated(in_list, big - MB) + b",0"),
        "`in` lists of text, then a fault": lambda: queries(repeated(texts, big - MB) + b",0"),
        "short `in` lists, then a fault": lambda: queries(repeated(short, big - MB) + b",0"),
        "conditions on no column": lambda: queries(
            repeated(where % members(b"{}", 12_900), 25 * MB)
        ),
        "a matrix, its last entry text": lambda: rows(matrix(big) + b',["a"]'),
        "a matrix of empty rows": lambda: rows(repeated(b"[]", big)),
        "a matrix for no dataset": lambda: rows(matrix(big), "none"),
        "a million `edges`, the last too low": lambda: column(edges % b"0", b"number"),
        "a million valid `edges`": lambda: column(edges % b"1e6", b"number"),
        "5 million valid `in` values": lambda: queries(repeated(in_list, 10 * MB)),
        "a valid matrix of digits": lambda: rows(matrix(6 * MB)),
        "a valid matrix of decimals": lambda: rows(matrix(6 * MB, (b"0.125", b"0.875"))),
        "a large valid matrix": lambda: rows(matrix(36 * MB)),
    }


def _children(pid: int) -> list[int]:
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(_stat(int(stat.parent.name))[1]) == pid:
                found.append(int(stat.parent.name))
    return found


def _status_bytes(pid: int, name: str) -> int:
    """0 for a process that has ended."""
    found = re.search(rf"{name}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 if found else 0


def _stat(pid: int) -> list[str]:
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def _cpu_seconds(pid: int) -> float:
    return sum(map(int, _stat(pid)[11:13])) / 100


def _child_cpu_seconds(pid: int) -> float:
    ended = sum(map(int, _stat(pid)[13:15])) / 100
    return ended + sum(map(_cpu_seconds, _children(pid)))


def main(wanted: str = "") -> None:
    print(
        "| body | MB | status | s | CPU s | peak MB | child's CPU s | child's peak MB "
        "| slowest other request, s |"
    )
    print("|---" * 9 + "|")
    with capped_server() as (server, dataset_id):
        for name, make in _cases(dataset_id).items():
            if wanted not in name:
                continue
            path, body = make()
            took = cost(server, path, body, copies=4 if "at once" in name else 1)
            print(
                f"| {name} | {len(body) / MB:.1f} | {max(took.statuses)} | {took.seconds:.2f} "
                f"| {took.cpu_seconds:.2f} | {took.peak_bytes / MB:.0f} "
                f"| {took.child_cpu_seconds:.2f} | {took.child_peak_bytes / MB:.0f} "
                f"| {took.slowest_other_seconds:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
