import logging
import random

import pytest

from app.core.columns import BooleanColumn, IntegerColumn
from app.core.errors import Refusal
from app.core.workload.compile import compile_queries
from tests.core.obvious import parse

COUNT = "SELECT COUNT(*) FROM data"


def compile_sql(text, columns):
    return compile_queries(columns, parse([{"type": "sql", "text": text}])).sections["query 1"]


def grouped(section):
    return tuple(grouping.column for grouping in section.groupings)


def test_statistics_are_named_by_alias_or_kind(columns):
    text = """select team, count(*), COUNT(1) one, count(d.age) AS "With ""age""\",
              SUM("Net pay"), avg(AGE), median((data.age)) -- a comment
              from Data AS d group by team;"""
    (section,) = compile_sql(text, columns)
    assert grouped(section) == (0,)
    assert [(each.name, each.kind, each.column) for each in section.statistics] == [
        ("count", "count", None),
        ("one", "count", None),
        ('With "age"', "count", 1),
        ("sum", "sum", 2),
        ("mean", "mean", 1),
        ("q0.5", "quantile", 1),
    ]


@pytest.mark.parametrize(
    "spaced",
    ["1e1 + 2", "1E1 - 1.5", ".5e1 - 1e-1", "1e0 + 1e0 + 1e0 + 1e+0 - 1e0", "LENGTH('1e3+1') + 0"],
)
def test_a_sign_after_an_exponent_needs_no_space(columns, spaced):
    def labels(formula):
        (section,) = compile_sql(f"SELECT age + {formula}, COUNT(*) FROM data GROUP BY 1", columns)
        found = section.groupings[0].labels
        return [found.name, *map(found.label, range(found.size))]

    assert labels(spaced.replace(" ", "")) == labels(spaced)
    assert "1e3 +1" not in labels(spaced)[0]


def test_a_sum_of_huge_numbers_is_too_large(columns):
    with pytest.raises(Refusal, match="too large"):
        compile_sql(f"{COUNT} WHERE age < 1e308+1e308", columns)


def test_only_plain_aggregates_take_their_aliases(columns):
    text = """SELECT age > 0, 100 * COUNT(*) / SUM(COUNT(*)) OVER () AS share, STD(age) AS spread,
              PERCENTILE_CONT(0.9) WITHIN GROUP (ORDER BY age DESC) FROM data GROUP BY 1"""
    (section,) = compile_sql(text, columns)
    assert [each.name for each in section.statistics] == ["spread", "q0.1", "count"]
    labels = section.groupings[0].labels
    assert [labels.name, *map(labels.label, range(3))] == ["age > 0", "false", "true", None]


@pytest.mark.parametrize(
    ("group_by", "sets"),
    [
        ("age, team", [(1, 0)]),
        ("team, team, (age)", [(0, 1)]),
        ("2, 1", [(1, 0)]),
        ('T, "t", age', [(0, 1)]),
        ("team, age, remote", [(0, 1, 4)]),  # the column `remote`, not the alias
        ("ROLLUP(team, age)", [(0, 1), (0,), ()]),
        ("ROLLUP(t, 2)", [(0, 1), (0,), ()]),
        ("ROLLUP((team, age), joined)", [(0, 1, 3), (0, 1), ()]),
        ("CUBE(team, age)", [(0, 1), (0,), (1,), ()]),
        ("ROLLUP(team), age", [(0, 1), (1,)]),
        ("team, ROLLUP(team, age)", [(0, 1), (0,), (0,)]),
        ("CUBE(team), ROLLUP(age)", [(0, 1), (0,), (1,), ()]),
        ("GROUPING SETS ((age, team), team, ())", [(1, 0), (0,), ()]),
        ("team, age WITH ROLLUP", [(0, 1), (0,), ()]),
        ("ALL", [(0, 1)]),
    ],
)
def test_grouping_sets(columns, group_by, sets):
    text = f"SELECT team AS t, age AS remote, COUNT(*) FROM data GROUP BY {group_by}"
    assert list(map(grouped, compile_sql(text, columns))) == sets


@pytest.mark.parametrize("name", ["date", "year", "count", "index", "first", "état", "time", "top"])
def test_ordinary_words_need_no_quotes(name):
    text = f"SELECT {name}, COUNT({name}) FROM data WHERE {name} = TRUE GROUP BY {name}"
    assert grouped(compile_sql(text, [BooleanColumn(name=name)])[0]) == (0,)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("DROP TABLE data", "DROP"),
        ("WITH x AS (SELECT 1) DELETE FROM data", "DELETE"),
        (f"WITH RECURSIVE x AS (SELECT 1) {COUNT}", "RECURSIVE"),
        (f"{COUNT}; {COUNT}", "second statement"),
        (f"{COUNT} JOIN data b ON TRUE", "JOIN"),
        (f"{COUNT}, data b", "JOIN"),
        (f"{COUNT} TABLESAMPLE (10 PERCENT)", "TABLESAMPLE"),
        (f"{COUNT} FOR UPDATE", "FOR UPDATE"),
        (f"{COUNT} GROUP BY DISTINCT team", "GROUP BY DISTINCT"),
        (f"{COUNT} GROUP BY 1", "Grouping by an aggregate"),
        (f"{COUNT} WHERE age IN (SELECT 1)", "subquery"),
        (f"{COUNT} WHERE age > (SELECT AVG(age) FROM data)", "subquery"),
        (f"{COUNT} WHERE EXISTS (SELECT 1)", "EXISTS"),
        (f"{COUNT} WHERE age = ?", "parameter"),
        (f"{COUNT} WHERE age BETWEEN SYMMETRIC 2 AND 1", "SYMMETRIC"),
        (f"{COUNT} WHERE joined > CURRENT_DATE", "write the date"),
        (f"{COUNT} WHERE RAND() < 0.5", "RAND"),
        (f"{COUNT} WHERE COUNT(*) > 1", "HAVING"),
        (f"{COUNT} FETCH FIRST 1 ROWS WITH TIES", "WITH TIES"),
        ("SELECT TOP 10 PERCENT COUNT(*) FROM data", "PERCENT"),
        ("SELECT COUNT(*) FROM (SELECT * FROM data LIMIT 5) t", "single rows"),
        ("SELECT COUNT(*) FROM (SELECT * FROM data UNION ALL SELECT * FROM data)", "single rows"),
        ("SELECT SUM(n) FROM (SELECT ROW_NUMBER() OVER () AS n FROM data)", "OVER"),
        ("SELECT COUNT(*) FROM read_file('x')", "READ_FILE"),
        ("SELECT COUNT(*), getenv('HOME') FROM data", "GETENV"),
        ("SELECT REPEAT('a', COUNT(*)) FROM data", "REPEAT"),
        ("SELECT CAST(COUNT(*) AS JSON) FROM data", "JSON"),
        ("SELECT COUNT(*) INTO copy FROM data", "INTO"),
        ("SELECT * FROM data", "single rows"),
        ("SELECT data.* FROM data", "single rows"),
        ("SELECT 1", "nothing to measure"),
        ("SELECT SUM(*) FROM data", "*"),
        ("SELECT COUNT(DISTINCT age) FROM data", "DISTINCT"),
        ("SELECT MAX(age) FROM data", "PERCENTILE_CONT"),
        ("SELECT CORR(age, age) FROM data", "CORR"),
        ("SELECT COUNT(*) OVER () FROM data", "single rows"),
        ("SELECT SUM(COUNT(*)) FROM data", "aggregate of an aggregate"),
    ],
)
def test_other_constructs_are_refused_by_name(columns, text, named):
    with pytest.raises(Refusal) as caught:
        compile_sql(text, columns)
    assert named in caught.value.detail
    assert caught.value.code == "unsupported_sql"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (" ; ", "empty"),
        ("SELECT COUNT(*)", "no FROM"),
        ("SELECT COUNT(*) FROM people", "'people'"),
        ("SELECT COUNT(other.age) FROM data", "'other'"),
        ("SELECT COUNT(height) FROM data", "'height'"),
        ('SELECT COUNT("AGE") FROM data', "'AGE'"),
        ("SELECT COUNT() FROM data", "one argument"),
        ("SELECT COUNT(age, team) FROM data", "one argument"),
        ("SELECT team, COUNT(*) FROM data", "Add it to GROUP BY"),
        ("SELECT team x, age x, COUNT(*) FROM data GROUP BY x", "Several items"),
        (f"{COUNT} GROUP BY 0", "names no selected item"),
        (f"{COUNT} GROUP BY", "GROUP BY is empty"),
        (f"{COUNT} WHERE", "syntax error"),
        (f"{COUNT} WHERE team = 'a", "Close every quote"),
        (f"{COUNT} WHERE age", "not a boolean"),
        (f'{COUNT} WHERE team = "a"', "single quotes"),
        (f"{COUNT} WHERE age LIKE '1%'", "CAST"),
        (f'{COUNT} GROUP BY FLOOR("Net pay" / 20)', "'10 to under 30'"),
        (f"{COUNT} GROUP BY MONTH(joined)", "'2020'"),
        (f"{COUNT} GROUP BY CASE WHEN remote THEN 1 ELSE 'a' END", "one type"),
        (f"{COUNT} WHERE age > 1 IS NULL", "Add parentheses"),
        (f"SELECT ({COUNT} b WHERE b.team = data.team) FROM data GROUP BY team", "'data'"),
        (f"{COUNT} LIMIT -1", "whole number"),
        ("SELECT AVG(team) FROM data", "not numeric"),
        pytest.param(f"SELECT SUM({'age + ' * 3000}1) FROM data", "nested", id="chain"),
        pytest.param(
            f"SELECT SUM({'NULLIF(' * 18}age{', 0)' * 18}) FROM data", "parts", id="doubling"
        ),
        (f"{COUNT} WHERE age IN ()", "empty list"),
        (f"{COUNT} WHERE age < 1e999", "too large"),
        (f"{COUNT} WHERE team = 'z'", "'z'"),
        (f'{COUNT} WHERE "Net pay" < 20', "30"),
        pytest.param(COUNT + " " * 20_000, "longer than", id="length"),
        pytest.param(f"{COUNT} WHERE {'(' * 21}remote{')' * 21}", "nested", id="parentheses"),
        pytest.param(f"{COUNT} WHERE {'NOT ' * 4000}remote", "nested", id="negations"),
        pytest.param(f"SELECT {'STRUCT(' * 19}age{')' * 19}", "tangled", id="backtracking"),
        pytest.param(f"{COUNT} {'JOIN data ' * 40}", "tangled", id="joins"),
        pytest.param(f"{COUNT} GROUP BY CUBE({'age, ' * 999}age)", "grouping sets", id="cube"),
        pytest.param(f"{COUNT} GROUP BY {'CUBE(age), ' * 9}age", "grouping sets", id="cubes"),
        pytest.param(f"SELECT {'SUM(age), ' * 64}COUNT(*) FROM data", "aggregates", id="items"),
        pytest.param(f"SELECT COUNT(*) {'n' * 201} FROM data", "alias", id="alias"),
    ],
)
def test_mistakes_say_what_is_wrong(columns, text, named):
    with pytest.raises(Refusal) as caught:
        compile_sql(text, columns)
    assert named in caught.value.detail


def test_a_long_chain_and_the_deepest_nesting_compile(columns):
    chain = " OR ".join(["age = 1"] * 1500)
    (section,) = compile_sql(f"{COUNT} WHERE {'NOT (' * 20}{chain}{')' * 20} GROUP BY age", columns)
    assert section.groupings[0].bins.tolist() == [3]


def test_many_comparisons_of_a_huge_column_are_refused():
    huge = [IntegerColumn(name="n", min=1, max=10**6)]
    with pytest.raises(Refusal, match="Gather them"):
        compile_sql(f"{COUNT} WHERE {' OR '.join(['n = 1'] * 101)}", huge)


@pytest.mark.parametrize("text", ["SHOW secret", f"{COUNT} WHERE team -> '$$[secret' = 1"])
def test_the_text_is_never_logged(columns, caplog, text):
    with caplog.at_level(logging.DEBUG), pytest.raises(Refusal):
        compile_sql(text, columns)
    assert not caplog.records


@pytest.mark.slow
def test_mangled_statements_compile_or_are_refused(columns):
    statement = (
        "SELECT team AS t , COUNT ( * ) , AVG ( age ) FROM data WHERE NOT age BETWEEN - 1 AND 2 OR "
        "team IN ( 'a' , NULL ) AND remote IS NOT TRUE OR joined >= DATE '2021-01-01' "
        "GROUP BY ROLLUP ( 1 , age ) HAVING SUM ( CASE WHEN age % 2 = 0 THEN 1 END ) > 1 "
        "ORDER BY RANK ( ) OVER ( ORDER BY CAST ( age AS TEXT ) ) LIMIT 3"
    )
    words = statement.split()
    extras = [*words, ".", "::", "[", "]", "1e", "0x1", '""', "''", "\x00", "INTERVAL", "@", "{"]
    chance = random.Random(0)
    compiled = 0
    for _ in range(500):
        mangled = list(words)
        for _ in range(chance.randint(1, 2)):
            at = chance.randrange(len(mangled))
            mangled[at : at + chance.randint(0, 2)] = chance.sample(extras, chance.randint(0, 2))
        try:
            compiled += bool(compile_sql(" ".join(mangled), columns))
        except Refusal as refusal:
            assert refusal.detail
    assert 30 < compiled < 350
