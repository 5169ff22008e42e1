"""Types, keys, probes and intervals of a statement's table."""

import re
from pathlib import Path

import duckdb
import numpy as np
import pytest

from app.core.errors import Refusal
from app.core.knowledge import Knowledge
from app.core.results import engine
from tests.core.obvious import declare
from tests.core.statements import COLUMNS, knowledge_of, nearly, result, true_rows

NOTHING_KNOWN = Knowledge(COLUMNS, [])
SCALE = declare(
    [{"name": "mood", "type": "category", "values": [1, 2, 3], "ordered": True,
      "labels": ["low", "fair", "high"]}]
)  # fmt: skip


def types(table):
    return [column["type"] for column in table.columns]


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("SELECT TOP 2 [team], COUNT_BIG(*) FROM a.b.data GROUP BY `team` ORDER BY 2 DESC",
         "SELECT team, COUNT(*) FROM data GROUP BY team ORDER BY 2 DESC LIMIT 2"),
        ("SELECT STD(score), VAR(score), STDEVP(score), SQUARE(AVG(score)) FROM data",
         "SELECT STDDEV(score), VARIANCE(score), STDDEV_POP(score), AVG(score) ^ 2 FROM data"),
        ("SELECT grade, SUM(years) AS years FROM data GROUP BY 1 HAVING years > 1000",
         "SELECT grade, SUM(years) FROM data GROUP BY 1 HAVING SUM(years) > 1000"),
        ("""SELECT TO_CHAR(joined, 'YYYY') y, COUNT(*) FROM data
            WHERE joined >= TO_DATE('2023-03-01', 'YYYY-MM-DD') GROUP BY y ORDER BY count""",
         """SELECT YEAR(joined)::TEXT, COUNT(*) FROM data WHERE joined >= '2023-03-01'
            GROUP BY 1 ORDER BY 2"""),
        ("""SELECT 'all' AS who, COUNT(*) FROM data UNION ALL
            SELECT team, COUNT(*) FROM data WHERE remote GROUP BY 1 ORDER BY 1 LIMIT 4""", None),
        ("""WITH r(t, s) AS (SELECT team, score * 2 FROM data), g AS (SELECT t, AVG(s) a FROM r
            GROUP BY t) SELECT t, a - (SELECT AVG(a) FROM g) FROM g ORDER BY a""", None),
        ("""SELECT grade, remote, COUNT(*) n, SUM(COUNT(*)) OVER (w ROWS 1 PRECEDING) FROM data
            GROUP BY 1, 2 WINDOW w AS (PARTITION BY grade ORDER BY remote)
            QUALIFY ROW_NUMBER() OVER w <= 2 ORDER BY 1, 2""", None),
        ("""SELECT MIN(team), MAX(1), SUM(1) FROM data GROUP BY team HAVING COUNT(1) > 0
            ORDER BY 1""", None),
        ("SELECT grade, MEDIAN(COUNT(*)) OVER () FROM data GROUP BY 1 ORDER BY 1", None),
        ("""SELECT remote, PERCENTILE_DISC(0.9) WITHIN GROUP (ORDER BY grade) FROM data
            GROUP BY 1 ORDER BY 1""", None),
        ("""SELECT team, COUNT(*) FILTER (WHERE pay = 200), SUM(pay) FILTER (WHERE pay = 200)
            FROM data GROUP BY 1 ORDER BY 1""", None),
        ("SELECT COUNT(*), SUM(pay), AVG(score) FROM data WHERE 1 = 0", None),
        ("""SELECT CONCAT(team, ': ', COUNT(*)), NOT (COUNT(*) > 9) IS NULL, -(1 - COUNT(*)),
            2 * COUNT(*) % 7 + 1 FROM data GROUP BY team ORDER BY 1""", None),
        ("SELECT MAKE_DATE(YEAR(joined), 2, 3), COUNT(*) FROM data GROUP BY 1 ORDER BY 1", None),
    ],
)  # fmt: skip
def test_other_shapes_and_spellings(text, same):
    assert result(text).rows == list(map(nearly, true_rows(same or text)))


def test_what_tools_send_is_answered_as_a_database_would():
    columns = declare(
        [
            {"name": "age", "type": "integer", "min": 0, "max": 99},
            {"name": "sex", "type": "category", "values": [0, 1]},
            {"name": "educ", "type": "integer", "min": 1, "max": 6},
            {"name": "race", "type": "category", "values": [1, 2, 3]},
            {"name": "income", "type": "number", "min": 0, "max": 900, "bins": 3, "exact": True},
            {"name": "married", "type": "boolean"},
        ]
    )
    random = np.random.default_rng(0)
    codes = [random.integers(0, column.size, 200) for column in columns]
    codes[4] = 900 * random.random(200)
    values = [codes[0], codes[1], codes[2] + 1, codes[3] + 1, codes[4], codes[5] == 1]
    database = duckdb.connect()
    database.register("rows", dict(zip((c.name for c in columns), values, strict=True)))
    database.execute("CREATE SCHEMA public; USE public; CREATE TABLE data AS FROM rows")
    script = (Path(__file__).parent / "bi_queries.sql").read_text()
    statements = re.findall(r"(?im)^select .*;$", script)
    assert len(statements) == 16
    for text in statements:
        found = result(text, knowledge_of(text, columns=columns, codes=codes), columns).rows
        truths = database.execute(text).fetchall()
        assert sorted(found) == list(map(nearly, sorted(truths))), text


def test_keys_keep_their_types_and_bands_their_labels():
    text = """SELECT grade, remote, joined, age, COUNT(*), SUM(score), SUM(pay) FROM data
              WHERE age < 30 AND joined < '2023-02-01' GROUP BY 1, 2, 3, 4"""
    table = result(text)
    assert types(table) == ["integer", "boolean", "date", "text", "integer", "integer", "number"]
    assert {row[2:4] for row in table.rows} == {("2023-01-01", "20 to 29")}
    assert {low[:4] for low in table.low} == {(None,) * 4}


def test_a_scale_is_compared_and_sorted_in_its_own_order():
    counts = "SELECT mood, COUNT(*) n FROM data GROUP BY mood"
    known = knowledge_of(counts, columns=SCALE, codes=[np.array([0, 1, 1, 2, 2, 2])])
    for text, moods in {
        f"{counts} ORDER BY mood DESC": ["high", "fair", "low"],
        f"{counts} HAVING mood >= 'Fair'": ["fair", "high"],
        f"SELECT * FROM ({counts}) t WHERE NOT mood = 2 ORDER BY 1": ["low", "high"],
        "SELECT DISTINCT mood FROM data ORDER BY mood": ["low", "fair", "high"],
    }.items():
        assert [row[0] for row in result(text, known, SCALE).rows] == moods


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        ("SELECT grade, pay * 2, seen FROM data WHERE 1 = 0", ["integer", "number", "date"]),
        ("SELECT TOP 0 t.team FROM (SELECT * FROM data) t", ["text"]),
        ("SELECT age > 29, AVG(pay) FROM data GROUP BY 1 LIMIT 0", ["boolean", "number"]),
        ("SELECT * FROM (SELECT COUNT(*) FROM data) t WHERE 0 = 1", ["integer"]),
    ],
)
def test_a_statement_with_no_rows_needs_no_release(text, kinds):
    table = result(text, NOTHING_KNOWN)
    assert (types(table), table.rows, table.low) == (kinds, [], [])


@pytest.mark.parametrize(
    "text",
    [
        "SELECT DISTINCT team, grade FROM data",
        "SELECT DISTINCT team FROM data WHERE remote",
        "SELECT COUNT(*) FROM (SELECT DISTINCT team FROM data) t",
    ],
)
def test_the_declaration_says_nothing_of_which_groups_have_rows(text):
    with pytest.raises(Refusal) as caught:
        result(text, NOTHING_KNOWN)
    assert caught.value.code == "not_answerable"


def test_an_expression_of_bins_has_an_interval_that_holds_the_truth():
    text = "SELECT SUM(hours / 60), AVG(SQRT(hours) + age), AVG(ABS(age - 33)) FROM data"
    table = result(text)
    for low, truth, high in zip(table.low[0], true_rows(text)[0], table.high[0], strict=True):
        assert low < truth < high


@pytest.mark.slow
def test_intervals_of_ratios_and_shares_cover_and_are_not_much_wider():
    text = """SELECT grade, ROUND(100.0 * COUNT(*) / SUM(COUNT(*)) OVER (), 3),
              COUNT(*) FILTER (WHERE remote) / NULLIF(COUNT(*), 0),
              SUM(years) / SUM(SUM(years)) OVER (), COUNT(*) / (SELECT COUNT(*) FROM data)
              FROM data GROUP BY 1 ORDER BY 1"""
    of_seed, truths = knowledge_of(text, mu=1, seed=None), np.array(true_rows(text))[:, 1:]
    tables = [result(text, of_seed(seed), confidence=0.8) for seed in range(30)]
    rows, low, high = (
        np.array([vars(table)[name] for table in tables], float)[..., 1:]
        for name in ("rows", "low", "high")
    )
    assert (((low <= truths) & (truths <= high)).mean(axis=(0, 1)) > 0.72).all()
    least_widths = 2 * 1.28 * rows.std(axis=0)
    assert (((high - low).mean(axis=0) / least_widths).mean(axis=0) < [2.2, 1.3, 2.5, 2.5]).all()


def test_a_share_of_some_groups_has_no_interval_for_another_total():
    text = """SELECT COUNT(*) / SUM(COUNT(*)) OVER (), COUNT(*) FROM data GROUP BY team
              HAVING COUNT(*) > 20"""
    table = result(text)
    assert [list(low) for low in table.low] == [[None, row[1]] for row in table.rows]


@pytest.mark.parametrize(
    "figure",
    [
        *("1 / (# - 2)", "7 % (# - 2)", "SQRT(-#)", "LN(# - 2)", "LOG(-#)", "LOG(# - 1, 5)"),
        *("LOG(# - 2, 5)", "ASIN(#)", "ACOS(-#)", "POWER(# - 2, -1)", "POWER(-#, 0.5)"),
        *("EXP(500 * #)", "SIN(# * 1e308)", "# * 9223372036854775807", "CAST(# * 1e30 AS INT)"),
        *("CAST(# * 1e300 AS DECIMAL(9, 2))", "DATE '2024-01-01' + # * INTERVAL 999999 YEAR"),
        *("ASIN(# + RAND())", "SUBSTRING('abc', # * 9999999999)"),
    ],
)
def test_figures_out_of_a_functions_domain_or_range_are_null(figure):
    known = knowledge_of("SELECT COUNT(*) FROM data")
    for two in ("2", "(COUNT(*) - 238)", "(MAX(COUNT(*)) OVER () DIV 120)", "(SELECT 2)"):
        own = figure.replace("#", two)
        table = result(f"SELECT {own}, ({own}) IS NULL, COUNT(*) FROM data", known)
        assert table.rows == [(None, True, 240)], own


def test_guarded_arithmetic_can_be_long_and_be_a_groups_key():
    groups = "(SELECT grade, COUNT(*) AS n FROM data GROUP BY 1)"
    for text in (
        f"SELECT {' + '.join(['COUNT(*)'] * 150)} FROM data",
        f"SELECT (n + 1) * 2 + SUM(n), SQRT(n + 1) FROM {groups} GROUP BY n + 1 ORDER BY 1",
    ):
        assert result(text).rows == list(map(nearly, true_rows(text)))


def test_text_that_is_no_number_is_still_a_mistake():
    with pytest.raises(Refusal, match="Could not convert"):
        result("SELECT CAST(team AS INT) + 1 FROM (SELECT team, COUNT(*) FROM data GROUP BY 1)")


def test_every_column_has_a_name_of_its_own():
    table = result("SELECT AVG(score), AVG(years), COUNT(*) AS avg_2, 1 AS n, 2 AS N FROM data")
    assert [column["name"] for column in table.columns] == ["avg", "avg_3", "avg_2", "n", "N"]


def test_the_engine_reads_no_file_and_cannot_be_told_to(tmp_path):
    (tmp_path / "own.csv").write_text("a\n1\n")
    for query in (f"SELECT * FROM '{tmp_path}/own.csv'", "SET enable_external_access = true"):
        with pytest.raises(Refusal, match=r"disabled|locked"):
            engine.run(engine.OuterQuery(query, {}))


def test_a_table_of_too_many_groups_is_refused():
    columns = declare([{"name": "n", "type": "integer", "min": 0, "max": 300_000}])
    with pytest.raises(Refusal) as caught:
        result("SELECT DISTINCT n FROM data", Knowledge(columns, []), columns)
    assert caught.value.code == "result_too_large"
