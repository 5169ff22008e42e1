"""`HEAD`, path prefixes, and the nginx configuration of docs/guides/proxies.md on a real nginx."""

import re
import ssl
import subprocess
import time
from contextlib import contextmanager, suppress
from urllib.parse import urljoin

import httpx
import pytest
from pydantic import ValidationError

from app.features.releases import export
from app.main import create_app
from app.settings import Settings
from benchmarks.server import COMMAND, free_port, running_server
from tests.api_driver import QUERIES, TestClient, User, ok, refused
from tests.docs.examples import ROOT
from tests.tools import installed, run

sqlite_only = pytest.mark.parametrize("backend", ["sqlite"])
LONG_ROWS = "team,age,note\n" + f"sales,20,{'x' * 50_000}\n" * 60


@sqlite_only
def test_head_is_get_without_a_body_on_every_route(api):
    dataset = api.new_dataset()
    workload = api.new_workload(dataset)
    ids = {
        "dataset_id": dataset,
        "workload_id": workload,
        "release_id": api.ready_release(workload),
        "plan_id": ok(api.get(f"/v1/workloads/{workload}"))["plan_id"],
        "key_id": api.new_user("viewer").id,
    }
    documented = ok(api.get("/openapi.json"))["paths"]
    assert not any("head" in operations for operations in documented.values())
    paths = [path for path, operations in documented.items() if "get" in operations]
    for template in [*paths, "/docs", "/openapi.json", "/console/", "/console/main.js", "/nothing"]:
        path = re.sub(r"{(\w+)}", lambda name: ids.get(name[1], "unknown"), template)
        get, head = (api.request(m, path, headers={"X-Request-ID": "1"}) for m in ("GET", "HEAD"))
        assert (head.status_code, head.headers, head.content) == (get.status_code, get.headers, b"")
        assert (api.client.head(path).status_code == 401) == path.startswith("/v1/")
    assert api.request("HEAD", "/v1/schema-drafts").status_code == 405
    assert 'method="HEAD",route="/v1/keys"' in api.get("/metrics").text


@sqlite_only
def test_head_of_a_csv_computes_none_of_it(api, monkeypatch):
    path = f"/v1/releases/{api.ready_release(api.new_workload(api.new_dataset()))}/answers.csv"
    written = []
    monkeypatch.setattr(export.CsvLayout, "_text", lambda _, rows: written.append(rows) or "")
    assert api.request("HEAD", path).headers["content-type"].startswith("text/csv")
    assert api.request("HEAD", f"{path}?query=none").status_code == 422
    assert not written
    assert api.get(path).is_success
    assert written


@sqlite_only
@pytest.mark.parametrize(
    "prefix", ["/v", *(pytest.param(each, marks=pytest.mark.slow) for each in ("/qc", "/a/b"))]
)
@pytest.mark.parametrize("source", ["setting", "server"])
def test_a_prefix_holds_whether_or_not_it_is_stripped(make_api, prefix, source):
    api = make_api(path_prefix=f"{prefix}/" if source == "setting" else "")
    root_path = prefix if source == "server" else ""
    client = TestClient(create_app(api.service), root_path=root_path, follow_redirects=False)
    admin, dataset = User(client, api.key), api.new_dataset(rows=None)
    for kept in prefix, "":
        created = admin.post(f"{kept}/v1/workloads", {"dataset_id": dataset, "queries": QUERIES})
        assert created.headers["location"] == f"{prefix}/v1/workloads/{ok(created)['id']}"
        assert admin.get(f"{kept}/v1/keys/?limit=1").headers["location"] == (
            f"{prefix}/v1/keys?limit=1"
        )
        for page in "/", "/console":
            target = client.get(kept + page).headers["location"]
            assert urljoin(prefix + page, target) == f"{prefix}/console/"
        links = re.findall(r"""["'](/[^"']+\.(?:json|js|css))""", client.get(f"{kept}/docs").text)
        assert len(links) == 3
        for link in [*links, f"{prefix}/console/main.js"]:
            assert link.startswith(f"{prefix}/")
            assert client.head(kept + link.removeprefix(prefix)).status_code == 200
        refused(client.get(f"{kept}/v1/keys"), 401)
    assert client.get(prefix).headers["location"] == f"{prefix}/"
    assert ok(client.get("/openapi.json"))["servers"] == [{"url": prefix}]
    for odd in f"{prefix * 2}/v1/keys", f"{prefix}v1/keys", f"{prefix}//v1/keys", "/%761/keys":
        assert client.get(odd).status_code in (401, 404)


@pytest.mark.parametrize(
    "prefix", ["https://example.org/qc", "/a//b", "/..", "/a b", "/v1", "docs"]
)
def test_a_prefix_that_cannot_work_is_refused(prefix):
    with pytest.raises(ValidationError, match="path_prefix"):
        Settings(path_prefix=prefix)


@pytest.fixture(scope="module")
def prefixed_server():
    """It has no worker, so a wait for a job lasts as long as it asks."""
    with running_server("--no-worker", path_prefix="/qc") as server:
        yield server


@contextmanager
def nginx(server, folder, edit=lambda configuration: configuration):
    """The admin, through the documented configuration with its addresses and files replaced."""
    key_type = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"
    names = "-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"
    files = "-keyout", "key.pem", "-out", "certificate.pem"
    run(installed("openssl"), "req", "-x509", *key_type, *names, *files, folder=folder)
    port, page = free_port(), (ROOT / "docs/guides/proxies.md").read_text()
    site = (
        edit(re.search(r"```nginx\n(.*?)```", page, re.DOTALL)[1])
        .replace("listen 443", f"listen 127.0.0.1:{port}")
        .replace("/etc/ssl/quietcount", str(folder))
        .replace("http://127.0.0.1:8000", server.url)
    )
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    # The site must override this timeout, which stands in for the default of a minute.
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; error_log error.log warn; events {}"
        f"http {{ access_log error.log; proxy_read_timeout 500ms; {temporary} {site} }}"
    )
    trust = ssl.create_default_context(cafile=folder / "certificate.pem")
    url = f"https://127.0.0.1:{port}/qc"
    with (
        subprocess.Popen([installed("nginx"), "-p", folder, "-c", "nginx.conf"]) as process,
        httpx.Client(base_url=url, verify=trust, timeout=120, trust_env=False) as client,
    ):
        try:
            for _ in range(600):
                assert process.poll() is None
                with suppress(httpx.ConnectError):
                    client.get("/healthz")
                    break
                time.sleep(0.05)
            yield User(client, server.admin_key)
        finally:
            process.terminate()


@pytest.mark.slow
@pytest.mark.parametrize("strip", ["", "/"], ids=["prefix passed on", "prefix stripped"])
def test_the_documented_nginx_configuration_works(prefixed_server, tmp_path, strip):
    with nginx(
        prefixed_server, tmp_path, lambda c: c.replace(":8000", f":8000{strip}", 1)
    ) as admin:
        client, url = admin.client, str(admin.client.base_url)
        dataset = admin.new_dataset(LONG_ROWS)
        assert admin.upload(dataset, iter([LONG_ROWS.encode()]))["rows"] == 60
        refused(client.put(f"/v1/datasets/{dataset}/rows", content=LONG_ROWS * 5), 401)
        plan = admin.post(f"/v1/workloads/{admin.new_workload(dataset)}/plans?wait=1", {"share": 1})
        assert plan.headers["location"] == f"/qc/v1/plans/{ok(plan, 202)['id']}"
        for path, end in ("/v1/keys/", "v1/keys"), (url[:-1], "console/"), ("/docs/", "docs"):
            reply = admin.request("GET", path, follow_redirects=True)
            assert (reply.status_code, str(reply.url)) == (200, url + end)
        assert admin.request("HEAD", "/v1/keys").is_success
        assert client.get("/metrics").status_code == 404
        links = f"/v1/workloads/{admin.new_workload(dataset)}/links"
        link = ok(admin.post(links, {"name": "board"}))
        assert link["url"] == f"{url}shared/{link['token']}"
        assert ok(client.get(f"{link['url']}/history"))["total"] == 0
        trust = {"SSL_CERT_FILE": str(tmp_path / "certificate.pem"), "QUIETCOUNT_URL": url[:-1]}
        listed = run(*COMMAND, "datasets", "--json", folder=ROOT, server=prefixed_server, **trust)
        assert dataset in listed.stdout
    assert "temporary file" not in (tmp_path / "error.log").read_text()


@pytest.mark.slow
def test_nginx_logs_no_token_when_the_service_is_down(prefixed_server, tmp_path):
    def down(configuration):
        return configuration.replace("127.0.0.1:8000", f"unix:{tmp_path}/no")

    with nginx(prefixed_server, tmp_path, down) as admin:
        assert admin.client.get("/shared/qcl_secret/answers").status_code == 502
    logged = (tmp_path / "error.log").read_text()
    assert "healthz" in logged and "qcl_secret" not in logged


@pytest.mark.slow
def test_buffering_would_be_noticed(prefixed_server, tmp_path):
    def buffering(configuration):
        return configuration.replace("proxy_request_buffering off;", "")

    with nginx(prefixed_server, tmp_path, buffering) as admin:
        admin.new_dataset(LONG_ROWS)
    assert "temporary file" in (tmp_path / "error.log").read_text()
