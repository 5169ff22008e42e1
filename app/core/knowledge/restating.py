"""A measurement restated on a table of a few columns, whatever it was a measurement of.

Only the combinations of its values that do not depend on any other column are kept. They are taken
orthonormally, so their noise is still independent and of unit variance, and nothing that the
measurement alone says about the table is lost.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, reduce
from math import prod

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.sparse.csgraph import connected_components

from app.core.arrays import Floats, Ints, kronecker
from app.core.estimate.dense.evidence import Whitened, information
from app.core.estimate.unbiased import block_values
from app.core.privacy.blocks import Part
from app.core.privacy.measure import Measurement
from app.core.workload import limits
from app.core.workload.axes import Axis
from app.core.workload.translation import Shared, Translation

_ROUNDING = 1e-9
"""Integer strategies hold their queries only to a squared angle of about 1e-13."""


def table_axis(classes: Mapping[int, Ints]) -> Axis:
    """The axis with a cell for every choice of a class in each column."""
    steps, states = [], 1
    for of_bin in classes.values():
        choices = int(of_bin.max()) + 1
        steps.append(np.arange(states * choices).reshape(states, choices))
        states *= choices
    return Axis(tuple(classes), tuple(classes.values()), tuple(steps))


def common_classes(all_classes: Sequence[Ints]) -> Ints:
    """Numbers bins alike when each of several classifications does."""
    return np.unique(all_classes, axis=1, return_inverse=True)[1].ravel()


def restated_across(
    table: Axis,
    translations: Mapping[int, Translation],
    measured_classes: Mapping[int, Ints],
    restate: Callable[[Axis], Iterator[Whitened]],
) -> Iterator[Whitened]:
    """What `restate` can put on a table of its own bins, carried on to a table of other bins.

    `translations` has the columns that were measured. Only combinations of the functions that both
    sides share are kept. Where its own table would be too large, those columns are summed out.
    """
    asked = dict(zip(table.columns, table.classes, strict=True))
    kept = {column: translations[column] for column in asked if column in translations}
    classes = {
        column: common_classes([measured_classes[each.column], each.sides[1].classes])
        if each.sides
        else asked[column]
        for column, each in kept.items()
    }
    if prod(int(of_bin.max()) + 1 for of_bin in classes.values()) > limits.DENSE_CELLS:
        kept = {column: each for column, each in kept.items() if not each.sides}

    def by_class(shared: Shared, of_bin: Ints) -> Floats:
        return np.asarray(shared.matrix[np.unique(of_bin, return_index=True)[1]].toarray())

    here, there = [np.ones((1, 1))], [np.ones((1, 1))]
    for column, of_bin in asked.items():
        size = int(of_bin.max()) + 1
        if column not in kept:
            here.append(np.ones((size, 1)))
        elif sides := kept[column].sides:
            here.append(by_class(sides[0], of_bin))
            there.append(by_class(sides[1], classes[column]))
        else:
            here.append(np.eye(size))
            there.append(np.eye(size))
    pieces = list(restate(table_axis({each.column: classes[c] for c, each in kept.items()})))
    if pieces:
        functions = kronecker(there)
        roots, basis, score = information(pieces, len(functions))
        rotation = _combinations_within(np.diag(1 / roots), (basis * roots).T @ orth(functions))
        amounts = np.linalg.lstsq(functions, (basis * roots) @ rotation)[0]
        yield (kronecker(here) @ amounts).T, (score @ basis / roots) @ rotation


class Restater:
    """Keeps what can be used again for the next table."""

    def __init__(self, measurement: Measurement) -> None:
        self._strategy = strategy = measurement.stage.strategy
        self._blocks = [
            (block, values / sigma, block.scale / sigma)
            for (block, values), sigma in zip(
                block_values(measurement), measurement.stage.sigmas, strict=True
            )
        ]
        parts = {part for block in strategy.blocks for part in block.parts}
        self._parts = {p: _Marginaliser(p, [strategy.axes[a] for a in p.axes]) for p in parts}

    def on(self, table: Axis) -> Iterator[Whitened]:
        """Each block that says anything. `table` must tell apart all bins that the blocks do."""
        inside = frozenset(table.columns)
        strategy, first = self._strategy, np.zeros(table.size, np.int64)
        width = 1 + max((c for axis in strategy.axes for c in axis.columns), default=0)
        codes = [table.examples.get(column, first) for column in range(width)]
        for block, values, gain in self._blocks:
            parts = [self._parts[part] for part in block.parts]
            # A wide block has no margins, so summing it along a whole axis leaves nothing.
            if not (strategy.layout.is_dense or all(part.reaches(inside) for part in parts)):
                continue
            matrix = np.full((1, table.size), gain)
            for part in parts:
                rotation, rows = part.on(inside, codes)
                matrix = (matrix[:, None] * rows).reshape(-1, table.size)
                if not len(matrix):
                    break
                values = values.reshape(part.rows, -1)
                values = (values if rotation is None else rotation.T @ values).T
            else:
                yield matrix, values.ravel()


class _Marginaliser:
    """Finds the combinations of one part's rows that ignore all but some columns."""

    def __init__(self, part: Part, axes: list[Axis]) -> None:
        self._part, self._axes, self.rows = part, axes, part.rows
        self._columns = frozenset(column for axis in axes for column in axis.columns)
        self._found: dict[frozenset[int], tuple[Floats, Floats, Ints]] = {}

    def reaches(self, inside: frozenset[int]) -> bool:
        is_small = self._part.cells <= limits.DENSE_CELLS + 1
        return is_small and all(inside.intersection(axis.columns) for axis in self._axes)

    def on(self, inside: frozenset[int], codes: list[Ints]) -> tuple[Floats | None, Floats]:
        """The orthonormal combinations (None for the rows themselves), and them at `codes`."""
        cells = np.ravel_multi_index(
            [axis.locate(codes) for axis in self._axes], [axis.size for axis in self._axes]
        )
        if self._columns <= inside:
            return None, self._part.explicit()[:, cells].astype(np.float64)
        if (kept := self._columns & inside) not in self._found:
            self._found[kept] = self._marginalise(kept)
        rotation, rows, groups = self._found[kept]
        return rotation, rows[:, groups[cells]]

    def _marginalise(self, inside: frozenset[int]) -> tuple[Floats, Floats, Ints]:
        def joined(first: Ints, second: Ints) -> Ints:
            return np.add.outer(first * (int(second.max()) + 1), second).ravel()

        groups = reduce(joined, (_linked_cells(axis, inside) for axis in self._axes))
        sizes = np.bincount(groups)
        indicators = sparse.csr_array((sizes[groups] ** -0.5, (groups, np.arange(len(groups)))))
        sums = (indicators @ self._part.explicit().T).T
        rotation = _combinations_within(self._whitening, sums)
        return rotation, rotation.T @ sums / np.sqrt(sizes), groups

    @cached_property
    def _whitening(self) -> Floats:
        """Combinations of the rows that are an orthonormal basis of their span."""
        rows = self._part.explicit().astype(np.float64)
        gram = rows @ rows.T
        lengths = np.sqrt(np.maximum(gram.diagonal(), 1))
        values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        kept = values > 1e-13 * values.max()
        whitening: Floats = vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
        return whitening


def _combinations_within(whitening: Floats, products: Floats) -> Floats:
    """Orthonormal combinations of some rows that lie in the span of some orthonormal functions.

    `products` has the inner product of each row with each function.
    """
    left, cosines, _ = np.linalg.svd(whitening.T @ products, full_matrices=False)
    return np.asarray(np.linalg.qr(whitening @ left[:, cosines**2 > 1 - _ROUNDING])[0])


def _linked_cells(axis: Axis, inside: frozenset[int]) -> Ints:
    """Numbers cells alike when a row can move between them by changing only other columns."""
    groups = np.zeros(1, np.int64)
    for column, step in zip(axis.columns, axis.steps, strict=True):
        choices = step.shape[1]
        seen = groups[:, None] * choices + np.arange(choices) * (column in inside)
        states = int(step.max()) + 1
        nodes = states + int(seen.max()) + 1
        edges = (np.ones(step.size), (step.ravel(), states + seen.ravel()))
        _, labels = connected_components(sparse.csr_array(edges, (nodes, nodes)), directed=False)
        groups = np.unique(labels[:states], return_inverse=True)[1]
    return groups
