"""Rows fitted to overlapping tables, by swapping one axis's cells between pairs of rows.

Each axis starts with its own one-way table, in a random order, and swaps keep that. A swap is made
when it lowers the squared distance from the tables.
"""

from collections.abc import Mapping
from math import prod

import numpy as np

from app.core.arrays import Ints
from app.core.estimate.tables import Axes
from app.core.synthetic.draws import ROW, Draws, apportioned

_ROUNDS = 120
_WORK = 2**26
"""Rounds times rows times the tables' axes: a second or two."""
_MOST_PLACES = 2**24
_FEW_ROWS = 4096
_COPIES = 4


def fitted(tables: Mapping[Axes, Ints], rows: int, draws: Draws) -> dict[int, Ints]:
    """The cell of each row on each axis. Many rows start as copies of a fit of fewer."""
    tables = dict(sorted(tables.items()))
    coarse = None
    if rows > _FEW_ROWS:
        coarse = fitted({a: t // _COPIES for a, t in tables.items()}, rows // _COPIES, draws)
    cells: dict[int, Ints] = {}
    for axes, table in tables.items():
        for position, axis in enumerate(axes):
            if axis not in cells:
                margin = np.moveaxis(table, position, 0).reshape(table.shape[position], -1).sum(1)
                order = draws.permutation(rows)
                if coarse:
                    order = order[np.argsort(np.resize(coarse[axis], rows)[order], kind="stable")]
                cells[axis] = np.empty(rows, np.int64)
                cells[axis][order] = np.repeat(np.arange(len(margin)), apportioned(margin, rows))
    joint = {axes: table for axes, table in tables.items() if len(axes) > 1}
    places = rows * sum(map(len, joint))
    if rows > 1 and 0 < places <= _MOST_PLACES:
        swapper = _Swapper(joint, cells)
        for _ in range(min(_WORK // places, _ROUNDS)):
            first, second = draws.permutation(rows)[rows % 2 :].reshape(2, -1)
            for turn, axis in enumerate(swapper.strides):
                swapper.improve(axis, first, np.roll(second, turn))
    return dict(sorted(cells.items()))


class _Swapper:
    """The tables lie end to end. `_places` has each row's place in each of them."""

    def __init__(self, tables: Mapping[Axes, Ints], cells: dict[int, Ints]) -> None:
        self._cells = cells
        self._residuals = -np.concatenate([table.ravel() for table in tables.values()])
        holders: dict[int, list[tuple[int, int]]] = {}
        places, start = [], 0
        for number, (axes, table) in enumerate(tables.items()):
            places.append(start + np.ravel_multi_index([cells[axis] for axis in axes], table.shape))
            start += table.size
            for position, axis in enumerate(axes):
                holders.setdefault(axis, []).append((number, prod(table.shape[position + 1 :])))
        self._places = np.array(places)
        np.add.at(self._residuals, self._places, ROW)
        self.strides = {
            axis: np.array(steps).T[..., None] for axis, steps in sorted(holders.items())
        }
        self._batches = dict.fromkeys(holders, 1 + self._places.shape[1] // 32)

    def improve(self, axis: int, first: Ints, second: Ints) -> None:
        """Makes the best of the swaps between `first` and `second`, as many as help together."""
        cells, residuals, (tables, strides) = self._cells[axis], self._residuals, self.strides[axis]
        differ = cells[first] != cells[second]
        first, second = first[differ], second[differ]
        shifts = strides * (cells[second] - cells[first])
        at_first, at_second = self._places[tables, first], self._places[tables, second]
        slopes = (
            residuals[at_first + shifts]
            - residuals[at_first]
            + residuals[at_second - shifts]
            - residuals[at_second]
        )
        # Two rows that agree on the rest of a table leave it as it was.
        changes = (slopes + 2 * ROW * (at_first + shifts != at_second)).sum(axis=0)
        helpful = np.flatnonzero(changes < 0)
        helpful = helpful[np.argsort(changes[helpful], kind="stable")]
        while len(best := helpful[: self._batches[axis]]):
            left = np.hstack([at_first[:, best], at_second[:, best]])
            entered = left + np.hstack([shifts[:, best], -shifts[:, best]])
            twice_actual = int((residuals[entered] - residuals[left]).sum())
            self._move(left, entered)
            twice_actual += int((residuals[entered] - residuals[left]).sum())
            # Swaps that fill the same cell overshoot together.
            if twice_actual > int(changes[best].sum()):
                self._move(entered, left)
                self._batches[axis] = len(best) // 2
                continue
            moved = np.concatenate([first[best], second[best]])
            self._places[tables, moved] = entered
            cells[moved] = cells[np.concatenate([second[best], first[best]])]
            self._batches[axis] = max(self._batches[axis], len(best) + len(best) // 2 + 1)
            return

    def _move(self, left: Ints, entered: Ints) -> None:
        np.subtract.at(self._residuals, left.ravel(), ROW)
        np.add.at(self._residuals, entered.ravel(), ROW)
