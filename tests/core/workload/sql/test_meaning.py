"""Releases with no noise, against SQLite running the same SQL on the same random table."""

import random
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from app.core.columns import NOTHING_UNSTORED
from app.core.workload.limits import Allowance
from app.core.workload.selection import AllOf, InBins
from app.core.workload.sql.source import SourceTable
from app.core.workload.sql.statement import split
from app.core.workload.sql.where import rows_where
from tests.core.obvious import compiled, domain, release, seeded_measure, spec_of

# The value that stands for each bin in SQLite. A number is its bin's midpoint, as in a sum.
VALUES = {
    "team": ["a", "b", "it's", None],
    "age": [-2, -1, 0, 1, 2, 3, None],
    '"Net pay"': [5.0, 20.0, 65.0, None],
    "joined": ["2020-06-01", "2021-06-01", "2022-06-01"],
    "remote": [False, True, None],
}
AGGREGATES = ["COUNT(*)", "COUNT(team)", "SUM(age)", 'SUM("Net pay")', "AVG(age)", "AVG(remote)"]


def comparison(chance):
    def age(*undeclared):
        return chance.choice(["NULL", *undeclared, *map(str, range(-2, 4))])

    def bound():
        return age("-3", "0.5", "4")

    def team():
        return chance.choice(["'a'", "'b'", "'it''s'", "NULL"])

    operator = chance.choice(["<", "<=", ">", ">="])
    negation, edge = chance.choice(["", "NOT"]), chance.choice(["<", ">="])
    return chance.choice(
        [
            f"age {operator} {bound()}",
            f"{bound()} {operator} age",
            f"age {chance.choice(['=', '<>', '!='])} {age()}",
            f"age {negation} BETWEEN {bound()} AND {bound()}",
            f"age {negation} IN ({age()}, {age()})",
            f"team {negation} IN ({team()}, {team()})",
            f"team {chance.choice(['=', '<>'])} {team()}",
            f'"Net pay" {edge} {chance.choice([0, 10, 30])}',
            f"joined {edge} '{chance.choice([2021, 2022])}-01-01'",
            f"joined {negation} BETWEEN '2021-01-01' AND '2021-12-31'",
            f"{chance.choice(list(VALUES))} IS {negation} NULL",
            f"remote IS {negation} {chance.choice(['TRUE', 'FALSE'])}",
            chance.choice(["remote", "remote", "remote = FALSE", "remote <> 1"]),
            chance.choice(["TRUE", "FALSE", "NULL", "1 = 1", "1 <> 1"]),
        ]
    )


def condition(chance, depth):
    if depth == 0 or chance.random() < 0.15:
        return comparison(chance)
    left, right = condition(chance, depth - 1), condition(chance, depth - 1)
    joined = f"{left} {chance.choice(['AND', 'OR', 'OR NOT', 'AND NOT'])} {right}"
    return chance.choice([joined, f"({joined})", f"NOT ({joined})"])


class Median:
    def __init__(self):
        self.values = []

    def step(self, value):
        self.values += [] if value is None else [value]

    def finalize(self):
        # Where the middle two differ, anything between them is a median, so none is checked.
        ordered, size = sorted(self.values), len(self.values)
        is_unique = size and ordered[(size - 1) // 2] == ordered[size // 2]
        return ordered[size // 2] if is_unique else None


def database(codes):
    connection = sqlite3.connect(":memory:")
    connection.create_aggregate("MEDIAN", 1, Median)
    connection.execute(f"CREATE TABLE data ({', '.join(VALUES)})")
    cells = [[VALUES[name][b] for b in bins] for name, bins in zip(VALUES, codes, strict=True)]
    connection.executemany("INSERT INTO data VALUES (?, ?, ?, ?, ?)", zip(*cells, strict=True))
    return closing(connection)


def predicate_of(text, columns):
    (aggregation,) = split(text, columns, NOTHING_UNSTORED).aggregations
    return rows_where(aggregation.where, SourceTable(columns, Allowance()))


def holds(predicate, codes):
    if isinstance(predicate, InBins):
        return predicate.mask[codes[predicate.column]]
    parts = np.reshape([holds(part, codes) for part in predicate.parts], (-1, len(codes[0])))
    return parts.all(axis=0) if isinstance(predicate, AllOf) else parts.any(axis=0)


def test_where_keeps_the_rows_that_sqlite_keeps(columns):
    chance, every_row = random.Random(0), domain(columns)
    with database(every_row) as oracle:
        for _ in range(600):
            where = f"FROM data WHERE {condition(chance, chance.randrange(4))}"
            predicate = predicate_of(f"SELECT COUNT(*) {where}", columns)
            kept = [row for (row,) in oracle.execute(f"SELECT rowid - 1 {where}")]
            assert np.flatnonzero(holds(predicate, every_row)).tolist() == kept, where


def test_a_date_literal_means_its_text(columns):
    predicate = predicate_of("SELECT COUNT(*) FROM data WHERE joined < DATE '2021-01-01'", columns)
    assert predicate.mask.tolist() == [True, False, False]


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_noiseless_answers_are_those_of_sqlite(columns, seed, wide):
    chance = random.Random(seed)
    codes = [np.array(chance.choices(range(column.size), k=400)) for column in columns]
    a, b = chance.sample(list(VALUES), 2)
    # SQLite has no ROLLUP or CUBE, so it runs each grouping set by itself.
    group_by, sets = [
        (f"{a}, {b}", [[a, b]]),
        (f"ROLLUP({a}, {b})", [[a, b], [a], []]),
        (f"CUBE({a}, {b})", [[a, b], [a], [b], []]),
        (f"{a}, ROLLUP({b})", [[a, b], [a]]),
    ][seed % 4]
    aggregates = [*chance.sample(AGGREGATES, 3), "MEDIAN(age)"]
    selected = ", ".join(f"{call} AS s{at}" for at, call in enumerate(aggregates))
    source = f"FROM data WHERE {condition(chance, 2)}"
    queries = [
        {"type": "sql", "name": "sql", "text": f"SELECT {selected} {source} GROUP BY {group_by}"},
        {"type": "count"},  # A workload that counts nothing is refused.
    ]
    spec = spec_of(mu=10_000, estimator="unbiased")
    answers = release(compiled(columns, queries, wide), spec, codes, seeded_measure(None))

    names = {name.strip('"'): name for name in VALUES}
    found = {}
    for item in answers.page("sql", limit=10_000):
        group = [(names[c], VALUES[names[c]][first]) for c, (first, _) in item["spans"].items()]
        found[item["statistic"], *group] = item["value"]
    assert len(found) == answers.total("sql")
    with database(codes) as oracle:
        for by in sets:
            grouping = f"GROUP BY {', '.join(by)}" if by else ""
            for row in oracle.execute(f"SELECT {', '.join([*by, selected])} {source} {grouping}"):
                for at, truth in enumerate(row[len(by) :]):
                    value = found.pop((f"s{at}", *zip(by, row, strict=False)))
                    if truth is not None:
                        assert value == pytest.approx(truth, abs=0.01), queries[0]["text"]
    # SQLite leaves out the groups with no rows, which a private answer must not do.
    assert all(value is None or abs(value) < 0.01 for value in found.values())
