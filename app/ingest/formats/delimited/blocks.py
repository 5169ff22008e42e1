"""Cuts the rows of delimited text into blocks: regular ones for polars, others read with care."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np
import polars as pl

from app.core.errors import Refusal
from app.ingest.formats.delimited.records import Dialect, Records
from app.ingest.formats.delimited.scan import Stretch, scan
from app.ingest.formats.headers import Header
from app.ingest.messages import Occurrences, counted, quoted
from app.ingest.table import RawCells, Reading, Row, RowBlock, empty_rows

BLOCK_BYTES = 4 << 20
# Each column of a block has a fixed cost, so a wide file takes longer blocks.
_BYTES_PER_COLUMN = 64 << 10
# Rows of a byte or two would make a block cost far more than its size says. A stretch has no
# more rows than this, so the careful reader always gets to the end of one.
_MAX_BLOCK_ROWS = 250_000
_RAGGED_ROWS_SHOWN = 5


@dataclass(frozen=True)
class RowWidths:
    """How many fields a row may have."""

    names: list[str]
    usual: int
    header: int
    # A stray delimiter in a row whose last cell is blank looks just like a trailing one.
    takes_extra_blanks: bool

    @classmethod
    def of(cls, header: Header, rows: Sequence[Row]) -> "RowWidths":
        width, stated = len(header.names), max((len(row.cells) for row in header.rows), default=0)
        fitting = [row for row in rows if 0 < row.extent <= width <= len(row.cells)]
        sizes = Counter(len(row.cells) for row in fitting)
        usual = sizes.most_common(1)[0][0] if sizes else max(width, stated)
        return cls(header.names, usual, stated, all(row.extent == width for row in fitting))

    def fits(self, row: Row) -> bool:
        size, width = len(row.cells), len(self.names)
        if size <= width:
            return size == width
        if row.extent > max(width, self.header):
            return False
        return size in (self.usual, self.header) or self.takes_extra_blanks


@dataclass(frozen=True)
class DelimitedBody:
    data: bytes = field(repr=False)
    start: int
    end: int
    first_line: int
    dialect: Dialect
    widths: RowWidths
    reading: Reading
    _tries: Counter[str] = field(default_factory=Counter)

    def blocks(self, positions: Sequence[int]) -> Iterator[RowBlock | Callable[[], RowBlock]]:
        position, line = self.start, self.first_line
        size = min(max(BLOCK_BYTES, _BYTES_PER_COLUMN * len(positions)), 8 * BLOCK_BYTES)
        # polars refuses a long row only if it reads every column. Then no row is short either.
        regular = partial(
            scan,
            self.data,
            dialect=self.dialect,
            width=self.widths.usual,
            on_average=len(positions) == self.widths.usual,
        )
        while position < self.end:
            stop = min(position + size, self.end)
            stretch = regular(position, stop)
            while stretch and len(stretch.offsets) > _MAX_BLOCK_ROWS:
                stop = position + stretch.size_bytes // 2
                stretch = regular(position, stop)
            if stretch:
                yield partial(self._regular, position, line, stretch, positions)
                position, line = position + stretch.size_bytes, line + stretch.line_count
            else:
                records = Records(self.data, self.dialect, position, line, self.end)
                yield self._irregular(records, stop, positions)
                position, line = records.position, records.line

    def _regular(
        self, start: int, line: int, stretch: Stretch, positions: Sequence[int]
    ) -> RowBlock:
        width, usual = len(self.widths.names), self.widths.usual
        beyond = range(max(width, self.widths.header), usual)
        stop = start + stretch.size_bytes
        records = Records(self.data, self.dialect, start, line, stop)
        carefully = partial(self._irregular, records, stop, positions)
        # A first line of our own, since polars would unpack text that begins like zlib data.
        text = b"".join((b"-\n", memoryview(self.data)[start:stop]))
        as_text: dict[int, pl.DataType] = dict.fromkeys([*positions, *beyond], pl.String())
        try:
            columns = self._by_shortcuts(text, as_text, positions) or self._parsed(text, as_text)
        except pl.exceptions.PolarsError:
            return carefully()
        lines = stretch.offsets + line
        block = RowBlock(
            [RawCells(columns[position], is_delimited=True) for position in positions], lines
        )
        empty = empty_rows(list(columns.values()))
        is_sound = all(len(empty_rows([columns[position]])) == len(lines) for position in beyond)
        if not is_sound or (len(empty) and usual == 1):
            return carefully()
        if self.reading.detected.keep_empty_rows:
            return block
        if len(empty) and len(columns) < usual:
            every = self._parsed(text, dict.fromkeys(range(usual), pl.String()))
            empty = empty_rows(list(every.values()))
        return block.without(empty)

    def _by_shortcuts(
        self, text: bytes, as_text: dict[int, pl.DataType], positions: Sequence[int]
    ) -> dict[int, pl.Series] | None:
        dtypes = as_text | dict(zip(positions, self.reading.shortcuts(), strict=False))
        if dtypes == as_text or self._tries["failed"] > self._tries["made"] // 2 + 2:
            return None
        self._tries["made"] += 1
        try:
            return self._parsed(text, dtypes)
        except pl.exceptions.PolarsError:
            self._tries["failed"] += 1
            return None

    def _parsed(self, text: bytes, dtypes: dict[int, pl.DataType]) -> dict[int, pl.Series]:
        frame = pl.read_csv(
            text,
            has_header=False,
            skip_lines=1,
            schema={str(i): dtypes.get(i, pl.String()) for i in range(self.widths.usual)},
            columns=sorted(dtypes),
            truncate_ragged_lines=False,
            separator=self.dialect.delimiter.decode(),
            quote_char=self.dialect.quote.decode() or None,
        )
        return {position: frame[str(position)] for position in dtypes}

    def _irregular(self, records: Records, stop: int, positions: Sequence[int]) -> RowBlock:
        width = len(self.widths.names)
        rows: list[Row] = []
        ragged: list[Row] = []
        passed_over = 0 if self.reading.detected.keep_empty_rows else records.pass_blank_lines(stop)
        for row in islice(records.until(stop), _MAX_BLOCK_ROWS):
            # With one column, "" is a missing value and not an empty row.
            if not any(map(str.strip, row.cells)) and not len(row.cells) == width == 1:
                if self.reading.detected.keep_empty_rows:
                    rows.append(Row(row.line, [""] * width))
                else:
                    passed_over += 1
            elif self.widths.fits(row):
                rows.append(row)
            else:
                ragged.append(row)
        if ragged:
            raise _ragged(ragged, self.widths.names)
        columns = [pl.Series([row.cells[i] for row in rows], dtype=pl.String) for i in positions]
        lines = np.array([row.line for row in rows], dtype=np.int64)
        return RowBlock(list(map(RawCells, columns)), lines, passed_over)


def _ragged(rows: list[Row], names: list[str]) -> Refusal:
    ragged = Occurrences(len(rows), tuple((row.line, "") for row in rows[:_RAGGED_ROWS_SHOWN]))
    size = len(rows[0].cells)
    if size < len(names):
        fault = f"ends before the column {quoted(names[size])}"
    else:
        fault = f"runs on past the last column, {quoted(names[-1])}"
    return Refusal(
        f"The table has {counted(len(names), 'column')}, but is ragged on {ragged.where('line')}. "
        f"Line {rows[0].line} has {counted(size, 'field')} and {fault}. Give each row one field "
        "for each column, and quote values that hold the delimiter. For notes below the table, "
        "set skip_footer.",
        code="ragged_row",
    )
