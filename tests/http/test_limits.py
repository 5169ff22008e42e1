"""No request can exhaust the server. `benchmarks.bodies` has the times."""

import json
import socket
import sys
from contextlib import nullcontext, suppress
from typing import Any

import anyio
import pytest
from fastapi.routing import iter_route_contexts
from pydantic import BaseModel, RootModel

from app.system import validation
from app.web import routing
from app.web.bodies import Turns
from benchmarks import bodies
from benchmarks.bodies import MB, members, repeated
from tests.api_driver import ok, refused

sqlite_only = pytest.mark.parametrize("backend", ["sqlite"])
JSON = {"Content-Type": "application/json"}


def json_routes(api):
    """Every route with a JSON body, and its model."""
    for route in iter_route_contexts(api.client.app.routes):
        if field := getattr(route, "body_field", None):
            (method,) = route.methods
            yield method, route.path, field.field_info.annotation


@sqlite_only
@pytest.mark.slow
def test_every_route_refuses_a_long_body_without_parsing_it_in_the_api(api, monkeypatch):
    long_values = [b"[%s]" % repeated(b"[]", 300_000), b"{%s}" % members(b"[]", 300_000)]
    long_values += [b'"%s"' % (b"a" * 300_000), b"1" * 300_000, b"[" * 300_000]
    loads, sizes = json.loads, []
    monkeypatch.setattr(json, "loads", lambda s, **k: sizes.append(len(s)) or loads(s, **k))
    routes, dataset = list(json_routes(api)), api.new_dataset()
    assert len(routes) >= 10
    for method, path, model in routes:
        assert issubclass(model, BaseModel), path
        for name in (*model.model_fields, "unknown"):
            for value in long_values:
                content = b'{"%s": %s}' % (name.encode(), value)
                url = path.replace("{dataset_id}", dataset)
                reply = api.request(method, url, content=content, headers=JSON)
                assert reply.status_code in (400, 422), (path, name)
                assert len(reply.content) < 10_000
                assert max(sizes, default=0) < 10_000, (path, name)


@sqlite_only
def test_every_route_refuses_a_crowded_query_string(api):
    crowded = "&".join(f"p{n}" for n in range(5000))
    for path, operations in ok(api.get("/openapi.json"))["paths"].items():
        for method in operations:
            problem = refused(api.request(method, f"{path}?{crowded}"), 422, "invalid_request")
            assert "parameters" in problem["detail"]
    few = "&".join(f"p{n}" for n in range(90))
    assert len(refused(api.get(f"/v1/keys?{few}"), 422)["errors"]) == 20


@sqlite_only
def test_a_fault_in_a_long_body_is_named_as_in_a_short_one(api):
    dataset, many = api.new_dataset(), [20] * 100_000
    linear = {"type": "linear", "columns": ["age"]}
    for query, field, words in [
        ({"where": {"age": {"in": [*many, None]}}}, ".where.age.in[100000]", "missing values"),
        ({"where": {"age": {"in": [*many, "\0"]}}}, ".where.age.in[100000]", "valid text"),
        ({"where": {"age": {"in": [*many, 10**16]}}}, ".where.age.in[100000]", "1e15"),
        ({"where": {"age": {"in": [*many, "\ud800"]}}}, ".where.age.in[100000]", "valid text"),
        ({"where": {"age": {"in": many * 11}}}, ".where.age.in", "at most 1,000,000"),
        ({"where": {"age": {"inn": many}}}, ".where.age.inn", "no such field"),
        ({"where": {"age": {"in": many, "missing": True}}}, ".where.age", "stand alone"),
        ({"where": {f"c{n}": {} for n in range(50_000)}}, ".where", "at most 1,000"),
        ({"by": ["age"] * 100_000}, ".by", "at most 1,000"),
        ({"type": "cont", "by": many}, "", "'count'"),
        ({"type": "linear", "matrix": [many]}, ".columns", "required"),
        (linear | {"matrix": [many, [1]]}, ".matrix", "every row"),
        (linear | {"matrix": [many, 1]}, ".matrix[1]", "valid list"),
        (linear | {"matrix": [["1"]] * 100_000}, ".matrix[0][0]", "valid number"),
        (linear | {"matrix": [[*many, 10**400]]}, ".matrix[0][100000]", "valid number"),
        (linear | {"matrix": [[*many, 0], [*many, 1e16]]}, ".matrix[1][100000]", "less than"),
    ]:
        body = {"dataset_id": dataset, "queries": [{"type": "count"}, {"type": "count"} | query]}
        reply = api.post("/v1/workloads", content=json.dumps(body).encode(), headers=JSON)
        problem = refused(reply, 422, "invalid_request")
        assert problem["field"] == f"queries[1]{field}"
        assert words in problem["detail"]


@sqlite_only
@pytest.mark.parametrize("padding", [10_000, 300_000])
@pytest.mark.slow
def test_a_padded_body_is_answered_as_the_bare_one_is(api, padding):
    dataset = api.new_dataset()

    def answer(text, encoding="utf-8"):
        reply = api.post("/v1/workloads", content=text.encode(encoding), headers=JSON)
        members = ("code", "field", "detail", "queries", "query_counts")
        return reply.status_code, [reply.json().get(member) for member in members]

    linear = {"type": "linear", "columns": ["age"]}
    for query, status in [
        ({"type": "count", "name": 'a"b\\ 調査🙂', "by": ["age"]}, 201),
        (linear | {"matrix": [[0, -0.0, 1e3, 1e-9], [10.0, 0.25, -3, 100]]}, 201),
        (linear | {"matrix": [[0, 1, 2, True]]}, 422),
        (linear | {"matrix": [[0, 1, 2, float("nan")]]}, 422),
        (linear | {"matrix": [[0, 1]]}, 422),
        (linear | {"matrix": []}, 422),
        ({"type": "count", "where": {"type": {"gtee": 1}}}, 422),
        ({"type": "count", "by": ["nothing"]}, 422),
        ({"type": "count", "\ud800": 1}, 422),
        ({"type": "mean"}, 422),
    ]:
        text = json.dumps({"dataset_id": dataset, "queries": [query]})
        bare = answer(text)
        assert bare[0] == status, bare
        for encoding in ("utf-8", "utf-8-sig", "utf-16"):
            assert answer(text + " " * padding, encoding) == bare
    assert answer('{"name": ?' + " " * padding) == answer('{"name": ?')


@sqlite_only
def test_a_million_faults_are_refused_by_the_first(api):
    query = {"type": "count", "where": {"age": {"in": [None] * 999_999}}}
    reply = api.post("/v1/workloads", {"dataset_id": api.new_dataset(), "queries": [query]})
    (fault,) = refused(reply, 422)["errors"]
    assert fault["field"] == "queries[0].where.age.in[0]"


@sqlite_only
def test_too_many_entries_get_their_limit(api):
    for content, words in [
        (b'{"name": [%s]}' % repeated(b"[]", 4 * MB), "1,000,000 lists and maps"),
        (b"{%s}" % members(b"0", 13 * MB), "1,000,000 keys"),
    ]:
        detail = refused(api.post("/v1/keys", content=content, headers=JSON), 422)["detail"]
        assert words in detail
        assert "Send fewer" in detail


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("document", "is_refused"),
    [
        ([[-1, 0.5]] * 50, False),
        ([{"where": {key: {"in": []} for key in "abcde"}}] * 6, False),
        (['\\", [], {}, ::::::' * 9, "\\", ", [" * 9], False),
        (dict.fromkeys("abcde", dict.fromkeys("abcde", 1)), False),
        ({"a": {key: {"a": {}} for key in "abcdef"}}, True),
        (["\\", *[{}] * 6], True),
        ([["1"]] * 7, True),
    ],
)
def test_entries_are_counted_outside_strings_and_keys_for_each_map(
    monkeypatch, document, is_refused, encoding
):
    monkeypatch.setattr(validation, "MAX_ENTRIES", 5)
    text = json.dumps(document, indent=1).encode(encoding)
    with pytest.raises(validation.Invalid) if is_refused else nullcontext():
        assert validation.validate(RootModel[Any], text, 0, 0, 0).root == document


@sqlite_only
def test_long_sql_gets_its_limit(api):
    query = {"type": "sql", "text": "x" * 300_000}
    reply = api.post("/v1/workloads", {"dataset_id": api.new_dataset(), "queries": [query]})
    assert "20,000 characters" in refused(reply, 422)["detail"]


@sqlite_only
@pytest.mark.parametrize(
    ("limit", "value", "words"),
    [("_MEMORY_BYTES", 400 << 20, "memory"), ("_SECONDS", 0, "seconds")],
)
@pytest.mark.slow
def test_a_body_past_the_limits_of_its_child_is_too_large(api, capfd, limit, value, words):
    content = b'{"name": "SECRET", "role": [%s]}' % repeated(b"[0]", 20 * MB)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routing, limit, value)
        reply = api.post("/v1/keys", content=content, headers=JSON)
    assert words in refused(reply, 413, "too_large")["detail"]
    assert "SECRET" not in "".join(capfd.readouterr())
    content = b'{"name": "n", "role": "viewer"}' + b" " * MB
    assert api.post("/v1/keys", content=content, headers=JSON).status_code == 201


@sqlite_only
@pytest.mark.slow
def test_a_long_declaration_is_kept_as_it_came(api):
    labels = {f"value {n}": f"label {n}" for n in range(20_000)}
    column = {"type": "category", "name": "c", "labels": labels, "values": list(labels)}
    dataset = api.new_dataset(rows=None, columns=[column])
    assert ok(api.get(f"/v1/datasets/{dataset}"))["columns"][0]["labels"] == labels
    reply = api.patch(f"/v1/datasets/{dataset}", {"columns": [column | {"values": ["a"]}]})
    problem = refused(reply, 422)
    assert problem["field"] == "columns[0]"
    assert "label" in problem["detail"]


@sqlite_only
def test_a_wide_matrix_is_echoed_as_it_came(api):
    column = {"type": "integer", "name": "x", "min": 0, "max": 69_999}
    matrix = [[1] * 35_000 + [0] * 35_000, [0.5] * 70_000]
    queries = [{"type": "linear", "columns": ["x"], "matrix": matrix}]
    body = {"dataset_id": api.new_dataset(rows=None, columns=[column]), "queries": queries}
    echoed = api.post("/v1/workloads", body).json()["queries"][0]["matrix"]
    assert json.dumps(echoed) == json.dumps(matrix)


@sqlite_only
def test_the_role_and_the_content_type_come_before_a_long_body(api):
    content = b"[%s]" % repeated(b"0", 300_000)
    refused(api.new_user("viewer").post("/v1/datasets", content=content, headers=JSON), 403)
    assert "Content-Type" in refused(api.post("/v1/datasets", content=content), 422)["detail"]
    reply = api.post("/v1/workloads?wait=never", content=content, headers=JSON)
    assert refused(reply, 422)["field"] == "wait"


@pytest.mark.slow
def test_a_long_matrix_is_stored_released_and_followed_up(make_api):
    api = make_api()
    matrix = [[n % 3, 0.5, -1, n % 7] for n in range(30_000)]
    queries = [{"type": "linear", "name": "m", "columns": ["age"], "matrix": matrix}]
    workload = api.new_workload(api.new_dataset(), queries)
    assert ok(api.get(f"/v1/workloads/{workload}"))["queries"][0]["matrix"] == matrix
    restarted = make_api()  # which compiles the stored text
    release = restarted.ready_release(workload)
    again = ok(api.post(f"/v1/releases/{release}/queries?limit=9", {"queries": queries}))
    assert again["total"] == len(matrix)
    expected = [answer["unbiased"] for answer in restarted.answers(release, limit=9)]
    assert [answer["unbiased"] for answer in again["items"]] == pytest.approx(expected)


def test_a_key_has_one_turn_and_leaves_the_others_theirs():
    async def scene():
        turns, entered = Turns(), []

        async def hold(key):
            async with turns.take(key):
                entered.append(key)
                await anyio.sleep_forever()

        async with anyio.create_task_group() as tasks:
            for key in "aaaabcd":
                tasks.start_soon(hold, key)
            await anyio.wait_all_tasks_blocked()
            tasks.cancel_scope.cancel()
        return entered

    assert anyio.run(scene) == ["a", "b", "c"]


@pytest.fixture(scope="module")
def capped():
    if sys.platform != "linux":
        pytest.skip("only Linux can cap another process's memory")
    with bodies.capped_server() as server_and_dataset:
        yield server_and_dataset


@pytest.mark.slow
@pytest.mark.parametrize(("size_bytes", "copies"), [(900_000, 1), (60 * MB, 3)])
def test_a_capped_server_refuses_empty_lists(capped, size_bytes, copies):
    server, dataset = capped
    body = bodies.workload(dataset, repeated(b"[]", size_bytes))
    cost = bodies.cost(server, "/v1/workloads", body, copies)
    assert cost.statuses == {422}
    assert cost.peak_bytes < 2 * size_bytes + 30 * MB


@pytest.mark.slow
def test_a_capped_server_takes_a_large_matrix(capped):
    server, dataset = capped
    cost = bodies.cost(server, "/v1/workloads", bodies.linear(dataset, bodies.matrix(6 * MB)))
    assert cost.statuses == {201}
    assert cost.peak_bytes < 96 * MB  # what its coefficients would take as Python floats


@pytest.mark.slow
@pytest.mark.parametrize("start", [b"GET /", b"GET / HTTP/1.1\r\nX: "])
def test_a_capped_server_cuts_off_an_endless_url_or_header(capped, start):
    address = capped[0].client.base_url
    connection = socket.create_connection((address.host, address.port), timeout=30)
    with connection, suppress(ConnectionError):  # a server that listens on makes this time out
        connection.sendall(start + b"a" * MB)
        assert connection.recv(100).startswith(b"HTTP/1.1 400")
    assert capped[0].client.get("/healthz").is_success
