"""Queries, the terms they compile to, and the cells that the terms tell apart."""
