"""Figures that the outer query goes on to add up, adjusted so that their sums are right.

A figure that is best on its own is shrunk, and one that rounds to no rows is left out. Neither
matters in one group. Added over many, both would bias the sum.
"""

from collections import defaultdict
from collections.abc import Collection

from app.core.results.estimates import Estimates, Figure, Figures, Group
from app.core.workload.sql.aggregation import Aggregation


def match_totals(
    figures: Figures, aggregation: Aggregation, totals: Estimates, kept: Collection[int]
) -> None:
    """Makes each count and sum add up, over the periods, to that of all the periods together."""
    parts: dict[Group, list[list[Figure]]] = defaultdict(list)
    for group, row in figures.items():
        parts[group.coarser(kept)].append(row)
    for group, wanted in totals.figures(confidence=0).items():
        for at in _additive(aggregation) if group in parts else ():
            if at < len(wanted):
                values = _shared_out(wanted[at].value, [row[at].value for row in parts[group]])
                sizes = _shared_out(wanted[at].rows, [row[at].rows for row in parts[group]])
                for row, value, rows in zip(parts[group], values, sizes, strict=True):
                    row[at] = row[at]._replace(value=value, rows=rows)


def gather_fractions(figures: Figures, aggregation: Aggregation) -> None:
    """Of the groups with under one row, gives some a whole row and the others none.

    They are taken in turn, and one gets a row each time that their running total rounds higher.
    """
    running: dict[int, float] = defaultdict(float)
    for group, row in figures.items():
        if aggregation.sets[group.set] and 0 < (rows := row[-1].rows or 0) < 1:
            before = running[group.set]
            running[group.set] += rows
            factor = (round(running[group.set]) > round(before)) / rows
            for at in _additive(aggregation):
                value, size = (each and each * factor for each in (row[at].value, row[at].rows))
                row[at] = row[at]._replace(value=value, rows=size)


def _additive(aggregation: Aggregation) -> list[int]:
    """The places of the counts and sums among a group's figures, which end with its size."""
    places = [at for at, measure in enumerate(aggregation.measures) if measure.is_additive]
    return [*places, len(aggregation.measures)]


def _shared_out(total: float | None, parts: list[float | None]) -> list[float | None]:
    """The parts, moved in proportion to their sizes until they add up to `total`."""
    known = [part for part in parts if part is not None]
    if total is None or len(known) < len(parts):
        return parts
    sizes = [abs(part) + 1e-9 for part in known]
    step = (total - sum(known)) / sum(sizes)
    return [part + step * size for part, size in zip(known, sizes, strict=True)]
