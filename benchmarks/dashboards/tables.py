"""Public tables with their raw values, and dashboards drawn at random for them."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from app.core.arrays import Floats
from app.core.columns import CategoryColumn, Column, IntegerColumn

FILES = ("PUMS.csv", "anes96.csv", "hr_attrition.csv", "adult-raw-2000.data")
WEIGHTS_TUNED_ON = ("pums", "anes")
"""The estimators were tuned on the other two as well."""

_ADULT_HEADER = (
    "age workclass fnlwgt education years marital occupation relationship race sex gain loss "
    "hours country income"
)
_BINS = 20


@dataclass(frozen=True, eq=False)
class Table:
    """`values` has a category's number, or a quantity itself. `rates` are conditions."""

    name: str
    columns: dict[str, Column]
    values: dict[str, Floats]
    groupings: Sequence[str]
    bounds: Mapping[str, tuple[int, int]]
    rates: Sequence[tuple[str, Sequence[int]]]

    @property
    def rows(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def codes(self) -> list[Any]:
        return [v if name in self.bounds else v.astype(np.int64) for name, v in self.values.items()]

    def sample(self, rows: int, random: np.random.Generator) -> "Table":
        kept = random.choice(self.rows, min(rows, self.rows), replace=False)
        return replace(self, values={name: own[kept] for name, own in self.values.items()})

    def dashboard(self, random: np.random.Generator) -> list[dict[str, Any]]:
        """Ten queries, broken down by three of the table's groupings."""
        chosen = [str(name) for name in random.permutation(self.groupings)[:3]]

        def by(subject: str, overall: float) -> list[str]:
            others = [name for name in chosen if name != subject]
            return [] if random.random() < overall else [others[random.integers(len(others))]]

        def of_quantity(kind: str, overall: float) -> dict[str, Any]:
            column = str(random.choice(list(self.bounds)))
            return {"type": kind, "column": column, "by": by(column, overall)}

        def rate() -> dict[str, Any]:
            column, bins = self.rates[random.integers(len(self.rates))]
            condition = {column: {"in": [str(each) for each in bins]}}
            return {"type": "proportion", "of": condition, "by": by(column, 0.15)}

        drawn = [
            {"type": "count", "by": by("", 0.5)},
            {"type": "count", "by": chosen[:2]},
            *(of_quantity("mean", 0.15) for _ in range(3)),
            *(rate() for _ in range(3)),
            of_quantity("sum", 0.15),
            of_quantity("quantile", 0.4),
        ]
        return [query | {"name": str(number)} for number, query in enumerate(drawn)]


def load(folder: Path) -> list[Table]:
    pums, anes, hr, adult = (folder / name for name in FILES)
    return [
        _table(
            "pums",
            _read(pums),
            {"sex": False, "race": False, "married": False, "educ": True},
            {"age": (0, 100), "income": (0, 500_000)},
            [("married", [1]), ("sex", [1]), ("educ", range(12, 16)), ("race", [0])],
        ),
        _table(
            "anes",
            _read(anes, "\t"),
            {"PID": True, "educ": True, "selfLR": True, "vote": False, "ClinLR": True},
            {"age": (10, 100), "TVnews": (0, 7), "income": (1, 24), "popul": (0, 8000)},
            [("vote", [1]), ("educ", [4, 5, 6]), ("selfLR", [0, 1]), ("PID", [6])],
        ),
        _table(
            "hr",
            _read(hr),
            dict.fromkeys(["Department", "JobRole", "Gender", "OverTime", "Attrition"], False)
            | dict.fromkeys(["JobLevel", "JobSatisfaction", "Education"], True),
            {
                "Age": (18, 60),
                "MonthlyIncome": (0, 20_000),
                "YearsAtCompany": (0, 40),
                "DistanceFromHome": (0, 30),
            },
            [("Attrition", [1]), ("OverTime", [1]), ("JobSatisfaction", [2, 3]), ("Gender", [0])],
        ),
        _table(
            "adult",
            _read(adult, names=_ADULT_HEADER.split()),
            dict.fromkeys(["workclass", "marital", "occupation", "race", "sex", "income"], False),
            {"age": (10, 90), "hours": (0, 100), "years": (1, 16), "fnlwgt": (0, 1_200_000)},
            [("income", [1]), ("sex", [0]), ("marital", [2]), ("workclass", [3])],
        ),
    ]


def _read(path: Path, delimiter: str = ",", names: list[str] | None = None) -> dict[str, list[str]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file, names, delimiter=delimiter, skipinitialspace=True))
    return {name.strip("'"): [row[name] for row in rows] for name in rows[0]}


def _table(
    name: str,
    texts: Mapping[str, list[str]],
    is_ordered: Mapping[str, bool],
    bounds: Mapping[str, tuple[int, int]],
    rates: Sequence[tuple[str, Sequence[int]]],
) -> Table:
    columns: dict[str, Column] = {}
    values = {}
    for column, ordered in is_ordered.items():
        cells = np.array(texts[column], float if ordered else str)
        found, values[column] = np.unique(cells, return_inverse=True)
        numbers = [str(number) for number in range(len(found))]
        columns[column] = CategoryColumn(name=column, values=numbers, ordered=ordered)
    for column, (low, high) in bounds.items():
        step = max(1, (high - low) // _BINS)
        columns[column] = IntegerColumn(name=column, min=low, max=high, step=step, exact=True)
        values[column] = np.clip(np.array(texts[column], float), low, high)
    return Table(name, columns, values, list(is_ordered), bounds, rates)
