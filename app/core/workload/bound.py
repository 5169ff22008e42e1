"""Terms restated on the axes of a layout, where each is a Kronecker product."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import prod
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from app.core.arrays import Floats, Ints, kronecker
from app.core.workload.axes import Axis, Product
from app.core.workload.operators import (
    Identity,
    Matrix,
    Operator,
    Prefixes,
    Ranges,
    apply_product,
    unravel,
)
from app.core.workload.terms import NOWHERE, Factor

_SMALL_ENTRIES = 2048
_KEPT: WeakKeyDictionary[Factor, dict[Hashable, "AxisQuery"]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class AxisQuery:
    """A query matrix W over the cells of one axis.

    Cell c counts `coefficients[c]` times towards cell `targets[c]` of the Kronecker product of
    `operators`. Factors with a single row are folded into the coefficients.
    """

    operators: tuple[Operator, ...]
    targets: Ints
    coefficients: Floats

    @classmethod
    def of(cls, product: Product, axis: Axis) -> "AxisQuery":
        """A small one is kept as long as its factor is, since a report's periods all read it."""
        entries = axis.size * prod(f.operator.rows * f.operator.cells for f in product)
        if not product or entries > _SMALL_ENTRIES:
            return cls._located(product, axis)
        kept = _KEPT.setdefault(product[0], {})
        if (key := (axis.digest, *(factor.digest for factor in product[1:]))) not in kept:
            kept[key] = cls._located(product, axis)
        return kept[key]

    @classmethod
    def _located(cls, product: Product, axis: Axis) -> "AxisQuery":
        targets, coefficients = np.zeros(axis.size, np.int64), np.ones(axis.size)
        operators = []
        for factor in product:
            operator, cells = factor.operator, factor.locate(axis.examples, axis.size)
            coefficients[cells == NOWHERE] = 0
            if operator.rows > 1:
                operators.append(operator)
                targets = targets * operator.cells + cells
            elif isinstance(operator, Matrix):
                coefficients *= operator.entries[0, cells]
        return cls(tuple(operators), np.where(coefficients != 0, targets, 0), coefficients)

    @staticmethod
    @lru_cache(maxsize=64)
    def plain(cells: int) -> "AxisQuery":
        return AxisQuery((Identity(cells),), np.arange(cells), np.ones(cells))

    @property
    def cells(self) -> int:
        return len(self.targets)

    @cached_property
    def rows(self) -> int:
        return prod(operator.rows for operator in self.operators)

    @property
    def inner_cells(self) -> int:
        return prod(operator.cells for operator in self.operators)

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether each row counts at most one cell."""
        return self.is_one_to_one and all(isinstance(o, Identity) for o in self.operators)

    @cached_property
    def is_one_to_one(self) -> bool:
        """Whether no two cells of the axis share a cell of the operators."""
        counted = self.targets[self.coefficients != 0]
        return int(np.bincount(counted, minlength=1).max()) <= 1

    @cached_property
    def is_in_order(self) -> bool:
        """Whether the cells of the axis are those of the operators."""
        in_order = np.array_equal(self.targets, np.arange(self.inner_cells))
        return in_order and bool((self.coefficients == 1).all())

    @cached_property
    def is_plain(self) -> bool:
        """Whether W is the identity, up to the order of its rows."""
        return self.rows == self.cells and self.is_diagonal and bool((self.coefficients == 1).all())

    @cached_property
    def is_grouping(self) -> bool:
        """Whether each cell is counted once, by one of several rows."""
        is_identity = all(isinstance(operator, Identity) for operator in self.operators)
        return self.is_plain or (
            self.rows > 1 and is_identity and (self.coefficients == 1).all().item()
        )

    @property
    def has_runs(self) -> bool:
        """Whether it has prefixes or ranges."""
        return any(isinstance(operator, Prefixes | Ranges) for operator in self.operators)

    @cached_property
    def is_unbroken(self) -> bool:
        """Whether the cells that it counts are all next to each other."""
        counted = np.flatnonzero(self.coefficients)
        return len(counted) > 0 and counted[-1] - counted[0] < len(counted)

    @cached_property
    def is_constant(self) -> bool:
        """Whether it treats all cells alike."""
        return not (np.ptp(self.targets) or np.ptp(self.coefficients))

    @cached_property
    def gather(self) -> sparse.csr_array:
        """The matrix that takes the cells of the axis to those of the operators."""
        cells = np.flatnonzero(self.coefficients)
        cells = cells[np.argsort(self.targets[cells], kind="stable")]
        starts = np.searchsorted(self.targets[cells], np.arange(self.inner_cells + 1))
        entries = (self.coefficients[cells], cells, starts)
        return sparse.csr_array(entries, shape=(self.inner_cells, self.cells))

    @cached_property
    def is_small(self) -> bool:
        return self.rows * self.cells <= _SMALL_ENTRIES

    @cached_property
    def _written_out(self) -> Floats:
        return self.explicit(np.arange(self.rows))

    def apply(self, values: Floats, rows: Ints) -> Floats:
        """`W[rows] @ values`."""
        if self.is_small and values.shape[1] < _SMALL_ENTRIES:
            return (self._written_out @ values)[rows]
        gathered: Floats = self.gather @ values
        if not self.operators:
            return gathered[rows]
        if len(self.operators) == 1:
            return self.operators[0].apply(gathered, rows)
        shape = [operator.rows for operator in self.operators]
        return apply_product(self.operators, gathered, unravel(rows, shape))

    def explicit(self, rows: Ints) -> Floats:
        """`W[rows]`."""
        entries = np.tile(self.coefficients, (len(rows), 1))
        wanted = unravel(rows, [operator.rows for operator in self.operators])
        cells = unravel(self.targets, [operator.cells for operator in self.operators])
        for operator, its_rows, its_cells in zip(self.operators, wanted, cells, strict=True):
            entries *= operator.explicit(its_rows)[:, its_cells]
        return entries

    def root(self, values: Floats) -> Floats:
        """`R @ values` for some short R with RᵀR = WᵀW."""
        return root_product(self.operators, self.gather @ values)

    def short_rows(self) -> Floats:
        """Such an R, in full."""
        if self.rows <= self.inner_cells:
            return self.explicit(np.arange(self.rows))
        if self.inner_cells > self.cells:
            return self.root(np.eye(self.cells))
        inner = root_product(self.operators, np.eye(self.inner_cells))
        return inner[:, self.targets] * self.coefficients

    def gram(self) -> Floats:
        """WᵀW."""
        if self.inner_cells > self.cells:  # the operators' own Gram matrix would be the larger
            gram = np.ones((self.cells, self.cells))
            digits = unravel(self.targets, [operator.cells for operator in self.operators])
            for operator, cells in zip(self.operators, digits, strict=True):
                gram *= operator.gram()[cells][:, cells]
        else:
            grams = [operator.gram() for operator in self.operators] or [np.ones((1, 1))]
            gram = kronecker(grams)
            if not np.array_equal(self.targets, np.arange(len(gram))):
                gram = gram.take(self.targets, axis=0).take(self.targets, axis=1)
        if (self.coefficients != 1).any():
            gram *= self.coefficients
            gram *= self.coefficients[:, None]
        return gram

    def column_squares(self) -> Floats:
        """The diagonal of WᵀW."""
        inner = kronecker(operator.column_squares() for operator in self.operators)
        squares: Floats = inner[self.targets] * self.coefficients**2
        return squares

    def squared(self) -> "AxisQuery":
        """W with each entry squared."""
        operators = tuple(operator.squared() for operator in self.operators)
        return AxisQuery(operators, self.targets, self.coefficients**2)

    def balanced(self) -> "AxisQuery":
        """The same rows, all on one scale."""
        operators = tuple(o.balanced() if isinstance(o, Matrix) else o for o in self.operators)
        largest = np.abs(self.coefficients).max() or 1.0
        return AxisQuery(operators, self.targets, self.coefficients / largest)


@dataclass(frozen=True, eq=False)
class BoundTerm:
    """The Kronecker product of one query per axis, over the table of those axes.

    `slots[axis]` lists the factors of the original term that number that query's rows.
    """

    queries: dict[int, AxisQuery]
    slots: dict[int, tuple[int, ...]]
    weight: float
    unit: float

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(self.queries)

    @property
    def rows(self) -> int:
        return prod(query.rows for query in self.queries.values())

    @property
    def importance(self) -> float:
        """What the squared error of one answer counts for in the objective."""
        return (self.weight / self.unit) ** 2

    @property
    def is_plain(self) -> bool:
        """Whether it is a marginal."""
        return all(query.is_plain for query in self.queries.values())

    @property
    def plain_axes(self) -> frozenset[int]:
        """Those that it groups by cell, if it is a table of counts that may join cells of others.

        A marginal joins the cells of an exact column that has nodes, or cuts for another query.
        """
        if not all(query.is_grouping for query in self.queries.values()):
            return frozenset()
        return frozenset(axis for axis, query in self.queries.items() if query.is_plain)

    def axis_rows(self, rows: Sequence[Ints], count: int) -> dict[int, Ints]:
        """The row of each axis's query, given the row of each factor."""
        found = {}
        for axis, query in self.queries.items():
            flat = np.zeros(count, np.int64)
            for slot, operator in zip(self.slots[axis], query.operators, strict=True):
                flat = flat * operator.rows + rows[slot]
            found[axis] = flat
        return found

    def apply(self, table: Floats, rows: dict[int, Ints], count: int) -> Floats:
        """The answers in the given rows."""
        if not self.queries:
            return np.full(count, float(table))
        # In the order of the answers, after the queries that have a single row.
        axes = sorted(self.axes, key=lambda axis: self.slots[axis])
        table = table.transpose([self.axes.index(axis) for axis in axes]).reshape(-1, 1)
        return apply_product([self.queries[a] for a in axes], table, [rows[a] for a in axes])[:, 0]

    def squared_norm(self, table: Floats) -> float:
        """The sum of the squares of all its answers."""
        return float((root_product(list(self.queries.values()), table.reshape(-1, 1)) ** 2).sum())

    def with_queries(self, queries: dict[int, AxisQuery]) -> "BoundTerm":
        """The term with other queries on those of its axes that are listed."""
        return replace(self, queries={a: queries.get(a, q) for a, q in self.queries.items()})


def root_product(matrices: Sequence[Operator | AxisQuery], values: Floats) -> Floats:
    """The Kronecker product of the matrices' short roots, times `values`."""
    batch = values.shape[1]
    if len(matrices) == 1:
        return matrices[0].root(values)
    for matrix in matrices:
        # Each pass moves the finished axis to the back, which brings the next to the front.
        values = matrix.root(values.reshape(matrix.cells, -1)).T
    return values.reshape(batch, -1).T if matrices else values
