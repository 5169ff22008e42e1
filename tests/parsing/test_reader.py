"""The reader against the obvious way, `json.loads` and then pydantic, with tiny windows."""

import itertools
import json
import random

import numpy as np
import pytest
from pydantic import TypeAdapter, ValidationError

from app.core.columns.values import Real, Value
from app.features.datasets.schemas import DatasetRequest
from app.features.workloads.schemas import WorkloadRequest
from app.store.compiled import queries_json
from app.system.parsing import Invalid, LazyList, Reader, Unreadable, outline
from app.system.parsing.scalars import ANY_KIND, holds_plain_lists, kinds_taken, plain_shape

AWKWARD = ['a"b', "\\", '\\"', "],[", "{:}", "調査🙂", "type"]
WORKLOAD = {
    "queries": [
        {"matrix": [[0, -1.5, 2e3] * 9] * 3, "columns": ["x"], "type": "linear"},
        {"type": "linear", "columns": AWKWARD, "matrix": [[1, 0.25]] * 20, "weight": 2},
        {"type": "count", "where": {name: {"in": [*AWKWARD, 1, True, 0.5]} for name in AWKWARD}},
        {"type": "quantile", "column": "x", "probabilities": [0.25] * 20, "by": []},
        {"type": "sql", "text": "SELECT 1"},
    ],
    "dataset_id": "d",
    "plan": {"share": 0.5},
}
DATASET = {
    "name": "n",
    "max_rows": 1e3,
    "budget": {"epsilon": 1, "delta": 1e-6},
    "columns": [
        {"name": "a", "values": AWKWARD, "labels": {v: v * 2 for v in AWKWARD}, "type": "category"},
        {"type": "category", "name": "b", "values": AWKWARD, "labels": [v * 2 for v in AWKWARD]},
        {"type": "number", "name": "c", "edges": list(range(40))},
    ],
}
BODIES = [(WorkloadRequest, WORKLOAD), (DatasetRequest, DATASET)]


@pytest.mark.parametrize(("model", "body"), BODIES)
def test_any_spelling_cut_anywhere_reads_the_same(model, body, monkeypatch):
    reader, expected = Reader(TypeAdapter(model)), model.model_validate(body).model_dump()
    spellings = [
        json.dumps(body).encode(),
        json.dumps(body, separators=(",", ":"), ensure_ascii=False).encode("utf-8-sig"),
        json.dumps(body, indent=30, separators=(" , ", " : ")).encode("utf-16"),
        json.dumps(body).replace('"type"', '"\\u0074ype"').encode(),
    ]
    for window, text in itertools.product([*range(60, 130, 3), 1000, 10**6], spellings):
        monkeypatch.setattr(outline, "WINDOW_BYTES", window)
        assert reader.read(text).model_dump() == expected


@pytest.mark.parametrize(("model", "body"), BODIES)
def test_damaged_text_is_taken_exactly_when_pydantic_takes_it(model, body, monkeypatch):
    reader, rng, taken = Reader(TypeAdapter(model)), random.Random(0), 0
    for _ in range(1000):
        monkeypatch.setattr(outline, "WINDOW_BYTES", rng.randrange(70, 200))
        text = bytearray(json.dumps(body).encode())
        at = rng.randrange(len(text) + 1)
        text[at : at + rng.randrange(3)] = rng.choices(b'[]{},:"\\ 01-.e\xff', k=rng.randrange(3))
        try:
            expected = model.model_validate(json.loads(text)).model_dump()
        except (ValidationError, ValueError):
            expected = None
        try:
            read = reader.read(text)
            list(getattr(read, "queries", ()))  # which validates them
            got = read.model_dump()
        except (Invalid, Unreadable, json.JSONDecodeError) as error:
            if "every row" in str(error):  # which compiling would have refused
                continue
            got = None
        assert got == expected, text
        taken += got is not None
    assert 50 < taken < 950


@pytest.mark.parametrize("window", [64, 10**6])
def test_a_matrix_stays_text_and_is_stored_as_it_came(window, monkeypatch):
    monkeypatch.setattr(outline, "WINDOW_BYTES", window)
    queries = Reader(TypeAdapter(WorkloadRequest)).read(json.dumps(WORKLOAD).encode()).queries
    for query, sent in zip(queries[:2], WORKLOAD["queries"], strict=False):
        assert isinstance(query.matrix, LazyList)
        assert np.array(query.matrix, np.float64).tolist() == sent["matrix"]
    plainly = WorkloadRequest.model_validate(WORKLOAD).queries
    assert json.loads(queries_json(queries)) == json.loads(queries_json(plainly))


def test_plain_numbers_are_json_of_the_shape_that_is_claimed():
    rng, seen = random.Random(0), set()
    kinds = kinds_taken(TypeAdapter(list[Real]).validator)
    parts = ["0", "1", "-", ".", ",", ", ", " ", "[", "]", "],[", "1,", "0.5", "9" * 8, "e-1", "e"]
    for _ in range(30_000):
        inside = "".join(rng.choices(parts, k=rng.randrange(1, 7)))
        has_rows = rng.random() < 0.5
        text = ("[[%s]]" if has_rows else "[%s]") % inside
        if shape := plain_shape(text.encode(), kinds, has_rows):
            numbers = np.array(json.loads(text), float)
            assert numbers.shape == shape, text
            assert np.abs(numbers).max() <= 1e15
            seen.add(shape)
    assert {(1,), (3,), (1, 2), (2, 1), (2, 2)} <= seen


def test_plain_texts_are_valid_values_and_are_counted():
    rng, lengths, values = random.Random(0), set(), TypeAdapter(list[Value])
    parts = [
        '"',
        '"',
        '","',
        ",",
        "\\",
        '\\"',
        "\n",
        "é",
        "[",
        "true",
        "x" * 250,
        "\\ud83d",
        "\\ude42",
    ]
    for _ in range(5000):
        text = f'["{"".join(rng.choices(parts, k=rng.randrange(6)))}"]'
        if shape := plain_shape(text.encode(), ANY_KIND, False):
            assert (len(values.validate_python(json.loads(text))),) == shape, text
            assert holds_plain_lists(f'[{{"in": {text}}}]'.encode())
            lengths.add(shape[0])
    assert lengths >= {1, 2, 3}


@pytest.mark.parametrize("window", [700, 1900])
@pytest.mark.parametrize("fault", [None, [1], {}, "x" * 501, 1e16, 10**15 + 1])
def test_the_first_pass_finds_a_fault_among_plain_values(fault, window, monkeypatch):
    """The second would too, but only after building all the queries before it."""
    queries = [{"type": "count", "where": {"x": {"in": ["a", 1, last]}}} for last in (0, fault)]
    queries[1]["where"]["x"]["in"] += ["a", 1] * 99
    text = json.dumps({"dataset_id": "d", "queries": queries[:1] * 20 + queries[1:]}).encode()
    monkeypatch.setattr(outline, "WINDOW_BYTES", window)
    with pytest.raises(Invalid, match="a value is"):
        Reader(TypeAdapter(WorkloadRequest)).read(text)
