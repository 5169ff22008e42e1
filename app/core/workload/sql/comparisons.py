"""A column against constants. These follow the rules of filters, so they know labels and orders."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError
from sqlglot import exp

from app.core.arrays import Bools
from app.core.columns import BooleanColumn, CategoryColumn, Condition
from app.core.errors import Refusal
from app.core.workload.sql.declared import value_type
from app.core.workload.sql.evaluation import evaluate
from app.core.workload.sql.language import is_constant
from app.core.workload.sql.scalars import Duration, text_of
from app.core.workload.sql.source import SourceTable
from app.core.workload.sql.syntax import invalid

_BOUNDS: dict[type[exp.Expr], str] = {exp.LT: "lt", exp.LTE: "lte", exp.GT: "gt", exp.GTE: "gte"}
_MIRRORED = {"lt": "gt", "lte": "gte", "gt": "lt", "gte": "lte"}

Constant = bool | int | float | str | None


class Truths(NamedTuple):
    """The bins of a column where a condition is false, and where true. Elsewhere it is unknown."""

    column: int
    false: Bools
    true: Bools

    def where(self, outcome: bool) -> Bools:
        return self.true if outcome else self.false


def compared_column(node: exp.Expr) -> exp.Expr | None:
    """The column, if `node` compares just one with constants."""
    if not isinstance(node, (exp.Is, exp.In, exp.Between, exp.EQ, exp.NEQ, *_BOUNDS)):
        return None
    varying = [part for part in node.iter_expressions() if not is_constant(part)]
    if len(varying) != 1 or not isinstance(varying[0], exp.Column):
        return None
    return varying[0] if varying[0] is node.this or isinstance(node, exp.Binary) else None


def truths(node: exp.Expr, source: SourceTable) -> Truths | None:
    """None for any other condition, which is then worked out on the column's values."""
    if (named := compared_column(node)) is None:
        return None
    position = source.position(named)
    source.count_comparison(position)
    try:
        return _ColumnComparison(source, position).truths(node, named)
    except Refusal:
        column = source.declared(position)
        # Categories that are numbers have the order of numbers, even if none was declared.
        is_numeric = isinstance(column, CategoryColumn) and value_type(column) != "text"
        lists_values = isinstance(node, exp.In | exp.EQ | exp.NEQ) and not node.find(exp.Boolean)
        if is_numeric and not lists_values and not getattr(column, "off_scale", None):
            return None
        raise


class _ColumnComparison:
    def __init__(self, source: SourceTable, position: int) -> None:
        self._position, self._column = position, source.columns[position]
        self._present = np.arange(self._column.size) < self._column.value_bins

    def truths(self, node: exp.Expr, named: exp.Expr) -> Truths | None:
        constants = [part for part in node.iter_expressions() if part is not named]
        if isinstance(node, exp.Is):
            return self._is(node.right)
        if isinstance(node, exp.Between):
            low = self._bounded("gte", _constant(node.args["low"]))
            high = self._bounded("lte", _constant(node.args["high"]))
            return Truths(self._position, low.false | high.false, low.true & high.true)
        if bound := _BOUNDS.get(type(node)):
            side = bound if named is node.this else _MIRRORED[bound]
            return self._bounded(side, _constant(constants[0]))
        _, false, true = self._member(map(_constant, constants))
        return Truths(self._position, *((true, false) if type(node) is exp.NEQ else (false, true)))

    def _is(self, value: exp.Expr) -> Truths | None:
        """IS is never unknown, so here the false rows are all the others."""
        if isinstance(value, exp.Null):
            return Truths(self._position, self._present, ~self._present)
        if not isinstance(self._column, BooleanColumn):
            return None
        true = self._met({"in": [value.this]}).true
        return Truths(self._position, ~true, true)

    def _member(self, listed: Iterable[Constant]) -> Truths:
        values = list(listed)
        known = [value for value in values if value is not None]
        met = self._met({"in": known}) if known else self._unknown()
        # A NULL in the list might equal anything, so no row is known to be outside it.
        return met if len(known) == len(values) else met._replace(false=self._unknown().false)

    def _bounded(self, bound: str, value: Constant) -> Truths:
        return self._unknown() if value is None else self._met({bound: value})

    def _unknown(self) -> Truths:
        nowhere = np.zeros_like(self._present)
        return Truths(self._position, nowhere, nowhere)

    def _met(self, condition: dict[str, object]) -> Truths:
        try:
            mask = self._column.select(Condition.model_validate(condition))
        except ValidationError as error:
            name, fault = self._column.name, error.errors()[0]["msg"]
            raise invalid(f"A value compared with {name!r} cannot be used. {fault}.") from None
        return Truths(self._position, ~mask & self._present, mask & self._present)


def _constant(node: exp.Expr) -> Constant:
    is_date = isinstance(node, exp.Cast) and node.this.is_string and node.to.is_type("date")
    if is_date and len(node.this.name.strip()) <= len("2024-03-31"):
        return str(node.this.name)  # the column also reads a period, such as '2024-Q1'
    value = evaluate(node, {})
    if isinstance(value, Duration):
        raise invalid("A column is compared with an INTERVAL. Add the interval to a date.")
    if isinstance(value, datetime):
        return text_of(value)
    assert isinstance(value, Constant | Decimal)
    return float(value) if isinstance(value, Decimal) else value
