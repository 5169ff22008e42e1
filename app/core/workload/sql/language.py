"""The allowed expressions. Each is built anew from a list, so nothing else gets through."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sqlglot import exp

from app.core.workload.sql import spellings
from app.core.workload.sql.evaluation import literal_number
from app.core.workload.sql.scalars import COMPARISONS, FUNCTIONS
from app.core.workload.sql.syntax import allow_only, bare, invalid, unsupported

MAX_NODES = 100_000
_WAY_OUT = "docs/reference/sql.md lists the functions and operators that there are."
_TODAY = "A stored answer must mean the same tomorrow, so write the date: DATE '2025-01-31'."
_CLOCKS = (exp.CurrentDate, exp.CurrentTimestamp, exp.CurrentTime, exp.Localtimestamp)

_SPREADS = (exp.StddevPop, exp.StddevSamp, exp.Variance, exp.VariancePop)
_OF_ONE = (exp.Count, exp.Sum, exp.Avg, exp.Median, exp.Min, exp.Max, exp.AnyValue, *_SPREADS)
AGGREGATES = (*_OF_ONE, exp.PercentileCont, exp.PercentileDisc)
_WINDOW_FUNCTIONS: dict[type[exp.Expr], str] = {
    **dict.fromkeys((exp.RowNumber, exp.Rank, exp.DenseRank, exp.PercentRank, exp.CumeDist), ""),
    **dict.fromkeys((exp.Ntile, exp.FirstValue, exp.LastValue), "this"),
    **dict.fromkeys((exp.Lag, exp.Lead), "this offset default"),
    exp.NthValue: "this offset",
}
# The arguments that each kind of node may have.
_ARGUMENTS: dict[type[exp.Expr], str] = {
    **{kind: names for kind, (names, _) in FUNCTIONS.items()},
    **_WINDOW_FUNCTIONS,
    **dict.fromkeys((*_OF_ONE, exp.Not, exp.Where, exp.Boolean, exp.Var), "this"),
    **dict.fromkeys((*COMPARISONS, exp.Is, exp.Like, exp.ILike, exp.Escape), "this expression"),
    **dict.fromkeys((exp.PercentileCont, exp.PercentileDisc, exp.Filter), "this expression"),
    **dict.fromkeys((exp.Coalesce, exp.Least, exp.Greatest, exp.In), "this expressions"),
    **dict.fromkeys((exp.Concat, exp.Distinct, exp.Order, exp.Grouping), "expressions"),
    **dict.fromkeys((exp.Null, exp.Rand), ""),
    exp.Literal: "this is_string",
    exp.Between: "this low high",
    exp.Trim: "this expression position",
    exp.Interval: "this unit",
    exp.Ordered: "this desc nulls_first",
    exp.Window: "this partition_by order spec",
    exp.WindowSpec: "kind start start_side end end_side",
}
# Marks that the parser leaves to say how its own dialect behaves.
_DIALECT_MARKS = {"big_int", "safe", "typed", "coalesce", "ignore_nulls", "over", "is_nvl"}
_WORDS = re.compile("LEADING|TRAILING|BOTH|ROWS|RANGE|UNBOUNDED|CURRENT ROW|PRECEDING|FOLLOWING")

Refer = Callable[[exp.Expr], exp.Expr]
"""What a column or a subquery stands for."""


class Builder:
    """Builds the expressions of one statement. Names can stand for others, so it counts nodes."""

    def __init__(self) -> None:
        self.nodes = 0

    def count(self, nodes: int) -> None:
        self.nodes += nodes
        if self.nodes > MAX_NODES:
            raise invalid(
                f"The SQL has more than {MAX_NODES:,} parts once its names are written out. "
                "Split the query."
            )

    def substituted(self, node: exp.Expr, new: Callable[[exp.Expr], exp.Expr | None]) -> exp.Expr:
        """A copy in which the outermost parts for which `new` gives something are replaced."""
        if (found := new(node)) is not None:
            self.count(sum(1 for _ in found.walk()))
            return found.copy()
        self.count(1)
        return type(node)(**_mapped(node.args, lambda part: self.substituted(part, new)))

    def copy(self, node: exp.Expr) -> exp.Expr:
        return self.substituted(node, lambda root: root)

    def build(self, node: exp.Expr, refer: Refer) -> exp.Expr:
        """The expression in our one spelling. Only AND and OR keep their parentheses."""
        self.count(1)

        def part(child: exp.Expr) -> exp.Expr:
            return self.build(child, refer)

        node = bare(node)
        while (simpler := spellings.respelled(node)) is not node:
            node = simpler
        match node:
            case exp.Column() | exp.Subquery():
                return self.copy(refer(node))
            case exp.And() | exp.Or():
                parts = [part(operand) for operand in _operands(node)]
                nested = [exp.Paren(this=p) if isinstance(p, exp.Connector) else p for p in parts]
                return balanced(type(node), nested)
            case exp.Case():
                ifs = [
                    exp.If(this=part(b.this), true=part(b.args["true"])) for b in node.args["ifs"]
                ]
                default = node.args.get("default")
                return exp.Case(ifs=ifs, default=default and part(default))
            case exp.Cast():
                allow_only(node, {"this", "to", "safe"}, _WAY_OUT)
                return type(node)(this=part(node.this), to=spellings.kept_type(node.to))
            case exp.TimestampTrunc():
                allow_only(node, {"this", "unit"}, _WAY_OUT)
                unit = spellings.truncation_unit(node.args["unit"])
                return exp.TimestampTrunc(this=part(node.this), unit=unit)
            case exp.Extract():
                return spellings.extract(node.this, part(node.expression))
            case exp.Count() if node.this is not None and bare(node.this).is_star:
                allow_only(bare(node.this), {"this", "table"}, _WAY_OUT)
                node = exp.Count(this=exp.convert(1), expressions=node.expressions)
        _check(node)
        names = _ARGUMENTS[type(node)].split()
        return type(node)(**_mapped({name: node.args.get(name) for name in names}, part))


def balanced(kind: type[exp.Expr], parts: Sequence[exp.Expr]) -> exp.Expr:
    """A long chain of AND or OR as a shallow tree."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return kind(this=balanced(kind, parts[:half]), expression=balanced(kind, parts[half:]))


def is_aggregate(node: exp.Expr) -> bool:
    """Whether it sums up a group. What a window calls does not, though its arguments may."""
    is_called = node.arg_key == "this" and isinstance(node.parent, exp.Window | exp.Filter)
    return isinstance(node, (*AGGREGATES, exp.Filter)) and not is_called


def nodes_outside_subqueries(node: exp.Expr) -> Iterator[exp.Expr]:
    return node.walk(prune=lambda part: isinstance(part, exp.Subquery))


def is_constant(node: exp.Expr) -> bool:
    varying = (exp.Column, exp.Subquery, exp.AggFunc, exp.Window, exp.Rand)
    return not any(isinstance(part, varying) for part in node.walk())


def _operands(node: exp.Expr) -> Iterator[exp.Expr]:
    pending = [node]
    while pending:
        if type(part := pending.pop()) is type(node):
            pending += [part.expression, part.this]
        else:
            yield part


def _mapped(arguments: dict[str, Any], change: Callable[[exp.Expr], exp.Expr]) -> dict[str, Any]:
    def changed(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(changed, value))
        return change(value) if isinstance(value, exp.Expr) else value

    return {name: changed(value) for name, value in arguments.items() if value is not None}


def _check(node: exp.Expr) -> None:
    if isinstance(node, _CLOCKS) or (isinstance(node, exp.Anonymous) and _is_clock(node)):
        raise unsupported(node, _TODAY)
    if type(node) not in _ARGUMENTS:
        if isinstance(node, exp.AggFunc):
            way_out = (
                "The aggregates are COUNT, SUM, AVG, STDDEV, VARIANCE, MEDIAN and PERCENTILE_CONT."
            )
            raise unsupported(node, way_out)
        raise unsupported(node, _WAY_OUT)
    if isinstance(node, _OF_ONE) and (node.this is None or node.expressions):
        raise invalid(f"{node.sql_name()} takes one argument.")
    allow_only(node, {*_ARGUMENTS[type(node)].split(), *_DIALECT_MARKS}, _WAY_OUT)
    match node:
        case exp.Literal() if not node.is_string:
            literal_number(node.name)
        case exp.Binary() if type(node) in COMPARISONS and _is_tested(bare(node.right)):
            # The parser reads `a > b IS NULL` as `a > (b IS NULL)`, and databases do not.
            raise invalid(
                "IS follows a comparison. Add parentheses, and put it first: (a > b) IS NULL, or "
                "(b IS NULL) = a."
            )
        case exp.In() if not node.expressions:
            raise invalid("IN has an empty list. Give it at least one value.")
        case exp.Distinct() if not node.expressions:
            raise invalid("DISTINCT has no argument.")
        case exp.Is() if not isinstance(node.right, exp.Null | exp.Boolean):
            raise unsupported("IS with anything but NULL, TRUE or FALSE", _WAY_OUT)
        case exp.Var() if not isinstance(node.parent, exp.Interval):
            raise unsupported(node.name[:40], _WAY_OUT)
        case exp.Escape() if not isinstance(node.this, exp.Like | exp.ILike):
            raise unsupported(node.this, _WAY_OUT)
        case exp.Escape() if not node.right.is_string or len(node.right.name) != 1:
            raise invalid("ESCAPE takes one character, in single quotes.")
        case exp.TimeToStr() if not re.fullmatch(r"([^%]|%[YymdjaAbB])+", _format_of(node)):
            raise unsupported("This date format", "Use %Y, %y, %m, %d, %j, %a, %A, %b and %B.")
        case exp.Filter() if not isinstance(spellings.respelled(node.this), AGGREGATES):
            raise invalid("FILTER goes after an aggregate.")
        case exp.Trim() | exp.WindowSpec():
            for word in node.args.values():
                if isinstance(word, str) and not _WORDS.fullmatch(word.upper()):
                    raise unsupported(word[:40].upper(), _WAY_OUT)


def _is_tested(node: exp.Expr) -> bool:
    node = node.this if isinstance(node, exp.Not) else node
    return isinstance(node, exp.Is | exp.NullSafeEQ | exp.NullSafeNEQ)


def _is_clock(node: exp.Anonymous) -> bool:
    return node.name.upper() in ("NOW", "TODAY", "GETDATE")


def _format_of(node: exp.TimeToStr) -> str:
    form = node.args["format"]
    return str(form.name) if form.is_string else ""
