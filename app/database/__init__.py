"""Connections, column types, large values and migrations, for SQLite and PostgreSQL."""
