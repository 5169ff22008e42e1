"""SQL as a way to write queries. It is parsed and compiled, never executed."""

from app.core.workload.sql.select import compile_sql

__all__ = ["compile_sql"]
