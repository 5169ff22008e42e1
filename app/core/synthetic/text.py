"""Synthetic rows as a file that loads under the declaration of their columns."""

import csv
import io
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from app.core.arrays import Floats, Ints
from app.core.columns import BooleanColumn, Choice, Column, QuantityColumn
from app.core.spreadsheets import as_text
from app.core.synthetic.rows import SyntheticRows
from app.core.workload.cuts import Cuts

_ROWS_PER_CHUNK = 4096
_NONE_TICKED = "(none of these)"

_Field = Callable[[slice], list[str]]


def csv_lines(
    columns: Sequence[Column], rows: SyntheticRows, id_column: str | None = None
) -> Iterator[str]:
    """With `id_column`, every row is a person of its own."""
    fields: dict[str, _Field] = {}
    questions: dict[str, list[tuple[Choice, Ints]]] = defaultdict(list)
    if id_column is not None:
        fields[id_column] = lambda part: [str(n + 1) for n in range(rows.count)[part]]
    for position, bins in rows.bins.items():
        column = columns[position]
        if isinstance(column, BooleanColumn) and column.choice and column.choice.separator:
            questions[column.choice.of].append((column.choice, bins))
            fields[column.choice.of] = _joined(questions[column.choice.of])
        else:
            cuts, values = rows.cuts.get(position), rows.values.get(position)
            fields[column.name] = _plain(column, cuts, bins, values)
    yield _text([list(map(as_text, fields))])
    for start in range(0, rows.count, _ROWS_PER_CHUNK):
        part = slice(start, start + _ROWS_PER_CHUNK)
        yield _text(zip(*(field(part) for field in fields.values()), strict=True))


def _plain(column: Column, cuts: Cuts | None, bins: Ints, values: Floats | None) -> _Field:
    if not isinstance(column, QuantityColumn):
        texts = (as_text(column.label(code) or "") for code in range(column.size))
        labels = np.array(list(texts), object)
        return lambda part: labels[bins[part]].tolist()
    cuts = cuts or Cuts.declared(column)
    low, high = cuts.starts, cuts.ends
    if not cuts.is_whole:
        high = np.append(low[1:], cuts.greatest)
    # A bin's middle is what sums and means take it for.
    middles = np.append((low / 2 + high / 2).clip(low, cuts.ends).repeat(cuts.nodes), np.nan)
    is_whole = cuts.is_whole

    def field(part: slice) -> list[str]:
        numbers = middles[bins[part]] if values is None else values[part]
        if is_whole:  # a half goes up and down by turns
            numbers = np.floor(numbers + np.arange(len(numbers)) % 2 / 2)
        return ["" if np.isnan(value) else column.shown(value) for value in numbers.tolist()]

    return field


def _joined(options: Sequence[tuple[Choice, Ints]]) -> _Field:
    """One cell lists the ticked options. A blank one would mean that the question was skipped."""

    def cell(bins: Sequence[int]) -> str:
        ticked = [
            choice.option for (choice, _), code in zip(options, bins, strict=True) if code == 1
        ]
        listed = as_text((options[0][0].separator or "").join(ticked))
        return listed or (_NONE_TICKED if 0 in bins else "")

    return lambda part: list(
        map(cell, zip(*(bins[part].tolist() for _, bins in options), strict=True))
    )


def _text(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
