"""What a draft knows of one column: its different cells, and how many rows have each."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from app.core.arrays import Ints
from app.core.columns.values import fold
from app.ingest.cells.missing import MissingTexts, cell_key
from app.ingest.cells.numbers import parse_numbers
from app.ingest.options import ReadOptions
from app.ingest.table import Heading, RawCells

MOST_TEXTS = 2000  # how many of a column's different texts are looked at one by one


@dataclass(frozen=True)
class Tally:
    name: str
    heading: Heading
    options: ReadOptions
    cells: RawCells  # the commonest first
    counts: Ints
    file_rows: int  # with those in which this column is missing

    @staticmethod
    def part(cells: RawCells) -> pl.DataFrame:
        stored = np.broadcast_to(cells.stored, len(cells.text)).copy()
        frame = pl.DataFrame({"text": cells.text.fill_null(""), "stored": stored})
        return frame.group_by("text", "stored", maintain_order=True).len()

    @classmethod
    def of(
        cls, name: str, heading: Heading, options: ReadOptions, parts: list[pl.DataFrame]
    ) -> "Tally":
        frame = pl.concat(parts or [cls.part(RawCells(pl.Series(dtype=pl.String)))])
        if len(parts) > 1:
            frame = frame.group_by("text", "stored", maintain_order=True).sum()
        if frame.height <= MOST_TEXTS:  # so that the order of the rows leaves no trace
            frame = frame.sort("text", "stored")
        frame = frame.sort("len", descending=True, maintain_order=True)
        stored = frame["stored"].to_numpy()
        is_mixed = 0 < stored.sum() < len(stored)
        cells = RawCells(frame["text"], stored if is_mixed else bool(stored.any()))
        counts = frame["len"].to_numpy().astype(np.int64)
        return cls(
            name, heading, options, replace(cells, labels=heading.labels), counts, int(counts.sum())
        )

    def take(self, entries: Ints) -> "Tally":
        return replace(self, cells=self.cells.take(entries), counts=self.counts[entries])

    @cached_property
    def present(self) -> "Tally":
        """Without the cells that are missing."""
        if len(self.counts) <= MOST_TEXTS:
            missing = MissingTexts(self.options)
            absent = np.array([key in missing for key in self.keys], dtype=np.bool_)
        else:
            numbers = parse_numbers(self.cells, self.options)
            absent = numbers.by_row(numbers.missing)
        return self.take(np.flatnonzero(~absent))

    @cached_property
    def labelled(self) -> "Tally":
        """With each code's label in its place."""
        if not self.heading.labels:
            return self
        return replace(self, cells=RawCells(self.cells.text.replace(dict(self.heading.labels))))

    @cached_property
    def is_sparse(self) -> bool:
        """Whether most people left it blank, as they do a box for comments."""
        return 2 * self.rows < self.file_rows

    @cached_property
    def rows(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def texts(self) -> list[str]:
        return self.cells.text.head(MOST_TEXTS).to_list()

    @cached_property
    def keys(self) -> list[str]:
        return [cell_key(text) for text in self.texts]

    @cached_property
    def answers(self) -> Counter[str]:
        """The rows that have each value, under its commonest spelling."""
        spellings: dict[str, str] = {}
        answers: Counter[str] = Counter()
        for key, text, count in zip(self.keys, self.texts, self.counts.tolist(), strict=False):
            spelling = " ".join(text.split()) if fold(text) == key else key
            answers[spellings.setdefault(key, spelling)] += count
        return answers

    @cached_property
    def name_words(self) -> str:
        return as_words(self.name)

    @cached_property
    def words(self) -> str:
        """The name and the title, to search for what the column is about."""
        return f"{self.name_words} {as_words(self.heading.title or '')}".strip()


def as_words(name: str) -> str:
    """`patient id 2` for `patientID_2`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=[0-9])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", fold(spaced)))
