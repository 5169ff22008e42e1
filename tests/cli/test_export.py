import httpx
import polars as pl
import pytest
import sqlalchemy as sa

import quietcount

pytestmark = pytest.mark.slow
LONG = "How strongly do you agree that your manager listens to what you say? é"
COLUMNS = [
    {"name": name, "type": "category", "values": ["=a", "b"]}
    for name in ("Value", "workload_id", LONG, "100% of it")
]


@pytest.fixture(scope="module")
def reports(live_server):
    """Two workloads with two periods each, and one that was never released."""
    with quietcount.connect(live_server.url, live_server.admin_key) as client:
        declared = {"max_rows": 500, "epsilon": 1000, "delta": 1e-6, "periods": {"people": "new"}}
        dataset = client.create_dataset("exported", COLUMNS, **declared)
        tables = [{"type": "count", "by": [column["name"]]} for column in COLUMNS]
        reports = [dataset.register("first", tables[:1]), dataset.register("rest", tables[1:])]
        for period, rows in (("Q1", 100), ("Q2", 130)):
            frame = pl.DataFrame({column["name"]: ["=a"] * rows for column in COLUMNS})
            dataset.upload(frame, period=period)
            for report in reports:
                report.release(share=0.5)
        return [report.id for report in (*reports, dataset.register("unused", tables))]


def test_files_hold_the_history(run, reports, tmp_path):
    (tmp_path / "history.parquet").write_text("an earlier export")
    assert "4 rows" in run("export", "first", "history.parquet", "--dataset", "exported").stdout
    frame = pl.read_parquet(tmp_path / "history.parquet").filter(pl.col("Value") == "=a")
    assert frame["period"].to_list() == ["Q1", "Q2"]
    assert frame["change"].to_list() == [None, pytest.approx(30, abs=2)]
    assert frame["released_at"].dtype == pl.Datetime("us", "UTC")
    run("export", reports[0], "history.csv")
    assert "'=a" in (tmp_path / "history.csv").read_text()
    assert "change_low" in run("history", reports[0]).stdout

    mistakes = {
        (reports[2], "history.parquet"): "no ready release",
        (reports[0], "history.xlsx"): ".parquet",
        (reports[0], "absent/history.csv"): "no folder",
        (reports[0], "nonsense://user:secret@/x"): "URL",
        (reports[0], "sqlite:///absent/report.db"): "refused",
    }
    for arguments, said in mistakes.items():
        error = run("export", *arguments, status=1).stderr
        assert said in error
        assert "secret" not in error
    assert pl.read_parquet(tmp_path / "history.parquet").height == 4
    assert sorted(file.name for file in tmp_path.iterdir()) == ["history.csv", "history.parquet"]


def test_a_table_is_refreshed_in_place_and_a_stranger_is_left(run, reports, empty_database_url):
    engine = sa.create_engine(empty_database_url, poolclass=sa.NullPool)
    run("export", reports[0], empty_database_url)
    with engine.begin() as connection:
        connection.exec_driver_sql("CREATE VIEW v AS SELECT period, value FROM quietcount_history")
        connection.exec_driver_sql("CREATE TABLE payroll AS SELECT 1 AS value")
    for report in (reports[1], reports[1], reports[0]):
        run("export", report, empty_database_url)
    refusal = run("export", reports[0], empty_database_url, "--table", "payroll", status=1)
    assert "left alone" in refusal.stderr
    with engine.connect() as connection:
        totals = "SELECT period, COUNT(*), 10 * ROUND(SUM(value) / 10) FROM v GROUP BY 1 ORDER BY 1"
        assert connection.exec_driver_sql(totals).all() == [("Q1", 8, 400), ("Q2", 8, 520)]
        assert connection.exec_driver_sql("SELECT * FROM payroll").all() == [(1,)]


def test_a_link_shows_the_history_until_it_is_revoked(run, reports):
    link = run("link", reports[0], "--expires", "2999-01-01", "--json")
    assert link["expires_at"].startswith("2999-01-01")
    assert httpx.get(f"{link['url']}/history", trust_env=False).json()["total"] == 4
    run("link", reports[0], "--revoke", link["id"])
    assert httpx.get(link["url"], trust_env=False).status_code == 404
