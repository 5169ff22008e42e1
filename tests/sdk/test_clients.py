"""Clients generated from docs/openapi.json, run against a live server."""

import shutil
import sys
from pathlib import Path

import pytest

from tests.docs.examples import program
from tests.sdk.openapi_document import COMMITTED
from tests.tools import installed, run

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent


def check_programs(interpreter, suffix, folder, server, workload_id):
    flow = run(interpreter, f"flow.{suffix}", folder=folder, server=server)
    assert flow.stdout == "flow complete\n"
    example = run(
        interpreter, f"example.{suffix}", folder=folder, server=server, WORKLOAD=workload_id
    )
    assert "sales" in example.stdout


def test_the_python_client(live_server, released_workload, tmp_path):
    options = ["--meta", "none", "--output-path", "quietcount_client", "--fail-on-warning"]
    run("openapi-python-client", "generate", "--path", COMMITTED, *options, folder=tmp_path)
    shutil.copy(HERE / "python_flow.py", tmp_path / "flow.py")
    (tmp_path / "example.py").write_text(program("docs/guides/dashboards.md", "python"))
    check_programs(sys.executable, "py", tmp_path, live_server, released_workload)


def test_the_typescript_types(live_server, released_workload, tmp_path):
    npm, node = installed("npm"), installed("node")
    shutil.copytree(HERE / "typescript", tmp_path, dirs_exist_ok=True)
    (tmp_path / "example.ts").write_text(program("docs/guides/dashboards.md", "ts"))
    quietly = ["--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts"]
    run(npm, "install", "--include=dev", "--prefer-offline", *quietly, folder=tmp_path)
    tools = tmp_path / "node_modules" / ".bin"
    options = ["--default-non-nullable=false", "--output", "quietcount.d.ts"]
    run(tools / "openapi-typescript", COMMITTED, *options, folder=tmp_path)
    run(tools / "tsc", folder=tmp_path)
    check_programs(node, "js", tmp_path, live_server, released_workload)
