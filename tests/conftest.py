import gc
import os
from pathlib import Path

# Tests run side by side, where several BLAS threads each only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

pytest_plugins = ["tests.service_fixtures"]

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Importing makes many objects and little garbage."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.enable()


@pytest.fixture(scope="module", autouse=True)
def spare_lasting_objects():
    """Modules and caches last for the whole run, so the search for garbage can leave them out."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    """The folder of public tables, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("the folder of public test data is absent")
    return SHARED
