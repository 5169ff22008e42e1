"""The commands where Python lacks what only Unix has. It stands in for Windows."""

import sys

import pytest

from tests.tools import run

SCRIPT = """
import os, select, sys
for module in ("fcntl", "resource", "pwd", "grp", "termios", "uvloop"):
    sys.modules[module] = None
del os.nice, select.poll
from typer.testing import CliRunner
from app.cli import cli, processes

def check(command, code, words):
    result = CliRunner().invoke(cli, command)
    assert (result.exit_code, words in result.output) == (code, True), (result, result.output)

check("--help", 0, "serve")
check("serve --help", 0, "--port")
check("datasets", 0, "")
check("migrate", 0, "up to date")
sys.platform = "win32"
check("serve", 1, "WSL")
check("worker", 1, "WSL")
"""


@pytest.mark.slow
def test_clients_work_and_the_service_says_what_it_needs(live_server, tmp_path):
    url = f"sqlite:///{tmp_path}/quietcount.db"
    run(
        sys.executable,
        "-c",
        SCRIPT,
        folder=tmp_path,
        server=live_server,
        QUIETCOUNT_DATABASE_URL=url,
    )
