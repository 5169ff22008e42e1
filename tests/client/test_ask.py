import datetime

import polars as pl
import pytest

import quietcount
from quietcount import tables
from tests.client.staff import ROWS, to_tens

pytestmark = pytest.mark.slow
COUNT = "SELECT COUNT(*) FROM data"


def spent(dataset, period=None):
    return dataset.budget(period)["spent_share"]


def test_frames_keep_types_and_have_intervals(new_dataset):
    staff = new_dataset()
    text = """SELECT joined, grade, remote, COUNT(*) AS n FROM data
              GROUP BY 1, 2, 3 HAVING COUNT(*) > 50 ORDER BY n"""
    table = staff.ask(text, share=0.5)
    first, second = datetime.date(2024, 1, 1), datetime.date(2024, 4, 1)
    assert to_tens(table) == [
        (second, None, True, 60),
        (first, 1, True, 100),
        (second, 3, False, 200),
    ]
    assert table.reply["release"]["share"] == spent(staff) == 0.5
    frame = staff.sql(text).to_pandas()
    assert list(frame) == ["joined", "grade", "remote", "n", "n_low", "n_high"]
    assert [dtype.kind for dtype in frame.dtypes] == list("Mibiff")
    assert ((frame["n_low"] <= frame["n"]) & (frame["n"] <= frame["n_high"])).all()
    assert table.to_polars(intervals=False).dtypes == [pl.Date, pl.Int64, pl.Boolean, pl.Int64]
    assert "n_high" in repr(table)
    assert staff.sql(f"{text} LIMIT 0").to_pandas().shape == (0, 4)


def test_no_column_of_a_frame_hides_another():
    columns = [{"name": name, "type": "number"} for name in ("n", "n", "n_low")]
    reply = {"columns": columns, "rows": [[1, 2, 3]], "low": [[0, None, None]]}
    table = tables.of_statement(reply | {"high": [[4, None, None]]})
    assert table.to_dicts() == [{"n": 1, "n_low_2": 0, "n_high": 4, "n_2": 2, "n_low": 3}]


def test_it_spends_only_with_an_amount_or_a_cap(new_dataset):
    staff = new_dataset(epsilon=1)
    with pytest.raises(quietcount.NotAnswerable):
        staff.ask(COUNT)
    for cap in ({}, {"max_share": 0.01}):
        with pytest.raises(quietcount.BudgetExceeded, match="max_share"):
            staff.ask(COUNT, margin=30, **cap)
    with pytest.raises(quietcount.Refused):
        staff.ask(COUNT, share=0.5, confidence=2)
    with pytest.raises(quietcount.QuietcountError, match="amount or a margin"):
        staff.ask(COUNT, share=0.5, margin=30)
    assert spent(staff) == 0

    table = staff.ask(COUNT, margin=30, max_share=0.1)
    assert table.high[0][0] - table.low[0][0] == pytest.approx(60, abs=4)
    price = spent(staff)
    for again in ({"margin": 30, "max_share": 0.1}, {"margin": 40}, {"max_share": 0.1}, {}):
        assert staff.ask(COUNT, **again).rows == table.rows
    assert spent(staff) == price
    staff.ask(COUNT, margin=15, max_share=0.5)
    assert spent(staff) == pytest.approx(4 * price, rel=0.05)
    assert len(staff.workloads()) == 1


def test_it_reads_the_period_that_it_pays_for(new_dataset):
    staff = new_dataset(rows=None, periods={"people": "new"})
    for period, extra in (("Q1", 0), ("Q2", 10)):
        staff.upload(ROWS + b"sales,1,50,true,2024-02-01\n" * extra, period=period)
        assert to_tens(staff.ask(COUNT, max_share=0.5)) == [(400 + extra,)]
    assert to_tens(staff.ask(COUNT, max_share=0.5, period="Q1")) == [(400,)]
    assert (spent(staff, "Q1"), spent(staff, "Q2")) == (0.5, 0.5)
