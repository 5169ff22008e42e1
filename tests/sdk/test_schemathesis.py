"""Generated requests to every route of a server of its own, checked against the document.

For a longer search, give each run a time: `SCHEMATHESIS_OPTIONS="--max-time 300 --seed 2"`.
"""

import os
from pathlib import Path
from string import Template

import pytest

from benchmarks.server import running_server
from tests.api_driver import User, ok
from tests.tools import run

CONFIG = Path(__file__).with_name("schemathesis.toml")
OPTIONS = os.environ.get("SCHEMATHESIS_OPTIONS", "--phases examples,fuzzing --max-examples 10")


@pytest.mark.slow
def test_schemathesis_finds_nothing(tmp_path):
    with running_server(requests_per_minute=10**6, job_timeout_seconds=20) as server:
        admin = User(server.client, server.admin_key)
        curator = admin.new_user("curator")
        dataset_id = curator.new_dataset()
        workload_id = curator.new_workload(dataset_id)
        release_id = ok(curator.ask_release(workload_id, wait=300), 201)["id"]
        ids = {"DATASET": dataset_id, "WORKLOAD": workload_id, "RELEASE": release_id}

        def search(user, *selection):
            # Schemathesis reads this from its folder. It fills in no variables in dictionaries.
            config = Template(CONFIG.read_text()).substitute(ids, KEY=user.key)
            (tmp_path / CONFIG.name).write_text(config)
            options = ["--checks", "all", *OPTIONS.split(), *selection]
            command = ["schemathesis", "run", f"{server.url}/openapi.json", *options]
            print(run(*command, folder=tmp_path, server=server).stdout)

        # What could remove the ids, or revoke the key in use, comes last.
        search(curator, "--exclude-method", "DELETE", "--exclude-tag", "keys")
        ok(curator.get(f"/v1/releases/{release_id}/answers"))
        search(admin, "--include-method", "DELETE", "--include-tag", "keys")
