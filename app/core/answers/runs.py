"""Consecutive answers of one section, held as arrays, and their forms as objects and as JSON."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import repeat
from typing import Any, NotRequired, TypeVar, cast

import numpy as np
from pydantic_core import to_json
from typing_extensions import TypedDict

from app.core.arrays import Floats, Ints
from app.core.workload.operators import distinct_rows, unravel
from app.core.workload.sections import Section

T = TypeVar("T")

FIGURES = ("value", "unbiased", "std_error", "low", "high", "group_rows")
DIFFERENCES = ("difference", "difference_low", "difference_high")
_ENDS = ("low", "high", "difference_low", "difference_high")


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
class Run:
    """The answers from `start` on in a section, whose own first answer has `section_index`.

    `numbers` has a row for each of `FIGURES`, and of `DIFFERENCES` if any statistic has them, with
    NaN for null. `subjects` names the column of each statistic.
    """

    query: str
    section_index: int
    section: Section
    subjects: Sequence[str | None]
    start: int
    numbers: Floats

    def __len__(self) -> int:
        return int(self.numbers.shape[1])

    def fields(self) -> dict[str, Any]:
        """A list for each field of `Answer`. For `cell` and `spans`, one for each column."""
        which, groupings = self._which, self._groupings.items()
        numbers = {
            name: (own if name in _ENDS else np.where(np.isnan(own), np.array(None), own)).tolist()
            for name, own in zip(FIGURES + DIFFERENCES, self.numbers, strict=False)
        }
        for name in numbers.keys() & DIFFERENCES:
            pairs = zip(numbers[name], self._compares, strict=True)
            numbers[name] = [number if compares else None for number, compares in pairs]
        return {
            "query": [self.query] * len(self),
            "index": self._indexes,
            "statistic": _picked([each.name for each in self.section.statistics], which),
            "cell": {name: _picked(labels, at) for name, (labels, _, at) in groupings},
            "spans": {name: _picked(spans, at) for name, (_, spans, at) in groupings},
            **{name: numbers.pop(name) for name in FIGURES[:-1]},
            "column": _picked(self.subjects, which),
            **numbers,
        }

    def items(self) -> list[Answer]:
        fields = self.fields()
        for name in "cell", "spans":
            fields[name] = _records(fields[name]) or [{} for _ in range(len(self))]
        items = _records(fields)
        if DIFFERENCES[0] in fields:
            for item, compares in zip(items, self._compares, strict=True):
                for name in () if compares else DIFFERENCES:
                    del item[name]
        return cast(list[Answer], items)

    def json(self) -> list[bytes]:
        """`to_json` of each of `items`, several times as fast, with null for what is not finite.

        Each field is written for all the answers in one call, and each label once.
        """
        which = self._which
        # Fields are often alike: all null, or a count and the size of its group.
        written = cache(lambda numbers: _texts(np.frombuffer(numbers).tolist()))
        value, unbiased, error, low, high, group_rows, *compared = (
            written(own.tobytes()) for own in self.numbers
        )
        cells, spans = [], []
        for place, (name, (labels, ends, at)) in enumerate(self._groupings.items()):
            key = b"," * bool(place) + to_json(name)
            cells.append(_picked([b"%b:%b" % (key, to_json(label)) for label in labels], at))
            spans.append(_picked([b"%b:[%d,%d]" % (key, first, last) for first, last in ends], at))
        statistics = [to_json(each.name) for each in self.section.statistics]
        closing: Iterable[bytes] = repeat(b"}")
        if compared:
            form = b',"difference":%b,"difference_low":%b,"difference_high":%b}'
            pairs = zip(zip(*compared, strict=True), self._compares, strict=True)
            closing = [form % own if compares else b"}" for own, compares in pairs]
        pieces: list[Iterable[bytes]] = [
            repeat(b'{"query":%b,"index":' % to_json(self.query)),
            _texts(self._indexes),
            _picked([b',"statistic":%b,"cell":{' % name for name in statistics], which),
            *cells,
            repeat(b'},"spans":{'),
            *spans,
            *(repeat(b'},"value":'), value, repeat(b',"unbiased":'), unbiased),
            *(repeat(b',"std_error":'), error, repeat(b',"low":'), low, repeat(b',"high":'), high),
            _picked([b',"column":%b,"group_rows":' % to_json(own) for own in self.subjects], which),
            group_rows,
            closing,
        ]
        return list(map(b"".join, zip(*pieces, strict=False)))

    @property
    def _indexes(self) -> list[int]:
        first = self.section_index + self.start
        return list(range(first, first + len(self)))

    @cached_property
    def _which(self) -> Ints:
        """The statistic of each answer."""
        return np.arange(self.start, self.start + len(self)) % len(self.section.statistics)

    @cached_property
    def _compares(self) -> list[bool]:
        return _picked([each.overall is not None for each in self.section.statistics], self._which)

    @cached_property
    def _groupings(self) -> dict[str, tuple[list[str | None], list[list[int]], Ints]]:
        """For each grouped column: its labels and spans in this run, and which each answer has."""
        statistics = self.section.statistics
        groups = np.arange(self.start, self.start + len(self)) // len(statistics)
        rows, found = unravel(groups, statistics[0].counts.shape), {}
        for grouping, own in zip(self.section.groupings, rows, strict=False):
            distinct, places = distinct_rows(own, grouping.runs.rows)
            found[grouping.labels.name] = (*grouping.labelled(distinct), places)
        return found


def _picked(choices: Sequence[T], places: Ints) -> list[T]:
    picked: list[T] = np.fromiter(choices, object, len(choices))[places].tolist()
    return picked


def _texts(numbers: Sequence[float]) -> list[bytes]:
    return to_json(numbers, inf_nan_mode="null")[1:-1].split(b",")


def _records(fields: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return list(map(dict, map(zip, repeat(list(fields)), zip(*fields.values(), strict=True))))
