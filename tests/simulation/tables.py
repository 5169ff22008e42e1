"""Draws declarations, and the rows of their files."""

from dataclasses import dataclass
from datetime import date
from operator import attrgetter
from random import Random

from tests.simulation.columns import DAYS, Category, Quantity, text

_NAME = attrgetter("name")
_WORDS = ("finance", "hr", "legal", "sales", "it's", "=ops", "Zürich")


def category(random, name, size=None):
    if size:
        universe = tuple(f"c{number}" for number in range(size + 2))
    else:
        universe = random.choice([_WORDS, _WORDS, _WORDS[::-1], (1, 2, 3, 5, 8, 10, 20)])
    chosen = random.sample(universe[1:], size or random.randint(2, 4))
    nullable = random.random() < 0.25
    return Category(
        name=name,
        type="category",
        values=tuple(each for each in universe if each in chosen),
        universe=universe,
        ordered=not size and random.random() < 0.3,
        labelled=random.random() < 0.2,
        nullable=nullable,
        out_of_range=random.choice(["reject", "other", "other"] + ["missing"] * nullable),
    )


def boolean(random, name):
    both = (False, True)
    nullable = random.random() < 0.25
    return Category(name=name, type="boolean", values=both, universe=both, nullable=nullable)


def _quantity(random, name, type, least, most, step):
    nullable = random.random() < 0.25
    return Quantity(
        name=name,
        type=type,
        least=least,
        most=most,
        step=step,
        exact=random.random() < 0.5,
        nullable=nullable,
        out_of_range=random.choice(["reject", "clamp"] + ["missing"] * nullable),
    )


def integer(random, name):
    least, step = random.choice([-3, 0, 1, 18]), random.choice([1, 1, 5, 10])
    cut_short = random.choice([0, 0, step // 2])
    most = least + step * random.randint(3, 5) - 1 - cut_short
    return _quantity(random, name, "integer", least, most, step)


def number(random, name):
    step = random.choice([0.25, 2.5, 500.0])
    least = step * random.choice([-1, 0, 0, 0, 4])
    return _quantity(random, name, "number", least, least + step * random.randint(2, 4), step)


def day(random, name):
    unit = random.choice(list(DAYS))
    least = date(2023, 11, 1).toordinal() + random.randrange(130)
    return _quantity(random, name, "date", least, least + DAYS[unit] * random.randint(2, 3), unit)


_MAKERS = {"team": category, "ok": boolean, "age": integer, "pay": number, "seen": day}


def declaration(random):
    """Three or four columns, of which the last is declared only when the dataset grows."""
    names = ["team"] * (random.random() < 0.7)
    names += random.sample([each for each in _MAKERS if each not in names], 3)
    return tuple(_MAKERS[name](random, name) for name in names[: random.choice([3, 3, 4])])


@dataclass(frozen=True, eq=False)
class File:
    """`people` has a number for each row, and `cells` a list of texts for each column."""

    people: list
    cells: dict

    def csv(self, prefix):
        rows = zip((f"{prefix}{each}" for each in self.people), *self.cells.values(), strict=True)
        return "\n".join(map(",".join, [("person", *self.cells), *rows])) + "\n"


def draw_file(random, columns, rows, rows_per_person, habits):
    """`habits` seeds how common each value is, so that a life's files are alike."""
    people = [row // rows_per_person for row in range(rows)]
    random.shuffle(people)
    cells = {each.name: _cells(random, each, rows, habits) for each in sorted(columns, key=_NAME)}
    # Some of the first column's rows all share a value in the last: a rate near 0 or 1.
    first, last = cells[columns[0].name], cells[columns[-2].name]
    if random.random() < 0.4 and first is not last:
        for row in range(rows):
            if first[row] == first[0] and random.random() < 0.97:
                last[row] = last[0]
    return File(people, cells)


def _cells(random, column, rows, habits):
    takes_strays = column.out_of_range != "reject"
    if isinstance(column, Category):
        values = column.universe if takes_strays else column.values
    else:
        grain = column.step / 8 if column.is_real else 1
        steps = int((column.most - column.least) / grain)
        beyond = takes_strays * (1 + steps // 5)
        places = range(-beyond, steps + beyond + 1)
        places = sorted({*places[:: 1 + len(places) // 40], 0, steps})
        values = [column.written(column.least + grain * place) for place in places]
    cells = [*map(text, values), *[""] * column.nullable]
    skew = Random(f"{habits} {column.name}").choice([0, 1, 3, 3, 8])
    weights = [Random(f"{habits} {column.name} {cell}").random() for cell in cells]
    if len(cells) > 45:  # many codes that are rare or unused, and a few common ones
        least = min(0.9 * (skew > 1), max(weights))
        weights = [(each >= least) / (1.004 - each) for each in weights]
    else:
        least = min(0.2 * bool(skew), max(weights))
        weights = [each**skew * (each >= least) for each in weights]
    return random.choices(cells, weights, k=rows)
