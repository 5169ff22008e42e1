"""Every later version must open what each earlier one wrote, and go on from it."""

import gzip
import json
from contextlib import closing

import pytest

from app.database.connection import Database
from app.database.migration import migrate
from tests.api_driver import ok, started_api
from tests.database.stored_database import FOLDER

VERSIONS = ["0.1.0"]


def assert_holds(now, then, where):
    """`now` has all that `then` had. It may have gained fields."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert_holds(now[name], value, f"{where} {name}")
    elif isinstance(then, list):
        for position, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{where} {position}")
    elif isinstance(then, float) and " items " in where and "/answers" in where:
        assert now == pytest.approx(then, rel=1e-6, abs=1e-6), where  # BLAS differs by machine
    else:
        assert now == then, where


@pytest.mark.parametrize("written_by", VERSIONS)
def test_a_stored_database_reads_the_same_and_its_jobs_finish(written_by, tmp_path):
    path = tmp_path / "quietcount.db"
    path.write_bytes(gzip.decompress((FOLDER / f"{written_by}.db.gz").read_bytes()))
    record = json.loads(gzip.decompress((FOLDER / f"{written_by}.json.gz").read_bytes()))
    with closing(Database(f"sqlite:///{path}")) as database:
        migrate(database)
    with started_api(f"sqlite:///{path}") as api:
        for where, reply in record["replies"].items():
            assert_holds(ok(api.get(where)), reply, where)

        first, *_ = ok(api.get("/v1/releases"))["items"]
        spent = api.budget(first["dataset_id"])["spent_share"]
        retry = api.ask_release(first["workload_id"], share=0.06, idempotency_key="denseauto")
        assert ok(retry, 201)["id"] == first["id"]

        api.run_jobs()
        for release in record["unfinished"]:
            assert len(api.answers(release, limit=5)) == 5
        assert api.budget(first["dataset_id"])["spent_share"] == spent
        assert api.ledger_faults() == []
