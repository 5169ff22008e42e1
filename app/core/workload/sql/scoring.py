"""An expression inside an aggregate, as the score of each row."""

from collections.abc import Mapping
from decimal import Decimal

import numpy as np
from sqlglot import exp

from app.core.arrays import Bools, Floats
from app.core.workload import limits
from app.core.workload.cuts import CutColumn
from app.core.workload.scores import Scores
from app.core.workload.selection import Kind
from app.core.workload.sql.cells import LEFT_OUT, Cells, tabulate
from app.core.workload.sql.evaluation import Evaluated, ends
from app.core.workload.sql.source import SourceTable
from app.core.workload.sql.syntax import invalid, unsupported
from app.core.workload.statistics import KINDS
from app.core.workload.terms import NOWHERE


def expression_scores(
    node: exp.Expr, kind: Kind, source: SourceTable, kept: Mapping[int, Bools]
) -> Scores:
    """A row for which the expression is null has no score."""
    cells = tabulate(node, source, kept, KINDS[kind].power)
    columns, classes = cells.columns, cells.classes
    if not columns:  # a constant can sit on any column
        columns, classes = (0,), (np.zeros(source.columns[0].size, np.int64),)
    shape = cells.outcomes.shape or (1,)
    low, high = np.array([_limits(outcome, node) for outcome in cells.outcomes.flat]).T.reshape(
        2, *shape
    )
    bend = np.zeros(shape)
    if KINDS[kind].power == 2 and len(cells.degrees) > 1:
        raise unsupported(
            "The spread of an expression of several exact columns",
            "Ask for AVG of its square and AVG of itself, and subtract.",
        )
    for position, degree in cells.degrees.items():
        _to_nodes(cells, position, degree, source, (low, high), bend)
    scored = ~np.isnan(low + high)
    triples = np.column_stack([low[scored], high[scored], bend[scored]])
    levels, numbers = np.unique(triples if scored.any() else np.zeros((1, 3)), True, True, axis=0)[
        ::2
    ]
    if (
        kind == "quantile"
        and (levels[1:, 0] < levels[:-1, 1] * (1 - 1e-9 * np.sign(levels[:-1, 1]))).any()
    ):
        raise unsupported(
            "A quantile of this expression, whose values overlap from bin to bin,",
            "Take the quantile of the column, and do the arithmetic outside it.",
        )
    # `Scores` takes its bounds from its first and last levels, which no row need have.
    least, greatest = levels[:, 0].min(), levels[:, 1].max()
    is_nested = bool((np.diff(levels[:, 1]) < 0).any())
    if is_nested:
        levels = np.vstack([[least, least, 0], levels, [greatest, greatest, 0]])
    grid = np.full(shape, NOWHERE)
    grid[scored] = numbers.ravel()[: scored.sum()] + is_nested
    return Scores(columns, classes, grid, levels[:, 0], levels[:, 1], levels[:, 2])


def _limits(outcome: Evaluated, node: exp.Expr) -> tuple[float, float]:
    if outcome is None or outcome is LEFT_OUT:
        return np.nan, np.nan
    low, high = ends(outcome)[0], ends(outcome)[-1]
    if not isinstance(low, int | float | Decimal):
        raise invalid(
            f"{node.sql()[:200]} is not numeric, so it has no sum, mean, spread or quantile. "
            "Give its values numbers with CASE, or count by it."
        )
    if max(-low, high) > limits.COEFFICIENT:
        raise invalid(f"{node.sql()[:200]} can be over {limits.COEFFICIENT:g}. Scale it down.")
    return float(low), float(high)


def _to_nodes(
    cells: Cells,
    position: int,
    degree: int,
    source: SourceTable,
    scores: tuple[Floats, Floats],
    bend: Floats,
) -> None:
    """Turns the values at the middle of each piece into Bernstein coefficients, in place."""
    column = source.columns[position]
    assert isinstance(column, CutColumn)
    if column.cuts.nodes < 3:
        return
    axis = cells.columns.index(position)
    first, middle, last = (slice(node, column.value_bins, 3) for node in range(3))
    for values in (np.moveaxis(score, axis, 0) for score in scores):
        if degree == 2:
            values[middle] = 2 * values[middle] - (values[first] + values[last]) / 2
        else:
            np.moveaxis(bend, axis, 0)[middle] = np.abs(values[last] - values[first]) / 2
