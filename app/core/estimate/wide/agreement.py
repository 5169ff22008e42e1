"""Making overlapping tables agree on their shared margins.

The tables lie end to end in one flat array. Taking the shared sets of axes from the smallest up,
and moving each table's margin to a weighted mean, is the exact projection in one sweep: once the
smaller sets agree, a correction has no margin on them left to disturb.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from app.core.arrays import Floats, Ints
from app.core.estimate.tables import Axes
from app.core.workload.layout import subsets

_SMALL_TABLE = 2048
"""Up to here, handling many tables in one call beats a call for each."""


class Agreement:
    """The tables over `supports` that agree, with distances weighted by table."""

    def __init__(self, sizes: Sequence[int], supports: Sequence[Axes], weights: Floats) -> None:
        self._shapes = [tuple(sizes[axis] for axis in axes) for axes in supports]
        self.starts = np.cumsum([0, *map(prod, self._shapes)])
        self.cells = int(self.starts[-1])
        holders: dict[Axes, list[int]] = defaultdict(list)
        for table, axes in enumerate(supports):
            for shared in subsets([axis for axis in axes if sizes[axis] > 1]):
                holders[shared].append(table)
        levels: dict[int, dict[Axes, list[int]]] = defaultdict(dict)
        for shared, tables in holders.items():
            common = set.intersection(*(set(supports[table]) for table in tables))
            # A set that always comes with another axis agrees once that larger set does.
            if not shared or (len(tables) > 1 and sum(sizes[a] > 1 for a in common) == len(shared)):
                levels[len(shared)][shared] = tables
        self._levels = [
            _Level(levels[size], sizes, supports, self.starts, weights) for size in sorted(levels)
        ]

    def table(self, flat: Floats, number: int) -> Floats:
        """A view of one table."""
        return flat[self.starts[number] : self.starts[number + 1]].reshape(self._shapes[number])

    def project(self, flat: Floats, most: float = np.inf) -> None:
        """Moves to the nearest tables that agree and total at most `most`."""
        for level in self._levels:
            margins = [slot.sums(flat) for slot in level.slots]
            means = level.means(margins, most)
            for slot, margin in zip(level.slots, margins, strict=True):
                slot.update(flat, np.add, (means[slot.shared] - margin) / slot.fans)

    def scale_together(self, flat: Floats, most: float, tolerance: float, steps: int) -> None:
        """Moves non-negative tables towards agreement, and keeps them so.

        Scaling is slow to open an empty cell, so half of any growth is spread evenly, shared
        among a table's margins. But what one margin spreads over empty cells the others must
        take out again, and that can feed on itself. Once the gap grows, scaling goes on alone.
        """
        np.maximum(flat, 1e-30, out=flat)
        even_share, last_gap = 0.5, np.inf
        for _ in range(steps):
            gap = self._rescale(flat, most, even_share)
            if gap < tolerance:
                return
            if gap > last_gap:
                even_share = 0.0
            last_gap = gap

    def _rescale(self, flat: Floats, most: float, even_share: float) -> float:
        """One pass over the margins. Gives the widest gap that it met."""
        gap = 0.0
        for level in self._levels:
            margins = [slot.sums(flat) for slot in level.slots]
            means = level.means(margins, most)
            for number, slot in enumerate(level.slots):
                gap = max(gap, float(np.abs(means[slot.shared] - margins[number]).max()))
                margin = slot.sums(flat) if number else margins[0]
                even = even_share / len(level.slots) * np.maximum(means[slot.shared] - margin, 0)
                slot.update(
                    flat, np.multiply, (means[slot.shared] - even) / np.maximum(margin, 1e-300)
                )
                slot.update(flat, np.add, even / slot.fans)
        return gap

    def squared_margins(self, flat: Floats) -> float:
        """The weighted sum of the squares of all the shared margins."""
        slots = (slot for level in self._levels for slot in level.slots)
        return sum(float(slot.sums(flat) ** 2 @ (slot.weights * slot.fans)) for slot in slots)


@dataclass(frozen=True)
class _Margin:
    """The margin on `shared` of the table over `held`, which starts at `start`."""

    held: Axes
    shared: Axes
    start: int
    shape: tuple[int, ...]
    weight: float
    shared_start: int

    @cached_property
    def lifted_shape(self) -> tuple[int, ...]:
        """The margin's shape when it is broadcast against the table."""
        return tuple(
            d if a in self.shared else 1 for a, d in zip(self.held, self.shape, strict=True)
        )

    @cached_property
    def cells(self) -> slice:
        return slice(int(self.start), int(self.start) + prod(self.shape))

    @cached_property
    def summed_out(self) -> tuple[int, ...]:
        return tuple(place for place, axis in enumerate(self.held) if axis not in self.shared)

    def table(self, flat: Floats) -> Floats:
        return flat[self.cells].reshape(self.shape)


class _Slot:
    """At most one margin of each table, all end to end in one vector."""

    def __init__(self, margins: Sequence[_Margin]) -> None:
        lengths = [prod(margin.lifted_shape) for margin in margins]
        self.shared = np.concatenate(
            [m.shared_start + np.arange(length) for m, length in zip(margins, lengths, strict=True)]
        )
        self.fans = np.repeat([prod(margin.shape) for margin in margins], lengths) / np.repeat(
            lengths, lengths
        )
        self.weights = np.repeat([margin.weight for margin in margins], lengths) / self.fans
        self._large: list[tuple[_Margin, slice, tuple[int, ...]]] = []
        cells: list[Ints] = [np.zeros(0, np.int64)]
        entries: list[Ints] = [np.zeros(0, np.int64)]
        for margin, start, length in zip(margins, np.cumsum([0, *lengths]), lengths, strict=False):
            positions = np.arange(start, start + length).reshape(margin.lifted_shape)
            if prod(margin.shape) > _SMALL_TABLE:
                self._large.append((margin, slice(start, start + length), positions.shape))
            else:
                cells.append(margin.start + np.arange(prod(margin.shape)))
                entries.append(np.broadcast_to(positions, margin.shape).ravel())
        self._cells, self._entries = np.concatenate(cells), np.concatenate(entries)

    def sums(self, flat: Floats) -> Floats:
        sums = np.bincount(self._entries, flat.take(self._cells), len(self.shared)).astype(float)
        for margin, span, _ in self._large:
            sums[span] = np.add.reduce(margin.table(flat), margin.summed_out).ravel()
        return sums

    def update(self, flat: Floats, operation: np.ufunc, by: Floats) -> None:
        """Combines each cell with the entry of `by` for its place in the margin."""
        flat[self._cells] = operation(flat.take(self._cells), by.take(self._entries))
        for margin, span, shape in self._large:
            table = margin.table(flat)
            operation(table, by[span].reshape(shape), out=table)


class _Level:
    """The shared sets of one size."""

    def __init__(
        self,
        holders: dict[Axes, list[int]],
        sizes: Sequence[int],
        supports: Sequence[Axes],
        starts: Ints,
        weights: Floats,
    ) -> None:
        self._is_total = () in holders
        slots: dict[int, list[_Margin]] = defaultdict(list)
        filled: dict[int, int] = defaultdict(int)
        self._cells = 0
        for shared, tables in holders.items():
            for table in tables:
                held = supports[table]
                shape = tuple(sizes[axis] for axis in held)
                margin = _Margin(held, shared, starts[table], shape, weights[table], self._cells)
                slots[filled[table]].append(margin)
                filled[table] += 1
            self._cells += prod(sizes[axis] for axis in shared)
        self.slots = [_Slot(margins) for margins in slots.values()]
        self._weights = self._gather([np.ones(1)] * len(self.slots))

    def means(self, margins: Sequence[Floats], most: float) -> Floats:
        means = self._gather(margins) / self._weights
        return np.minimum(means, most) if self._is_total else means

    def _gather(self, margins: Sequence[Floats]) -> Floats:
        gathered = np.zeros(self._cells)
        for slot, margin in zip(self.slots, margins, strict=True):
            gathered += np.bincount(slot.shared, slot.weights * margin, self._cells)
        return gathered
