"""What every format is turned into: blocks of rows whose cells are text."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.core.arrays import Bools, Ints
from app.core.columns import BooleanColumn, Choice, Column
from app.ingest.limits import Limits
from app.ingest.options import Detected, ReadOptions

T = TypeVar("T")
Place: TypeAlias = Literal["line", "row", "record"]

BLOCK_CELLS = 1_000_000
_MAX_THREADS = 4


@dataclass
class Reading:
    """One pass over one file: what is asked for, and what has been found so far."""

    options: ReadOptions
    limits: Limits
    columns: Sequence[Column] = ()  # none while drafting
    id_column: str | None = None
    max_rows: int | None = None  # a bound on the rows of the file, where all of them are kept
    detected: Detected = field(default_factory=Detected)
    warnings: list[str] = field(default_factory=list)
    # For each column that is read, the type to try before text. See `app.ingest.cells.shortcut`.
    shortcuts: Callable[[], list[pl.DataType]] = list

    @property
    def wanted(self) -> list[str]:
        """The header of each declared column, and then that of the person ids."""
        names = [header_of(column) for column in self.columns]
        return names if self.id_column is None else [*names, self.id_column]

    @property
    def titles(self) -> dict[str, str]:
        """The declared title of each of `wanted` that has one."""
        return {header_of(c): title for c in self.columns if (title := title_of(c))}


def choice_of(column: Column) -> Choice | None:
    return column.choice if isinstance(column, BooleanColumn) else None


def header_of(column: Column) -> str:
    """The name of the file's column that this one is read from."""
    choice = choice_of(column)
    return choice.of if choice and choice.separator else column.name


def title_of(column: Column) -> str | None:
    """The title of the file's column that this one is read from."""
    choice = choice_of(column)
    if not (column.title and choice and choice.separator):
        return column.title
    question = column.title.removesuffix(f" - {choice.option}")
    return None if question == column.title else question


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """How many cells there are up to the last that holds something."""
        size = len(self.cells)
        while size and not self.cells[size - 1].strip():
            size -= 1
        return size

    @property
    def filled(self) -> dict[int, str]:
        """The cells that hold something, by position."""
        return {i: text for i, cell in enumerate(self.cells) if (text := cell.strip())}

    def cell(self, position: int) -> str:
        return self.cells[position].strip() if position < len(self.cells) else ""


def cells_under(rows: Sequence[Row], position: int) -> list[str]:
    """Those of one column that hold something."""
    return [cell for row in rows if (cell := row.cell(position))]


@dataclass(frozen=True)
class RawCells:
    text: pl.Series  # of another type only if `Reading.shortcuts` asked for it
    # Cells that the file stores as numbers. Their point is a decimal point, whatever the rest use.
    stored: Bools | bool = False
    is_delimited: bool = False  # from regular delimited text, where shortcuts can be taken
    labels: Mapping[str, str] = field(default_factory=dict)  # what the file's codes stand for

    def take(self, rows: Ints) -> "RawCells":
        stored = self.stored if isinstance(self.stored, bool) else self.stored[rows]
        return RawCells(self.text.gather(rows), stored, self.is_delimited, self.labels)


@dataclass(frozen=True)
class RowBlock:
    columns: list[RawCells]
    lines: Ints
    empty_rows: int = 0  # how many were passed over

    def take(self, rows: Ints) -> "RowBlock":
        columns = [cells.take(rows) for cells in self.columns]
        return RowBlock(columns, self.lines[rows], self.empty_rows)

    def in_pieces(self, rows: Ints) -> Iterator["RowBlock"]:
        """These rows, in blocks of the usual size. The first has the count of empty rows."""
        step = max(1, BLOCK_CELLS // max(1, len(self.columns)))
        for start in range(0, len(rows), step):
            piece = self.take(rows[start : start + step])
            yield replace(piece, empty_rows=0) if start else piece

    def without(self, empty: Ints) -> "RowBlock":
        if not len(empty):
            return self
        kept = self.take(np.delete(np.arange(len(self.lines)), empty))
        return RowBlock(kept.columns, kept.lines, self.empty_rows + len(empty))


@dataclass(frozen=True)
class Heading:
    """What a file says of a column, beyond its name."""

    title: str | None = None
    other_names: tuple[str, ...] = ()  # its cells in the other rows of the header
    question: str | None = None  # where it is one part of a question, that question's name
    part: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)  # by code, in the order of the codes
    is_ordinal: bool = False

    @property
    def texts(self) -> list[str]:
        return [text for text in (self.title, *self.other_names) if text]


@dataclass(frozen=True)
class FileTable:
    names: list[str]
    place: Place
    # Given positions among `names`, the blocks of those columns, or jobs that each read one.
    blocks: Callable[[Sequence[int]], Iterable[RowBlock | Callable[[], RowBlock]]]
    headings: Sequence[Heading] = ()  # one for each name, where the file says more than names

    def heading(self, position: int) -> Heading:
        return self.headings[position] if position < len(self.headings) else Heading()

    def map(self, positions: Sequence[int], work: Callable[[RowBlock], T]) -> Iterator[T]:
        """`work` on each block, in order. Only a few blocks are held at a time."""
        threads = min(pl.thread_pool_size(), _MAX_THREADS)
        pending: deque[Future[T]] = deque()

        def run(block: RowBlock | Callable[[], RowBlock]) -> T:
            return work(block() if callable(block) else block)

        with ThreadPoolExecutor(threads) as pool:
            for block in self.blocks(positions):
                pending.append(pool.submit(run, block))
                if len(pending) > threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


def empty_rows(columns: Sequence[pl.Series]) -> Ints:
    """The rows in which every one of `columns` is blank."""
    rows = None
    # Text goes last, since it is the slowest to look through.
    for column in sorted(columns, key=lambda column: not column.dtype.is_numeric()):
        if column.dtype.is_numeric() and not column.has_nulls():
            return np.zeros(0, np.int64)
        cells = column if rows is None else column.gather(rows)
        blank = np.flatnonzero(_is_blank(cells))
        rows = blank if rows is None else rows[blank]
        if not len(rows):
            break
    return np.zeros(0, np.int64) if rows is None else rows


def text_numbers(cells: pl.Series) -> NDArray[Any]:
    """Each cell's place in a shortcut's enumeration, whose first text is the empty one."""
    numbers = cells.to_physical()
    return (numbers.fill_null(0) if numbers.has_nulls() else numbers).to_numpy()


def _is_blank(cells: pl.Series) -> Bools:
    if isinstance(cells.dtype, pl.Enum):
        return _is_blank(cells.dtype.categories).take(text_numbers(cells))
    if cells.dtype.is_numeric():
        return cells.is_null().to_numpy()
    return (cells.str.strip_chars() == "").fill_null(True).to_numpy()
