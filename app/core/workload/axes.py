"""Axes: the cells that some queries tell apart, found without listing the whole domain.

An axis reads a row one column at a time, like a decision diagram. Two partial rows share a state
when every query treats them alike whatever follows, which is decided by random 64-bit signatures.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from app.core.archive import stored
from app.core.arrays import Codes, Ints, digest_of
from app.core.workload.terms import Factor, number_by_appearance

Product = tuple[Factor, ...]
_Words = NDArray[np.uint64]

_SPARE_STATES = 4
"""Partial rows can differ in more ways than whole ones do."""
_MOST_TRANSITIONS = 2**23


@stored("axis")
@dataclass(frozen=True, eq=False)
class Axis:
    """A function from rows to cells.

    Column i has its bins mapped to classes by `classes[i]`, and `steps[i][state, class]` is the
    next state. The first state is 0 and the last is the cell.
    """

    columns: tuple[int, ...]
    classes: tuple[Ints, ...]
    steps: tuple[Ints, ...]

    @cached_property
    def size(self) -> int:
        return int(self.steps[-1].max()) + 1 if self.steps else 1

    def locate(self, codes: Codes) -> Ints:
        """The one cell of each row. A bin that the axis does not know counts as its nearest.

        Rows run along the last dimension, and the columns' arrays broadcast.
        """
        state = np.zeros(codes[0].shape[-1], np.int64)
        for column, classes, step in zip(self.columns, self.classes, self.steps, strict=True):
            state = step[state, classes.take(codes[column], mode="clip")]
        return state

    @cached_property
    def is_total(self) -> bool:
        """Whether `locate` gives every row a cell from 0 to `size` - 1, whatever its bins."""

        def indexes(values: Ints, dimensions: int, size: int) -> bool:
            shaped = values.dtype == np.int64 and values.ndim == dimensions and values.size > 0
            return bool(shaped and values.min() >= 0 and values.max() < size)

        states = [*map(len, self.steps[1:]), self.size]
        return len(self.columns) == len(self.classes) == len(self.steps) and all(
            indexes(step, 2, following) and indexes(classes, 1, step.shape[1])
            for classes, step, following in zip(self.classes, self.steps, states, strict=False)
        )

    @cached_property
    def digest(self) -> bytes:
        """Equal just for equal axes."""
        return digest_of(np.array(self.columns), *self.classes, *self.steps)

    def is_over(self, bin_counts: Sequence[int]) -> bool:
        """Whether it was made for columns with these numbers of bins."""
        pairs = zip(self.columns, self.classes, strict=True)
        return all(c < len(bin_counts) and len(classes) == bin_counts[c] for c, classes in pairs)

    @cached_property
    def examples(self) -> dict[int, Ints]:
        """For each column, the bin of one row in each cell."""
        bins: dict[int, Ints] = {}
        for column, classes, step in zip(self.columns, self.classes, self.steps, strict=True):
            _, first = np.unique(step, return_index=True)
            bins = _extend(bins, column, np.unique(classes, return_index=True)[1], first)
        return bins

    def resolves(self, product: Product) -> bool:
        """Whether the product treats all the rows of any one cell alike."""
        signer = _Signer([product])
        outside = [column for column in signer.columns if column not in self.columns]
        if any(signer.classes(column)[1].size > 1 for column in outside):
            return False
        bins: dict[int, Ints] = {}
        for column, classes, step in zip(self.columns, self.classes, self.steps, strict=True):
            finer = signer.classes(column)[0] if column in signer.columns else 0
            _, choices = number_by_appearance(classes + finer * len(classes))
            if len(step) * len(choices) > _MOST_TRANSITIONS:
                return False
            signatures = signer.sign(bins, column, choices).ravel()
            states = step[:, classes[choices]].ravel()
            _, first = np.unique(states, return_index=True)
            if (signatures != signatures[first][states]).any():
                return False
            bins = _extend(bins, column, choices, first)
        return True

    def merged(self, cells: Ints) -> "Axis":
        """The coarser axis that has cell c in `cells[c]`."""
        return Axis(self.columns, self.classes, (*self.steps[:-1], cells[self.steps[-1]]))


def merge_cells(products: Sequence[Product], limit: int) -> Axis | None:
    """The coarsest axis that resolves all the products, or None if it has over `limit` cells."""
    signer = _Signer(products)
    # A column that most queries filter on settles which of the others still matter.
    order = sorted(signer.columns, key=lambda column: (-signer.columns[column], column))
    all_classes, steps = [], []
    bins: dict[int, Ints] = {}
    states = 1
    for column in order:
        classes, choices = signer.classes(column)
        if states * len(choices) > _MOST_TRANSITIONS:
            return None
        step, first = number_by_appearance(signer.sign(bins, column, choices).ravel())
        if len(first) > limit * (1 if column == order[-1] else _SPARE_STATES):
            return None
        all_classes.append(classes)
        steps.append(step.reshape(states, len(choices)))
        bins, states = _extend(bins, column, choices, first), len(first)
    axis = Axis(tuple(order), tuple(all_classes), tuple(steps))
    if len(order) < 2:
        return axis
    # Row-major over the dataset's columns, so that neighbouring bins stay neighbours.
    ranking = np.lexsort([bins[column] for column in sorted(order, reverse=True)])
    return axis.merged(np.argsort(ranking))


def _extend(bins: Mapping[int, Ints], column: int, choices: Ints, picked: Ints) -> dict[int, Ints]:
    """The partial rows at the `picked` places of the table of states by choices."""
    state, choice = np.divmod(picked, len(choices))
    return {c: values[state] for c, values in bins.items()} | {column: choices[choice]}


class _Signer:
    """Evaluates a random combination of the products, summed over the columns not yet read."""

    def __init__(self, products: Sequence[Product]) -> None:
        distinct = {tuple(sorted(factor.digest for factor in p)): p for p in products}
        self._products = [distinct[key] for key in sorted(distinct)]
        self.columns = Counter(c for p in self._products for c in {c for f in p for c in f.columns})
        self._random = np.random.default_rng(0)
        self._partial: dict[tuple[int, str, tuple[int, ...]], _Words] = {}

    def classes(self, column: int) -> tuple[Ints, Ints]:
        """The class of each bin under all the factors at once, and one bin of each class."""
        factors = {f.digest: f for p in self._products for f in p if column in f.columns}
        by_factor = [factor.classes[factor.columns.index(column)] for factor in factors.values()]
        keys = np.zeros(len(by_factor[0]), np.uint64)
        for classes in by_factor:
            keys += self._words(int(classes.max()) + 1)[classes]
        return number_by_appearance(keys)

    def sign(self, bins: Mapping[int, Ints], column: int, choices: Ints) -> _Words:
        """The signature of each partial row (down) followed by each choice of bin (across)."""
        read = {c: values[:, None] for c, values in bins.items()} | {column: choices[None, :]}
        states = max(map(len, bins.values()), default=1)
        signatures = np.zeros((states, len(choices)), np.uint64)
        unmoved = np.zeros((states, 1), np.uint64)
        for number, product in enumerate(self._products):
            parts = [self._sign(number, f, read) for f in product if read.keys() & set(f.columns)]
            if parts:
                parts.sort(key=lambda part: part.size)
                signature = parts[0]
                for part in parts[1:]:
                    signature = signature * part
                total = unmoved if signature.shape[1] == 1 else signatures
                total += signature
        return signatures + unmoved

    def _sign(self, number: int, factor: Factor, read: Mapping[int, Ints]) -> _Words:
        known = tuple(i for i, column in enumerate(factor.columns) if column in read)
        if (number, factor.digest, known) not in self._partial:
            words = self._words(factor.operator.cells + 1)
            words[-1] = 0  # where `NOWHERE` points
            grid = words[factor.grid]
            for axis in reversed(range(grid.ndim)):
                if axis not in known:
                    grid = np.moveaxis(grid, axis, -1) @ self._words(grid.shape[axis])
            self._partial[number, factor.digest, known] = grid
        index = tuple(factor.classes[i][read[factor.columns[i]]] for i in known)
        return self._partial[number, factor.digest, known][index]

    def _words(self, count: int) -> _Words:
        return self._random.integers(0, 2**64, count, dtype=np.uint64) | np.uint64(1)
