import pytest
import sqlalchemy as sa

from app.features.ledger.audit import AuditResult, audit
from app.features.releases import lifecycle
from app.store.tables.jobs import CRASHED
from tests.api_driver import ROWS, ok
from tests.ledger.scenes import sqlite_only, write_off, write_off_unasked


@pytest.fixture
def books(api):
    """A charged release, a reserved one and a write-off."""
    dataset = api.new_dataset()
    workload = api.new_workload(dataset)
    api.ready_release(workload, share=0.5)
    ok(api.ask_release(workload, share=0.25))
    ok(write_off(api, dataset, share=0.25))
    assert api.ledger_faults() == []
    return dataset


def execute(api, statement):
    with api.database.write() as session:
        session.execute(sa.text(statement))


def test_the_database_refuses_to_change_or_delete_an_entry(api, books, backend):
    before = api.ledger(books)
    dialect_only = {
        "sqlite": "INSERT OR REPLACE INTO ledger_entries SELECT * FROM ledger_entries",
        "postgres": "TRUNCATE ledger_entries",
    }
    for statement in (
        "UPDATE ledger_entries SET mu_squared = '0'",
        "DELETE FROM ledger_entries",
        dialect_only[backend],
    ):
        with pytest.raises(sa.exc.DatabaseError, match="append-only"):
            execute(api, statement)
    assert api.ledger(books) == before


def test_the_database_refuses_to_settle_a_release_twice(api, books):
    with pytest.raises(sa.exc.IntegrityError):
        execute(
            api,
            "INSERT INTO ledger_entries (dataset_id, number, kind, settles, release_id, key_id, "
            "created_at, mu_squared, epsilon, delta) SELECT dataset_id, 99, 'void', settles, "
            "release_id, key_id, created_at, mu_squared, epsilon, delta FROM ledger_entries "
            "WHERE kind = 'charge'",
        )


@pytest.mark.parametrize("backend", ["sqlite"])
@pytest.mark.parametrize(
    ("tampering", "fault"),
    [
        ("UPDATE balances SET mu_squared = '0'", "not the sum of its entries"),
        ("DELETE FROM balances", "not the sum of its entries"),
        ("UPDATE datasets SET mu_squared = '1'", "allowance is more"),
        ("UPDATE datasets SET mu_squared = '1/100'", "past the budget"),
        ("UPDATE releases SET epsilon = '1/1000'", "less noise than"),
        ("UPDATE releases SET charge = 'voided'", "but its entries are"),
        ("UPDATE releases SET status = 'ready'", "is ready and yet reserved"),
        ("UPDATE releases SET delta = 'none'", "not a usable number"),
        ("UPDATE measurements SET mu_squared = '1'", "measured more than"),
        ("DELETE FROM measurements", "charged with 0 measurements"),
        ("DELETE FROM ledger_entries WHERE number = 2", "entry 2 is missing"),
        ("DELETE FROM ledger_entries WHERE number = 4", "balance of write-offs is not"),
        ("UPDATE ledger_entries SET against_key = 1", "balance of write-offs is not"),
        ("UPDATE ledger_entries SET epsilon = '1/1000' WHERE number = 4", "entry 4 writes off"),
        ("UPDATE ledger_entries SET mu_squared = '0' WHERE number = 4", "entry 4 writes off"),
        ("UPDATE ledger_entries SET mu_squared = '1/50' WHERE number = 4", "entry 4 takes"),
        ("UPDATE ledger_entries SET mu_squared = '1/25' WHERE number = 3", "entry 3 takes"),
        ("UPDATE ledger_entries SET delta = '1/2' WHERE number = 2", "differs from its entries"),
        ("UPDATE releases SET status = 'failed'", "is failed and yet reserved"),
        ("UPDATE releases SET charge = 'reserved'", "is reserved with 1 measurements"),
    ],
)
@pytest.mark.slow
def test_the_audit_finds_tampering(api, books, tampering, fault):
    execute(api, "DROP TRIGGER ledger_entries_no_delete")
    execute(api, "DROP TRIGGER ledger_entries_no_update")
    execute(api, tampering)
    assert any(fault in found for found in api.ledger_faults())


@sqlite_only
def test_the_audit_covers_every_dataset(api, books):
    others = [api.new_dataset(None) for _ in range(2)]
    for dataset in others:
        ok(write_off(api, dataset, share=1))
    assert audit(api.database) == AuditResult(datasets=3, entries=6, faults=[])
    execute(api, "DELETE FROM balances WHERE key_id = ''")
    assert [fault.split(":")[0] for fault in api.ledger_faults()] == sorted([books, *others])


def test_the_audit_reads_one_moment_while_others_spend(api):
    dataset = api.new_dataset()
    workload, meanwhile = api.new_workload(dataset), []

    def spend_between_its_reads(connection, cursor, statement, *_):
        if "FROM ledger_entries" in statement and not meanwhile:
            meanwhile.append(None)
            ok(api.ask_release(workload))

    sa.event.listen(api.database.engine, "after_cursor_execute", spend_between_its_reads)
    assert api.ledger_faults() == []
    assert len(api.ledger(dataset)) == 1


@sqlite_only
def test_a_release_is_free_only_if_it_costs_nothing_and_draws_on_the_same_rows(api, caplog):
    dataset = api.new_dataset()
    workload = api.new_workload(dataset)
    paid = api.ready_release(workload, share=0.5)
    added = api.ready_release(workload, share=0.25, reuse=True)
    write_off_unasked(api, dataset)
    free = ok(api.working(api.ask_release, workload, target_rmse=1e6, reuse=True))["id"]
    assert api.release(free)["share"] == 0
    logged = [r.__dict__ for r in caplog.records if r.getMessage() == "release admitted"]
    assert paid in str(logged) and free not in str(logged)
    assert api.ledger_faults() == []
    for tampering, fault in [
        (f"DELETE FROM measurements WHERE release_id = '{added}'", f"{added} is charged with 0"),
        (f"UPDATE releases SET data_version = 2 WHERE id = '{added}'", f"draws on {paid}"),
        (f"UPDATE releases SET recipe = '{{}}' WHERE id = '{free}'", f"{free} has less noise"),
    ]:
        execute(api, tampering)
        assert any(fault in found for found in api.ledger_faults())


@sqlite_only
def test_a_refund_and_a_write_off_after_a_restore_are_no_faults(api):
    dataset = api.new_dataset()
    workload = api.new_workload(dataset)
    refunded = ok(api.ask_release(workload, share=1))["id"]
    with api.database.write() as session:
        lifecycle.fail(session, lifecycle.lock(session, refunded)[1], CRASHED)
    ok(api.ask_release(workload, share=1))
    write_off_unasked(api, dataset)
    assert api.ledger_faults() == []


@sqlite_only
def test_only_a_period_that_a_restore_had_lost_may_pass_the_limit(api):
    dataset = api.new_dataset(None, periods={"people": "new"})
    for period in "abcd":
        api.upload(dataset, ROWS, period=period)
    workload = api.new_workload(dataset)
    ok(write_off(api, dataset, share=0.1, period="b"))
    ok(api.ask_release(workload, period="c"))
    ok(api.ask_release(workload, period="a"))
    write_off_unasked(api, dataset)
    assert api.ledger_faults() == []
    execute(api, "UPDATE datasets SET max_periods = 1")
    assert api.ledger_faults() == [f"{dataset}: the period {p!r} is past the limit" for p in "bc"]
    execute(api, "UPDATE datasets SET max_periods = NULL, people = NULL")
    assert api.ledger_faults() == [f"{dataset}: its periods are not of the kind that was declared"]
