"""Compiles the releases of versions 0.1.0 and 0.2.0, which stored only the text of their queries.

Migration 0012 calls it once for each, and nothing else may import it. Whenever the compiler changes
what an old query means, the old meaning goes here. `tests/database` notices.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pydantic import TypeAdapter

from app.core.columns import Column, PrivacyUnit, Unstored
from app.core.workload import balance, limits
from app.core.workload.compile import compile_queries, with_filler
from app.core.workload.frozen import freeze
from app.core.workload.queries import Query
from app.core.workload.sections import Section
from app.core.workload.statistics import Statistic, Total
from app.core.workload.widening import widened

_COLUMNS: TypeAdapter[list[Column]] = TypeAdapter(list[Column])
_QUERIES: TypeAdapter[list[Query]] = TypeAdapter(list[Query])
_LIMITS_THEN = {
    "QUERIES": 2_000,
    "OWN_BINS": 100_000,
    "TERMS": 20_000,
    "ANSWERS": 10**15,
    "COEFFICIENT": 1e15,
    "COEFFICIENTS": 20_000_000,
    "FILTER_CELLS": 2**22,
    "TABLE_CELLS": 32_000_000,
    "BLOCKS": 50_000,
    "NOISY_VALUES": 48_000_000,
}


def frozen_workload(
    queries_json: str,
    first_columns: Sequence[Any],
    columns: Sequence[Any],
    privacy_unit: dict[str, Any] | None,
    has_periods: bool,
    method: int,
) -> bytes:
    """The queries were written for `first_columns`, and released under `columns`."""
    written_for, declared = map(_COLUMNS.validate_python, (first_columns, columns))
    unit = None if privacy_unit is None else PrivacyUnit.model_validate(privacy_unit)
    with _limits_as_they_were():
        queries = [widened(q, written_for, declared) for q in _QUERIES.validate_json(queries_json)]
        workload = compile_queries(declared, queries, Unstored(unit, has_periods))
        sections = balance.balanced(workload.sections)
        if method == 1:
            sections = {name: list(map(_of_method_1, s)) for name, s in workload.sections.items()}
        return freeze(with_filler(replace(workload, sections=sections)))


def _of_method_1(section: Section) -> Section:
    """Version 0.1.0 did not balance statistics, nor measure the sizes of a sum's groups."""

    def plain(statistic: Statistic) -> Statistic:
        if isinstance(statistic, Total):
            statistic = replace(statistic, measures_sizes=False)
        return replace(statistic, whole_groups=None)

    return replace(section, statistics=tuple(map(plain, section.statistics)))


@contextmanager
def _limits_as_they_were() -> Iterator[None]:
    """A release that was paid for must convert, however far a limit has been lowered since."""
    present = {name: getattr(limits, name) for name in _LIMITS_THEN}
    vars(limits).update({name: max(present[name], then) for name, then in _LIMITS_THEN.items()})
    try:
        yield
    finally:
        vars(limits).update(present)
