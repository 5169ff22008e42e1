"""The outer query as text for the engine, meaning what the same functions mean on bins."""

from sqlglot import ErrorLevel, exp
from sqlglot.errors import UnsupportedError

from app.core.workload.sql.spellings import case
from app.core.workload.sql.syntax import invalid

_OPERATIONS = (exp.Binary, exp.Unary, exp.Predicate)
_REAL = (exp.Pow, exp.Sqrt, exp.Exp, exp.Ln, exp.Log, exp.Asin, exp.Acos, exp.Sin, exp.Cos, exp.Tan)
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.IntDiv, exp.Mod, exp.Neg, exp.Abs, exp.Round)
_MAY_FAIL = (*_REAL, *_ARITHMETIC, exp.Cast, exp.Substring, exp.Left, exp.Right)
"""Noise can take a figure out of a function's domain or range, which must not fail the table."""
_GIVEN = "given"


def engine_text(query: exp.Expr) -> str:
    query = query.copy()
    chained = _inner_arithmetic(query)
    for node in reversed(list(query.walk())):
        if _needs_parentheses(node):
            _wrap(node, exp.Paren())
        match node:
            case exp.Concat():
                node.set("coalesce", True)
            case exp.Least() | exp.Greatest():
                node.set("ignore_nulls", True)
            case _ if (
                isinstance(node, _MAY_FAIL) and id(node) not in chained and not _is_plain(node)
            ):
                _null_on_failure(node, chained)
    try:
        return query.sql("duckdb", copy=False, unsupported_level=ErrorLevel.RAISE)
    except UnsupportedError as error:
        raise invalid(f"The SQL cannot be run on the aggregates. {str(error)[:300]}") from None


def _needs_parentheses(node: exp.Expr) -> bool:
    is_operand = isinstance(node.parent, _OPERATIONS) and isinstance(node, _OPERATIONS)
    return is_operand and not isinstance(node.parent, exp.Escape | exp.Paren)


def _inner_arithmetic(query: exp.Expr) -> set[int]:
    """The ids of the steps that share the guard of the arithmetic around them.

    A long sum would otherwise nest too deeply. A group's key has its own, to be known again.
    """
    keys = {key for group in query.find_all(exp.Tuple) for key in group.expressions}
    steps = query.find_all(*_ARITHMETIC)
    return {id(step) for step in steps if isinstance(step.parent, _ARITHMETIC) and step not in keys}


def _is_plain(node: exp.Expr) -> bool:
    """A negative number, a date written out, or a cast to a type that has room for any value."""
    if isinstance(node, exp.Cast):
        return node.this.is_string or not node.to.is_type("bigint", "decimal")
    return node.is_number


def _null_on_failure(node: exp.Expr, chained: set[int]) -> None:
    """`f(a, 2)` becomes `list_transform([{a0: a}], lambda given: TRY(f(given.a0, 2)))[1]`.

    The arguments stay outside, since TRY takes no aggregate or window, and would hide their faults.
    """
    arguments = exp.Struct()
    pending = list(node.iter_expressions())
    while pending:
        if id(part := pending.pop()) in chained or isinstance(part, exp.Paren):
            pending += part.iter_expressions()
        elif not isinstance(part, exp.Literal | exp.Null | exp.DataType):
            name = exp.to_identifier(f"a{len(arguments.expressions)}")
            part.replace(exp.column(name.copy(), _GIVEN))
            arguments.append("expressions", exp.PropertyEQ(this=name, expression=part))
    guarded = _guarded(node.copy())
    if arguments.expressions:
        function = exp.Lambda(this=guarded, expressions=[exp.to_identifier(_GIVEN)], colon=True)
        results = exp.func("list_transform", exp.array(arguments, copy=False), function, copy=False)
        guarded = exp.Anonymous(this="list_extract", expressions=[results, exp.convert(1)])
    node.replace(guarded)


def _guarded(call: exp.Expr) -> exp.Expr:
    if isinstance(call, _REAL):
        return exp.Try(this=case(exp.func("isfinite", call), call))
    if isinstance(call, exp.Cast):
        # Text that is no number is the writer's mistake, and not the doing of noise.
        is_text = exp.Typeof(this=call.this.copy()).eq("VARCHAR")
        return case(is_text, call, exp.Try(this=call.copy()))
    return exp.Try(this=call)


def _wrap(node: exp.Expr, wrapper: exp.Expr) -> exp.Expr:
    node.replace(wrapper)
    wrapper.set("this", node)
    return wrapper
