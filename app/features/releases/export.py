"""Answers as CSV, streamed, in which a label stays text when a spreadsheet opens it."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice, repeat
from typing import Any

from app.core import mechanism
from app.core.answers.table import DIFFERENCES, AnswerTable
from app.core.spreadsheets import as_text
from app.features.releases.schemas import CsvWindow

_LEADING = ("query", "index", "statistic")
_NUMBERS = ("value", "unbiased", "std_error", "low", "high")
_APPENDED = ("column", "group_rows")
_MISSING = "(missing)"
_ANSWERS_PER_CHUNK = 10_000


def stream(
    answers: mechanism.Answers, window: CsvWindow, *, is_quoted: bool = False
) -> Iterator[str]:
    """Refuses an unknown query now, while the reply can still be an error."""
    total = answers.total(window.query)
    runs = answers.runs(window.query, window.offset, window.limit or total, window.confidence)
    return CsvLayout([answers.workload], window.query, is_quoted=is_quoted).lines(runs)


class CsvLayout:
    """The columns for the answers of some forms of a workload, between two more sets of fields.

    With `is_quoted` all text is quoted and no number is, which is how some readers tell them apart.
    """

    def __init__(
        self,
        workloads: Sequence[mechanism.Workload],
        query: str | None,
        first: Sequence[str] = (),
        last: Sequence[str] = (),
        *,
        is_quoted: bool,
    ) -> None:
        sections = [
            section
            for workload in workloads
            for name, section in workload.named_sections
            if query in (None, name)
        ]
        names = (each.labels.name for section in sections for each in section.groupings)
        compares = any(each.compares for section in sections for each in section.statistics)
        self._columns = list(dict.fromkeys(names))
        self._leading, self._numbers = (*first, *_LEADING), (*_NUMBERS, *last)
        self._appended = (*_APPENDED, *DIFFERENCES * compares)
        self._quoting: Any = csv.QUOTE_NONNUMERIC if is_quoted else csv.QUOTE_MINIMAL

    def lines(self, tables: Iterable[AnswerTable]) -> Iterator[str]:
        headings = [*self._leading, *self._label_headings(), *self._numbers]
        yield self._text([[*headings, *self._later_headings(headings)]])
        rows = chain.from_iterable(self._rows(table.fields()) for table in tables)
        while text := self._text(islice(rows, _ANSWERS_PER_CHUNK)):
            yield text

    def _label_headings(self) -> Iterator[str]:
        """A column's own name, or `cell.NAME` where that would repeat another heading."""
        fields = {*self._leading, *self._numbers}
        for heading in self._columns:
            if heading in fields:
                while heading in fields or heading in self._columns:
                    heading = f"cell.{heading}"
            yield as_text(heading)

    def _later_headings(self, earlier: Sequence[str]) -> Iterator[str]:
        """These come last and give way to a column's name, so that released headings stay put."""
        for heading in self._appended:
            while heading in earlier:
                heading = f"answer.{heading}"
            yield heading

    def _rows(self, fields: Mapping[str, Any]) -> Iterator[Sequence[object]]:
        def column(name: str) -> Iterable[object]:
            return _cells(fields[name], None) if name in fields else repeat(None)

        labels = (
            _cells(fields["cell"][name], _MISSING) if name in fields["cell"] else repeat("")
            for name in self._columns
        )
        later = self._numbers + self._appended
        return zip(*map(column, self._leading), *labels, *map(column, later), strict=False)

    def _text(self, rows: Iterable[Sequence[object]]) -> str:
        text = io.StringIO()
        csv.writer(text, quoting=self._quoting).writerows(rows)
        return text.getvalue()


def _cells(values: list[Any], null: str | None) -> Iterable[object]:
    """One field of some answers. Unquoted, a truth must be a number."""
    if null is None and {str, bool}.isdisjoint(map(type, values)):
        return values
    written = {
        value: null if value is None else as_text(value) if type(value) is str else int(value)
        for value in set(values)
    }
    return map(written.__getitem__, values)
