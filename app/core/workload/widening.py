"""Queries that were written for earlier columns. Only a `matrix` names bins by their position."""

from collections.abc import Sequence
from math import prod

import numpy as np

from app.core.arrays import Bools
from app.core.columns import Column, QuantityColumn
from app.core.columns.growth import GONE, Growth, grown
from app.core.workload import limits
from app.core.workload.cuts import Cuts
from app.core.workload.queries import LinearQuery, Query


def widened(query: Query, old: Sequence[Column], new: Sequence[Column]) -> Query:
    """The same query on grown columns. A `matrix` gives each new bin a coefficient of 0."""
    if not isinstance(query, LinearQuery):
        return query
    before, after = ({column.name: column for column in each} for each in (old, new))
    if all(before[name] == after[name] for name in query.columns):
        return query
    maps = [grown(before[name], after[name]).bins for name in query.columns]
    sizes, rows = [after[name].size for name in query.columns], len(query.matrix)
    limits.check_size(rows * prod(sizes), limits.COEFFICIENTS, "bins and coefficients")
    entries = np.array(query.matrix, dtype=np.float64).reshape(rows, *map(len, maps))
    kept = [np.flatnonzero(bins != GONE) for bins in maps]
    wide, every = np.zeros((rows, *sizes)), np.arange(rows)
    places = (bins[still_there] for bins, still_there in zip(maps, kept, strict=True))
    wide[np.ix_(every, *places)] = entries[np.ix_(every, *kept)]
    return query.model_copy(update={"matrix": wide.reshape(rows, -1)})


def unsettled_bins(growth: Growth, cuts: Cuts | None) -> Bools:
    """`growth.unsettled`, on the bins of a workload that cuts the grown column in this way."""
    if cuts is None:
        return growth.unsettled
    assert isinstance(growth.new, QuantityColumn)
    starts = growth.new.bin_starts()
    first, last = (np.searchsorted(starts, each, "right") for each in (cuts.starts, cuts.ends))
    so_far = np.append(0, np.cumsum(growth.unsettled))
    pieces = np.repeat(so_far[last] > so_far[first - 1], cuts.nodes)
    return np.append(pieces, growth.unsettled[len(starts) :])
