"""Each page's shell examples, as one script in an empty folder, against a server with the demo."""

import re
import sys
import time

import pytest

from benchmarks.server import running_server
from tests.docs.examples import PAGES, ROOT, blocks, program
from tests.tools import installed, run


@pytest.fixture(scope="module")
def demo_server():
    with running_server("--demo") as server:
        deadline = time.monotonic() + 300
        while not server.client.get("/v1/releases?status=ready").json()["total"]:
            assert time.monotonic() < deadline, server.log.read_text()
            time.sleep(0.2)
        yield server


def run_script(script, server, folder):
    """A refused request fails the script, even where its pipeline would hide that."""
    installed("curl")
    installed("jq")
    (folder / ".curlrc").write_text('write-out = "%{stderr}\\nHTTP status %{http_code}\\n"\n')
    shell = [installed("bash"), "-euo", "pipefail", "-c", script]
    done = run(*shell, folder=folder, server=server, CURL_HOME=str(folder))
    assert not re.search(r"HTTP status [045]", done.stderr), done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if program(page, "sh")])
def test_shell_examples_work(page, demo_server, tmp_path):
    run_script(program(page, "sh"), demo_server, tmp_path)


@pytest.mark.slow
def test_a_refused_request_fails_an_example(demo_server, tmp_path):
    with pytest.raises(AssertionError, match="HTTP status 401"):
        run_script(
            'echo "$(curl -s "$QUIETCOUNT_URL/v1/datasets" | jq .id)"', demo_server, tmp_path
        )


@pytest.mark.slow
def test_the_python_clients_examples_work(demo_server, tmp_path):
    script = program("docs/guides/python.md", "python")
    run(sys.executable, "-c", script, folder=tmp_path, server=demo_server)


@pytest.mark.parametrize("page", [*PAGES, "CONTRIBUTING.md"])
def test_links_lead_to_a_file_and_a_heading(page):
    source = ROOT / page
    for path, anchor in re.findall(r"\]\(([^:)#]*)#?([^:)]*)\)", source.read_text("utf-8")):
        target = source.parent / path if path else source
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], path


@pytest.mark.parametrize("page", PAGES)
def test_a_name_that_links_to_source_is_defined_there(page):
    source = ROOT / page
    for name, path in re.findall(r"\[`(\w+)`\]\(([^)]+\.py)\)", source.read_text("utf-8")):
        code = (source.parent / path).read_text("utf-8")
        assert re.search(rf"\b(def|class) {name}\b", code), f"{name} is not in {path}"


def test_the_readme_has_a_walk_through():
    assert "/v1/releases" in program("README.md", "sh")


def test_every_tagged_example_is_run_by_some_test():
    others = {(page, tag) for page in PAGES for tag, _ in blocks(page) if tag != "sh"}
    generated = {("docs/guides/dashboards.md", "python"), ("docs/guides/dashboards.md", "ts")}
    assert others == {*generated, ("docs/guides/python.md", "python")}
