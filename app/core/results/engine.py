"""Runs an outer query in DuckDB, which gets the noisy tables and can reach nothing else."""

import json
import math
from collections.abc import Sequence
from datetime import date, datetime, time
from decimal import Decimal
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

from app.core.errors import Refusal

if TYPE_CHECKING:
    import duckdb

MAX_CELLS = 2_000_000
MAX_CHARACTERS = 32_000_000

_SETTINGS: dict[str, Any] = {
    "threads": 1,
    "memory_limit": "256MB",
    "temp_directory": "",
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    # A count that noise has made 0 must not fail the whole table.
    "error_on_division_by_zero": False,
    "ieee_floating_point_ops": False,
}
_ENGINE_TYPES = {
    "text": "VARCHAR",
    "integer": "BIGINT",
    "number": "DOUBLE",
    "boolean": "BOOLEAN",
    "date": "DATE",
    "timestamp": "TIMESTAMP",
}


class Field(NamedTuple):
    """One column of a table, with values that JSON can hold."""

    name: str
    type: str
    values: Sequence[Any]


class OuterQuery(NamedTuple):
    query: str
    tables: dict[str, list[Field]]


def run(job: OuterQuery) -> list[Field]:
    import duckdb  # 35 MB, which only the engine's own process should carry

    parameters: list[str] = []
    tables = [f"{name} AS ({_select(fields, parameters)})" for name, fields in job.tables.items()]
    text = f"WITH {', '.join(tables)} {job.query}" if tables else job.query
    try:
        with _database().cursor() as cursor:
            described = cursor.execute(text, parameters).description
            rows = cursor.fetchmany(MAX_CELLS // len(described) + 1)
    except duckdb.OutOfMemoryException:
        raise too_large("takes too much memory") from None
    except duckdb.Error as error:
        fault = str(error).split("\n")[0].partition("Error: ")[2].split(" You might")[0]
        detail = f"The SQL cannot be run on the aggregates. {fault[:300]}"
        raise Refusal(detail, "invalid_sql", "text") from None
    if len(rows) * len(described) > MAX_CELLS:
        raise too_large(f"has more than {MAX_CELLS:,} cells")
    if sum(len(cell) for row in rows for cell in row if isinstance(cell, str)) > MAX_CHARACTERS:
        raise too_large(f"has more than {MAX_CHARACTERS:,} characters")
    return [
        _field(name, str(kind), [row[at] for row in rows])
        for at, (name, kind, *_) in enumerate(described)
    ]


def too_large(reason: str) -> Refusal:
    return Refusal(
        f"The result {reason}. Group by fewer columns, or filter with WHERE.",
        "result_too_large",
        "text",
    )


@cache
def _database() -> "duckdb.DuckDBPyConnection":
    """It stays empty: tables are parameters of the one query that reads them."""
    import duckdb

    database = duckdb.connect(config=_SETTINGS)
    # These two come last, since each forbids some of the other settings.
    database.execute("SET enable_external_access = false; SET lock_configuration = true")
    return database


def _select(fields: list[Field], parameters: list[str]) -> str:
    if not fields[0].values:
        nulls = (f"NULL::{_ENGINE_TYPES[field.type]} AS {field.name}" for field in fields)
        return f"SELECT {', '.join(nulls)} WHERE FALSE"
    items = []
    for name, kind, values in fields:
        parameters.append(json.dumps(values))
        items.append(
            f"""unnest(from_json(${len(parameters)}, '["{_ENGINE_TYPES[kind]}"]')) AS {name}"""
        )
    return f"SELECT {', '.join(items)}"


def _field(name: str, kind: str, values: list[Any]) -> Field:
    if kind.endswith(("INT", "INTEGER")):
        return Field(name, "integer", values)
    if kind == "BOOLEAN":
        return Field(name, "boolean", values)
    if kind.startswith(("DOUBLE", "FLOAT", "DECIMAL")):
        return Field(name, "number", list(map(_finite, values)))
    if kind.startswith(("DATE", "TIMESTAMP")):
        # Truncating a date makes it a timestamp here, and a date everywhere else in a statement.
        has_time = any(isinstance(v, datetime) and v.time() != time() for v in values)
        texts = [_iso(value, has_time) for value in values]
        return Field(name, "timestamp" if has_time else "date", texts)
    return Field(name, "text", [None if value is None else str(value) for value in values])


def _finite(value: float | Decimal | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _iso(value: date | str | None, has_time: bool) -> str | None:
    if not isinstance(value, date):
        return value
    return value.isoformat() if has_time else value.isoformat()[:10]
