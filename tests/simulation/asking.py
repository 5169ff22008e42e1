"""Draws questions: queries of every type, SQL statements, and what follows from a released one."""

from dataclasses import replace
from itertools import combinations

from tests.simulation.columns import Category, Quantity, quoted, text
from tests.simulation.questions import Condition, Key, Measure, Question

COUNT = Measure("count", "count", "COUNT(*)", "COUNT(*)", empty=0)
PEOPLE = Measure("people", "people", *["COUNT(DISTINCT person)"] * 2, empty=0)
SHARE = Measure("share", "share of total", *["COUNT(*) / SUM(COUNT(*)) OVER ()"] * 2, empty=0)
_JOINED = {"sum of counts": ("", " + "), "greatest": ("GREATEST", ", ")}
_SIGNS = {"gte": ">=", "gt": ">", "lte": "<=", "lt": "<"}
_AGGREGATES = {"sum": "SUM", "mean": "AVG", "stddev": "STDDEV_POP", "variance": "VAR_POP"}


def among(column, values, part="in"):
    word = part.replace("_", " ").upper()
    is_text = column.out_of_range == "other"
    listed = [quoted(each) if is_text or isinstance(each, str) else text(each) for each in values]
    sql = f"{column.name} {word} ({', '.join(listed)})"
    truth = f"{column.name}::TEXT {word} ({', '.join(map(quoted, values))})"
    return Condition(column.name, {part: list(values)}, sql, truth)


def condition(random, column, cuts_anywhere=True):
    """One that some values of the column meet, and others do not."""
    name = column.name
    if column.nullable and random.random() < 0.2:
        is_missing = random.random() < 0.5
        sql = f"{name} IS {'' if is_missing else 'NOT '}NULL"
        return Condition(name, {"missing": is_missing}, sql, sql)
    if isinstance(column, Quantity):
        part, bound = random.choice(["gte", "lt"]), random.choice(column.edges()[1:-1])
        if column.exact and cuts_anywhere and column.edges()[1] - column.least > 1:
            part, bound = random.choice(list(_SIGNS)), bound - 1
        bound = column.written(bound)
        sql = f"{name} {_SIGNS[part]} {quoted(bound) if column.type == 'date' else text(bound)}"
        return Condition(name, {part: bound}, sql, sql)
    if column.ordered and random.random() < 0.5:
        bound = random.choice(column.values[1:])
        above = among(column, column.universe[column.universe.index(bound) :])
        sql = f"{name} >= {quoted(bound) if isinstance(bound, str) else bound}"
        return Condition(name, {"gte": bound}, sql, above.truth)
    values = random.sample(column.choices, random.randint(1, min(3, len(column.choices) - 1)))
    return among(column, values, random.choice(["in", "in", "not_in"]))


def aggregate(kind, column):
    value = f"CAST({column.name} AS INTEGER)" if column.type == "boolean" else column.name
    sql = f"{_AGGREGATES[kind]}({value})"
    truth, empty = (f"COALESCE({sql}, 0)", 0) if kind == "sum" else (sql, None)
    return Measure(kind, kind, sql, truth, f"COUNT({value})", empty, (column.name,))


def quantile(column, probability):
    """Where the probability falls between two rows, anything between them is true."""
    sql = f"QUANTILE_CONT({column.name}, {probability})"
    truth = f"QUANTILE_DISC({column.name}, [{probability - 1e-6}, {probability + 1e-6}])"
    over = f"COUNT({column.name})"
    return Measure(f"q{probability}", "quantile", sql, truth, over, None, (column.name,))


def formula(kind, template, conditions=(), **fields):
    """`template` has a numbered place for each condition."""
    sql = template.format(*(each.sql for each in conditions))
    truth = template.format(*(each.truth for each in conditions))
    reads = tuple(each.column for each in conditions)
    return Measure(kind.replace(" ", "_"), kind, sql, truth, reads=reads, **fields)


def proportion(of):
    template = "AVG(CASE WHEN {0} THEN 1 WHEN NOT ({0}) THEN 0 END)"
    return formula("proportion", template, [of], over=f"COUNT({of.truth})")


def index(columns):
    names = tuple(each.name for each in columns)
    total = " + ".join(names)
    return formula("index", f"AVG(({total}) / {len(names)})", over=f"COUNT({total})", columns=names)


def _difference(measure):
    """The group's mean less that of the other rows."""
    value = measure.truth.removeprefix("AVG")
    total, count = (f"((SELECT {f}{value} FROM kept) - {f}{value})" for f in ("SUM", "COUNT"))
    truth = f"{measure.truth} - {total} / NULLIF({count}, 0)"
    over = f"LEAST({measure.over}, {count})"
    return replace(measure, name="difference", kind="difference", sql=None, truth=truth, over=over)


def _key(random, column, may_run):
    if may_run and column.ordered and random.random() < 0.4:
        return Key(column.name, runs=random.choice(["cumulative", "cumulative", "ranges"]))
    if isinstance(column, Category) or random.random() < 0.6:
        return Key(column.name)
    if column.type == "date" and (column.exact or column.step in ("day", "month", "quarter")):
        return Key(column.name, bins="year" if column.step == "quarter" else "quarter")
    if column.type == "date":
        return Key(column.name)
    *starts, most = column.edges()
    if column.exact and random.random() < 0.5:
        starts = [each - 1 for each in starts]
    edges = sorted(random.sample(starts, 2))
    may_close = (column.is_real or column.is_precise) and edges[-1] < most
    return Key(column.name, (*edges, most if may_close and random.random() < 0.5 else most + 9000))


def _some(random, columns, sizes):
    return random.sample(columns, min(len(columns), random.choice(sizes)))


def query(name, type, keys, measures, where=(), columns=(), **fields):
    """A question with one table, as a query of a workload."""
    body = {"type": type, "by": [key.column for key in keys], **fields}
    for key in keys:
        if key.runs:
            body.setdefault(key.runs, []).append(key.column)
        if key.bins:
            body.setdefault("bins", {})[key.column] = key.bins
    if where:
        body["where"] = {each.column: each.parts for each in where}
    return Question(name, (tuple(keys),), tuple(measures), tuple(where), body)


def marginals(name, columns, order):
    names = [each.name for each in columns]
    tables = tuple(combinations(map(Key, names), order))
    return Question(
        name, tables, (COUNT,), (), {"type": "marginals", "columns": names, "order": order}
    )


def _linear(random, name, column):
    cells = [among(column, [each]).truth for each in column.choices]
    cells += [f"{column.name} IS NULL"] * column.nullable
    matrix = [[2, *(random.choice([-1, 0, 0.5, 1]) for _ in cells[1:])] for _ in range(2)]
    measures = []
    for number, row in enumerate(matrix):
        terms = (f"{w} * COUNT(*) FILTER ({cell})" for w, cell in zip(row, cells, strict=True))
        measures.append(Measure(f"linear {number}", "linear", None, " + ".join(terms), empty=0))
    body = {"type": "linear", "columns": [column.name], "matrix": matrix}
    return Question(name, ((),), tuple(measures), (), body)


def draw_question(random, name, columns, has_people):
    numeric = [each for each in columns if each.is_numeric]
    amounts = [each for each in numeric if isinstance(each, Quantity)]
    categories = [each for each in columns if isinstance(each, Category)]
    types = ["count"] * 4 + ["proportion"] * 2 + ["sql"] * 5 + ["marginals"]
    types += ["sum", "mean", "mean"] * bool(numeric) + ["linear"] * bool(categories)
    types += [random.choice(["stddev", "variance"]), "quantile"] * bool(amounts)
    type = random.choice(types)
    if type == "marginals":
        return marginals(name, columns[:3], random.choice([1, 2]))
    if type == "linear":
        return _linear(random, name, random.choice(categories))
    where = [condition(random, each) for each in _some(random, columns, [0, 0, 0, 1])]
    if type == "sql":
        return _statement(random, name, columns, where, has_people)
    grouped = _some(random, columns, [0, 1, 1, 2, 2] if type == "count" else [0, 1, 1, 1])
    keys = [_key(random, each, type == "count") for each in grouped]
    if type == "count":
        return query(name, type, keys, [COUNT], where)
    if type == "proportion":
        of = condition(random, random.choice(columns))
        fields, measures = {"of": {of.column: of.parts}}, [proportion(of)]
    elif type == "quantile":
        column = random.choice(amounts)
        keys = [key for key in keys if key.column != column.name]
        fields = {"column": column.name, "probabilities": [0.5, 0.9]}
        measures = [quantile(column, each) for each in fields["probabilities"]]
    else:
        column = random.choice(numeric if type in ("sum", "mean") else amounts)
        fields, measures = {"column": column.name}, [aggregate(type, column)]
    if type in ("mean", "proportion") and keys and random.random() < 0.4:
        fields["against"] = "rest"
        measures.append(_difference(measures[0]))
    return query(name, type, keys, measures, where, **fields)


def of_counts(kind, column, values):
    """The sum or the greatest of the counts of some values."""
    conditions = [among(column, [value]) for value in values]
    counts = (f"COUNT(*) FILTER (WHERE {{{place}}})" for place in range(len(values)))
    function, separator = _JOINED[kind]
    return formula(kind, f"{function}({separator.join(counts)})", conditions, empty=0)


def count_formulas(random, column):
    """Figures that follow from a table of counts by `column`."""
    one, other = (condition(random, column, cuts_anywhere=False) for _ in range(2))
    met, unmet = "COUNT(*) FILTER (WHERE {0})", "COUNT(*) FILTER (WHERE {1})"
    found = [
        formula("filtered count", met, [one], empty=0),
        formula("rate", f"{met} / COUNT(*)", [one]),
        formula("net score", f"100 * ({met} - {unmet}) / COUNT(*)", [one, other]),
        SHARE,
    ]
    if isinstance(column, Category):
        values = random.sample(column.values, min(10, len(column.values)))
        found += [of_counts(kind, column, values) for kind in _JOINED]
    return found


def _statement(random, name, columns, where, has_people):
    amounts = [each for each in columns if isinstance(each, Quantity) and each.is_numeric]
    keys = []
    for column in _some(random, columns, [0, 1, 1, 1, 2]):
        may_band = column in amounts and column.type == "integer" and column.is_precise
        is_banded = may_band and random.random() < 0.7
        keys.append(Key(column.name, band=(2 if column.step == 1 else 10) if is_banded else None))
    offered = [COUNT, *count_formulas(random, random.choice(columns)), *[PEOPLE] * 2 * has_people]
    for column in amounts:
        offered += [aggregate("sum", column), aggregate("mean", column)]
        if column.least >= 0:
            weight, part = column.name, condition(random, random.choice(columns))
            template = f"SUM({weight}) FILTER (WHERE {{0}}) / SUM({weight})"
            share = formula("weighted share", template, [part], over=f"COUNT({weight})")
            truth = f"COALESCE(SUM({weight}) FILTER ({part.truth}), 0) / NULLIF(SUM({weight}), 0)"
            offered += [replace(share, truth=truth, columns=(weight,))] * 2
    if len(amounts) > 1:
        offered.append(index(amounts))
    measures = {each.name: each for each in _some(random, offered, [1, 2])}
    return Question(name, (tuple(keys),), tuple(measures.values()), tuple(where))


def derived(random, question, columns):
    """A total, a filter or a formula of a released table, or None if it has no plain keys."""
    keys = random.choice(question.tables)
    if not keys or any(key != Key(key.column) for key in keys):
        return None
    dropped = random.choice(keys)
    column = next(each for each in columns if each.name == dropped.column)
    kept = tuple(key for key in keys if key != dropped)
    where, measures = question.where, tuple(question.selected)
    if measures == (COUNT,) and random.random() < 0.7:
        measures = tuple(random.sample(count_formulas(random, column), 3))
        if SHARE in measures and random.random() < 0.7:
            kept = keys
    elif random.random() < 0.5:
        where += (condition(random, column, cuts_anywhere=False),)
    return Question(question.name, (kept,), measures, where)
