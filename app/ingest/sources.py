"""Which of a file's columns are read, and which of those each declared column is made from."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from app.core.arrays import Bools
from app.core.columns.values import fold
from app.ingest.cells.choices import JoinedParser, SpreadParser, options_of
from app.ingest.messages import Notice, counted, joined, quoted
from app.ingest.names import columns_of_question, locate
from app.ingest.table import FileTable, RawCells, Reading, RowBlock, choice_of

_TYPED = re.compile(r"(\b|_)(other|comment)|_text$")
_UNDECLARED = (
    "They are counted nowhere. Declare a column for each new option. If one was reworded, its "
    "column has lost those ticks: change its choice to the new wording, and upload again."
)
_MOST_LISTS = 1000  # of a block's different cells, the commonest that are searched for options


class Sources:
    """A *slot* is a place among the columns of a block. Each position is read only once."""

    def __init__(self, table: FileTable, reading: Reading):
        self._options = reading.options
        located = locate(table, reading)
        # For each question that is spread over columns, the declared option at each position.
        self._questions: dict[str, dict[int, str | None]] = {}
        self._question_of: list[str | None] = []
        self._joined: dict[int, JoinedParser] = {}
        self._names = table.names
        for column, position in zip(reading.columns, located, strict=False):
            choice = choice_of(column)
            if choice and choice.separator and position not in self._joined:
                rivals = options_of(choice.of, reading.columns)
                self._joined[position] = JoinedParser(choice, rivals, self._options)
            if choice is None or choice.separator or not column.nullable:
                self._question_of.append(None)
                continue
            if (key := fold(choice.of)) not in self._questions:
                self._questions[key] = dict.fromkeys(columns_of_question(choice.of, table.names))
            self._questions[key][position] = choice.option
            self._question_of.append(key)
        siblings = [position for question in self._questions.values() for position in question]
        self.positions = list(dict.fromkeys([*located, *siblings]))
        self._slots = {position: slot for slot, position in enumerate(self.positions)}
        self._located = located
        self._readers = Counter([*located, *siblings])

    def cells(self, block: RowBlock, wanted: int) -> RawCells:
        """The cells of one of `Reading.wanted`."""
        return block.columns[self._slots[self._located[wanted]]]

    def skipped(self, block: RowBlock) -> list[Bools | None]:
        """For each declared column of a spread question, the rows with no tick in that question.

        Some tools write a skipped question as all unticked, so the two cannot be told apart.
        """
        masks: dict[str | None, Bools] = {}
        for key, question in self._questions.items():
            masks[key] = np.ones(len(block.lines), np.bool_)
            for position, option in question.items():
                ticks = SpreadParser(option, self._options)(block.columns[self._slots[position]])
                masks[key] &= ticks.by_row(ticks.values[""] == 0)
        return [masks.get(key) for key in self._question_of]

    def undeclared(self, block: RowBlock) -> Counter[tuple[int, str]]:
        """By position and text, the rows that list an option which no column declares."""
        found: Counter[tuple[int, str]] = Counter()
        for position, parser in self._joined.items():
            cells = block.columns[self._slots[position]].text.drop_nulls().alias("text")
            for cell, rows in cells.value_counts(sort=True).head(_MOST_LISTS).rows():
                found.update({(position, text): rows for text in parser.undeclared(str(cell))})
        return found

    def notices(self, undeclared: Counter[tuple[int, str]]) -> list[Notice]:
        """Nothing else would show a new option, or a reworded one that now seems never ticked."""
        options: dict[str, list[str]] = {}
        commonest_first = sorted(undeclared.items(), key=lambda item: (-item[1], item[0]))
        for (position, text), count in commonest_first:
            listed = options.setdefault(self._names[position], [])
            listed.append(f"{quoted(text)} ({counted(count, 'row')})")
        for question in self._questions.values():
            first = next(self._names[at] for at, option in question.items() if option is not None)
            for name in (self._names[at] for at in question if at not in self._located):
                if not _TYPED.search(fold(name)):
                    options.setdefault(first, []).append(quoted(name))
        finding = "is of a question with options that are not declared"
        return [
            Notice(name, f"{finding}: {joined(listed, most=5)}", _UNDECLARED)
            for name, listed in options.items()
        ]

    def shortcuts(self, wished: Sequence[pl.DataType]) -> list[pl.DataType]:
        """The type for each slot, given each declared column's. Shared cells keep their text."""
        dtypes: list[pl.DataType] = [pl.String()] * len(self.positions)
        for position, dtype in zip(self._located, wished, strict=False):
            is_ids = position in self._located[len(wished) :]
            if not is_ids and (self._readers[position] == 1 or not dtype.is_numeric()):
                dtypes[self._slots[position]] = dtype
        return dtypes
