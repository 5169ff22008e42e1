"""Bounds the rows of each person.

A row is kept when fewer than `max_rows` rows with its id come before it, in the file's order or in
a random one, and a row's id depends on that row's cell alone. So taking one person out of the file
takes out at most `max_rows` kept rows and changes no other row's fate, which is what the
sensitivity assumes. docs/theory/privacy.md has the proof.
"""

import secrets
from dataclasses import replace

import numpy as np
import polars as pl

from app.core.arrays import Bools
from app.core.columns import PrivacyUnit
from app.ingest.limits import too_many_rows
from app.ingest.messages import counted
from app.ingest.typed_rows import TypedRows


def within_limit(
    rows: TypedRows, unit: PrivacyUnit, max_rows: int, warnings: list[str]
) -> TypedRows:
    """At most `unit.max_rows` rows of each person. More than `max_rows` in all are refused."""
    choose = first_rows if unit.keep == "first" else random_rows
    kept = pl.Series(choose(rows.ids, unit.max_rows))
    lines = rows.lines.filter(kept)
    if len(lines) > max_rows:
        raise too_many_rows(max_rows, rows.place, lines[max_rows])
    if surplus := len(rows.lines) - len(lines):
        which = "the first" if unit.keep == "first" else "a random"
        advice = ' If the file is sorted, a privacy_unit with "keep": "random" is fairer.'
        warnings.append(
            f"Dropped {counted(surplus, 'row')}, to keep only {which} {unit.max_rows:,} of each "
            f"{unit.column!r}.{advice if unit.keep == 'first' else ''}"
        )
    values, ids = rows.values.filter(kept), rows.ids.filter(kept)
    return replace(rows, values=values, ids=ids, lines=lines, dropped=rows.dropped + surplus)


def first_rows(ids: pl.Series, max_rows: int) -> Bools:
    """Which rows are among the first `max_rows` of their person."""
    earlier_rows = pl.int_range(pl.len()).over("id")
    return ids.to_frame("id").select(earlier_rows < max_rows).to_series().to_numpy()


def random_rows(ids: pl.Series, max_rows: int) -> Bools:
    """Which rows are in a uniform choice of `max_rows` of their person's, made afresh."""
    # Each row's own draw, from the operating system: a seeded shuffle would tie one person's
    # choice to how many rows the others have.
    draws = np.frombuffer(secrets.token_bytes(8 * len(ids)), np.uint64)
    order = np.argsort(draws, kind="stable")
    kept = np.empty(len(ids), np.bool_)
    kept[order] = first_rows(ids.gather(order), max_rows)
    return kept
