"""A pytest plugin that keeps each mutant cheap. It is imported once, before mutmut forks."""

import gc
import os
import signal
from contextlib import chdir
from functools import cache
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from typer import testing

from app.features.uploads import service as uploads
from app.store import migration
from tests import service_fixtures
from tests.mutation.listed import entries_for

# Unlike mutmut's own limit, this one does not depend on the machine's load.
CPU_SECONDS_A_TEST = 6

# Most tests pass through these modules, so they face only those that are about them.
TESTS_OF = {
    "app.core.privacy.calibration": ["test_calibration", "test_accounting"],
    "app.features.ledger.audit": ["test_audit", "test_periods"],
    "app.features.ledger.history": ["test_history"],
    "app.features.ledger.journal": ["test_reconcile"],
    "app.features.ledger.reconcile": ["test_reconcile"],
    "app.features.ledger.schemas": ["test_budget", "test_write_offs"],
    "app.features.ledger.service": [
        "test_audit",
        "test_budget",
        "test_write_offs",
        "test_periods",
        "test_reconcile",
    ],
}
KILLERS = Path("killers.txt").resolve()

TEMPLATE = service_fixtures._migrated(f"sqlite:///{Path('template.db').resolve()}")
service_fixtures._migrated = lambda url: TEMPLATE
uploads.read_apart = lambda work, chunks, *limits: work(b"".join(chunks))
migration.require_current = lambda database: None
testing._get_command = cache(testing._get_command)


@pytest.hookimpl(trylast=True)
def pytest_configure():
    """A verdict needs no small counterexample."""
    settings.register_profile("unshrunk", settings(), phases=[Phase.explicit, Phase.generate])
    settings.load_profile("unshrunk")


def pytest_sessionstart():
    """A harmless mutant would take the longest, since it passes every test."""
    if "__mutmut_" in (name := os.environ.get("MUTANT_UNDER_TEST", "")):
        with chdir(".."):
            if entries_for(name):
                pytest.exit("It is listed as harmless.", returncode=0)


def pytest_collection_modifyitems(items):
    """The tests that killed most lately go first, since neighbouring mutants die alike.

    Those at the end of their file come next, as the likeliest to be written for a survivor.
    """
    module = os.environ.get("MUTANT_UNDER_TEST", "").rpartition(".")[0]
    items[:] = [item for item in items if item.path.stem in TESTS_OF.get(module, [])] or items
    KILLERS.touch()
    last_kill = {test: turn for turn, test in enumerate(KILLERS.read_text("utf-8").splitlines())}
    items.sort(key=lambda item: (-last_kill.get(item.nodeid, -1), -item.location[1]))


def pytest_runtest_logreport(report):
    if report.failed:
        with KILLERS.open("a", encoding="utf-8") as killers:
            print(report.nodeid, file=killers)


def pytest_collection_finish():
    gc.freeze()  # or each mutant's process walks, and so copies, all that it was forked with


@pytest.fixture(autouse=True)
def end_endless_loops():
    # An exception would wait for the test's threads, which may be the endless ones.
    signal.signal(signal.SIGPROF, lambda *_: os._exit(1))
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_A_TEST)
    yield
    signal.setitimer(signal.ITIMER_PROF, 0)
