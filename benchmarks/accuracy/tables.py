"""The public tables as bin numbers, and made-up awkward ones."""

import csv
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.special import ndtr

from app.core.arrays import Floats, Ints
from app.core.columns import CategoryColumn, Column, IntegerColumn

HELD_OUT = "survey"
"""No setting of a dense estimator was chosen by looking at this table."""

HISTOGRAMS = ("adult", "hepth", "medcost", "searchlogs")

_ADULT_ORDERED = {
    "age",
    "fnlwgt",
    "education-num",
    "capital-gain",
    "capital-loss",
    "hours-per-week",
}
_INCOMES = [
    "$0-$9,999",
    "$10,000-$24,999",
    "$25,000-$49,999",
    "$50,000-$74,999",
    "$75,000-$99,999",
    "$100,000-$124,999",
    "$125,000-$149,999",
    "$150,000-$174,999",
    "$175,000-$199,999",
    "$200,000+",
]
_SURVEY_ORDERED = {
    "masculine": (
        "q0001",
        ["Not at all masculine", "Not very masculine", "Somewhat masculine", "Very masculine"],
    ),
    "pays": ("q0018", ["Never", "Rarely", "Sometimes", "Often", "Always"]),
    "income": ("q0034", _INCOMES),
    "age": ("age3", ["18 - 34", "35 - 64", "65 and up"]),
    "education": (
        "educ4",
        ["High school or less", "Some college", "College or more", "Post graduate degree"],
    ),
}
_SURVEY_UNORDERED = {
    "work": "q0009",
    "marital": "q0024",
    "region": "q0035",
    "race": "racethn4",
    "kids": "kids",
    "orientation": "orientation",
}

# A file, and where each bin of a column begins, or None for categories. These are the bins that a
# draft proposed, written out so that a change to drafts does not move the benchmark.
DRAFTED: dict[str, tuple[str, dict[str, Sequence[int] | None]]] = {
    "staff": (
        "hr_attrition.csv",
        dict.fromkeys(["Attrition", "OverTime", "BusinessTravel", "Department", "Gender"])
        | dict.fromkeys(["JobRole", "MaritalStatus"])
        | dict.fromkeys(["Education", "JobLevel"], range(1, 6))
        | {"Age": range(10, 61), "DistanceFromHome": range(31), "JobSatisfaction": range(1, 5)}
        | {"MonthlyIncome": range(0, 20_000, 1000), "StockOptionLevel": range(4)}
        | {"YearsAtCompany": range(41)},
    ),
    "careers": (
        "hr_attrition.csv",
        dict.fromkeys(["EducationField", "Department", "Attrition"])
        | dict.fromkeys(["JobInvolvement", "PerformanceRating", "WorkLifeBalance"], range(1, 5))
        | dict.fromkeys(["YearsInCurrentRole", "YearsWithCurrManager"], range(21))
        | {"NumCompaniesWorked": range(10), "PercentSalaryHike": range(10, 26)}
        | {"TotalWorkingYears": range(41), "TrainingTimesLastYear": range(7)}
        | {"YearsSinceLastPromotion": range(16)},
    ),
    "voters": (
        "anes96.csv",
        dict.fromkeys(["selfLR", "ClinLR", "DoleLR", "educ"], range(1, 8))
        | {"popul": [0, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000], "TVnews": range(8)}
        | {"PID": range(7), "age": range(10, 101), "income": range(26), "vote": range(2)},
    ),
    "census": (
        "PUMS.csv",
        dict.fromkeys(["sex", "married"], range(2))
        | {"age": range(10, 101), "educ": range(21), "race": range(1, 7)}
        | {"income": [0, 2000, 5000, 10_000, 20_000, 50_000, 100_000, 200_000]},
    ),
    "habits": (
        "masculinity_survey.csv",
        dict.fromkeys(f"q0007_{item:04}" for item in range(1, 12))
        | dict.fromkeys(["q0001", "q0002", "q0009", "q0024", "age3", "kids", "orientation"]),
    ),
}


@dataclass(frozen=True, eq=False)
class Table:
    """`codes` has a row of bin numbers for each column."""

    name: str
    columns: tuple[Column, ...]
    codes: Ints

    @property
    def rows(self) -> int:
        return self.codes.shape[1]

    def position(self, name: str) -> int:
        return [column.name for column in self.columns].index(name)

    def size(self, name: str) -> int:
        return self.columns[self.position(name)].size

    def first(self, rows: int) -> "Table":
        return replace(self, codes=self.codes[:, :rows])

    def sample(self, rows: int, random: np.random.Generator) -> "Table":
        return replace(self, codes=self.codes[:, random.choice(self.rows, rows, replace=False)])


def _column(name: str, size: int, is_ordered: bool) -> Column:
    if is_ordered:
        return IntegerColumn(name=name, min=0, max=size - 1)
    return CategoryColumn(name=name, values=[str(value) for value in range(size)])


def _from_values(name: str, values: dict[str, Ints], ordered: set[str]) -> Table:
    codes = np.array([column - column.min() for column in values.values()], dtype=np.int64)
    sizes = (codes.max(axis=1) + 1).tolist()
    columns = (_column(key, size, key in ordered) for key, size in zip(values, sizes, strict=True))
    return Table(name, tuple(columns), codes)


def _numbers(path: Path, delimiter: str) -> dict[str, Ints]:
    header, *lines = path.read_text().splitlines()
    names = [name.strip("'") for name in header.split(delimiter)]
    return dict(zip(names, np.loadtxt(lines, delimiter=delimiter).astype(np.int64).T, strict=True))


def adult(folder: Path) -> Table:
    values = _numbers(folder / "adult.csv", ",")
    sizes = json.loads((folder / "adult-domain.json").read_text())
    columns = tuple(_column(name, sizes[name], name in _ADULT_ORDERED) for name in values)
    return Table("adult", columns, np.array(list(values.values())))


def pums(folder: Path) -> Table:
    values = _numbers(folder / "PUMS.csv", ",")
    values["income"] = np.minimum(values["income"] // 10_000, 15)
    return _from_values("pums", values, {"age", "educ", "income"})


def anes(folder: Path) -> Table:
    values = _numbers(folder / "anes96.csv", "\t")
    del values["popul"]
    return _from_values("anes", values, set(values) - {"vote"})


def survey(folder: Path) -> Table:
    """A refusal to answer an ordered question is that column's last bin."""
    with (folder / "masculinity_survey.csv").open(encoding="utf-8", newline="") as file:
        people = list(csv.DictReader(file))
    values = {}
    for name, (field, order) in _SURVEY_ORDERED.items():
        bins = {answer: number for number, answer in enumerate(order)}
        values[name] = np.array([bins.get(person[field], len(order)) for person in people])
    for name, field in _SURVEY_UNORDERED.items():
        values[name] = np.unique([person[field] for person in people], return_inverse=True)[1]
    return _from_values(HELD_OUT, values, set(_SURVEY_ORDERED))


def drafted(folder: Path, name: str) -> Table:
    """One of `DRAFTED`, from at most the first 1,500 rows of its file."""
    file, bins = DRAFTED[name]
    lines = (folder / file).read_text(encoding="utf-8-sig").replace("\t", ",").splitlines()
    header, *rows = csv.reader(lines[:1501])
    fields = dict(zip((key.strip("'") for key in header), zip(*rows, strict=True), strict=True))
    columns, codes = [], []
    for key, edges in bins.items():
        if edges is None:
            labels, column_codes = np.unique(fields[key], return_inverse=True)
        else:
            column_codes = np.searchsorted(edges, np.array(fields[key], float), side="right") - 1
        columns.append(_column(key, len(labels if edges is None else edges), edges is not None))
        codes.append(column_codes)
    return Table(name, tuple(columns), np.array(codes))


def histogram(folder: Path, name: str, bins: int) -> Table:
    """A DPBench histogram, with its 4,096 bins added up into `bins`."""
    counts = np.loadtxt(folder / "dpbench" / f"{name}.txt").astype(np.int64)
    codes = np.repeat(np.arange(bins), counts.reshape(bins, -1).sum(axis=1))
    return Table(f"dpbench {name}", (_column("bin", bins, True),), codes[None])


def made_up(name: str, rows: int, strength: float, random: np.random.Generator) -> Table:
    """Twelve uneven columns. Each follows an earlier one with a correlation of up to `strength`.

    Every other column has its bins shuffled, and no order. At strength 0 they are independent.
    """
    scores: list[Floats] = []
    values = {}
    for number, size in enumerate(random.permutation([2, 2, 3, 4, 5, 5, 6, 7, 9, 10, 12, 20])):
        score = random.normal(size=rows)
        if scores:
            correlation = strength * random.uniform(-1, 1)
            parent = scores[random.integers(len(scores))]
            score = correlation * parent + np.sqrt(1 - correlation**2) * score
        scores.append(score)
        shares = np.exp(random.normal(size=size) * 0.5 + np.linspace(0, random.normal() * 2, size))
        bins = np.searchsorted(np.cumsum(shares / shares.sum())[:-1], ndtr(score))
        values[f"c{number}"] = random.permutation(size)[bins] if number % 2 else bins
    return _from_values(name, values, set(list(values)[::2]))


def awkward(like: Table, rows: int, random: np.random.Generator) -> list[Table]:
    """Tables with the same columns that no sensible prior expects."""
    uniform = np.array([random.integers(column.size, size=rows) for column in like.columns])
    shapes = {
        "one cell": np.repeat(uniform[:, :1], rows, axis=1),
        "uniform": uniform,
        "empty": uniform[:, :0],
    }
    return [Table(name, like.columns, codes) for name, codes in shapes.items()]
