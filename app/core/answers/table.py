"""The table of answers that JSON, CSV and histories are all written from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import repeat
from typing import Any, NotRequired, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_json
from typing_extensions import TypedDict

from app.core.arrays import Ints
from app.core.workload.operators import distinct_rows, unravel
from app.core.workload.sections import Section

T = TypeVar("T")

DIFFERENCES = ("difference", "difference_low", "difference_high")


class Answer(TypedDict):
    query: str
    index: int
    statistic: str
    cell: dict[str, str | None]
    spans: dict[str, list[int]]
    value: float | None
    unbiased: float | None
    std_error: float | None
    low: float
    high: float
    column: str | None
    group_rows: float | None
    difference: NotRequired[float | None]
    difference_low: NotRequired[float]
    difference_high: NotRequired[float]


@dataclass(frozen=True, eq=False)
class AnswerTable:
    """The answers at `positions` of a section, whose first has `section_index` in its query.

    `numbers` has an array for each of their figures, with NaN for null. `subjects` names the column
    of each statistic, and `constants` are fields that are the same in every answer.
    """

    query: str
    section_index: int
    section: Section
    positions: range
    subjects: Sequence[str | None]
    numbers: Mapping[str, NDArray[Any]]
    constants: Mapping[str, str | None] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, wanted: slice) -> Self:
        numbers = {name: figures[wanted] for name, figures in self.numbers.items()}
        return replace(self, positions=self.positions[wanted], numbers=numbers)

    @property
    def size_bytes(self) -> int:
        return sum(figures.nbytes + 100 for figures in self.numbers.values())

    def fields(self) -> dict[str, Any]:
        """A list for each field of the answers. For `cell` and `spans`, one for each column."""
        which, groupings = self._which, self._groupings.items()
        return {
            **{name: [text] * len(self) for name, text in self.constants.items()},
            "query": [self.query] * len(self),
            "index": self._indexes,
            "statistic": _picked([each.name for each in self.section.statistics], which),
            "cell": {name: _picked(labels, at) for name, (labels, _, at) in groupings},
            "spans": {name: _picked(spans, at) for name, (_, spans, at) in groupings},
            "column": _picked(self.subjects, which),
            **{
                name: np.where(np.isnan(figures), np.array(None), figures).tolist()
                for name, figures in self.numbers.items()
            },
        }

    def items(self) -> list[Answer]:
        fields = self.fields()
        for name in "cell", "spans":
            fields[name] = _records(fields[name]) or [{} for _ in range(len(self))]
        return cast(list[Answer], _records(fields))

    def json(self) -> list[bytes]:
        """`to_json` of each of `items`, several times as fast, with null for what is not finite.

        Each field is written for all the answers in one call, and each label once.
        """
        cells, spans = [], []
        for place, (name, (labels, ends, at)) in enumerate(self._groupings.items()):
            key = b"," * bool(place) + to_json(name)
            cells.append(_picked([b"%b:%b" % (key, to_json(label)) for label in labels], at))
            spans.append(_picked([b"%b:[%d,%d]" % (key, first, last) for first, last in ends], at))
        statistics = [to_json(each.name) for each in self.section.statistics]
        pieces: list[Iterable[bytes]] = [
            repeat(b'%b,"index":' % to_json({**self.constants, "query": self.query})[:-1]),
            _texts(self._indexes),
            _picked([b',"statistic":%b,"cell":{' % name for name in statistics], self._which),
            *cells,
            repeat(b'},"spans":{'),
            *spans,
            _picked([b'},"column":%b' % to_json(name) for name in self.subjects], self._which),
        ]
        # Fields are often alike: all null, or a count and the size of its group.
        written = cache(lambda data, dtype: _texts(np.frombuffer(data, dtype).tolist()))
        for name, figures in self.numbers.items():
            pieces += repeat(b',"%b":' % name.encode()), written(figures.tobytes(), figures.dtype)
        return list(map(b"".join, zip(*pieces, repeat(b"}"), strict=False)))

    @property
    def _indexes(self) -> list[int]:
        first = self.section_index + self.positions.start
        return list(range(first, first + len(self)))

    @cached_property
    def _which(self) -> Ints:
        """The statistic of each answer."""
        return np.arange(self.positions.start, self.positions.stop) % len(self.section.statistics)

    @cached_property
    def _groupings(self) -> dict[str, tuple[list[str | None], list[list[int]], Ints]]:
        """For each grouped column: its labels and spans here, and which each answer has."""
        statistics = self.section.statistics
        groups = np.arange(self.positions.start, self.positions.stop) // len(statistics)
        rows, found = unravel(groups, statistics[0].counts.shape), {}
        for grouping, its_rows in zip(self.section.groupings, rows, strict=False):
            distinct, places = distinct_rows(its_rows, grouping.runs.rows)
            found[grouping.labels.name] = (*grouping.labelled(distinct), places)
        return found


def _picked(choices: Sequence[T], places: Ints) -> list[T]:
    picked: list[T] = np.fromiter(choices, object, len(choices))[places].tolist()
    return picked


def _texts(numbers: Sequence[float]) -> list[bytes]:
    return to_json(numbers, inf_nan_mode="null")[1:-1].split(b",")


def _records(fields: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return list(map(dict, map(zip, repeat(list(fields)), zip(*fields.values(), strict=True))))
