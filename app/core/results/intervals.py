"""Intervals for the result's figures, from those of the estimates that each is worked out from.

A formula of k estimates takes each at a k-th of the allowed chance of missing (Bonferroni). All of
them then hold together, so the range of the formula over them covers, whatever the formula is. A
sum, a total or a ratio counts as one estimate, which makes its interval far narrower.
"""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial

from sqlglot import exp

from app.core.errors import Refusal
from app.core.results.estimates import Group
from app.core.results.parts import Ends, EndsAt, Parts
from app.core.workload.sql.evaluation import ANYTHING, Evaluated, between, ends, evaluate


class Formula:
    """One column of the result, for the rows that came from aggregation `number`."""

    def __init__(
        self, node: exp.Expr, number: int, tables: Sequence[Parts], confidence: float
    ) -> None:
        self._node, self._tables, self._home = node, tables, tables[number]
        self.size = sum(1 for _ in node.walk())
        self._leaves: dict[int, Callable[[Group], Evaluated]] = {}
        self._estimates: set[exp.Expr] = set()
        self._find_leaves(node)
        self._confidence = confidence
        if len(self._estimates) > 1:
            self._confidence = 1 - (1 - confidence) / len(self._estimates)

    def limits(self, group: Group) -> Ends | None:
        if not self._estimates:
            return None
        try:
            outcome = evaluate(self._node, {at: leaf(group) for at, leaf in self._leaves.items()})
        except Refusal:
            return None
        low, high = ends(outcome)[0], ends(outcome)[-1]
        is_number = isinstance(low, int | float | Decimal) and not isinstance(low, bool)
        return (float(low), float(high)) if is_number else None

    def _find_leaves(self, node: exp.Expr) -> None:
        if limits := self._limits_of(node):
            self._estimates.add(node)
            self._leaves[id(node)] = partial(self._range, limits)
        elif isinstance(node, exp.Column):
            self._leaves[id(node)] = partial(self._key, node)
        elif isinstance(node, exp.Window | exp.Placeholder | exp.Rand):
            self._leaves[id(node)] = lambda _: ANYTHING
        else:
            for part in node.iter_expressions():
                self._find_leaves(part)

    def _limits_of(self, node: exp.Expr) -> EndsAt | None:
        match node:
            case exp.Column() if node.name.startswith("v"):
                table = self._tables[int(node.table[1:])]
                limits = table.aggregate(int(node.name[1:]))
                return limits if table is self._home else self._home.everywhere(limits)
            case exp.Window():
                return self._home.total(node)
            case exp.Div():
                return ratio.limits if (ratio := self._home.ratio(node)) else None
            case exp.Add() | exp.Sub():
                return self._home.sum(node)
        return None

    def _range(self, limits: EndsAt, group: Group) -> Evaluated:
        low, high = limits(self._confidence).get(group, (-math.inf, math.inf))
        return between(low, high) if math.isfinite(high - low) else ANYTHING

    def _key(self, node: exp.Column, group: Group) -> Evaluated:
        at = int(node.name[1:])
        if node.name.startswith("k"):
            return group.keys[at]
        return int(at not in self._home.table.aggregation.sets[group.set])
