"""What a block of one column's cells could mean."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.core.arrays import Bools, Floats


@dataclass(frozen=True)
class Parsed:
    """Values for each *entry*, under each *convention* that the column might follow.

    A convention is a decimal mark or an order of day and month. Which one holds is known only once
    the whole column has been seen. An entry is a distinct text, or a row where `index` is None.
    """

    values: dict[str, Floats]  # NaN for an entry that the convention cannot read
    missing: Bools
    index: NDArray[Any] | None = None  # each row's entry
    # Entries that only another convention can read. A convention listed here needs no values.
    against: dict[str, Bools] = field(default_factory=dict)
    remarks: dict[str, Bools] = field(default_factory=dict)
    bare: pl.DataType | None = None  # the numeric type that alone would have read every cell

    def by_row(self, per_entry: NDArray[Any]) -> NDArray[Any]:
        return per_entry if self.index is None else per_entry.take(self.index)

    def row_by_row(self) -> "Parsed":
        """The same, with each row as an entry of its own."""

        def spread(arrays: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
            return {name: self.by_row(array) for name, array in arrays.items()}

        missing = self.by_row(self.missing)
        return Parsed(
            spread(self.values), missing, None, spread(self.against), spread(self.remarks)
        )


def distinct(text: pl.Series) -> tuple[pl.Series, NDArray[Any]]:
    """The different texts, with null as the empty one, and where each row is among them."""
    text = text.fill_null("") if text.has_nulls() else text
    entries = text.unique()
    return entries, text.cast(pl.Enum(entries)).to_physical().to_numpy()


def contradictions(values: dict[str, Floats]) -> dict[str, Bools]:
    unread = {convention: np.isnan(entries) for convention, entries in values.items()}
    by_all = np.logical_and.reduce(list(unread.values()))
    against = {convention: entries & ~by_all for convention, entries in unread.items()}
    return {convention: entries for convention, entries in against.items() if entries.any()}
