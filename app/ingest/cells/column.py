"""Reads a block of one column's cells as values, under each convention that is still possible."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from app.core.arrays import Bools, Floats, Ints
from app.core.columns import Column
from app.ingest.cells.aliases import AliasParser
from app.ingest.cells.choices import JoinedParser, SpreadParser, options_of
from app.ingest.cells.dates import DateParser
from app.ingest.cells.listed import ListedParser
from app.ingest.cells.numbers import parse_numbers
from app.ingest.cells.parsed import Parsed
from app.ingest.cells.shortcut import Shortcut
from app.ingest.messages import Occurrences
from app.ingest.options import ReadOptions
from app.ingest.table import RawCells, choice_of
from app.ingest.values import admitted, as_values, value_type


@dataclass(frozen=True)
class ColumnBlock:
    """`values` and `flaws` are by convention, for those that this block does not contradict."""

    against: dict[str, Occurrences]
    differing: dict[tuple[str, str], Occurrences]
    remarks: dict[str, Occurrences]
    values: dict[str, pl.Series] = field(default_factory=dict)
    flaws: dict[str, dict[str, Occurrences]] = field(default_factory=dict)


def parser_for(
    column: Column, options: ReadOptions, declared: Sequence[Column] = ()
) -> Callable[[RawCells], Parsed]:
    parse: Callable[[RawCells], Parsed]
    if (choice := choice_of(column)) and choice.separator:
        parse = JoinedParser(choice, options_of(choice.of, declared), options)
    elif choice:
        parse = SpreadParser(choice.option, options)
    elif column.type == "category" or column.type == "boolean":
        parse = ListedParser(column, options)
    elif column.type == "date":
        parse = DateParser(column, options)
    else:
        parse = partial(parse_numbers, options=options)
    return AliasParser(parse, column) if column.aliases else parse


class ColumnReader:
    def __init__(self, column: Column, options: ReadOptions, declared: Sequence[Column] = ()):
        self._column, self._dtype = column, value_type(column)
        self.shortcut = Shortcut(parser_for(column, options, declared))

    def read(self, cells: RawCells, lines: Ints, skipped: Bools | None = None) -> ColumnBlock:
        """`skipped` marks the rows that are missing whatever their cell says."""
        parsed = self.shortcut(cells)
        if skipped is not None:
            parsed = parsed.row_by_row()
            parsed = replace(parsed, missing=parsed.missing | skipped)

        def occurrences(masks: dict[Any, Bools]) -> dict[Any, Occurrences]:
            rows = {key: parsed.by_row(mask) for key, mask in masks.items() if mask.any()}
            return {key: Occurrences.of(m, lines, cells.text) for key, m in rows.items() if m.any()}

        possible = {c: values for c, values in parsed.values.items() if c not in parsed.against}
        differing: dict[tuple[str, str], Bools] = {}
        same_as: dict[str, str] = {}
        for (first, by_first), (second, by_second) in combinations(possible.items(), 2):
            if by_first is not by_second and (differ := _differing(by_first, by_second)).any():
                differing[first, second] = differ
            else:
                same_as.setdefault(second, first)
        block = ColumnBlock(
            occurrences(parsed.against), occurrences(differing), occurrences(parsed.remarks)
        )
        for convention, positions in possible.items():
            if (twin := same_as.get(convention)) is not None:
                values, flaws = block.values[twin], block.flaws[twin]
            else:
                positions, masks = admitted(self._column, positions, parsed.missing)
                values, flaws = as_values(parsed.by_row(positions), self._dtype), occurrences(masks)
            block.values[convention], block.flaws[convention] = values, flaws
        return block


def _differing(first: Floats, second: Floats) -> Bools:
    differ: Bools = (first != second) & ~np.isnan(first)
    return differ
