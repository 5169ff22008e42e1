import subprocess
import sys
import tempfile

import pytest

from tests.trust.deployment import Deployment


@pytest.fixture(scope="session")
def launcher(pytestconfig):
    """The address at which to ask for a `Fork`."""
    # Not under `tmp_path`, which can be too long for a socket.
    with tempfile.TemporaryDirectory() as folder:
        address = f"{folder}/forks"
        with subprocess.Popen(
            [sys.executable, "-m", "tests.trust.launcher", address],
            cwd=pytestconfig.rootpath,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C must leave it to clear up
        ) as process:
            assert process.stdout.readline() == b"listening\n"
            yield address


@pytest.fixture
def deployment(launcher, api, tmp_path):
    (folder := tmp_path / "processes").mkdir()
    with Deployment(launcher, api, folder) as deployment:
        yield deployment
        deployment.verify_ledger()
