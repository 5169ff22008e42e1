"""The many ways in which databases write one thing, each turned into the way that we keep."""

import re
from collections.abc import Callable

from sqlglot import exp

from app.core.workload.sql.scalars import DATE_PARTS, DURATIONS
from app.core.workload.sql.syntax import allow_only, bare, invalid, unsupported

_UNITS = {"DAYOFWEEK": "DOW", "DAYOFYEAR": "DOY", "WEEKOFYEAR": "WEEK", "DAYOFMONTH": "DAY"}
_PART_FUNCTIONS = (
    *(exp.Year, exp.Quarter, exp.Month, exp.Week, exp.Day),
    *(exp.DayOfWeek, exp.DayOfYear, exp.DayOfMonth, exp.WeekOfYear),
)
_FORMAT_FIELDS = {"YYYY": "%Y", "YY": "%y", "MM": "%m", "Mon": "%b", "DDD": "%j", "DD": "%d"}
_DTYPE = exp.DType
_TYPES = (
    (exp.DataType.INTEGER_TYPES, _DTYPE.BIGINT),
    (exp.DataType.REAL_TYPES, _DTYPE.DOUBLE),
    (exp.DataType.TEXT_TYPES, _DTYPE.TEXT),
    ({_DTYPE.BOOLEAN}, _DTYPE.BOOLEAN),
    ({_DTYPE.DATE}, _DTYPE.DATE),
    (
        {_DTYPE.TIMESTAMP, _DTYPE.TIMESTAMPTZ, _DTYPE.TIMESTAMPNTZ, _DTYPE.DATETIME},
        _DTYPE.TIMESTAMP,
    ),
)
_WAY_OUT = "docs/reference/sql.md lists the functions."


def cast(node: exp.Expr, to: exp.DType) -> exp.Expr:
    return exp.Cast(this=node, to=exp.DataType(this=to))


def case(condition: exp.Expr, then: exp.Expr, otherwise: exp.Expr | None = None) -> exp.Expr:
    return exp.Case(ifs=[exp.If(this=condition, true=then)], default=otherwise)


def extract(unit: exp.Expr | str, day: exp.Expr) -> exp.Expr:
    return exp.Extract(this=_unit(unit, list(DATE_PARTS)), expression=day)


def _from_iso(to: exp.DType) -> Callable[[exp.Expr, exp.Expr], exp.Expr]:
    def read(text: exp.Expr, form: exp.Expr) -> exp.Expr:
        if not re.fullmatch(r"YYYY-MM-DD(.HH24:MI(:SS(\.(US|MS|FF\d?))?)?)?", form.name.upper()):
            raise unsupported(f"The date format {form.sql()[:40]}", "Use 'YYYY-MM-DD'.")
        return cast(text, to)

    return read


def _choose(place: exp.Expr, first: exp.Expr, *others: exp.Expr) -> exp.Expr:
    options = enumerate((first, *others), start=1)
    return exp.Case(this=place, ifs=[exp.If(this=exp.convert(n), true=o) for n, o in options])


def _make_date(year: exp.Expr, month: exp.Expr, day: exp.Expr) -> exp.Expr:
    total: exp.Expr = cast(exp.Literal.string("0001-01-01"), _DTYPE.DATE)
    for count, unit in ((year, "YEAR"), (month, "MONTH"), (day, "DAY")):
        steps = cast(exp.Sub(this=count, expression=exp.convert(1)), _DTYPE.BIGINT)
        total = exp.Add(this=total, expression=exp.Mul(this=steps, expression=_interval(1, unit)))
    return cast(total, _DTYPE.DATE)


# Functions that sqlglot leaves nameless.
_NAMED: dict[str, Callable[..., exp.Expr]] = {
    "STD": lambda x: exp.StddevSamp(this=x),
    "STDEVP": lambda x: exp.StddevPop(this=x),
    "STDDEVP": lambda x: exp.StddevPop(this=x),
    "VAR": lambda x: exp.Variance(this=x),
    "VARP": lambda x: exp.VariancePop(this=x),
    "MEAN": lambda x: exp.Avg(this=x),
    "COUNT_BIG": lambda x: exp.Count(this=x),
    "QUANTILE_CONT": lambda x, p: exp.PercentileCont(this=x, expression=p),
    "PERCENTILE": lambda x, p: exp.PercentileCont(this=x, expression=p),
    "QUANTILE_DISC": lambda x, p: exp.PercentileDisc(this=x, expression=p),
    "ISNULL": lambda x, y: exp.Coalesce(this=x, expressions=[y]),
    "SQUARE": lambda x: exp.Pow(this=x, expression=exp.convert(2)),
    "CHOOSE": _choose,
    "DATE_PART": lambda unit, day: extract(unit, day),
    "DATEPART": lambda unit, day: extract(unit, day),
    "DATETRUNC": lambda unit, day: exp.TimestampTrunc(this=day, unit=unit),
    "STRFTIME": lambda a, b: exp.TimeToStr(
        this=b if a.is_string else a, format=a if a.is_string else b
    ),
    "MAKE_DATE": _make_date,
    "TO_DATE": _from_iso(_DTYPE.DATE),
    "TO_TIMESTAMP": _from_iso(_DTYPE.TIMESTAMP),
}


def respelled(node: exp.Expr) -> exp.Expr:
    """One step towards our spelling, or the node itself. Its parts are moved, or shared."""
    this, expression = node.args.get("this"), node.args.get("expression")
    if node.args.get("negate"):
        return exp.Not(this=type(node)(**(node.args | {"negate": None})))
    match node:
        case exp.Anonymous() if node.name.upper() in _NAMED:
            try:
                return _NAMED[node.name.upper()](*node.expressions)
            except TypeError:
                raise invalid(f"{node.name.upper()} has the wrong number of arguments.") from None
        case exp.Escape() if node.this.args.get("negate"):
            return exp.Not(this=exp.Escape(this=respelled(node.this).this, expression=expression))
        case exp.National():
            return exp.Literal.string(node.name)
        case exp.If():
            return case(node.this, node.args["true"], node.args.get("false"))
        case exp.Case() if this is not None:
            ifs = [
                exp.If(this=exp.EQ(this=this, expression=branch.this), true=branch.args["true"])
                for branch in node.args["ifs"]
            ]
            return exp.Case(ifs=ifs, default=node.args.get("default"))
        case exp.Nullif():
            return case(exp.EQ(this=this, expression=expression), exp.Null(), this)
        case exp.NullSafeNEQ():
            return exp.Not(this=exp.NullSafeEQ(this=this, expression=expression))
        case exp.NullSafeEQ():
            nulls = [exp.Is(this=side, expression=exp.Null()) for side in (this, expression)]
            both = exp.And(this=nulls[0], expression=nulls[1])
            return exp.Coalesce(this=exp.EQ(this=this, expression=expression), expressions=[both])
        case exp.Log() if expression is None:
            return exp.Log(this=exp.convert(10), expression=this)
        case exp.Stddev():
            return exp.StddevSamp(this=this)
        case exp.CountIf():
            return exp.Count(this=case(node.this, exp.convert(1)))
        case exp.WithinGroup():
            return _percentile(node)
        case exp.Date():
            allow_only(node, {"this"}, _WAY_OUT)
            return cast(node.this, _DTYPE.DATE)
        case exp.DateTrunc():
            return exp.TimestampTrunc(this=this, unit=node.args["unit"])
        case exp.ToChar() if node.args.get("format"):
            return exp.TimeToStr(this=this, format=_strftime_format(node.args["format"]))
        case exp.Interval() if (canonical := _whole_interval(node)) != node:
            return canonical
        case _ if isinstance(node, _PART_FUNCTIONS):
            allow_only(node, {"this"}, _WAY_OUT)
            return extract(node.key, node.this)
    return node


def truncation_unit(unit: exp.Expr) -> exp.Var:
    return _unit(unit, list(DURATIONS))


def kept_type(written: exp.DataType) -> exp.DataType:
    sizes = [part.name for part in written.expressions]
    if written.this == _DTYPE.DECIMAL and sizes:
        scale = (*sizes, "0")[1]
        if not scale.isdecimal() or len(scale) > 2 or int(scale) > 15:
            raise invalid("A DECIMAL keeps from 0 to 15 digits after the point.")
        return exp.DataType.build(f"DECIMAL(38, {scale})")
    for kinds, kept in _TYPES:
        if written.this in kinds:
            return exp.DataType(this=kept)
    way_out = "Cast to INTEGER, DOUBLE PRECISION, DECIMAL, TEXT, BOOLEAN, DATE or TIMESTAMP."
    raise unsupported(f"CAST to {written.sql()[:40]}", way_out)


def _unit(unit: exp.Expr | str, known: list[str]) -> exp.Var:
    name = (unit if isinstance(unit, str) else unit.name).upper()
    name = _UNITS.get(name, name).removesuffix("S")
    if name not in known:
        raise unsupported(f"The unit {name[:40]!r}", f"Use one of {', '.join(known)}.")
    return exp.Var(this=name)


def _interval(count: int, unit: exp.Expr | str) -> exp.Expr:
    return exp.Interval(this=exp.Literal.string(count), unit=truncation_unit(exp.var(unit)))


def _whole_interval(node: exp.Interval) -> exp.Expr:
    count, unit = node.this.sql().strip("'"), node.args.get("unit")
    if unit is None or not re.fullmatch(r"[+-]?[0-9]{1,7}", count):
        raise unsupported("This INTERVAL", "Write a whole number of one unit: INTERVAL '3 months'.")
    return _interval(int(count), unit.name)


def _percentile(node: exp.WithinGroup) -> exp.Expr:
    call, order = node.this, node.expression.expressions
    is_percentile = isinstance(call, exp.PercentileCont | exp.PercentileDisc)
    if not is_percentile or len(order) != 1 or call.args.get("expression"):
        raise unsupported(node, "Write PERCENTILE_CONT(0.5) WITHIN GROUP (ORDER BY pay).")
    share = call.this
    if order[0].args.get("desc"):
        share = exp.Sub(this=exp.convert(1), expression=share)
    plain: exp.Expr = type(call)(this=order[0].this, expression=share)
    return plain


def _strftime_format(form: exp.Expr) -> exp.Expr:
    fields = "|".join(_FORMAT_FIELDS)
    if (
        not re.fullmatch(f"(?:{fields}|[-/., ])+", bare(form).name[:41] or "?")
        or len(form.name) > 40
    ):
        way_out = f"TO_CHAR takes a date, and {', '.join(_FORMAT_FIELDS)} with separators."
        raise unsupported(f"The format {form.sql()[:40]}", way_out)
    return exp.Literal.string(re.sub(fields, lambda field: _FORMAT_FIELDS[field[0]], form.name))
