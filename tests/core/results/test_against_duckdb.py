"""Generated statements with next to no noise, against DuckDB running them on the rows."""

import os

import pytest

from app.core.columns import Unstored
from app.core.errors import Refusal
from app.core.results import engine
from app.core.results.groups import KnownPeriod
from app.core.results.table import result_of
from app.core.workload.sql.statement import split
from tests.core.statements import CODES, COLUMNS, Writer, knowledge_of, nearly, result, true_rows

STATEMENTS = int(os.environ.get("SQL_STATEMENTS", "80"))
# The statements include some that cut a bin, or need every value of an exact column.
HONEST_REFUSALS = {"bound_cuts_bin", "unsupported_sql", "workload_too_large"}


def over_periods(text):
    """The same rows as three periods of unequal size, each with a release of its own."""
    periods = []
    for seed, rows in enumerate((slice(0, 9), slice(9, 150), slice(150, None))):
        known = knowledge_of(text, seed=seed, codes=[column[rows] for column in CODES])
        periods.append(KnownPeriod(f"p{seed}", lambda known=known: known))
    spanning = text.replace("FROM data", "FROM (SELECT * FROM data WHERE period > '')")
    statement = split(spanning, COLUMNS, Unstored(has_periods=True))
    return result_of(statement, COLUMNS, periods, 0.95, engine.run)


def check(text, found):
    truths = true_rows(text)
    assert len(found.rows) == len(truths), text
    for row, lows, highs, truth in zip(found.rows, found.low, found.high, truths, strict=True):
        assert row == nearly(truth), text
        for value, low, high in zip(row, lows, highs, strict=True):
            assert low is None or low <= value <= high, text


@pytest.mark.parametrize(
    ("answer", "count"), [(result, STATEMENTS), (over_periods, STATEMENTS // 2)]
)
def test_an_accepted_statement_is_never_answered_wrongly(answer, count):
    refused = 0
    for seed in range(count):
        text = Writer(seed).statement()
        try:
            check(text, answer(text))
        except Refusal as refusal:
            assert refusal.code in HONEST_REFUSALS, text
            refused += 1
    assert refused < 0.35 * count
