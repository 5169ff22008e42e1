"""JSON and JSON Lines.

The standard library parses them, a record at a time: unlike polars it keeps a number's own digits,
tells it from text in the same column, and reports a repeated key.
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from app.core.columns.values import fold
from app.core.errors import Refusal
from app.ingest.formats.grid import open_grid
from app.ingest.limits import MAX_NESTING, check_width, over_limit, too_many_rows
from app.ingest.messages import joined, quoted, unreadable
from app.ingest.names import tidied
from app.ingest.table import BLOCK_CELLS, FileTable, Place, RawCells, Reading, RowBlock

_SPACE = re.compile(r"(?:\s++|//[^\r\n]*+)*+")
_GAP = re.compile(r"(?:[\s,\x1e]++|//[^\r\n]*+)*+")
_SHAPES = 'Send a list of records, such as [{"age": 30}, {"age": 41}], or one record on each line.'
_NESTED = "[nested]"


class _Number(str):
    __slots__ = ()


class _Object(list[tuple[str, Any]]):
    """An object's members in order, repeats included."""

    __slots__ = ()


_DECODER = json.JSONDecoder(
    parse_float=_Number,
    parse_int=_Number,
    parse_constant=_Number,
    object_pairs_hook=_Object,
    strict=False,
)


def open_json(data: bytes, reading: Reading) -> FileTable:
    text = data.decode()
    if "\n" not in text:
        text = text.replace("\r", "\n")
    try:
        return _open(text, reading)
    except json.JSONDecodeError as error:
        raise unreadable(
            f"The file is not valid JSON at line {error.lineno}, column {error.colno}: "
            f"{error.msg.lower().removesuffix(' at')}. Correct it, or set format if it is not JSON."
        ) from None
    except RecursionError:
        raise _too_deep() from None


def _open(text: str, reading: Reading) -> FileTable:
    start = _past(_SPACE, text, 0)
    first, end = None, start
    is_list = text.startswith("[", start)
    holds_objects = is_list and not text.startswith("[", _past(_SPACE, text, start + 1))
    if not holds_objects or reading.options.format == "jsonl":
        first, end = _DECODER.raw_decode(text, start)
    reading.detected.format = "json"
    if reading.options.format == "jsonl" or (end > start and _past(_GAP, text, end) < len(text)):
        reading.detected.format = "jsonl"
        return _of_records(_lines(text), "line", reading)
    values = _elements(text, start) if first is None else _unwrapped(first, reading)
    return _of_records(enumerate(values, 1), "record", reading)


def _past(pattern: re.Pattern[str], text: str, position: int) -> int:
    match = pattern.match(text, position)
    return match.end() if match else position


def _lines(text: str) -> Iterator[tuple[int, Any]]:
    line, counted_to, position = 1, 0, _past(_GAP, text, 0)
    while position < len(text):
        line += text.count("\n", counted_to, position)
        counted_to = position
        value, position = _DECODER.raw_decode(text, position)
        yield line, value
        position = _past(_GAP, text, position)


def _elements(text: str, start: int) -> Iterator[Any]:
    if not text.startswith("[", start):
        raise unreadable(f"The JSON is not a table. {_SHAPES}")
    position = _past(_SPACE, text, start + 1)
    while not text.startswith("]", position):
        value, position = _DECODER.raw_decode(text, position)
        yield value
        position = _past(_SPACE, text, position)
        if text.startswith(",", position):
            position = _past(_SPACE, text, position + 1)
        elif not text.startswith("]", position):
            raise json.JSONDecodeError("Expecting ',' or ']'", text, position)
    if (position := _past(_SPACE, text, position + 1)) < len(text):
        raise json.JSONDecodeError("There is more after the list", text, position)


def _unwrapped(document: Any, reading: Reading) -> Iterator[Any]:
    """The records of a document, in any of the shapes that data frames and web services write."""
    _check_depth(document, 1)
    if type(document) is list:
        return iter(document)
    if type(document) is not _Object:
        raise unreadable(f"The JSON is not a table. {_SHAPES}")
    members = dict(document)
    wanted = {fold(name) for name in reading.wanted}
    if type(members.get("columns")) is list and type(members.get("data")) is list:
        return iter([members["columns"], *members["data"]])
    lists = [key for key, value in document if type(value) is list]
    tables = [key for key in lists if any(isinstance(item, list) for item in members[key][:1])]
    inner = max((_named(members[key][0], wanted) for key in tables), default=0)
    if sum(fold(key) in wanted and not isinstance(value, list) for key, value in document) > inner:
        return iter([document])
    if len(tables) > 1:
        raise unreadable(
            f"The JSON holds several tables: {joined(map(quoted, tables))}. Send one of them."
        )
    if tables or (len(lists) == 1 and not members[lists[0]] and fold(lists[0]) not in wanted):
        records: list[Any] = members[(tables or lists)[0]]
        return iter(records)
    if document and len(lists) == len(document):
        if len({len(value) for _, value in document}) > 1:
            raise unreadable(f"The JSON's columns are not all of one length. {_SHAPES}")
        rows = zip(*(value for _, value in document), strict=True)
        return iter([[key for key, _ in document], *map(list, rows)])
    if document and all(type(value) is _Object for _, value in document):
        return _indexed(document, wanted)
    return iter([document])


def _named(record: Any, wanted: set[str]) -> int:
    return sum(fold(key) in wanted for key, _ in record) if type(record) is _Object else 0


def _indexed(document: _Object, wanted: set[str]) -> Iterator[Any]:
    """Columns by name and then rows by label, or the other way round."""
    outer_keys = {fold(key) for key, _ in document}
    inner = {fold(key) for key, _ in document[0][1]}
    if wanted & outer_keys or (not wanted & inner and all(key.isdecimal() for key in inner)):
        rows: dict[str, _Object] = {}
        for name, column in document:
            for label, value in column:
                rows.setdefault(label, _Object()).append((name, value))
        return iter(rows.values())
    return (record for _, record in document)


def _of_records(records: Iterator[tuple[int, Any]], place: Place, reading: Reading) -> FileTable:
    store, is_grid = _Store(place, reading), None
    for line, record in records:
        is_grid = type(record) is list if is_grid is None else is_grid
        if type(record) is not (list if is_grid else _Object):
            raise unreadable(f"The JSON's {place} {line} is not a record. {_SHAPES}")
        if is_grid and store.names and len(record) != len(store.names):
            raise Refusal(
                f"The JSON's {place} {line} has {len(record):,} values, and the first has "
                f"{len(store.names):,}. Give every row the same number.",
                code="ragged_row",
            )
        if not is_grid and store.rows == reading.max_rows:
            raise too_many_rows(store.rows, place, line)
        store.add(
            line,
            [(str(i), value) for i, value in enumerate(record)] if is_grid else record,
            not is_grid,
        )
    store.flush()
    if is_grid:
        columns = [store.all_cells(position) for position in range(len(store.names))]
        frame = pl.DataFrame({str(i): cells.text for i, cells in enumerate(columns)})
        return open_grid(frame, columns.__getitem__, reading)
    return FileTable(store.names if store.rows else reading.wanted, place, store.blocks)


class _Store:
    """Gathers records into columns. A key that a record lacks is a missing value."""

    def __init__(self, place: Place, reading: Reading):
        self.names: list[str] = []
        self.rows = 0
        self._place, self._reading = place, reading
        self._positions: dict[str, int] = {}
        self._folded: dict[str, int] = {}
        self._repeats: dict[int, int] = {}
        self._lines: list[int] = []
        self._values: list[list[Any]] = []
        self._blocks: list[RowBlock] = []

    def add(self, line: int, members: list[tuple[str, Any]], flatten: bool) -> None:
        self._lines.append(line)
        self._put(members, "", 1 if flatten else 0)
        self.rows += 1
        if len(self._lines) * max(len(self.names), 4) >= BLOCK_CELLS // 4:
            self.flush()

    def _put(self, members: list[tuple[str, Any]], prefix: str, depth: int) -> None:
        row = len(self._lines) - 1
        for key, value in members:
            if isinstance(value, list):
                _check_depth(value, depth + 1)
                if type(value) is _Object and depth:
                    self._put(value, f"{prefix}{key}.", depth + 1)
                    continue
                value = _NESTED
            position = self._positions.get(name := prefix + key)
            column = self._values[self._new_key(name) if position is None else position]
            if len(column) == row:
                column.append(value)
            elif len(column) < row:
                column += [None] * (row - len(column))
                column.append(value)
            else:
                self._repeats.setdefault(self._positions[name], self._lines[-1])

    def _new_key(self, name: str) -> int:
        position = self._positions[name] = self._folded.setdefault(fold(name), len(self.names))
        if position == len(self.names):
            self.names.append(tidied(_encodable(name)))
            self._values.append([])
        check_width(len(self._positions))
        return position

    def flush(self) -> None:
        self._reading.limits.check_shape(self.rows, len(self.names))
        if size := len(self._lines):
            columns = [_cells(values + [None] * (size - len(values))) for values in self._values]
            self._blocks.append(RowBlock(columns, np.array(self._lines)))
        self._lines, self._values = [], [[] for _ in self._values]

    def all_cells(self, position: int) -> RawCells:
        parts = [block.columns[position] for block in self._blocks]
        stored = [np.broadcast_to(part.stored, len(part.text)) for part in parts]
        return RawCells(pl.concat([part.text for part in parts]), np.concatenate(stored))

    def blocks(self, positions: Sequence[int]) -> Iterator[RowBlock]:
        for position in self._repeats.keys() & positions:
            raise Refusal(
                f"The column {self.names[position]!r} appears twice in the JSON's {self._place} "
                f"{self._repeats[position]}. Rename or remove one.",
                code="duplicate_column",
                field=self.names[position],
            )
        for block in self._blocks:
            absent = RawCells(pl.Series(dtype=pl.String).extend_constant(None, len(block.lines)))
            columns = [block.columns[p] if p < len(block.columns) else absent for p in positions]
            yield RowBlock(columns, block.lines)


def _cells(values: list[Any]) -> RawCells:
    kinds = set(map(type, values)) - {type(None)}
    stored: Any = kinds == {_Number}
    if _Number in kinds and not stored:
        stored = np.array([type(value) is _Number for value in values])
    if bool in kinds:
        values = [str(value).lower() if type(value) is bool else value for value in values]
    try:
        return RawCells(pl.Series(values, dtype=pl.String), stored)
    except (UnicodeError, TypeError):
        return RawCells(pl.Series([v and _encodable(v) for v in values], dtype=pl.String), stored)


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text.encode(errors="backslashreplace").decode()


def _check_depth(value: Any, depth: int) -> None:
    if not isinstance(value, list):
        return
    if depth > MAX_NESTING:
        raise _too_deep()
    for item in (member for _, member in value) if type(value) is _Object else value:
        if isinstance(item, list):
            _check_depth(item, depth + 1)


def _too_deep() -> Refusal:
    return over_limit(f"more than {MAX_NESTING} levels of nesting", _SHAPES)
