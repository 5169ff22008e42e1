"""Values for an exact column whose sums were measured.

Its bins are nodes, at the ends or the middle of a piece. They give a group's sum, but are no
believable values. So each row is drawn anew within its piece, and the draws are then shifted until
the groups have their sums again. That takes only arithmetic, which rounds alike on every machine.
"""

from collections.abc import Iterable, Mapping
from decimal import Decimal

import numpy as np

from app.core.arrays import Floats, Ints
from app.core.synthetic.draws import Draws
from app.core.workload.cuts import Cuts

_ROUNDS = 10
_FEWEST_ROWS = 8
"""In a smaller group, keeping the sum would push the values back to the nodes."""
_MARGIN_ROWS = 0.1
"""A group's sum stays this far from all its rows being at one end, where odds are infinite."""
_BELL_DRAWS = 4
"""Even draws that are averaged. Their standard deviation is then 1/7 of the piece."""
_STEPS = 2**20
_DIGITS = 4
"""After the first of a piece's width."""


def amounts(cuts: Cuts, bins: Ints, keys: Mapping[int, Ints], tables: Iterable[set[int]]) -> Floats:
    """Each row's value, or NaN. Its piece has the rows' sum in the groups of each of `tables`.

    A table is a set of other columns, and `keys` tells the rows apart in each of those.
    """
    values, present = np.full(len(bins), np.nan), bins < cuts.value_bins
    pieces, nodes = np.divmod(bins[present], cuts.nodes)
    # Small groups are passed over, so each column also stands alone. The coarsest are fitted last.
    finest = {tuple(sorted(table)) for table in tables}
    coarser = {(column,) for table in finest for column in table} | {()}
    groupings = [
        _groups(pieces, [keys[column][present] for column in columns])
        for columns in sorted(finest | coarser, key=lambda columns: (-len(columns), columns))
    ]
    along = _positions(nodes / cuts.degree, groupings)
    low, high = cuts.starts[pieces], cuts.ends[pieces]
    digits = [_DIGITS - Decimal(width).adjusted() for width in (cuts.ends - cuts.starts).tolist()]
    scales = np.array([1.0 if cuts.is_whole else 10 ** min(max(n, 0), 22) for n in digits], float)
    rounded = np.rint((low + along * (high - low)) * scales[pieces]) / scales[pieces]
    values[present] = rounded.clip(low, high)
    return values


def _groups(pieces: Ints, keys: Iterable[Ints]) -> Ints:
    groups = np.unique(pieces, return_inverse=True)[1]
    for key in keys:
        groups = np.unique(groups * (key.max(initial=0) + 1) + key, return_inverse=True)[1]
    return groups


def _positions(nodes: Floats, groupings: list[Ints]) -> Floats:
    """From 0 to 1 along each row's piece, like `nodes`: a draw whose odds are multiplied."""
    draws, limits = Draws(), np.full(len(nodes), _STEPS)
    drawn = np.sum([draws.below(limits) + 0.5 for _ in range(_BELL_DRAWS)], axis=0)
    odds: Floats = drawn / (_BELL_DRAWS * _STEPS - drawn)
    for groups in groupings * _ROUNDS:
        rows = np.bincount(groups)
        wanted, found = (
            np.bincount(groups, along).clip(_MARGIN_ROWS, rows - _MARGIN_ROWS)
            for along in (nodes, odds / (1 + odds))
        )
        is_fitted = (rows >= _FEWEST_ROWS) | (groups is groupings[-1])
        odds *= np.where(is_fitted, wanted / found * (rows - found) / (rows - wanted), 1)[groups]
    return odds / (1 + odds)
