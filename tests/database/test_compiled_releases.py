"""A release is read from its compiled form, which old ones get when the database is migrated."""

import gzip
import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy as sa

from app import legacy
from app.core import mechanism
from app.core.workload import compiler, limits
from app.core.workload.frozen import freeze, thaw
from app.store import compiled
from app.store.blobs import ChunkRecord
from app.store.connection import Database
from app.store.migration import migrate
from tests.api_driver import ok, refused, started_api
from tests.core import statements
from tests.core.cases import CASES
from tests.core.obvious import parse
from tests.database.stored_database import FOLDER
from tests.database.test_stored_database import assert_holds

SQL = "SELECT UPPER(team), AVG(score + grade), MEDIAN(pay), STDDEV(years) FROM data GROUP BY 1"
BANDED = {
    "type": "sum",
    "column": "pay",
    "by": ["seen", "pay"],
    "bins": {"seen": "week", "pay": [0, 9, 70]},
}
EVERY_KIND = {**CASES, "sql": (statements.COLUMNS, [{"type": "sql", "text": SQL}, BANDED])}


@pytest.mark.parametrize("name", EVERY_KIND)
def test_a_frozen_workload_has_the_same_terms_and_labels(name):
    columns, queries = EVERY_KIND[name]
    workload = mechanism.compile_workload(columns, parse(queries))
    thawed = thaw(freeze(workload), workload.columns, workload.unstored)
    assert thawed.fingerprint == workload.fingerprint
    assert freeze(workload) == freeze(mechanism.compile_workload(columns, parse(queries)))

    def labels(form):
        groupings = (each for _, section in form.named_sections for each in section.groupings)
        return [each.labelled(np.arange(each.runs.rows)) for each in groupings]

    assert labels(thawed) == labels(workload)


@pytest.fixture
def old_database(tmp_path):
    path = tmp_path / "quietcount.db"
    path.write_bytes(gzip.decompress((FOLDER / "c7f960d.db.gz").read_bytes()))
    return path


def migrated(path):
    with closing(Database(f"sqlite:///{path}")) as database:
        migrate(database)
    return f"sqlite:///{path}"


@pytest.mark.slow
def test_after_an_interruption_and_under_lower_limits_old_releases_read_with_no_compiler(
    old_database, monkeypatch
):
    convert, calls = legacy.frozen_workload, iter(range(5))

    def dump():
        with closing(sqlite3.connect(old_database)) as connection:
            return list(connection.iterdump())

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return convert(*arguments)

    before = dump()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(legacy, "frozen_workload", interrupted)
        migrated(old_database)
    assert dump() == before

    for limit in ("QUERIES", "TERMS", "ANSWERS", "COEFFICIENTS", "TABLE_CELLS"):
        monkeypatch.setattr(limits, limit, 1)
    url = migrated(old_database)
    monkeypatch.delattr(compiler.QueryCompiler, "sections")
    monkeypatch.delattr(compiled, "_read_queries")
    replies = json.loads(gzip.decompress((FOLDER / "c7f960d.json.gz").read_bytes()))["replies"]
    reads = [where for where in replies if "/answers" in where or "/history" in where]
    assert len(reads) > 50
    with started_api(url) as api:
        for where in reads:
            assert_holds(ok(api.get(where)), replies[where], where)


@pytest.mark.slow
def test_a_release_that_cannot_be_converted_is_refused_and_the_rest_open(old_database):
    with closing(sqlite3.connect(old_database)) as connection, connection:
        found = "SELECT id, workload_id FROM releases WHERE status = 'ready' ORDER BY created_at"
        (broken, workload), *_, (whole, _) = connection.execute(found)
        queries = json.dumps([{"type": "count", "by": ["no such column"]}])
        connection.execute("UPDATE workloads SET queries = ? WHERE id = ?", (queries, workload))
    with started_api(migrated(old_database)) as api:
        refused(api.get(f"/v1/releases/{broken}/answers"), 422, "not_converted")
        assert api.answers(whole)


def test_releases_share_their_compiled_form_until_the_dataset_is_deleted(api):
    dataset = api.new_dataset()
    workload = api.new_workload(dataset)
    for _ in range(2):
        api.ready_release(workload)
    forms = sa.select(ChunkRecord.blob_id).where(ChunkRecord.blob_id.startswith("compiled"))
    assert len(api.select(forms)) == 1
    ok(api.delete(f"/v1/datasets/{dataset}"))
    assert api.select(forms) == []
