"""From rows to the tables that a stage's blocks are applied to. Only `measure` gives it real ones.

Each row adds non-negative integers to a block's table, which add up to the block's `scale` and
depend on that row and its own random draws alone. So it moves the block by a convex combination of
the block's columns.
"""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import prod

import numpy as np

from app.core.arrays import Codes, Floats, Ints
from app.core.privacy.blocks import POSITION_BITS, Strategy
from app.core.workload.cuts import Cuts

_LOCATED_AT_ONCE = 2**22
_MOST_ROWS_AT_ONCE = 2**14


def empty_tables(strategy: Strategy) -> list[Ints]:
    """A flat table for each block."""
    sizes = strategy.sizes
    # Not np.zeros, whose pages take memory only where rows land.
    return [np.full(prod(sizes[a] for a in block.axes), 0, np.int64) for block in strategy.blocks]


def rows_at_once(strategy: Strategy) -> int:
    """Rows are counted a slice at a time, so that memory does not grow with rows times axes."""
    splits = max((len(strategy.splits(block)) for block in strategy.blocks), default=0)
    arrays = (len(strategy.axes) + 2 * len(strategy.layout.cuts) + 4) * 2**splits
    return max(1, min(_MOST_ROWS_AT_ONCE, _LOCATED_AT_ONCE // arrays))


def count_rows(strategy: Strategy, codes: Codes, tables: Sequence[Ints]) -> None:
    """Adds a weight of `block.scale` for each row to each block's table."""
    axes, step = strategy.axes, rows_at_once(strategy)
    by_splits = defaultdict(list)
    for block, table in zip(strategy.blocks, tables, strict=True):
        by_splits[strategy.splits(block)].append((block, table))
    # An empty table takes a turn too, so that it meets whatever error a full one would.
    for start in range(0, max(len(codes[0]), 1), step):
        rows, positions = [column[start : start + step] for column in codes], {}
        for column, cuts in strategy.layout.cuts.items():
            rows[column], positions[column] = placed(rows[column], cuts)
        for splits, blocks in by_splits.items():
            nodes = _at_nodes(rows, splits)
            used = {axis for block, _ in blocks for axis in block.axes}
            cells = {axis: axes[axis].locate(nodes) for axis in used}
            cell = np.empty((2 ** len(splits), len(rows[0])), np.int64)
            offsets = random_offsets(len(splits), len(rows[0]))
            for block, table in blocks:
                cell[:] = cells[block.axes[0]] if block.axes else 0
                for axis in block.axes[1:]:
                    cell *= axes[axis].size
                    cell += cells[axis]
                weights: Ints | int = block.scale
                if splits:
                    weights = _weights(block.scale, splits, positions, offsets).ravel()
                np.add.at(table, cell.ravel(), weights)


def placed(values: Floats, cuts: Cuts) -> tuple[Ints, Ints]:
    """The first bin of each value's piece, and its position there, from 0 to 2**`POSITION_BITS`.

    Takes any float. One beyond the bounds counts as the bound, and NaN gets the missing bin.
    """
    values = np.asarray(values, np.float64)
    inside = np.fmin(np.fmax(values, cuts.starts[0]), cuts.greatest)
    piece = np.searchsorted(cuts.starts, inside, side="right") - 1
    bins = np.where(np.isnan(values), cuts.value_bins, piece * cuts.nodes)
    start = cuts.starts[piece]
    width = np.maximum(cuts.ends[piece] - start, 0)
    along = np.minimum(inside - start, width) / np.where(width > 0, width, 1)
    return bins, np.rint(along * 2**POSITION_BITS).astype(np.int64)


def _at_nodes(rows: Codes, splits: Sequence[int]) -> Codes:
    """The bins of each row's shares. Share s is one node further on for each set bit of s."""
    nodes, shares = list(rows), np.arange(2 ** len(splits))[:, None]
    for bit, column in enumerate(splits):
        nodes[column] = nodes[column] + (shares >> bit & 1)
    return nodes


def random_offsets(splits: int, rows: int) -> Ints:
    """One for each split (down) of each row (across), uniform below 2**`POSITION_BITS`."""
    words = np.frombuffer(os.urandom(4 * splits * rows), np.uint32)
    return (words >> (32 - POSITION_BITS)).astype(np.int64).reshape(splits, rows)


def _weights(
    total: int, splits: Sequence[int], positions: Mapping[int, Ints], offsets: Ints
) -> Ints:
    """The weight of each share (down) of each row (across). A row's are at least 0 and add up to
    `total`, which must be from 1 to `LARGEST_WEIGHT`.

    Each split moves the part t of every share on by a node, so two give `((1-t)², 2t(1-t), t²)`.
    Running sums are what is rounded, so that all that moves is within 1 of `t · total`. They are
    rounded down after adding a random offset, which is unbiased. To the nearest, a million rows of
    one value would all err the same way.
    """
    weights = np.full((1, len(positions[splits[0]])), total, np.int64)
    for column, offset in zip(splits, offsets, strict=True):
        running = weights.cumsum(axis=0) * positions[column] + offset
        moved = np.diff(running >> POSITION_BITS, axis=0, prepend=0)
        weights = np.concatenate([weights - moved, moved])
    return weights
