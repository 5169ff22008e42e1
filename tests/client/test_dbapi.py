import datetime
import sqlite3
import warnings
from contextlib import closing
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from hypothesis import given
from hypothesis import strategies as st

from quietcount import dbapi
from quietcount.dbapi.parameters import bind
from quietcount.dialect import QuietcountDialect
from tests.client.staff import to_tens

BY_TEAM = "SELECT team, COUNT(*) AS n FROM data GROUP BY team ORDER BY n"
VALUES = st.one_of(
    st.text("'\"?:a%-/*\\\n[é"),
    st.integers(-(2**62), 2**62),
    st.none(),
    st.sampled_from([-0.5, 1e20]),
)


@given(VALUES, VALUES, st.integers(-9, 9))
def test_bound_values_mean_what_they_do_to_sqlite(first, second, third):
    statement = """SELECT ? AS "a?", 'it''s ? :a' AS [b?], /* ? */ ?, 1-? -- :c ?\n"""
    with closing(sqlite3.connect(":memory:")) as sqlite:
        expected = sqlite.execute(statement, (first, second, third)).fetchall()
        assert sqlite.execute(bind(statement, (first, second, third))).fetchall() == expected


def test_named_values_and_mistakes():
    values = {
        "a": np.int64(3),
        "b": np.True_,
        "c": Decimal("0.10"),
        "d": pd.Timestamp("2024-03-01"),
    }
    bound = bind(":a::int :b :c :d :a", values)
    assert bound.split() == ["3", "::int", "TRUE", "0.10", "'2024-03-01'", "3"]
    for parameters in ([1, 2], {"a": 1}, "a", [float("nan")], [b"a"], [pd.NaT]):
        with pytest.raises(dbapi.ProgrammingError):
            bind("?", parameters)


@pytest.mark.parametrize(
    ("address", "url"),
    [
        ("localhost:8000/a%20b", "http://localhost:8000/"),
        ("[::1]:8000/a b", "http://[::1]:8000/"),
        ("127.0.0.1/a b?tls=true", "https://127.0.0.1/"),
        ("127.0.0.1.example.invalid/a b", "https://127.0.0.1.example.invalid/"),
        ("example.invalid:81/a b?tls=false&prefix=/q/", "http://example.invalid:81/q"),
    ],
)
def test_an_address_uses_tls_unless_it_is_local_or_says_not(address, url):
    _, options = QuietcountDialect().create_connect_args(sa.make_url(f"quietcount://:k@{address}"))
    assert (options["url"], options["key"], options["dataset"]) == (url, "k", "a b")


@pytest.mark.parametrize("rest", ["", "/a?tls=off", "/a?ssl=true", "/a?confidence=high"])
def test_a_faulty_address_is_refused(rest):
    with pytest.raises(sa.exc.ArgumentError):
        sa.create_engine(f"quietcount://:k@127.0.0.1{rest}")


@pytest.mark.slow
def test_a_cursor_reads_as_pep_249_says(live_server, released):
    with dbapi.connect(live_server.url, live_server.admin_key, released.name) as connection:
        cursor = connection.cursor()
        assert (cursor.description, cursor.rowcount) == (None, -1)
        cursor.execute(BY_TEAM)
        assert [column[1] for column in cursor.description] == [dbapi.STRING, dbapi.NUMBER]
        assert (cursor.rowcount, *to_tens([cursor.fetchone()])) == (3, ("100% :a ?", 50))
        assert to_tens(cursor.fetchmany()) == [("o'clock", 60)]
        assert to_tens(cursor.fetchall()) == [("sales", 300)]
        assert cursor.fetchone() is None
        assert 295 < cursor.table.low[2][1] <= cursor.table.high[2][1] < 305
        statement = "SELECT COUNT(*) FROM data WHERE team IN (?, ?) AND joined >= ?"
        cursor.execute(statement, ["o'clock", "100% :a ?", datetime.date(2024, 4, 1)])
        assert to_tens(cursor) == [(60,)]
        for refused in ("SELECT * FROM data", "DELETE FROM data", "SELECT AVG(pay) FROM data"):
            with pytest.raises(dbapi.ProgrammingError):
                cursor.execute(refused)
        with pytest.raises(dbapi.ProgrammingError):
            cursor.fetchall()
        for day in ("DATE '9999-12-31' + 1", "DATE '0001-01-01' - INTERVAL 5 HOUR"):
            with pytest.raises(dbapi.DataError):
                cursor.execute(f"SELECT {day}")
    with pytest.raises(dbapi.InterfaceError):
        cursor.execute(BY_TEAM)
    with pytest.raises(dbapi.OperationalError):
        dbapi.connect(live_server.url, "wrong", released.id)


@pytest.mark.slow
def test_sqlalchemy_reflects_binds_and_never_spends(engine, released):
    data = sa.Table("data", sa.MetaData(), autoload_with=engine, schema="public")
    kinds = [str, int, float, bool, datetime.date, str]
    assert [column.type.python_type for column in data.columns] == kinds
    assert [column.name for column in data.columns if column.nullable] == ["grade"]
    inspector = sa.inspect(engine)
    assert (inspector.get_table_names(), inspector.has_table("other")) == (["data"], False)

    count, c = sa.func.count().label("n"), data.c
    by_team = sa.select(c.team, count).group_by(c.team).order_by(count)
    expected = {
        by_team.offset(2): [("sales", 300)],
        by_team.where(c.team.like("%'%"), c.team.not_in([])).limit(1): [("o'clock", 60)],
        by_team.where(c.team.in_([])): [],
        by_team.where(c.joined < datetime.date(2024, 4, 1), c.period == "Q1"): [
            ("100% :a ?", 40),
            ("sales", 100),
        ],
        sa.select(count / 820 > 0.4).select_from(data): [(True,)],
        sa.select(c.remote).distinct().order_by(c.remote): [(False,), (True,)],
        sa.select(c.period).distinct().order_by(c.period): [("Q1",), ("Q2",)],
    }
    with engine.connect() as connection:
        for statement, rows in expected.items():
            assert to_tens(connection.execute(statement)) == rows, str(statement)
    assert pd.read_sql(BY_TEAM, engine)["n"].round(-1).tolist() == [50, 60, 300]
    assert released.budget()["spent_share"] == 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b: a // b,
        lambda a, b: a / b,
        lambda a, b: 2 * (a // b) - -a,
        lambda a, b: 100 // (a * b),
        lambda a, b: a / 2 // b,
    ],
)
def test_sqlalchemys_arithmetic_means_what_pythons_does(engine, formula):
    with engine.connect() as connection:
        for a, b in ((7, 2), (-7, 2), (7, -2), (-7, -2), (-7.5, 2)):
            statement = sa.select(formula(sa.literal(a), sa.literal(b)))
            written = statement.compile(engine, compile_kwargs={"literal_binds": True})
            assert connection.scalar(statement) == formula(a, b)
            assert connection.exec_driver_sql(str(written)).scalar() == formula(a, b)


@pytest.mark.slow
def test_sqlalchemy_groups_by_a_floor_and_changes_no_meaning_in_silence(engine):
    data = sa.Table("data", sa.MetaData(), autoload_with=engine)
    band = ((data.c.grade - 2) // 2).label("band")
    small = sa.literal(Decimal("0.004"), sa.Numeric(10, 2))
    with engine.connect() as connection:
        bands = connection.execute(sa.select(band, sa.func.count()).group_by(band).order_by(band))
        assert to_tens(bands) == [(-1, 100), (0, 250), (None, 60)]
        assert connection.scalar(sa.select(1 / small)) == 250
        with warnings.catch_warnings(), pytest.raises(sa.exc.CompileError, match="DISTINCT ON"):
            warnings.simplefilter("ignore")  # newer versions deprecate this spelling
            connection.execute(sa.select(data.c.team, data.c.grade).distinct(data.c.team))
