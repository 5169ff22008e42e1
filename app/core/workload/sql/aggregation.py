"""The inner part of a statement: aggregates of the table's rows, by groups."""

from dataclasses import dataclass, field, replace
from decimal import Decimal

from sqlglot import exp

from app.core.columns import PERIOD, Unstored
from app.core.workload.selection import Kind
from app.core.workload.sql.evaluation import evaluate
from app.core.workload.sql.grouping import GroupingSet
from app.core.workload.sql.language import balanced, is_aggregate, is_constant
from app.core.workload.sql.syntax import invalid, unsupported

MAX_AGGREGATES = 64
MAX_ALIAS_CHARACTERS = 200
SUBQUERIES = "q"
"""The table in whose name a built expression refers to its scalar subqueries, by number."""

_KINDS: dict[type[exp.Expr], Kind] = {
    exp.Count: "count",
    exp.Sum: "sum",
    exp.Avg: "mean",
    exp.StddevPop: "stddev",
    exp.StddevSamp: "stddev",
    exp.VariancePop: "variance",
    exp.Variance: "variance",
    exp.Median: "quantile",
    exp.PercentileCont: "quantile",
    exp.PercentileDisc: "quantile",
}


@dataclass(frozen=True)
class Measure:
    """An aggregate of `argument`, over the rows that meet `among`."""

    kind: Kind
    argument: exp.Expr
    among: exp.Expr | None = None
    probability: float = 0.5
    of_sample: bool = False
    alias: str = field(default="", compare=False)

    @property
    def options(self) -> dict[str, float | bool]:
        """The further fields of its statistic."""
        if self.kind == "quantile":
            return {"probability": self.probability}
        return {"of_sample": True} if self.of_sample else {}

    @property
    def is_additive(self) -> bool:
        return self.kind in ("count", "sum")

    @property
    def name(self) -> str:
        return self.alias or (f"q{self.probability:.15g}" if self.kind == "quantile" else self.kind)


ROW_COUNT = Measure("count", exp.convert(1))


@dataclass
class Aggregation:
    """Its table has a row for each group of each set.

    The table's columns are `k0…` for the keys, `g0…` for whether the row's set totals over each,
    `v0…` for the measures, and `r`, which numbers the rows of all of a statement's tables.
    """

    keys: list[exp.Expr]
    key_names: list[str]
    sets: list[GroupingSet]
    where: exp.Expr | None
    measures: list[Measure] = field(default_factory=list)
    is_read: bool = True
    """False if the statement has no rows whatever this table holds."""
    is_reaggregated: bool = False
    is_summed: bool = False
    """Whether the outer query adds up its groups."""
    is_summed_over_periods: bool = False
    of_people: set[int] = field(default_factory=set)
    """The numbers of the measures that take each person once."""

    def number(self, measure: Measure, *, is_item: bool = False) -> int:
        """Each item of the select list is an answer of its own, even if it repeats another."""
        if is_item or measure not in self.measures:
            if len(self.measures) == MAX_AGGREGATES:
                raise invalid(
                    f"The SELECT has more than {MAX_AGGREGATES} aggregates. Split the query."
                )
            self.measures.append(measure)
            return len(self.measures) - 1
        return self.measures.index(measure)

    @property
    def expressions(self) -> list[exp.Expr]:
        measured = (node for m in self.measures for node in (m.argument, m.among))
        return [node for node in (*self.keys, self.where, *measured) if node is not None]

    def names(self, column: str) -> bool:
        return any(names_column(node, column) for node in self.expressions)

    def in_period(self, period: str) -> "Aggregation":
        """With the period's name in place of the column."""

        def fixed(node: exp.Expr) -> exp.Expr:
            name = exp.Literal.string(period)
            return node.transform(lambda n: name.copy() if is_column(n, PERIOD) else n)

        measures = [
            replace(m, argument=fixed(m.argument), among=m.among and fixed(m.among))
            for m in self.measures
        ]
        keys, where = list(map(fixed, self.keys)), self.where and fixed(self.where)
        return replace(self, keys=keys, where=where, measures=measures)


def is_column(node: exp.Expr, name: str) -> bool:
    return isinstance(node, exp.Column) and not node.table and node.name == name


def names_column(node: exp.Expr, name: str) -> bool:
    return any(is_column(part, name) for part in node.walk())


def is_never(condition: exp.Expr | None) -> bool:
    """Whether constants alone show that no row meets it, as in `WHERE 1 = 0`."""
    if condition is None:
        return False
    if isinstance(condition := condition.unnest(), exp.And):
        return is_never(condition.left) or is_never(condition.right)
    return is_constant(condition) and not evaluate(condition, {})


def both(*conditions: exp.Expr | None) -> exp.Expr | None:
    parts = [condition.copy() for condition in conditions if condition is not None]
    if len(parts) > 1:
        return balanced(exp.And, [exp.Paren(this=part) for part in parts])
    return parts[0] if parts else None


def measure_of(call: exp.Expr, unstored: Unstored, alias: str = "") -> Measure:
    if len(alias) > MAX_ALIAS_CHARACTERS:
        raise invalid(f"An alias is longer than {MAX_ALIAS_CHARACTERS} characters. Shorten it.")
    among = None
    if isinstance(call, exp.Filter):
        call, among = call.this, call.expression.this
    if type(call) not in _KINDS:
        raise unsupported(
            f"{call.sql_name()} of the table's rows",  # type: ignore[attr-defined]
            "It is one person's value. Use PERCENTILE_CONT(0.05) or PERCENTILE_CONT(0.95) WITHIN "
            "GROUP (ORDER BY …), or group by the column.",
        )
    kind, argument = _KINDS[type(call)], call.this
    if isinstance(argument, exp.Distinct):
        argument = _distinct(kind, argument, unstored)
    # CASE with no other branch is how a filter was written before FILTER.
    while isinstance(argument, exp.Case) and len(argument.args["ifs"]) == 1:
        if not isinstance(argument.args.get("default", exp.Null()), exp.Null):
            break
        (branch,) = argument.args["ifs"]
        argument, among = branch.args["true"], both(among, branch.this)
    is_person = unstored.unit is not None and is_column(argument, unstored.unit.column)
    if kind == "count" and (is_person or (is_constant(argument) and _is_present(argument))):
        argument = ROW_COUNT.argument
    of_sample = isinstance(call, exp.StddevSamp | exp.Variance)
    return Measure(kind, argument, among, _probability(call), of_sample, alias)


def check_of_rows(node: exp.Expr, unstored: Unstored) -> None:
    """Refuses what is no function of one row's stored values."""
    for part in node.walk():
        if isinstance(part, exp.Column) and part.table == SUBQUERIES:
            way_out = "Ask for its value first, and write that in the statement."
            raise unsupported("A subquery in a filter, group or aggregate of the rows", way_out)
        if isinstance(part, exp.Window):
            raise unsupported("A window (OVER) on single rows", "Use it on aggregates.")
        if isinstance(part, exp.Rand):
            raise unsupported("RAND on single rows", "Use all the rows: answers have noise anyway.")
        if is_aggregate(part) or isinstance(part, exp.AggFunc):
            way_out = "Filter groups with HAVING, and aggregate them again in a wrapping SELECT."
            raise unsupported("An aggregate of an aggregate, or one in WHERE or GROUP BY,", way_out)
        if unstored.unit is not None and is_column(part, unstored.unit.column):
            raise unsupported(
                f"This use of {part.name!r}, which identifies people and is not stored,",
                f"It can only be counted: COUNT({part.name}).",
            )


def _distinct(kind: Kind, argument: exp.Distinct, unstored: Unstored) -> exp.Expr:
    unit, counted = unstored.unit, argument.expressions[0]
    value = counted
    if isinstance(counted, exp.Case) and len(counted.args["ifs"]) == 1:
        value = counted.args["ifs"][0].args["true"] if "default" not in counted.args else counted
    if (
        kind != "count"
        or len(argument.expressions) > 1
        or not (unit and is_column(value, unit.column))
    ):
        raise unsupported(
            "DISTINCT in an aggregate",
            "One row can make a value appear. Group by the column, and count the rows of each "
            "value. COUNT(DISTINCT …) takes only the privacy unit.",
        )
    if unit.max_rows > 1:
        raise unsupported(
            f"COUNT(DISTINCT {unit.column}), where a person may have {unit.max_rows:,} rows,",
            f"Count rows with COUNT({unit.column}), or declare a dataset whose privacy unit has "
            '"max_rows": 1.',
        )
    return counted  # type: ignore[no-any-return]


def _is_present(constant: exp.Expr) -> bool:
    return isinstance(constant, exp.Literal) or evaluate(constant, {}) is not None


def _probability(call: exp.Expr) -> float:
    if not isinstance(call, exp.PercentileCont | exp.PercentileDisc):
        return 0.5
    share = call.args.get("expression")
    value = evaluate(share, {}) if share is not None and is_constant(share) else None
    if not isinstance(value, int | float | Decimal) or not 0 <= value <= 1:
        raise invalid(
            "A percentile takes a constant from 0 to 1: "
            "PERCENTILE_CONT(0.5) WITHIN GROUP (ORDER BY pay)."
        )
    return float(value)
