"""Seeded lives of a dataset, read through every route and compared with DuckDB on the raw rows."""
