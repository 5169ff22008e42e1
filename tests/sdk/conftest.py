import pytest

from tests.api_driver import User


@pytest.fixture(scope="session")
def released_workload(live_server):
    """The id of a workload with a ready release, as the examples in the docs expect."""
    admin = User(live_server.client, live_server.admin_key)
    workload_id = admin.new_workload(admin.new_dataset())
    assert admin.ask_release(workload_id, wait=300).json()["status"] == "ready"
    return workload_id
