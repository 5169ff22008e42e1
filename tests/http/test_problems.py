import json
from contextlib import closing
from http.client import HTTPConnection

import pytest

from app.features.ledger import service as ledger
from tests.api_driver import COLUMNS, ok, refused

sqlite_only = pytest.mark.parametrize("backend", ["sqlite"])
JSON = {"Content-Type": "application/json"}


@sqlite_only
def test_a_refusal_names_the_field_as_the_client_wrote_it(api):
    dataset = api.new_dataset()
    query = {"type": "count", "where": {"age": {"gtee": 3}}}
    reply = api.post("/v1/workloads", {"dataset_id": dataset, "queries": [query]})
    problem = refused(reply, 422, "invalid_request")
    assert problem["field"] == "queries[0].where.age.gtee"
    assert problem["request_id"] == reply.headers["x-request-id"]
    assert "limt" in refused(api.get("/v1/datasets", limt=5), 422)["detail"]
    assert "limit" in refused(api.get("/v1/datasets", limit=0), 422)["detail"]


@sqlite_only
def test_unreadable_requests_get_problems_too(make_api):
    api = make_api(max_json_bytes=200_000)
    for content, headers, status, words in [
        ('{"name": ', JSON, 422, "not valid JSON"),
        ('{"name": "n", "role": "viewer"}', {}, 422, "Content-Type: application/json"),
        ("", JSON, 422, "body"),
        ("[]", JSON, 422, "body"),
        (b'{"name": "\xff"}', JSON, 400, "UTF-8"),
        ("[" * 100_000, JSON, 400, "could not be read"),
        (" " * 200_001, JSON, 413, "200,000 bytes"),
        (iter([b" " * 150_000] * 2), JSON, 413, "200,000 bytes"),
    ]:
        reply = api.post("/v1/keys", content=content, headers=headers)
        assert words in refused(reply, status)["detail"]
    refused(api.get("/v1/nothing"), 404, "not_found")
    wrong_method = api.request("PUT", "/v1/keys")
    refused(wrong_method, 405, "method_not_allowed")
    assert wrong_method.headers["allow"] == "GET, HEAD, POST"


@pytest.mark.slow
def test_what_is_not_http_gets_a_problem_too(live_server):
    address = live_server.client.base_url
    with closing(HTTPConnection(address.host, address.port)) as connection:
        connection.request("GET", "/healthz", headers={"Content-Length": "many"})
        reply = connection.getresponse()
        assert (reply.status, reply.headers["content-type"]) == (400, "application/problem+json")
        assert json.load(reply)["code"] == "bad_request"


def test_text_that_a_database_cannot_hold_is_refused_and_other_text_is_kept(api):
    dataset = api.new_dataset()
    for text in ("a\0b", "\ud800", "", "x" * 201):
        for body in ({"name": text}, {text: 1}):
            reply = api.request(
                "PATCH", f"/v1/datasets/{dataset}", content=json.dumps(body), headers=JSON
            )
            refused(reply, 422)
    refused(api.get("/v1/datasets/a%00b"), 404)
    refused(api.get("/v1/releases", workload_id="a\0b"), 404)
    refused(api.ask_release("a\0b"), 404)
    name = "Ünïcode 調査 🙂 <b>'; --"
    assert ok(api.patch(f"/v1/datasets/{dataset}", {"name": name}))["name"] == name
    assert ok(api.get(f"/v1/datasets/{dataset}"))["columns"][0]["values"] == COLUMNS[0]["values"]


@sqlite_only
def test_a_fault_of_the_server_reveals_nothing(api, monkeypatch):
    def broken(*_):
        raise RuntimeError("a private value")

    monkeypatch.setattr(ledger, "budget", broken)
    reply = api.get(f"/v1/datasets/{api.new_dataset()}/budget")
    refused(reply, 500, "internal_error")
    assert "private" not in reply.text


@sqlite_only
def test_browsers_are_let_in_only_from_the_configured_origins(make_api):
    def preflight(api, origin):
        asking = {
            "Origin": origin,
            "Access-Control-Request-Method": "POST",
            "Access-Control-Request-Headers": "authorization, content-type, idempotency-key",
        }
        reply = api.client.options("/v1/releases", headers=asking)
        return reply.headers.get("access-control-allow-origin")

    origin = "https://charts.example"
    open_api = make_api(cors_origins=f"https://other.example, {origin}/")
    assert preflight(open_api, origin) == origin
    assert preflight(open_api, "https://elsewhere.example") is None
    assert preflight(make_api(), origin) is None
    anonymous = open_api.client.get("/v1/keys/me", headers={"Origin": origin})
    assert anonymous.status_code == 401
    assert "ETag" in anonymous.headers["access-control-expose-headers"]


@sqlite_only
@pytest.mark.parametrize("name", ["q", "so long that the body is read in parts " * 4])
@pytest.mark.slow
def test_too_many_queries_are_refused_with_the_limit(api, name):
    queries = [{"type": "count", "name": f"{name} {number}"} for number in range(3000)]
    reply = api.post("/v1/workloads", {"dataset_id": api.new_dataset(), "queries": queries})
    problem = refused(reply, 422, "invalid_request")
    assert problem["field"] == "queries" and "2,000" in problem["detail"]


@sqlite_only
def test_any_list_that_is_too_long_gets_its_limit(api):
    for query, words in [
        (
            {"type": "quantile", "column": "age", "probabilities": [0.5] * 102},
            "101 entries. Put the",
        ),
        ({"type": "count", "by": ["age"] * 1001}, "1,000 entries. Send fewer"),
    ]:
        reply = api.post("/v1/workloads", {"dataset_id": api.new_dataset(), "queries": [query]})
        assert f"at most {words}" in refused(reply, 422)["detail"]
