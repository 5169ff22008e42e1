"""A table with every kind of column, statements about it, and DuckDB's answers from its rows."""

import random
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cache

import duckdb
import numpy as np
import pytest

from app.core import mechanism
from app.core.columns import NOTHING_UNSTORED
from app.core.estimate.estimators import RULES
from app.core.estimate.simulation import simulated
from app.core.knowledge import Knowledge, Source
from app.core.results import engine
from app.core.results.groups import KnownPeriod
from app.core.results.table import result_of
from app.core.workload.sql.statement import split
from tests.core.obvious import declare, parse, spec_of

TEAMS = ["Sales", "support", "R&D 50%", "it's"]
COLUMNS = declare(
    [
        {"name": "team", "type": "category", "values": TEAMS, "nullable": True},
        {"name": "grade", "type": "category", "values": [3, 1, 7]},
        {"name": "score", "type": "integer", "min": -2, "max": 3, "nullable": True},
        {"name": "remote", "type": "boolean", "nullable": True},
        {"name": "age", "type": "integer", "min": 20, "max": 59, "step": 10},
        {"name": "hours", "type": "number", "edges": [0, 10, 20, 39]},
        {"name": "pay", "type": "number", "edges": [0, 50, 200], "exact": True, "nullable": True},
        {"name": "years", "type": "integer", "min": 0, "max": 29, "step": 15, "exact": True},
        {"name": "joined", "type": "date", "min": "2023-01-01", "max": "2024-06-30",
         "unit": "month"},
        {"name": "seen", "type": "date", "min": "2023-12-10", "max": "2024-02-20", "unit": "year",
         "exact": True, "nullable": True},
    ]
)  # fmt: skip
_TYPES = "TEXT BIGINT BIGINT BOOLEAN BIGINT DOUBLE DOUBLE BIGINT DATE DATE"


def _row(chance):
    def day(first, days):
        return date.fromisoformat(first) + timedelta(chance.randrange(days))

    return (
        chance.choices([*TEAMS, None], [8, 5, 2, 0.2, 1])[0],
        chance.choice([3, 1, 1, 7]),
        chance.choice([*range(-2, 4), None]),
        chance.choice([True, False, False, None]),
        chance.randrange(20, 60),
        chance.choice([0.0, 10.0, 39.0, 39 * chance.random(), 39 * chance.random()]),
        chance.choice([0.0, 30.0, 50.0, 200.0, None, *[round(200 * chance.random(), 2)] * 6]),
        chance.randrange(30),
        day("2023-01-01", 547),
        chance.choice([None, *[day("2023-12-10", 73)] * 6]),
    )


_CHANCE = random.Random(0)
ROWS = [_row(_CHANCE) for _ in range(240)]


def _code(column, value):
    if value is None:
        return np.nan if getattr(column, "exact", False) else column.value_bins
    if column.type in ("category", "boolean"):
        return column.values.index(value) if column.type == "category" else int(value)
    number = float(value.toordinal() if column.type == "date" else value)
    return number if column.exact else np.searchsorted(column.bin_starts(), number, "right") - 1


CODES = [np.array([_code(c, row[at]) for row in ROWS]) for at, c in enumerate(COLUMNS)]


@cache
def _database():
    settings = {"threads": 1, "error_on_division_by_zero": False, "ieee_floating_point_ops": False}
    database = duckdb.connect(config=settings)
    fields = (f"{c.name} {kind}" for c, kind in zip(COLUMNS, _TYPES.split(), strict=True))
    database.execute(f"CREATE SCHEMA public; USE public; CREATE TABLE data ({', '.join(fields)})")
    database.executemany(f"INSERT INTO data VALUES ({', '.join('?' * len(COLUMNS))})", ROWS)
    return database


def plain(value):
    if isinstance(value, date | datetime):
        return value.isoformat()[:10]
    return float(value) if isinstance(value, Decimal) else value


def nearly(row):
    return tuple(
        pytest.approx(v, rel=1e-3, abs=0.02) if type(v) in (int, float) else v for v in row
    )


def true_rows(text):
    return [tuple(map(plain, row)) for row in _database().execute(text).fetchall()]


def knowledge_of(text, mu=1e7, seed=0, columns=COLUMNS, codes=CODES, unstored=NOTHING_UNSTORED):
    """What one release of the statement tells."""
    queries = parse([{"type": "sql", "text": text}])
    workload = mechanism.compile_workload(columns, queries, unstored=unstored)
    spec = spec_of(mu, max_rows=2 * len(codes[0]), estimator="unbiased")
    stage = mechanism.next_stage(workload, mechanism.fit(workload, None), spec, [])

    def of_seed(seed):
        measured = simulated(stage, codes, np.random.default_rng(seed))
        source = Source(workload.fingerprint, [measured], lambda: workload)
        return Knowledge(columns, [source], RULES["unbiased"])

    return of_seed if seed is None else of_seed(seed)


def result(text, knowledge=None, columns=COLUMNS, unstored=NOTHING_UNSTORED, confidence=0.95):
    """The statement's table, by default from a release of itself with next to no noise."""
    knowledge = knowledge or knowledge_of(text, columns=columns, unstored=unstored)
    periods = [KnownPeriod("", lambda: knowledge)]
    return result_of(split(text, columns, unstored), columns, periods, confidence, engine.run)


KEYS = [
    *("team", "grade", "score", "remote", "team", "remote"),
    *("UPPER(team)", "LEFT(team, 1)", "COALESCE(team, 'none')", "team || '/' || grade"),
    *("LENGTH(team)", "SUBSTRING(team FROM 2 FOR 2)", "REPLACE(LOWER(team), 's', '')"),
    *("CONCAT(team, '-', remote)", "TRIM(team, 'Ss')", "POSITION('s' IN team)"),
    *("score % 2", "ABS(score)", "score / 2", "ROUND(score * 0.5)", "CAST(score * 0.5 AS INT)"),
    *("CAST(score / 2 AS INT)", "NULLIF(score, 0)", "GREATEST(score, 1)", "score + grade"),
    *("CAST(score AS TEXT)", "SIGN(score - grade)", "6 / score", "score IS NULL", "-score"),
    *("FLOOR(age / 10) * 10", "FLOOR((age - 20) / 20.0)", "age - age % 10", "age >= 40"),
    *("FLOOR(age / 7)", "FLOOR(hours / 10) >= 1", "FLOOR(hours / 20)", "CEIL(hours / 20)"),
    *("FLOOR(pay / 40)", "CEIL(pay / 50.0) * 50", "ROUND(pay / 100)", "pay > 30", "pay = 50"),
    *("FLOOR(LN(pay + 1))", "FLOOR((pay - 10) / 75) * 75 + 10", "TRUNC(pay / 60 - 1)"),
    *("FLOOR(years / 7)", "years % 3", "years BETWEEN 4 AND 11", "LEAST(years, 3)"),
    *("DATE_TRUNC('quarter', joined)", "EXTRACT(YEAR FROM joined)", "MONTH(joined)"),
    *("DATE_TRUNC('week', joined)", "DATE_TRUNC('year', joined + INTERVAL '3 months')"),
    *("DATE_TRUNC('month', seen)", "DATE_TRUNC('week', seen)", "EXTRACT(DOW FROM seen)"),
    *("STRFTIME(seen, '%Y-%m')", "CAST(DATE_TRUNC('month', CAST(seen AS TIMESTAMP)) AS DATE)"),
    *("DATE_PART('week', seen)", "CASE grade WHEN 1 THEN 'one' WHEN 3 THEN 'three' END"),
]
VALUES = [
    *("score", "pay", "years", "grade", "score", "pay", "CAST(remote AS INT)", "1", "2.5"),
    *("CAST(pay AS DOUBLE PRECISION)", "score * grade", "COALESCE(score, 0)", "score * score"),
    *("pay / 1000", "12 * pay - 7", "pay + years", "pay * score", "LEAST(pay, 80)", "pay * pay"),
    *("ABS(pay - 70)", "NULLIF(pay, 0)", "COALESCE(pay, 5)", "SQRT(years)", "FLOOR(age / 10)"),
    *("CAST(years AS BIGINT)", "1.0 / grade", "FLOOR(pay / 50)", "LENGTH(team)", "pay * years"),
]
CONDITIONS = [
    *("remote", "remote IS NOT TRUE", "team IS NULL", "score IS NOT NULL", "1 = 1", "2 > 1"),
    *("team LIKE 's%'", "team ILIKE 's%'", "team NOT LIKE '%t_'", "team LIKE '%!%' ESCAPE '!'"),
    *("LOWER(team) = 'sales'", "team IN ('Sales', 'it''s')", "team NOT IN ('Sales', NULL)"),
    *("team IS DISTINCT FROM 'Sales'", "grade > 2", "grade BETWEEN 2 AND 7", "grade <> 3"),
    *("score + 1 > 1.5", "score < grade", "score % 2 = 0", "score IN (grade, 0)", "0 >= score"),
    *("COALESCE(score, 9) > 2", "score NOT BETWEEN -1 AND NULL", "age >= 30", "age + 5 < 45"),
    *("age > 33", "age / 10 >= 4", "hours < 20", "hours * 2 >= 20", "hours > 10", "hours / 3 < 5"),
    *("pay > 30", "pay <= 50", "pay / 10 > 3", "pay * 3 <= 150", "pay - 200 = 0", "pay <> 0"),
    *("pay BETWEEN 30 AND 99.5", "ABS(pay - 100) < 50", "years > 4", "years * 2 < 17"),
    *("years > score * 5", "joined >= DATE '2023-07-01'", "YEAR(joined) = 2023"),
    *("joined < DATE '2024-01-01' - INTERVAL '2 months'", "EXTRACT(QUARTER FROM joined) IN (1, 4)"),
    *("seen >= TIMESTAMP '2024-01-15 08:00:00'", "seen < '2024-01-03'", "DAY(seen) <= 10"),
    *("seen - DATE '2024-01-01' > 9", "DATE_TRUNC('month', seen) = DATE '2024-01-01'"),
]


class Writer:
    """Writes a random statement whose rows have one order."""

    def __init__(self, seed):
        self.chance = random.Random(seed)

    def pick(self, *choices):
        return self.chance.choice(choices)

    def condition(self):
        one, other = self.chance.sample(CONDITIONS, 2)
        return self.pick(one, one, f"NOT ({one})", f"{one} AND {other}", f"({one} OR NOT {other})")

    def key(self):
        if self.chance.random() < 0.15:
            first, second = self.chance.sample(CONDITIONS, 2)
            rest = self.pick("", "ELSE team")
            return f"CASE WHEN {first} THEN 'a' WHEN {second} THEN 'b' {rest} END"
        return self.pick(*KEYS)

    def aggregate(self):
        value, condition = self.pick(*VALUES), self.pick(*CONDITIONS)
        spread = self.pick("STDDEV_POP", "STDDEV_SAMP", "STDDEV", "VAR_POP", "VARIANCE")
        return self.pick(
            "COUNT(*)",
            f"COUNT({self.pick(*KEYS)})",
            f"COUNT(*) FILTER (WHERE {condition})",
            f"COUNT(CASE WHEN {condition} THEN 1 END)",
            f"SUM({value})",
            f"AVG({value})",
            f"SUM(CASE WHEN {condition} THEN {value} ELSE 0 END)",
            f"AVG(CASE WHEN {condition} THEN 1.0 ELSE 0 END)",
            f"{self.pick('SUM', 'AVG')}({value}) FILTER (WHERE {condition})",
            f"{spread}({value})",
        )

    def figure(self, keys):
        one, order = self.aggregate(), ", ".join(keys)
        windows = [
            f"100.0 * COUNT(*) / SUM(COUNT(*)) OVER (PARTITION BY {keys[0]})",
            f"SUM(COUNT(*)) OVER (ORDER BY {order})",
            f"{one} - LAG({one}) OVER (ORDER BY {order})",
            "RANK() OVER (ORDER BY COUNT(*) DESC)",
        ] if keys else []  # fmt: skip
        return self.pick(
            *[one] * 6,
            f"{one} / NULLIF(COUNT(*), 0)",
            f"COALESCE({one}, 0) * 2 - COUNT(*)",
            f"CASE WHEN COUNT(*) > 20 THEN {one} END",
            "COUNT(*) / SUM(COUNT(*)) OVER ()",
            "COUNT(*) * 1.0 / (SELECT COUNT(*) FROM data)",
            "ROUND(LN(COUNT(*)) + SQRT(COUNT(*)), 2)",
            *windows,
        )

    def source(self):
        condition = self.condition()
        return self.pick(
            "data",
            '"public"."data" AS d',
            f"data WHERE {condition}",
            f"data WHERE {condition}",
            f"(SELECT * FROM data WHERE {condition}) AS virtual_table",
            f"(SELECT d.*, 1 AS one FROM data d) t WHERE one = 1 AND {condition}",
        )

    def statement(self):
        keys = list(dict.fromkeys(self.key() for _ in range(self.pick(0, 1, 1, 1, 2))))
        is_rolled = bool(keys) and self.chance.random() < 0.15
        figures = [self.figure([] if is_rolled else keys) for _ in range(self.pick(1, 1, 2))]
        items = [*keys, *[f"GROUPING({', '.join(keys)})"] * is_rolled]
        places = ", ".join(str(at + 1) for at in range(len(items)))
        listed = ", ".join(f"{item} AS x{at}" for at, item in enumerate([*items, *figures]))
        text = f"SELECT {listed} FROM {self.source()}"
        if is_rolled:
            text += f" GROUP BY {self.pick('ROLLUP', 'CUBE')}(({'), ('.join(keys)}))"
        elif keys:
            text += f" GROUP BY {self.pick(places, ', '.join(keys))}"
        text += self.pick("", "", "", " HAVING COUNT(*) > 8")
        last = f"x{len(items)}"
        if not keys:
            return self.pick(text, text, f"WITH a AS ({text}) SELECT -{last} + 1 FROM a")
        order = f"ORDER BY {places} {self.pick('', 'DESC', 'NULLS FIRST')}"
        return self.pick(
            *[f"{text} {order}"] * 4,
            f"{text} {order} LIMIT 3 OFFSET 1",
            f"SELECT * FROM ({text}) AS source WHERE {last} > 0.777 {order}",
            f"WITH a AS ({text}) SELECT COUNT(*), SUM({last}), MAX(x0) FROM a",
            f"SELECT DISTINCT {', '.join(keys)} FROM {self.source()} ORDER BY ALL".replace(
                "ALL", ", ".join(str(at + 1) for at in range(len(keys)))
            ),
        )
