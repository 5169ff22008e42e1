import gzip
import os
import subprocess
import sys
import threading
from functools import partial
from operator import methodcaller

import pytest

from app.features.datasets.rows import load_rows
from app.features.uploads.reader import ReaderFailure
from app.features.uploads.readers import read_apart
from app.web.errors import TooLarge
from tests.api_driver import User, ok, refused
from tests.ingest.files import AGE, CLEAN, CODES, NAMES, ROWS, STAFF, workbook

sqlite_only = pytest.mark.parametrize("backend", ["sqlite"])


class GaveUp(Exception):
    pass


def put(user, dataset_id, content, headers=None, **params):
    return user.put(
        f"/v1/datasets/{dataset_id}/rows", content=content, headers=headers, params=params
    )


def stored(api, dataset_id):
    version = ok(api.get(f"/v1/datasets/{dataset_id}"))["data_version"]
    with api.database.read() as session:
        return version, [column.tolist() for column in load_rows(session, dataset_id, version)]


def test_an_upload_replaces_the_rows_all_or_nothing(api):
    dataset_id = api.new_dataset(None, columns=STAFF)
    response = put(
        api, dataset_id, workbook({"s": [NAMES, *ROWS]}), {"Content-Type": "application/json"}
    )
    reply = ok(response, 200)
    assert response.headers["cache-control"] == "no-store"
    assert (reply["rows"], reply["dropped_rows"], reply["detected"]["format"]) == (4, 0, "xlsx")
    assert reply["columns"][2] == {"name": "pay", "counts": [1, 1, 1, 1]}
    problem = refused(put(api, dataset_id, CLEAN.replace(",23,", ",24,")), 422, "out_of_range")
    assert problem["field"] == "age"
    assert stored(api, dataset_id) == (1, CODES)


@sqlite_only
def test_overrides_are_query_parameters(api):
    dataset_id = api.new_dataset(None, columns=STAFF[2:3])
    refused(put(api, dataset_id, "a\n1.500\n", names="pay"), 422, "ambiguous_column")
    reply = ok(
        put(api, dataset_id, "a\n1.500\n-9\n-8", names="pay", decimal=",", missing=["-9", "-8"])
    )
    assert reply["columns"][0]["counts"] == [0, 1, 0, 2]
    assert reply["detected"]["columns"][0]["decimal"] == "comma"
    wrong = {"delimeter": ";", "encoding": "zlib", "delimiter": "ab", "column_format": "x:dmy"}
    for name, value in wrong.items():
        assert refused(put(api, dataset_id, "pay\n1\n", **{name: value}), 422)["field"] == name


@sqlite_only
def test_only_bin_codes_are_kept(api, tmp_path, caplog):
    unit = {"column": "pid", "max_rows": 1}
    dataset_id = api.new_dataset(None, columns=[AGE], privacy_unit=unit)
    text = "pid,age,note\nSECRET-ID,20,SECRET-NOTE\nSECRET-ID,21,x\n,22,x\n"
    assert "SECRET" not in refused(put(api, dataset_id, text), 422, "missing_id")["detail"]
    refused(put(api, dataset_id, "pid,age\n1,SECRET\n"), 422)
    assert ok(put(api, dataset_id, text, drop_rows_without_id=True))["dropped_rows"] == 2
    ok(api.post("/v1/schema-drafts", content=text))
    assert not any(b"SECRET" in file.read_bytes() for file in tmp_path.iterdir())
    assert "SECRET" not in caplog.text


@sqlite_only
def test_the_privacy_unit_scales_the_noise(api):
    errors = []
    for limit in (1, 3):
        unit = {"column": "pid", "max_rows": limit}
        dataset_id = api.new_dataset("pid,team,age\n1,sales,20\n", privacy_unit=unit)
        release_id = api.ready_release(api.new_workload(dataset_id), estimator="unbiased")
        errors.append(api.answers(release_id)[0]["std_error"])
    assert errors[1] == pytest.approx(3 * errors[0], rel=1e-3)


@sqlite_only
def test_a_draft_is_for_curators_and_can_be_declared_as_it_is(api):
    refused(api.new_user("analyst").post("/v1/schema-drafts", content=CLEAN), 403)
    curator = api.new_user("curator")
    draft = ok(curator.post("/v1/schema-drafts", content=CLEAN), 200)
    dataset_id = curator.new_dataset(None, columns=draft["columns"])
    assert curator.upload(dataset_id, CLEAN)["rows"] == 4


@sqlite_only
def test_too_many_bytes(make_api):
    api = make_api(max_upload_bytes=2000, max_unpacked_bytes=4000)
    dataset_id, text = api.new_dataset(), b"team,age\n" + b"sales,20\n" * 500
    for content in (text, iter([text]), gzip.compress(text)):
        refused(put(api, dataset_id, content), 413, "too_large")
    assert stored(api, dataset_id)[0] == 1


def test_a_reader_is_held_to_its_memory_and_time_and_the_next_one_works():
    apart = partial(read_apart, memory_bytes=1 << 30, seconds=60, idle_seconds=60)
    with pytest.raises(ReaderFailure) as caught:
        apart(int, [b"SECRET"])
    assert "SECRET" not in str(caught.value)
    with pytest.raises(TooLarge, match="memory"):
        apart(methodcaller("ljust", 2 << 30), [b"x"])
    with pytest.raises(TooLarge, match="seconds"):
        apart(len, [b"x"], seconds=0.001)  # a new reader, which is still starting
    assert apart(len, [b"ab", b"", b"c"]) == 3


def test_reading_leaves_no_file(tmp_path):
    script = (
        "import sys; from app.ingest import draft_columns\n"
        "from app.features.uploads.readers import read_apart\n"
        "print(len(read_apart(draft_columns, [sys.stdin.buffer.read()], 2 << 30, 60, 60).columns))"
    )
    places = dict.fromkeys(("TMPDIR", "HOME", "POLARS_TEMP_DIR"), str(tmp_path))
    data = gzip.compress(workbook({"s": [NAMES, *ROWS]}))
    run = partial(subprocess.run, cwd=tmp_path, env=os.environ | places, capture_output=True)
    assert run([sys.executable, "-c", script], input=data).stdout == b"5\n"
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.slow
def test_others_are_served_while_a_file_arrives_and_half_a_file_changes_nothing(live_server):
    user = User(live_server.client, live_server.admin_key)
    slow, other = user.new_dataset(max_rows=10**6), user.new_dataset(None)
    under_way, served = threading.Event(), threading.Event()

    def chunks():
        yield b"team,age\n" + b"sales,20\n" * 500_000
        under_way.set()
        served.wait(60)
        raise GaveUp

    def send():
        with pytest.raises(GaveUp):
            put(user, slow, chunks())

    sender = threading.Thread(target=send)
    sender.start()
    assert under_way.wait(60)
    assert user.upload(other, "team,age\nsales,20\n")["rows"] == 1
    served.set()
    sender.join()
    assert user.upload(slow, "team,age\n")["data_version"] == 2


@sqlite_only
def test_the_other_bin_is_labelled_and_filtered_like_a_value(api):
    food = {"name": "food", "type": "category", "values": ["Bad", "Good"], "ordered": True}
    food |= {"off_scale": ["Unsure"], "out_of_range": "other", "title": "How is the food?"}
    food |= {"aliases": {"Fine": "Good"}}
    dataset_id = api.new_dataset(None, columns=[food], budget={"epsilon": 1000, "delta": 1e-6})
    assert ok(api.get(f"/v1/datasets/{dataset_id}"))["columns"] == [
        food | {"nullable": False, "labels": None}
    ]
    ok(put(api, dataset_id, "food\nBad\nGood\nFine\n" + "Unsure\n" * 3 + "Meh\n" * 4))
    queries = [
        {"type": "count", "by": ["food"]},
        {"type": "count", "where": {"food": {"gte": "Good"}}},
        {"type": "sql", "text": "SELECT COUNT(*) FROM data WHERE food = '(other)'"},
        {"type": "count", "by": ["food"], "cumulative": ["food"]},
    ]
    release_id = api.ready_release(api.new_workload(dataset_id, queries), share=1)
    answers = ok(api.get(f"/v1/releases/{release_id}/answers"))["items"]
    assert [(each["cell"].get("food"), round(each["value"])) for each in answers] == [
        *[("Bad", 1), ("Good", 2), ("Unsure", 3), ("(other)", 4)],
        *[(None, 2), (None, 4), ("Bad", 1), ("Bad to Good", 3)],
    ]


@sqlite_only
@pytest.mark.parametrize(("keep", "words"), [("first", "the first"), ("random", "at random")])
def test_the_limit_on_a_persons_rows_is_noted_beside_the_answers_whatever_the_rows(
    api, keep, words
):
    unit, count = {"column": "pid", "max_rows": 2, "keep": keep}, [{"type": "count"}]
    dataset_id = api.new_dataset(None, columns=[AGE], privacy_unit=unit)
    workload_id, notes = api.new_workload(dataset_id, count), []
    for rows in (1, 5):
        assert ok(put(api, dataset_id, "pid,age\n" + "7,20\n" * rows))["rows"] == min(2, rows)
        path = f"/v1/releases/{api.ready_release(workload_id, share=0.5)}"
        follow_up = api.post(f"{path}/queries", {"queries": count})
        notes += [ok(r)["notes"] for r in (api.get(path), api.get(f"{path}/answers"), follow_up)]
    assert notes == [notes[0]] * 6
    assert all(
        part in notes[0][0] for part in ("at most 2 rows", words, "If anyone has more", "may")
    )
