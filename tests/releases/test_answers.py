import csv
import io
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.features.releases import answers, export
from app.features.releases.schemas import AnswerPage
from tests.api_driver import ok, refused

pytestmark = pytest.mark.parametrize("backend", ["sqlite"])
QUERIES = [
    {"type": "count", "name": "table", "by": ["team", "age"]},
    {"type": "mean", "name": "mean age", "column": "age"},
]


@pytest.fixture
def workload(api):
    return api.new_workload(api.new_dataset(), QUERIES)


@pytest.fixture
def release(api, workload):
    return api.ready_release(workload)


def test_pages_are_slices_of_the_same_answers(api, release):
    path = f"/v1/releases/{release}/answers"
    everything = ok(api.get(path))
    assert AnswerPage.model_validate(everything).model_dump(exclude_unset=True) == everything
    assert ok(api.get(path, offset=7, limit=5)) == {"total": 9, "items": everything["items"][7:]}
    assert ok(api.get(path, query="mean age")) == {"total": 1, "items": everything["items"][8:]}
    assert ok(api.get(path, offset=9)) == {"total": 9, "items": []}
    wide, narrow = (api.answers(release, confidence=level)[0] for level in (0.9999, 0.5))
    assert wide["high"] > narrow["high"] or wide["low"] < narrow["low"]
    for bad in ({"query": "none"}, {"confidence": 1}, {"limit": 100_001}, {"confidance": 0.9}):
        refused(api.get(path, **bad), 422)
        if "limit" not in bad:
            refused(api.get(path + ".csv", **bad), 422)


def test_a_page_beside_one_that_was_read_is_not_computed_again(api, release, monkeypatch):
    everything = api.answers(release)
    monkeypatch.setattr(answers, "render_page", None)
    assert api.answers(release, offset=3, limit=6) == everything[3:]
    assert api.answers(release, query="mean age") == everything[8:]
    refused(api.get(f"/v1/releases/{release}/answers", query="none"), 422)


def test_simultaneous_readers_of_one_run_take_one_thread(api, release, monkeypatch):
    expected, calls, render_page = api.answers(release), [], answers.render_page

    def slowly(*asked):
        calls.append(time.sleep(0.1))
        return render_page(*asked)

    def value(offset):
        return api.answers(release, offset=offset, limit=1, confidence=0.9)[0]["value"]

    monkeypatch.setattr(answers, "render_page", slowly)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(value, range(4))) == [item["value"] for item in expected[:4]]
    assert len(calls) == 1


def test_another_process_reads_the_same_answers(api, make_api, release):
    assert make_api(answer_cache_bytes=0).answers(release) == api.answers(release)


def test_the_latest_release_has_a_stable_url_and_a_changing_etag(api, workload):
    latest = f"/v1/workloads/{workload}/releases/latest"
    paths = (latest, f"{latest}/answers", f"{latest}/answers.csv")
    refused(api.get(latest), 404, "no_release")
    first = api.ready_release(workload)
    known = {path: {"If-None-Match": f'"x", W/{api.get(path).headers["etag"]}'} for path in paths}
    second = ok(api.ask_release(workload))["id"]
    assert ok(api.get(latest))["id"] == first
    assert [api.get(path, known[path]).status_code for path in paths] == [304] * 3
    assert api.get(paths[1], known[paths[1]], limit=1).status_code == 200

    api.run_jobs()
    assert [api.get(path, known[path]).status_code for path in paths] == [200] * 3
    page = api.get(paths[1])
    assert (page.headers["x-release-id"], ok(page)["items"]) == (second, api.answers(second))


def test_follow_up_queries_are_free_and_consistent(api, workload, release):
    dataset = api.release(release)["dataset_id"]
    before = api.budget(dataset)
    totals = {"queries": [{"type": "count", "by": ["team"]}]}
    page = ok(api.post(f"/v1/releases/{release}/queries", totals, params={"limit": 1}), 200)
    assert page["total"] == 2
    sales = sum(answer["value"] for answer in api.answers(release, limit=4))
    assert [answer["value"] for answer in page["items"]] == [pytest.approx(sales, abs=1e-6)]
    assert api.budget(dataset) == before

    coarse = api.ready_release(api.new_workload(dataset))
    refused(api.post(f"/v1/releases/{coarse}/queries", {"queries": QUERIES}), 422, "not_answerable")


def test_the_csv_holds_the_same_answers_across_its_chunks(api, release, monkeypatch):
    monkeypatch.setattr(export, "_ANSWERS_PER_CHUNK", 2)
    reply = api.get(f"/v1/releases/{release}/answers.csv")
    assert reply.headers["content-type"] == "text/csv; charset=utf-8"
    rows = list(csv.DictReader(io.StringIO(reply.text)))
    for row, answer in zip(rows, api.answers(release), strict=True):
        cell, _ = answer.pop("cell"), answer.pop("spans")
        texts = {name: "" if value is None else str(value) for name, value in answer.items()}
        assert row.keys() == {"team", "age", *texts}
        for name, text in ({"team": "", "age": ""} | cell | texts).items():
            assert row[name] == text or float(row[name]) == pytest.approx(float(text))
    part = api.get(f"/v1/releases/{release}/answers.csv", query="table", offset=3, limit=3)
    assert [row["index"] for row in csv.DictReader(io.StringIO(part.text))] == ["3", "4", "5"]


def test_text_stays_text_in_a_spreadsheet(api):
    labels = ["=1+1", "+a", "-2+3", "@sum", 'a,"b"\nc', "-5"]
    columns = [
        {"name": "value", "type": "category", "values": labels, "nullable": True},
        {"name": "=flag", "type": "boolean"},
    ]
    dataset = api.new_dataset("value,=flag\n@sum,true\n", columns=columns)
    queries = [{"type": "count", "name": "=name", "by": ["value", "=flag"]}]
    release = api.ready_release(api.new_workload(dataset, queries))
    heading, *rows = csv.reader(io.StringIO(api.get(f"/v1/releases/{release}/answers.csv").text))
    assert heading[:6] == ["query", "index", "statistic", "cell.value", "'=flag", "value"]
    assert rows[0][0] == "'=name"
    expected = ["'=1+1", "'+a", "'-2+3", "'@sum", 'a,"b"\nc', "-5", "(missing)"]
    assert [row[3] for row in rows[::2]] == expected
