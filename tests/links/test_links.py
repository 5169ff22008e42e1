import csv
import io
import logging
from datetime import timedelta

import pytest
import sqlalchemy as sa

from app.features.links import service
from app.store.records import now
from app.store.tables.links import LinkRecord
from app.system import logs
from tests.api_driver import ROWS, User, ok, refused, started_api
from tests.ledger.scenes import sqlite_only

PARTS = ("", "/answers", "/answers.csv", "/history", "/history.csv")


def new_link(api, workload, **more):
    return ok(api.post(f"/v1/workloads/{workload}/links", {"name": "board", **more}), 201)


def statuses(api, link):
    return {api.client.get(link["url"] + part).status_code for part in PARTS}


@pytest.fixture
def scene(api):
    dataset = api.new_dataset(None, periods={"people": "new"})
    workload = api.new_workload(dataset, name="<b>pulse</b>")
    link = new_link(api, workload)
    empty = api.client.get(link["url"])
    assert empty.status_code == 200 and "sales" not in empty.text
    for period in ("Q1", "Q2"):
        api.upload(dataset, ROWS, period=period)
        api.ready_release(workload)
    return dataset, workload, link


@sqlite_only
def test_a_link_shows_its_workload_and_opens_nothing_else(api, scene):
    dataset, workload, link = scene
    api.ready_release(api.new_workload(dataset, [{"type": "count", "name": "secret"}]))
    url, own = link["url"], f"/v1/workloads/{workload}"
    assert url == f"http://testserver/shared/{link['token']}"
    latest = ok(api.client.get(f"{url}/answers"))
    assert (latest["period"], latest["items"]) == ("Q2", api.answers(latest["release_id"]))
    assert ok(api.client.get(f"{url}/history")) == ok(api.get(f"{own}/history"))
    assert api.client.get(f"{url}/history.csv").text == api.get(f"{own}/history.csv").text
    text = io.StringIO(api.client.get(f"{url}/answers.csv").text)
    table = [
        (row["team"], row["value"]) for row in csv.DictReader(text, quoting=csv.QUOTE_NONNUMERIC)
    ]
    assert table == [(each["cell"]["team"], each["value"]) for each in latest["items"]]
    page = api.client.get(url).text
    assert "&lt;b&gt;pulse" in page and "team: sales" in page and "<b>" not in page
    for part in PARTS:
        reply = api.client.head(url + part)
        assert (reply.status_code, reply.headers["referrer-policy"]) == (200, "no-referrer")
        assert "secret" not in api.client.get(url + part).text
    refused(api.client.get(f"{url}/history", params={"query": "secret"}), 422)
    refused(User(api.client, link["token"]).get(own), 401)
    refused(api.client.get(f"/shared/{api.key}/answers"), 404)


def test_a_link_ends_when_it_expires_or_it_or_what_it_shows_is_deleted(api, scene, monkeypatch):
    dataset, workload, lasting = scene
    links, later = f"/v1/workloads/{workload}/links", now() + timedelta(hours=1)
    in_tokyo = (later + timedelta(hours=9)).isoformat().replace("+00:00", "+09:00")
    expiring, revoked = new_link(api, workload, expires_at=in_tokyo), new_link(api, workload)
    for moment in ("2001-01-01T00:00:00Z", "9999-12-31T23:59:59-10:00", "soon"):
        refused(api.post(links, {"name": "n", "expires_at": moment}), 422)
    assert statuses(api, expiring) == statuses(api, revoked) == {200}

    other = api.new_workload(dataset)
    refused(api.delete(f"/v1/workloads/{other}/links/{revoked['id']}"), 404)
    ok(api.delete(f"{links}/{revoked['id']}"), 204)
    monkeypatch.setattr(service, "now", lambda: later)
    assert statuses(api, expiring) == statuses(api, revoked) == {404}
    assert statuses(api, lasting) == {200}
    assert [each["id"] for each in ok(api.get(links))["items"]] == [lasting["id"], expiring["id"]]

    of_other = new_link(api, other)
    ok(api.delete(f"/v1/workloads/{other}"))
    assert statuses(api, of_other) == {404}
    ok(api.delete(f"/v1/datasets/{dataset}"))
    urls = (expiring["url"], revoked["url"], lasting["url"], "/shared/%00é")
    assert len({refused(api.client.get(url), 404)["detail"] for url in urls}) == 1


@sqlite_only
def test_a_token_is_kept_nowhere(api, scene, caplog, monkeypatch):
    _, workload, link = scene
    caplog.set_level(logging.DEBUG, "app")
    for part in (*PARTS, "/", "/nothing", "/answers?limit=0"):
        api.client.get(link["url"] + part)
        api.client.post(link["url"] + part)

    def fail(text):
        raise RuntimeError(text)

    monkeypatch.setattr(service.keys, "digest", fail)
    refused(api.client.get(link["url"]), 500)
    monkeypatch.undo()
    formatter = logs.JsonFormatter(exception_messages=False)
    lines = [formatter.format(each) for each in caplog.records if each.name.startswith("app")]
    assert any("/shared/{token}/history.csv" in line for line in lines)
    with api.database.read() as session:
        stored = repr(session.execute(sa.select(LinkRecord.__table__)).all())
    listed = api.get(f"/v1/workloads/{workload}/links").text
    for text in (*lines, stored, listed, api.client.get("/metrics").text):
        assert link["token"] not in text


@sqlite_only
def test_each_link_has_a_rate_of_its_own(database_url):
    with started_api(database_url, link_requests_per_minute=2) as api:
        workload = api.new_workload(api.new_dataset())
        busy, quiet = (f"{new_link(api, workload)['url']}/history" for _ in range(2))
        replies = [api.client.get(busy) for _ in range(4)]
        assert [reply.status_code for reply in replies[:2]] == [200, 200]
        assert refused(replies[3], 429)["detail"].startswith("This link")
        ok(api.client.get(quiet))
