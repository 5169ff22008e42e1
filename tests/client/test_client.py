import io
import os

import httpx
import pandas as pd
import polars as pl
import pytest

import quietcount
from quietcount import transport
from tests.client.staff import ROWS, TEAMS

pytestmark = pytest.mark.slow


@pytest.fixture
def lose(monkeypatch):
    """Loses the next `times` replies from a path, after the server has acted on each request."""
    monkeypatch.setattr(transport.time, "sleep", lambda _: None)
    send = httpx.Client.send

    def lose(path_end, times):
        lost = []

        def losing(client, request, **options):
            reply = send(client, request, **options)
            if request.url.path.endswith(path_end) and len(lost) < times:
                lost.append(reply.json())
                raise httpx.ReadError("lost")
            return reply

        monkeypatch.setattr(httpx.Client, "send", losing)
        return lost

    return lose


def test_from_a_file_to_a_report(client, new_dataset, tmp_path, monkeypatch):
    (tmp_path / "staff.csv").write_bytes(ROWS)
    assert "team" in [column["name"] for column in client.draft(tmp_path / "staff.csv")["columns"]]
    staff = client.dataset(new_dataset(tmp_path / "staff.csv").name)
    grades = {"type": "count", "name": "grades", "by": ["grade"]}
    report = staff.register("report", [*TEAMS, grades], {"share": 0.5})
    assert report.first_plan()["share"] == 0.5
    assert staff.workload("report").id == staff.register("report", [*TEAMS, grades]).id == report.id
    release = report.release(share=0.5)
    assert report.latest().id == release.id
    assert staff.budget()["spent_share"] == pytest.approx(0.5)

    monkeypatch.setattr(transport, "_PAGE_SIZE", 3)
    answers = release.answers()
    frame = answers.to_pandas()
    assert frame["value"].round(-1).tolist() == [300, 60, 40, 100, 40, 200, 60]
    assert ((frame["low"] <= frame["value"]) & (frame["value"] <= frame["high"])).all()
    assert answers.to_polars()["grade"].to_list() == [None] * 3 + ["1", "2", "3", "(missing)"]
    for source in (staff, release):
        assert round(source.query([{"type": "count"}]).to_dicts()[0]["value"], -1) == 400
        with pytest.raises(quietcount.NotAnswerable):
            source.query([{"type": "count", "by": ["remote"]}])


def test_frames_and_streams_load_as_their_file_does(new_dataset):
    staff = new_dataset(rows=None)
    expected = staff.upload(ROWS)["columns"]
    frame = pd.read_csv(io.BytesIO(ROWS), parse_dates=["joined"])
    for source in (frame.set_index("team"), pl.read_csv(ROWS), io.BytesIO(ROWS)):
        assert staff.upload(source)["columns"] == expected
    with pytest.raises(quietcount.QuietcountError, match="'rb'"):
        staff.upload(io.StringIO("team"))


def test_lost_replies_do_nothing_twice(client, new_dataset, lose):
    staff = new_dataset(rows=None)
    lose("/rows", 1)
    assert staff.upload(ROWS)["rows"] == 400
    lost = lose("/workloads", 1)
    report = staff.register("report", TEAMS)
    assert [each.id for each in staff.workloads()] == [lost[0]["id"]]
    lost = lose("/releases", 2)
    assert report.release(share=0.25).id == lost[0]["id"]

    lost = lose("/releases", transport._TRIES)
    with pytest.raises(quietcount.Unreachable) as raised:
        report.release(share=0.25)
    key = raised.value.__notes__[0].split()[-1]
    assert report.release(share=0.25, idempotency_key=key).id == lost[0]["id"]
    assert staff.budget()["spent_share"] == pytest.approx(0.5)

    lost = lose("/write-offs", 2)
    with pytest.raises(quietcount.Unreachable):
        client.request("POST", f"/v1/datasets/{staff.id}/write-offs", {"share": 0.1, "reason": "x"})
    assert len(lost) == 1


def test_a_pipe_is_not_sent_again_empty(new_dataset, lose):
    staff, (reading, writing) = new_dataset(rows=None), os.pipe()
    os.write(writing, ROWS)
    os.close(writing)
    lost = lose("/rows", 1)
    with pytest.raises(quietcount.Unreachable):
        staff.upload(f"/dev/fd/{reading}")
    os.close(reading)
    assert lost[0]["rows"] == 400


def test_refusals_are_typed_and_spend_nothing(client, new_dataset):
    staff = new_dataset()
    report = staff.register("report", TEAMS)
    with pytest.raises(quietcount.QuietcountError, match="what to spend"):
        report.release(max_share=1)
    with pytest.raises(quietcount.BudgetExceeded) as raised:
        report.release(share=0.5, max_share=0.1)
    assert raised.value.code == "over_max_share"
    assert staff.budget()["spent_share"] == 0
    new_dataset(rows=None).amend(name=staff.name)
    with pytest.raises(quietcount.QuietcountError, match=staff.id):
        client.dataset(staff.name)


def test_a_busy_server_is_waited_for_and_a_stranger_is_named(monkeypatch):
    pauses, replies = [], [httpx.Response(429, headers={"Retry-After": "7"}), httpx.Response(200)]
    monkeypatch.setattr(transport.time, "sleep", pauses.append)
    mock = httpx.MockTransport(lambda request: replies.pop(0))
    with pytest.raises(quietcount.Unreachable, match="not as Quietcount does"):
        quietcount.connect("http://127.0.0.1", "key", transport=mock).datasets()
    assert pauses == [7]
