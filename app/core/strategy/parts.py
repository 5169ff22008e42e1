"""The best way to measure one axis, or a few small ones, beyond their margins."""

from collections.abc import Mapping, Sequence

import numpy as np

from app.core.arrays import Floats, kronecker
from app.core.privacy.blocks import Centring, IntegerMatrix, Part, Wavelets
from app.core.strategy.dense import gram_root, solve_dual
from app.core.strategy.inverses import WaveletsInverse
from app.core.workload.bound import AxisQuery

Mix = Mapping[AxisQuery, float]
"""Queries on one axis, each with the weight of its squared error."""

_FAINTEST = 1e-11
"""No query weighs less than this in a Gram matrix, or rounding would lose it."""
_FEW_ROWS = 256
_FEW_ENTRIES = 2**24


def solve_with_centre(axis: int, mix: Mix, total_weight: float) -> tuple[Floats, Part]:
    """The centre π, and the part that goes with it, for the queries and a weighted total.

    Any strategy that measures the total is one row `c·1ᵀ` beside rows that vanish on some π. So
    the dense optimum for the axis yields both.
    """
    gram = sum(weight * query.gram() for query, weight in mix.items()) + total_weight
    balanced = sum(_unit(_variation(query)) for query in mix) + 1.0
    matrix = _solve(np.asarray(gram), np.asarray(balanced))
    ones = np.ones(matrix.shape[1])
    inner = matrix @ matrix.T
    total = np.linalg.solve(inner, matrix @ ones)  # the combination of rows that counts everyone
    centre = matrix.T @ np.linalg.solve(inner, total)
    # A reflection turns that combination into the first row, which is then dropped.
    mirror = total / np.linalg.norm(total)
    mirror[0] += np.copysign(1, mirror[0])
    residual_rows = matrix[1:] - np.outer(mirror[1:], 2 / (mirror @ mirror) * (mirror @ matrix))
    return centre / centre.sum(), IntegerMatrix.rounding((axis,), residual_rows)


def solve_residual(
    axes: tuple[int, ...],
    centres: Sequence[Floats],
    mix: Mapping[tuple[AxisQuery, ...], float],
) -> Part:
    """The dense optimum for weighted Kronecker products of queries, less their margins."""
    grams: dict[AxisQuery, tuple[Floats, Floats]] = {}
    for queries in mix:
        for query, centre in zip(queries, centres, strict=True):
            if query not in grams:
                rows, even = _centred(query, centre), _centred(query.balanced(), centre)
                grams[query] = rows.T @ rows, _unit(even.T @ even)
    gram = sum(w * kronecker(grams[q][0] for q in queries) for queries, w in mix.items())
    balanced = sum(kronecker(grams[query][1] for query in queries) for queries in mix)
    return IntegerMatrix.rounding(axes, _solve(np.asarray(gram), np.asarray(balanced)))


def solve_long(axis: int, cells: int, mix: Mix) -> Part:
    """A part for an axis too long for a Gram matrix, about a uniform centre."""
    if any(query.has_runs for query in mix):
        return fit_wavelets(axis, cells, mix)
    rows = sum(query.rows for query in mix)
    if rows > _FEW_ROWS or rows * cells > _FEW_ENTRIES or any(query.is_plain for query in mix):
        return Centring((axis,), cells)
    centre = np.full(cells, 1 / cells)
    even = [_centred(query.balanced(), centre) for query in mix]
    even_rows = np.vstack([block / np.abs(block).max() for block in even])
    _, singular, basis = np.linalg.svd(even_rows, full_matrices=False)
    kept = singular > 1e-7 * singular[0]
    weighted = np.vstack([np.sqrt(w) * _centred(q, centre) for q, w in mix.items()]) @ basis[kept].T
    gram = weighted.T @ weighted
    root = np.linalg.cholesky(gram + _FAINTEST * gram.max() * np.eye(len(gram))).T @ basis[kept]
    return IntegerMatrix.rounding((axis,), solve_dual(root, len(root)).matrix)


def fit_wavelets(axis: int, cells: int, mix: Mix) -> Wavelets:
    """Haar wavelets, with the budget shared among their levels to suit the queries."""
    levels = []
    start, stop = np.array([0]), np.array([cells])
    while len(start):
        middle = (start + stop) // 2
        levels.append(np.column_stack([start, middle, stop, np.ones_like(start)]))
        start, stop = np.concatenate([start, middle]), np.concatenate([middle, stop])
        start, stop = start[stop - start > 1], stop[stop - start > 1]
    costs = []
    for nodes in levels:
        level = Wavelets((axis,), cells, nodes)
        variance = sum(w * WaveletsInverse(level).total([query]) for query, w in mix.items())
        costs.append(variance * level.squared_sensitivity)
    # Shares go by the root of the cost, and heights by the root of the share.
    heights = np.maximum((np.array(costs) / max(costs)) ** 0.25, 1 / 32)
    for nodes, height in zip(levels, heights, strict=True):
        nodes[:, 3] = np.maximum(1, np.rint(16 * cells * height / (nodes[:, 2] - nodes[:, 1])))
    return Wavelets((axis,), cells, np.vstack(levels))


def _solve(gram: Floats, balanced: Floats) -> Floats:
    root = gram_root(gram + _FAINTEST * gram.max() * _unit(balanced), balanced)
    return solve_dual(root, len(root)).matrix


def _centred(query: AxisQuery, centre: Floats) -> Floats:
    """Rows with the Gram matrix of `W(I - π1ᵀ)`."""
    rows = query.short_rows()
    rows = rows - rows[:, :1]  # first, so that rounding stays small beside what varies
    return rows - (rows @ centre)[:, None]


def _variation(query: AxisQuery) -> Floats:
    """A Gram matrix that, with the total, spans the query, however little its entries differ."""
    if query.has_runs:
        return query.balanced().gram()
    rows = _centred(query.balanced(), np.full(query.cells, 1 / query.cells))
    return rows.T @ rows


def _unit(gram: Floats) -> Floats:
    return gram / (float(gram.diagonal().max()) or 1.0)
