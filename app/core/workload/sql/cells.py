"""An expression as a function of the cell: its outcome on every combination of bins.

Each column's bins are first joined into the classes that the expression cannot tell apart.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlglot import exp

from app.core.arrays import Bools, Ints
from app.core.columns.quantity import CUT_ANYWHERE
from app.core.errors import Refusal
from app.core.workload.cuts import MAX_DEGREE, CutColumn
from app.core.workload.sql.comparisons import truths
from app.core.workload.sql.declared import contents_of, point
from app.core.workload.sql.evaluation import ANYTHING, Evaluated, Range, evaluate, is_single
from app.core.workload.sql.pieces import Pieces
from app.core.workload.sql.source import SourceTable
from app.core.workload.sql.syntax import unsupported

_MOST_LISTED_VALUES = 5_000
"""Whole values that are tried one by one, where ranges cannot settle an expression."""

LEFT_OUT: Any = object()
"""The outcome in a cell that the statement's filter has ruled out."""


@dataclass(frozen=True, eq=False)
class Cells:
    """`outcomes` has an axis for each column, on which `classes` places the column's bins.

    `degrees` has the power of each exact column that varies the expression within a piece. Each of
    its bins is a class of its own, with the outcome at that node.
    """

    columns: tuple[int, ...]
    classes: tuple[Ints, ...]
    outcomes: NDArray[Any]
    degrees: dict[int, int]


def tabulate(
    node: exp.Expr, source: SourceTable, kept: Mapping[int, Bools], power: int | None = None
) -> Cells:
    """The outcomes in the `kept` bins. They are single values, or else refused.

    With a `power` they may also be ranges, or polynomials whose such power is still exact.
    """
    positions = source.positions(node)
    axes = [_OnColumn(node, source, position, power) for position in positions]
    classified = [axis.classify(kept.get(axis.position)) for axis in axes]
    shape = [len(examples) for _, examples in classified]
    source.count_steps((math.prod(shape) - 1) * sum(1 for _ in node.walk()))
    ids = [id(part) for axis in axes for part in axis.parts]
    outcomes = np.empty(math.prod(shape), object)
    for cell, examples in enumerate(product(*(examples for _, examples in classified))):
        if any(example is LEFT_OUT for example in examples):
            outcomes[cell] = LEFT_OUT
            continue
        given = dict(zip(ids, (value for example in examples for value in example), strict=True))
        outcomes[cell] = outcome = evaluate(node, given)
        if outcome is ANYTHING or (power is None and not is_single(outcome)):
            at = next(at for at, parts in enumerate(examples) if not all(map(is_single, parts)))
            classes, class_examples = classified[at]
            bin = int(np.argmax(classes == class_examples.index(examples[at])))
            raise _cuts_a_bin(source, positions[at], bin)
    degrees = {axis.position: axis.degree for axis in axes if axis.degree}
    return Cells(
        tuple(positions), tuple(c for c, _ in classified), outcomes.reshape(shape), degrees
    )


class _OnColumn:
    """The largest `parts` of an expression that depend on one column alone."""

    def __init__(
        self, node: exp.Expr, source: SourceTable, position: int, power: int | None
    ) -> None:
        self._source, self.position = source, position
        self._column, self._declared = source.columns[position], source.declared(position)
        self.parts = list(self._parts(node))
        inside = [inner for part in self.parts for inner in part.walk()]
        self._size = len(inside)
        self._named = [id(inner) for inner in inside if isinstance(inner, exp.Column)]
        self._tests = {id(inner): found for inner in inside if (found := truths(inner, source))}
        self._steps: list[exp.Expr] = []
        self._wants_single = power is None
        self.degree = self._cut(node, power) if isinstance(self._column, CutColumn) else 0

    def classify(self, kept: Bools | None) -> tuple[Ints, list[Any]]:
        """The class of each bin, and the outcomes of the parts in each class."""
        self._source.count_steps(self._column.size * self._size)
        found = [
            self._in_bin(bin, typical, value) if kept is None or kept[bin] else LEFT_OUT
            for bin, (typical, value) in enumerate(self._contents())
        ]
        if self.degree:
            return np.arange(len(found)), found
        numbers: dict[Any, int] = {}
        classes = [numbers.setdefault(outcomes, len(numbers)) for outcomes in found]
        return np.array(classes), list(numbers)

    def _parts(self, node: exp.Expr) -> Iterator[exp.Expr]:
        used = self._source.positions(node)
        if used == [self.position] and not isinstance(node, exp.If):
            yield node
        elif self.position in used:
            for part in node.iter_expressions():
                yield from self._parts(part)

    def _cut(self, node: exp.Expr, power: int | None) -> int:
        column, pieces = self._column, Pieces(self._source, self.position)
        assert isinstance(column, CutColumn)
        degree, self._steps = pieces.degree(node), pieces.steps
        if not degree:
            return 0
        if power and degree * power <= MAX_DEGREE and self._declared.type != "date":
            column.raise_degree(int(degree * power))
            return int(degree)
        least, greatest = column.declared.bounds
        if not column.cuts.is_whole or greatest - least >= _MOST_LISTED_VALUES:
            raise unsupported(
                f"This use of {column.name!r}, which has too many values to take one by one,",
                "Round it to steps, as in FLOOR(x / 10), or compare it with constants. SUM and AVG "
                "also take sums and products of columns, up to squares.",
            )
        column.cut_at(np.arange(least, greatest + 1))
        return 0

    def _contents(self) -> list[tuple[Evaluated, Evaluated]]:
        """For each bin, a value that settles the steps, and the column's own value there."""
        column = self._column
        if not isinstance(column, CutColumn):
            return [(value, value) for value in contents_of(column)]
        middles = (column.cuts.starts + column.cuts.ends) / 2
        middles = np.repeat(
            np.floor(middles) if column.cuts.is_whole else middles, column.cuts.nodes
        )
        values = column.cuts.node_values(*column.extents())[0] if self.degree else middles
        pairs = zip(middles.tolist(), values.tolist(), strict=True)
        present = [(point(self._declared, a), point(self._declared, b)) for a, b in pairs]
        return [*present, *[(None, None)] * column.cuts.nullable]

    def _in_bin(self, bin: int, typical: Evaluated, value: Evaluated) -> tuple[Evaluated, ...]:
        given: dict[int, Evaluated] = dict.fromkeys(self._named, typical)
        for test, found in self._tests.items():
            given[test] = True if found.true[bin] else False if found.false[bin] else None
        given |= {id(step): evaluate(step, given) for step in self._steps}
        given |= dict.fromkeys(self._named, value)
        return tuple(self._settled(part, given, value) for part in self.parts)

    def _settled(self, part: exp.Expr, given: dict[int, Evaluated], value: Evaluated) -> Evaluated:
        """Ranges overstate how `x - x % 10` varies, so whole values are then tried one by one."""
        outcome = evaluate(part, given)
        if is_single(outcome) or not isinstance(value, Range) or isinstance(value.low, float):
            return outcome
        step: Any = timedelta(days=1) if isinstance(value.low, datetime) else 1
        count = (value.high - value.low) // step + 1
        if count > _MOST_LISTED_VALUES or not (self._wants_single or outcome is ANYTHING):
            return outcome
        seen = set()
        for at in range(count):
            self._source.count_steps(self._size)
            seen.add(evaluate(part, given | dict.fromkeys(self._named, value.low + at * step)))
            if len(seen) > 1:
                return outcome
        return seen.pop()


def _cuts_a_bin(source: SourceTable, position: int, bin: int) -> Refusal:
    column = source.declared(position)
    is_closed = column.type == "number" and bin == column.value_bins - 1
    closed = " The last bin includes its upper edge, so cap the expression with LEAST." * is_closed
    return Refusal(
        f"An expression is not the same for every value in the bin {column.label(bin)!r} of "
        f"{column.name!r}, and only bins are stored. Make it change only at the bins' edges."
        f"{closed} {CUT_ANYWHERE}",
        "bound_cuts_bin",
        "text",
    )
