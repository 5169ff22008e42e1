"""How a frame holds a column's values, and what becomes of those that are in no bin.

Arithmetic is done on *positions*. A value's position is one float: the number itself, the number
of its day, or its place in the column's list. It is NaN where there is no value.
"""

from datetime import date

import numpy as np
import polars as pl

from app.core.arrays import Bools, Floats
from app.core.columns import Column, QuantityColumn
from app.core.columns.values import written

_UNIX_DAY = date(1970, 1, 1).toordinal()


def value_type(column: Column) -> pl.DataType:
    """Integers take the narrowest type that holds their bounds, so widen them before arithmetic."""
    if column.type == "category":
        return pl.Enum([written(value) for value in column.bin_values])
    if column.type == "boolean":
        return pl.Boolean()
    if column.type == "date":
        return pl.Date()
    if column.type == "integer" and not column.exact:
        return pl.Series([column.min, column.max]).shrink_dtype().dtype
    return pl.Float64()


def as_values(positions: Floats, dtype: pl.DataType) -> pl.Series:
    """Positions that are all within bounds, as values of the column's `value_type`."""
    numbers = pl.Series(positions - _UNIX_DAY if dtype == pl.Date else positions, nan_to_null=True)
    # Nothing wraps, and a cast that does not check is three times as fast.
    if isinstance(dtype, pl.Enum):
        return numbers.cast(pl.UInt32, wrap_numerical=True).cat.to(dtype)
    return numbers.cast(dtype, wrap_numerical=True)


def as_positions(values: pl.Series) -> Floats:
    """Those of numbers or dates."""
    positions = values.cast(pl.Float64).to_numpy()
    return positions + _UNIX_DAY if values.dtype == pl.Date else positions


def position_bounds(column: Column) -> tuple[float, float]:
    return column.bounds if isinstance(column, QuantityColumn) else (0, column.value_bins - 1)


def admitted(column: Column, positions: Floats, missing: Bools) -> tuple[Floats, dict[str, Bools]]:
    """The positions once each is in some bin or NaN, and where each kind of flaw was found.

    A value that is out of range is clamped, or becomes `(other)`, if the column says so. Any other
    flawed value becomes NaN. Each result depends on its own position alone.
    """
    low, high = position_bounds(column)
    flaws: dict[str, Bools] = {}
    if column.type == "integer" and (fraction := np.floor(positions) < positions).any():
        flaws["fraction"] = fraction & ~missing
    inside = (positions >= low) & (positions <= high)
    if inside.all() and not missing.any() and not flaws:
        return positions, flaws
    unread = np.isnan(positions)
    flaws["unreadable"] = unread & ~missing
    flaws["outside"] = ~(inside | unread | missing)
    if not column.nullable or column.out_of_range != "reject":
        flaws["missing"] = missing
    lost = missing | flaws.get("fraction", False)
    if column.out_of_range in ("reject", "missing"):
        lost |= flaws["outside"]
    # An unknown category is at infinity, and (other) is the last bin.
    positions = positions.clip(low, high)
    positions[lost] = np.nan
    return positions, flaws
