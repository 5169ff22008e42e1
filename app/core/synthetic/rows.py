"""From an estimate's tables to the bins of made-up rows."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import combinations
from math import prod

import numpy as np

from app.core.answers.basis import Combination
from app.core.arrays import Floats, Ints
from app.core.columns.quantity import is_exact
from app.core.errors import Refusal
from app.core.estimate.tables import Axes, Estimate, maximal
from app.core.synthetic.amounts import amounts
from app.core.synthetic.draws import ROW, Draws, fixed
from app.core.synthetic.rounding import rounded
from app.core.synthetic.swapping import fitted
from app.core.workload.compile import Workload
from app.core.workload.cuts import Cuts
from app.core.workload.layout import Layout

_MOST_CELLS = 2**20
_MOST_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class SyntheticRows:
    """`bins` has each row's bin, by the column's position. A column in `cuts` has nodes.

    `values` has each row's value in the columns whose sums were measured.
    """

    count: int
    bins: dict[int, Ints]
    cuts: dict[int, Cuts]
    values: dict[int, Floats] = field(default_factory=dict)


def synthetic_rows(workload: Workload, estimate: Estimate | Combination) -> SyntheticRows:
    """As many rows as the estimate's total, in the columns that the workload uses."""
    draws = Draws()
    distinct = (
        list(dict.fromkeys(estimate.estimates)) if isinstance(estimate, Combination) else [estimate]
    )
    columns = sorted({c for _, section in workload.named_sections for c in section.columns})
    if not columns:
        raise Refusal(
            "This release's queries use no column, so it has no synthetic rows. Release a workload "
            "that groups by some.",
            "no_synthetic_rows",
        )
    if isinstance(estimate, Combination) and len(distinct) > 1:
        rows = _reconciled(workload, estimate, draws)
    else:
        rows = _rows_of(workload, distinct[0], draws)
    sizes = {column: rows.cuts.get(column, workload.columns[column]).size for column in columns}
    # A column that no table tells anything about may hold anything.
    unknown = {c: draws.below(np.full(rows.count, sizes[c])) for c in columns if c not in rows.bins}
    return replace(rows, bins={c: (rows.bins | unknown)[c] for c in columns})


def _rows_of(workload: Workload, estimate: Estimate, draws: Draws) -> SyntheticRows:
    layout = estimate.layout
    tables = {axes: fixed(table) for axes, table in estimate.values.by_axes.items()}
    total = int(tables[min(tables, key=lambda axes: (tables[axes].size, axes))].sum())
    count = min(max((total + ROW // 2) // ROW, 0), estimate.max_rows)
    if count * sum(len(axis.columns) for axis in layout.axes) > _MOST_VALUES:
        raise Refusal(
            f"This release's synthetic rows would hold over {_MOST_VALUES:,} values. Read its "
            "answers, or release a workload of fewer columns.",
            "no_synthetic_rows",
        )
    if layout.is_dense:
        counts = rounded(tables[0,], layout.axes[0], count)
        cells = {0: np.repeat(np.arange(len(counts)), counts)[draws.permutation(count)]}
    else:
        cells = fitted(tables, count, draws)
    bins: dict[int, Ints] = {}
    # The axes that stand for filters come last, and give way to the columns' own.
    for axis, axis_cells in cells.items():
        bins = draws.bins(layout.axes[axis], axis_cells) | bins
    return SyntheticRows(count, bins, layout.cuts, _values(workload, layout, bins))


def _values(workload: Workload, layout: Layout, bins: dict[int, Ints]) -> dict[int, Floats]:
    """Sums are kept in the tables that name the column, as far as its queries tell bins apart."""
    summed = {c: cuts for c, cuts in layout.cuts.items() if cuts.degree and c in bins}
    if not summed:
        return {}
    keys = {column: bins[column] // cuts.nodes for column, cuts in summed.items()}
    for axis in layout.axes:
        for column, classes in zip(axis.columns, axis.classes, strict=True):
            if column in bins and column not in keys:
                keys[column] = classes[bins[column]]
    tables = [keys.keys() & section.columns for _, section in workload.named_sections]
    return {
        column: amounts(cuts, bins[column], keys, (t - {column} for t in tables if column in t))
        for column, cuts in summed.items()
    }


def _reconciled(workload: Workload, combination: Combination, draws: Draws) -> SyntheticRows:
    """Each section's estimate has rows of its own. These are fitted to the tables of those."""
    supports: dict[Estimate, set[Axes]] = defaultdict(set)
    sizes = [column.size for column in workload.columns]
    for (_, section), estimate in zip(workload.named_sections, combination.estimates, strict=True):
        columns = tuple(sorted(section.columns))
        candidates = [columns, *combinations(columns, 2), *combinations(columns, 1)]
        supports[estimate] |= {s for s in candidates if prod(sizes[c] for c in s) <= _MOST_CELLS}
    tables: dict[Axes, Ints] = {}
    count = 0
    for estimate, wanted in supports.items():
        rows = _rows_of(workload, estimate, draws)
        bins = {c: _declared(workload, rows, c) for c in rows.bins}
        count = max(count, rows.count)
        for columns in maximal(support for support in wanted if bins.keys() >= set(support)):
            if columns and columns not in tables:
                tables[columns] = np.zeros([sizes[column] for column in columns], np.int64)
                np.add.at(tables[columns], tuple(bins[column] for column in columns), ROW)
    return SyntheticRows(count, fitted(tables, count, draws), {})


def _declared(workload: Workload, rows: SyntheticRows, position: int) -> Ints:
    """The declared bins of a column, which may have been cut."""
    column, cuts = workload.columns[position], rows.cuts.get(position)
    if cuts is None or not is_exact(column):
        return rows.bins[position]
    if (values := rows.values.get(position)) is not None:
        found = np.searchsorted(column.bin_starts(), values, side="right") - 1
        return np.where(np.isnan(values), column.value_bins, found)
    pieces = np.searchsorted(column.bin_starts(), cuts.starts, side="right") - 1
    return np.append(np.repeat(pieces, cuts.nodes), column.value_bins)[rows.bins[position]]
