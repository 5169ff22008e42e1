"""The SQLAlchemy dialect: `quietcount://:KEY@HOST:PORT/DATASET`.

It also works on SQLAlchemy 1.4, which Superset needs.
"""

import ipaddress
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import sqlalchemy as sa
from sqlalchemy.dialects import registry
from sqlalchemy.engine import default
from sqlalchemy.sql import compiler

from quietcount import dbapi
from quietcount.dbapi.connection import SQL_TYPES
from quietcount.transport import Json

_SCHEMA, _TABLE = "public", "data"
_OPTIONS = ("tls", "prefix", "period", "confidence")
_SWITCH = {"true": True, "1": True, "false": False, "0": False}
_UNQUOTES_THE_PATH = sa.make_url("a:///%20").database == " " if hasattr(sa, "make_url") else False


class _Compiler(compiler.SQLCompiler):
    def limit_clause(self, select: Any, **options: Any) -> str:
        """The default writes `LIMIT -1` before an offset that has no limit."""
        clauses = {"LIMIT": select._limit_clause, "OFFSET": select._offset_clause}
        return "".join(
            f" {word} {self.process(clause, **options)}"
            for word, clause in clauses.items()
            if clause is not None
        )

    def visit_truediv_binary(self, binary: Any, operator: Any, **options: Any) -> str:
        """The default casts the divisor to its own type, which may round it."""
        left, right = (self.process(side, **options) for side in (binary.left, binary.right))
        return f"{left} / {right}"

    def visit_floordiv_binary(self, binary: Any, operator: Any, **options: Any) -> str:
        """Rounds down, as in Python. The default leaves integers to `/`, which never rounds."""
        floor = f"FLOOR({self.visit_truediv_binary(binary, operator, **options)})"
        return f"CAST({floor} AS BIGINT)" if isinstance(binary.type, sa.Integer) else floor

    def get_select_precolumns(self, select: Any, **options: Any) -> str:
        """The default writes a plain DISTINCT for DISTINCT ON."""
        if select._distinct_on:
            raise sa.exc.CompileError("DISTINCT ON is not supported. Filter on ROW_NUMBER().")
        return "DISTINCT " if select._distinct else ""

    def render_literal_value(self, value: Any, type_: Any) -> str:
        """A negative number after a minus sign must not open a comment."""
        text = str(super().render_literal_value(value, type_))
        return f" {text}" if text.startswith("-") else text


class _Preparer(compiler.IdentifierPreparer):
    def _requires_quotes(self, value: str) -> bool:
        """Columns are named by people, and no list of reserved words is sure to be whole."""
        return True


class QuietcountDialect(default.DefaultDialect):
    name = "quietcount"
    driver = "httpx"
    statement_compiler = _Compiler
    preparer = _Preparer
    default_paramstyle = dbapi.paramstyle
    supports_statement_cache = True
    supports_native_boolean = True
    supports_alter = False

    @classmethod
    def import_dbapi(cls) -> Any:
        return dbapi

    def create_connect_args(self, url: Any) -> tuple[Sequence[Any], Json]:
        options = dict(url.query)
        if not (url.host and url.database):
            raise sa.exc.ArgumentError("Write the address as quietcount://:KEY@HOST:PORT/DATASET.")
        if options.keys() - {*_OPTIONS} or not all(isinstance(v, str) for v in options.values()):
            raise sa.exc.ArgumentError(f"The address takes one each of: {', '.join(_OPTIONS)}.")
        tls = _SWITCH.get(options.get("tls", str(not _is_loopback(url.host))).lower())
        if tls is None:
            raise sa.exc.ArgumentError("Write tls=true or tls=false.")
        try:
            confidence = float(options.get("confidence", 0.95))
        except ValueError:
            raise sa.exc.ArgumentError("Write the confidence as a number, such as 0.9.") from None
        host = f"[{url.host}]" if ":" in url.host else url.host
        port = f":{url.port}" if url.port else ""
        prefix = options.get("prefix", "").strip("/")
        return (), {
            "url": f"{'https' if tls else 'http'}://{host}{port}/{prefix}",
            "key": url.password or url.username,
            "dataset": url.database if _UNQUOTES_THE_PATH else unquote(url.database),
            "period": options.get("period"),
            "confidence": confidence,
        }

    def do_ping(self, dbapi_connection: Any) -> bool:
        dbapi_connection.dataset()
        return True

    def _get_default_schema_name(self, connection: Any) -> str:
        return _SCHEMA

    def get_schema_names(self, connection: Any, **_: Any) -> list[str]:
        return [_SCHEMA]

    def get_table_names(self, connection: Any, schema: str | None = None, **_: Any) -> list[str]:
        return [_TABLE] if schema in (None, _SCHEMA) else []

    def has_table(
        self, connection: Any, table_name: str, schema: str | None = None, **_: Any
    ) -> bool:
        return table_name in self.get_table_names(connection, schema)

    def get_columns(
        self, connection: Any, table_name: str, schema: str | None = None, **_: Any
    ) -> list[Any]:
        declared = self._declaration(connection, table_name, schema)
        columns = declared["columns"]
        if declared.get("periods"):
            columns = [*columns, {"name": "period", "type": "text", "nullable": False}]
        return [
            {
                "name": column["name"],
                "type": getattr(sa, SQL_TYPES[_type_of(column)])(),
                "nullable": column["nullable"],
                "default": None,
                "comment": column.get("title"),
            }
            for column in columns
        ]

    def get_table_comment(
        self, connection: Any, table_name: str, schema: str | None = None, **_: Any
    ) -> Any:
        return {"text": self._declaration(connection, table_name, schema)["name"]}

    def get_pk_constraint(self, *_: Any, **__: Any) -> Any:
        return {"name": None, "constrained_columns": []}

    def _has_none(self, *_: Any, **__: Any) -> list[Any]:
        return []

    get_view_names = get_temp_table_names = get_temp_view_names = _has_none
    get_foreign_keys = get_indexes = get_unique_constraints = get_check_constraints = _has_none

    def _declaration(self, connection: Any, table_name: str, schema: str | None) -> Json:
        if not self.has_table(connection, table_name, schema):
            raise sa.exc.NoSuchTableError(table_name)
        return dict(connection.connection.dataset().details)


def _type_of(column: Json) -> str:
    """As the server types it. A category has the type that its values share, or else is text."""
    if column["type"] != "category":
        return str(column["type"])
    if column.get("labels") or column["out_of_range"] == "other":
        return "text"
    kinds = set(map(type, [*column["values"], *column.get("off_scale", [])]))
    if kinds <= {int, float}:
        return "number" if float in kinds else "integer"
    return "boolean" if kinds == {bool} else "text"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


if sa.__version__.startswith("1."):
    QuietcountDialect.dbapi = QuietcountDialect.import_dbapi  # type: ignore[assignment]

# For a copy of the package that was not installed, and so has no entry point.
registry.register("quietcount", __name__, QuietcountDialect.__name__)
