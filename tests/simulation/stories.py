"""The kinds of life. Most are ordinary, and the costly ones are rare."""

from dataclasses import replace
from random import Random

from tests.simulation import asking, readings, steps, tables
from tests.simulation.checks import USUAL
from tests.simulation.columns import Quantity
from tests.simulation.life import Stopped
from tests.simulation.questions import Key, Question


def pick(random, weights):
    return random.choices(list(weights), list(weights.values()))[0]


def _read(life, times=1):
    for _ in range(times if life.releases else 0):
        try:
            pick(life.random, readings.READINGS)(life)
        except Stopped:  # a reading changes nothing, so the life can go on
            continue


def _go_on(life, count):
    for _ in range(count):
        pick(life.random, steps.STEPS)(life)
        _read(life)
    _read(life, 2)


def _begin(life):
    steps.upload(life, life.people and "P1")
    return life.periods[0]


def ordinary(life):
    random = life.random
    unit = {"max_rows": random.choice([1, 1, 2, 3]), "keep": random.choice(["first", "random"])}
    unit = unit if random.random() < 0.4 else None
    steps.declare(
        life,
        tables.declaration(random),
        random.choice([60, 300, 1000]),
        people=random.choice([None, "new", "returning", "returning"]),
        unit=unit,
        rows_each=unit["max_rows"] + random.choice([0, 0, 2]) if unit else 1,
    )
    period = _begin(life)
    steps.release(life, steps.register(life), period)
    _go_on(life, random.randint(1, 3))


def _recur(life, questions, periods, is_same_file):
    workload = steps.register(life, questions)
    for number in range(1, periods + 1):
        file = life.uploads[0].file if is_same_file and life.uploads else None
        steps.upload(life, f"P{number}", file)
        steps.release(life, workload, f"P{number}", share=0.5)


def rare_codes(life):
    """Many codes, most of them rare, summed over as many as 12 periods."""
    random = life.random
    code = tables.category(random, "code", random.choice([20, 60, 60, 200]))
    columns = [code, tables.boolean(random, "ok")]
    people = random.choice(["new", "returning"])
    steps.declare(life, columns, 600, people=people, epsilon=random.choice([0.3, 1]))
    questions = [asking.query("codes", "count", [Key("code")], [asking.COUNT])]
    _recur(life, questions, random.choice([1, 1, 3, 4, 12]), random.random() < 0.3)
    for _ in range(3):
        readings.sql(life)
        readings.sql_over_periods(life)


def at_the_bounds(life):
    """A few equal groups with rates near 1, beside many empty ones: where cutting off tells."""
    random, life.is_quiet = life.random, False
    code, ok = tables.category(random, "code", 50), tables.boolean(random, "ok")
    codes = random.sample(code.values, 50)
    used, rows = codes[: random.choice([2, 10, 10])], range(670)
    steps.declare(life, [code, ok, tables.boolean(random, "new")], len(rows), epsilon=2)
    cells = {"code": [used[row % len(used)] for row in rows], "new": ["true" for _ in rows]}
    cells["ok"] = ["true" if random.random() < 0.97 else "false" for _ in rows]
    steps.upload(life, None, tables.File(list(rows), cells))
    questions = [asking.query("codes", "count", [Key("code")], [asking.COUNT]), _rate(ok, "code")]
    steps.release(life, steps.register(life, questions), None, share=0.5)
    formulas = [asking.of_counts("sum of counts", code, codes[n : n + 10]) for n in (10, 20, 30)]
    formulas.append(asking.of_counts("greatest", code, used))
    measures = tuple(replace(each, name=f"f{n}") for n, each in enumerate(formulas))
    readings.statement(life, Question("formulas", ((),), measures), USUAL)
    readings.statement(life, Question("shares", ((Key("code"),),), (asking.SHARE,)), USUAL)


def _rate(flag, by):
    of = asking.among(flag, [True])
    measures = [asking.proportion(of)]
    return asking.query("rate", "proportion", [Key(by)], measures, of={flag.name: of.parts})


def same_people(life):
    """One file in every period, of people who may have more rows than are kept."""
    random, limit = life.random, life.random.choice([1, 3])
    team, ok, age = (
        tables.category(random, "team"),
        tables.boolean(random, "ok"),
        tables.integer(random, "age"),
    )
    unit = {"max_rows": limit, "keep": random.choice(["first", "random", "random"])}
    rows_each = random.choice([limit, 10])
    steps.declare(
        life, [team, ok, age], 2000, people="returning", unit=unit, rows_each=rows_each, epsilon=8
    )
    questions = [
        _rate(ok, "team"),
        Question("people", ((),), (asking.PEOPLE if limit == 1 else asking.COUNT,)),
    ]
    _recur(life, questions, 3, is_same_file=True)
    for reading in (readings.history, readings.sql_over_periods) * 2:
        reading(life)


def wide(life):
    """A survey that is wide enough to scout, with means and an index beside its counts."""
    random = life.random
    scale = Quantity(name="", type="integer", least=1, most=4, nullable=random.random() < 0.6)
    scales = [replace(scale, name=f"s{number}") for number in range(5)]
    team, ok = tables.category(random, "team"), tables.boolean(random, "ok")
    code = tables.category(random, "code", 12)
    steps.declare(life, [team, ok, code, *scales, tables.day(random, "seen")], 1500, epsilon=1)
    questions = [Question("index", ((Key("team"),),), (asking.index(scales),))]
    if random.random() < 0.5:
        questions.append(asking.marginals("pairs", [code, ok, *scales[:3]], 2))
    else:
        for each in [code, *scales]:
            questions.append(
                asking.query(each.name, "count", [Key(each.name), Key("ok")], [asking.COUNT])
            )
    if random.random() < 0.3:
        questions.append(asking.draw_question(random, "more", (team, ok), False))
    period = _begin(life)
    steps.release(life, steps.register(life, questions), period, share=random.choice([0.1, 0.5]))
    _go_on(life, random.randint(0, 1))


def one_price(life):
    """So many rows at one value that any rounding of its weight adds up."""
    random = life.random
    pay = Quantity(name="pay", type="number", least=0.0, most=1000.0, step=250.0, exact=True)
    age, size = (Quantity(name=name, type="integer", least=1, most=40) for name in ("age", "size"))
    steps.declare(life, [pay, age, size, tables.boolean(random, "ok")], 30_000)
    file = tables.draw_file(random, life.columns + life.undeclared, life.rows, 1, life.outcome.seed)
    cells = {name: cells[:1] * life.rows for name, cells in file.cells.items()}
    cells["pay"] = [f"{random.uniform(0, 1000):.2f}"] * life.rows
    steps.upload(life, None, replace(file, cells=cells))
    total = [asking.aggregate("sum", pay)]
    questions = [
        asking.query("paid", "sum", [Key("age"), Key("size")], total, column="pay"),
        asking.query(
            "ages",
            "count",
            [Key("age", runs="cumulative"), Key("size", runs="cumulative")],
            [asking.COUNT],
        ),
        asking.query("prices", "count", [Key("pay")], [asking.COUNT]),
    ]
    steps.release(life, steps.register(life, questions), None, share=0.9, estimator="unbiased")


def many_releases(life):
    """Over 200 releases of one table, and then a cheaper one of another."""
    columns = [tables.boolean(life.random, name) for name in ("ok", "paid", "new")]
    life.is_quiet = False  # no share this small is
    steps.declare(life, columns, 300, epsilon=8)
    _begin(life)
    first, second = (
        steps.register(life, [asking.query(name, "count", [Key(name)], [asking.COUNT])])
        for name in ("ok", "paid")
    )
    for _ in range(201):
        steps.release(life, first, None, is_read=False, share=0.004, estimator="unbiased")
    steps.release(life, second, None, share=0.003)
    for release in life.releases[-2:] * 3:
        readings.free_query(life, release)


STORIES = {
    ordinary: 840,
    at_the_bounds: 50,
    rare_codes: 50,
    same_people: 30,
    wide: 24,
    one_price: 4,
    many_releases: 2,
}


def story_of(seed):
    return pick(Random(f"story {seed}"), STORIES)
