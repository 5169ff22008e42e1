"""Every later version must open what each earlier one wrote, and go on from it."""

import csv
import gzip
import json
import re
from contextlib import closing, suppress

import pytest
import sqlalchemy as sa

from app.store.connection import Database
from app.store.migration import migrate
from app.store.tables.releases import ReleaseRecord
from app.store.tables.workloads import PlanRecord
from tests.api_driver import ok, started_api
from tests.database.stored_database import FOLDER

VERSIONS = sorted(path.name.removesuffix(".db.gz") for path in FOLDER.glob("*.db.gz"))
WORDING = {"notes", "warnings"}
# The way in which each end of an interval may move.
OUTWARDS = {
    f"{figure}{end}": sign
    for figure in ("", "change_", "difference_")
    for end, sign in (("low", -1), ("high", 1))
}
COMPUTED = ("/answers", "/queries", "/history", "/sql")
# No release stores these: today's estimator makes them from all of a dataset's measurements.
ESTIMATED_AFRESH = re.compile(r"/v1/datasets/\w+/queries.* (value|group_rows|difference)")


def assert_holds(now, then, where, outwards=0):
    """`now` has all that `then` had. It may have gained fields, and its intervals may be wider."""
    if isinstance(then, dict):
        for name in then.keys() - WORDING:
            assert_holds(now[name], then[name], f"{where} {name}", OUTWARDS.get(name, 0))
    elif isinstance(then, list):
        for position, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{where} {position}", outwards)
    elif ESTIMATED_AFRESH.fullmatch(where):
        assert (now is None) == (then is None), where
    elif type(then) in (int, float) and any(route in where for route in COMPUTED):
        is_wider = now is not None and outwards * (now - then) > 0
        # BLAS differs by machine.
        assert is_wider or now == pytest.approx(then, rel=1e-6, abs=1e-6), where
    else:
        assert now == then, where


@pytest.mark.parametrize(
    "damage",
    [
        {"value": 5.1},
        {"low": 4.1},
        {"low": None},
        {"change_high": 0.9},
        {"high": [[None, 5.9]]},
        {"cell": {"team": "sales"}},
    ],
)
def test_only_wider_intervals_and_new_wording_pass(damage):
    then = {"value": 5.0, "low": 4.0, "change_high": 1.0, "high": [[None, 6.0]], "notes": ["a"]}
    then["cell"] = {"team": "hr"}
    wider = then | {"low": 3.0, "change_high": 2.0, "high": [[None, 7.0]], "notes": ["b"]}
    assert_holds(wider, then, "/answers")
    with pytest.raises(AssertionError):
        assert_holds(wider | damage, then, "/answers")


def records_of(text):
    def parsed(cell):
        with suppress(ValueError):
            return float(cell)
        return cell

    rows = csv.DictReader(text.splitlines())
    return [{heading: parsed(cell) for heading, cell in row.items()} for row in rows]


def copy_to_postgres(source_url, url):
    """The same records, in tables of the same revision."""
    with closing(Database(source_url)) as source, closing(Database(url)) as target:
        with source.read() as session:
            revision = session.scalar(sa.text("SELECT version_num FROM alembic_version"))
        migrate(target, revision)
        with source.read() as reading, target.write() as writing:
            (ours := sa.MetaData()).reflect(writing.connection())
            writing.execute(sa.text("SET LOCAL timezone = 'UTC'"))
            for table in ours.sorted_tables:
                if table.name in ("alembic_version", "access_epoch"):
                    continue
                stored = sa.Table(table.name, sa.MetaData(), autoload_with=reading.connection())
                for row in reading.execute(stored.select()).mappings():
                    filled = {name: value for name, value in row.items() if value is not None}
                    writing.execute(table.insert(), filled)


def assert_jobs_are_found_by_their_goals(database):
    """SQL compares goals as text, so a converted one must be spelled as a new one would be."""
    with database.read() as session:
        for table in (PlanRecord, ReleaseRecord):
            for job in session.scalars(sa.select(table)).all():
                assert job.id in session.scalars(sa.select(table.id).where(table.goal == job.goal))


@pytest.mark.parametrize(
    "written_by",
    [pytest.param(each, marks=[] if each == "adf96f4" else pytest.mark.slow) for each in VERSIONS],
)
def test_a_stored_database_reads_the_same_and_its_jobs_finish(
    written_by, tmp_path, backend, empty_database_url
):
    path, url = tmp_path / "quietcount.db", empty_database_url
    path.write_bytes(gzip.decompress((FOLDER / f"{written_by}.db.gz").read_bytes()))
    record = json.loads(gzip.decompress((FOLDER / f"{written_by}.json.gz").read_bytes()))
    if backend == "postgres":
        copy_to_postgres(f"sqlite:///{path}", url)
    with closing(Database(url)) as database:
        migrate(database)
        assert_jobs_are_found_by_their_goals(database)
    with started_api(url) as api:
        for where, reply in record["replies"].items():
            assert_holds(ok(api.get(where)), reply, where)
        for where, (body, reply) in record.get("follow_ups", {}).items():
            assert_holds(ok(api.post(where, body)), reply, where)
        for where, body, reply in record.get("questions", []):
            assert_holds(ok(api.post(where, body)), reply, f"{where} {body}")
        for where, text in record.get("files", {}).items():
            assert_holds(records_of(api.get(where).text), records_of(text), where)

        first, *_ = ok(api.get("/v1/releases"))["items"]
        datasets = [dataset["id"] for dataset in ok(api.get("/v1/datasets"))["items"]]
        spent = [api.budget(dataset)["spent_share"] for dataset in datasets]
        retry = api.ask_release(first["workload_id"], share=0.06, idempotency_key="denseauto")
        assert ok(retry, 201)["id"] == first["id"]

        api.run_jobs()
        for release in record["unfinished"]:
            assert len(api.answers(release, limit=5)) == 5
        assert [api.budget(dataset)["spent_share"] for dataset in datasets] == spent
        assert api.ledger_faults() == []
