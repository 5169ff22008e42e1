import json

import pytest

from tests.sdk.openapi_document import COMMITTED, current


@pytest.fixture(scope="module")
def document():
    return json.loads(json.dumps(current()))


@pytest.fixture(scope="module")
def operations(document):
    return [operation for path in document["paths"].values() for operation in path.values()]


def objects_in(node):
    if isinstance(node, dict):
        yield node
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            yield from objects_in(child)


def test_the_committed_document_is_current(document):
    is_current = json.loads(COMMITTED.read_text(encoding="utf-8")) == document
    assert is_current, "docs/openapi.json is stale. Run: python -m tests.sdk.openapi_document"


def test_no_two_operations_would_give_a_client_the_same_method(operations):
    ids = [operation["operationId"] for operation in operations]
    assert len(set(ids)) == len(ids)


def test_every_error_is_a_typed_problem(operations):
    problem = {"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}}
    for operation in operations:
        errors = [reply for status, reply in operation["responses"].items() if status >= "400"]
        assert errors or "security" not in operation
        assert all(reply["content"] == problem for reply in errors), operation["operationId"]


def test_every_json_request_has_an_example(document, operations):
    bodies = [operation.get("requestBody", {}).get("content", {}) for operation in operations]
    schemas = [body["application/json"]["schema"] for body in bodies if "application/json" in body]
    names = {schema["$ref"].rpartition("/")[2] for schema in schemas}
    assert "ReleaseRequest" in names
    assert {
        name for name in names if "examples" not in document["components"]["schemas"][name]
    } == set()


def test_no_object_is_free_form(document):
    for node in objects_in(document):
        if node.get("type") == "object":
            values = node.get("additionalProperties")
            assert node.get("properties") or (isinstance(values, dict) and values), node
        assert node.get("schema") != {} and node.get("items") != {}, node
