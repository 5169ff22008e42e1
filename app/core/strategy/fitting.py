"""Choosing the method that fits Σ, and summing up what it found."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import prod, sqrt
from typing import Literal, TypeAlias

import numpy as np

from app.core.archive import Archived, stored
from app.core.arrays import Floats, Ints, Progress, padded, part_of, silent
from app.core.privacy.blocks import Block, Centring, IntegerMatrix, Strategy
from app.core.strategy.covariance import BlockNoise, Covariance
from app.core.strategy.dense import Chain, explicit, gram_root, solve_dual, solve_sdp
from app.core.strategy.dense.spectrum import SpectrumLost
from app.core.strategy.errors import LargestErrors
from app.core.strategy.inverses import MatrixInverse
from app.core.strategy.line import fit_line, is_line
from app.core.strategy.marginals import fit_marginals
from app.core.strategy.products import fit_products
from app.core.workload.bound import AxisQuery, BoundTerm
from app.core.workload.compile import Workload
from app.core.workload.layout import Layout, is_within_limits, wide_layout

Solver: TypeAlias = Literal["dual", "sdp"]
Method: TypeAlias = Literal["dense", "marginals", "line", "products"]


@stored("fit-summary")
@dataclass(frozen=True)
class FitSummary:
    """The figures of a fit, for one row a person and a noise multiplier of 1."""

    k: int
    rank: int
    objective: float
    lower_bound: float | None
    gap: float | None
    unit_rmse: float
    unit_independent_rmse: float
    method: Method
    unit_errors: dict[str, float] = field(default_factory=dict)
    """The `Errors` of the workload's pivots."""


@stored("fit")
@dataclass(frozen=True, eq=False)
class Fit(Archived):
    strategy: Strategy
    summary: FitSummary


@dataclass(frozen=True)
class Optimised:
    """A strategy, and what is known of its Ky Fan k-norm."""

    strategy: Strategy
    method: Method
    k: int
    rank: int
    objective: float
    lower_bound: float | None
    covariance: Covariance | None = None
    """The strategy's, if it is known already."""


def method_for(workload: Workload, k: int | None = None) -> Method:
    if workload.layout.is_dense:
        return "dense"
    terms = workload.layout.bind_all(workload.terms)
    if all(term.is_plain for term in terms):
        return "marginals"
    return "line" if k and is_line(workload.layout, terms, k) else "products"


def fit(
    workload: Workload, k: int | None, solver: Solver = "dual", progress: Progress = silent
) -> Fit:
    """The strategy with the least Ky Fan k-norm that we can find. `None` is the rank.

    For a lifted workload, the objective and its bound stay those of the workload as written.
    """
    if workload.written is None:
        return summarised(workload, find(workload, k, solver, progress))
    plain = find(workload.written, k, solver, part_of(progress, 0, 2))
    found = find(workload, k, solver, part_of(progress, 1, 2))
    found = replace(found, objective=plain.objective, lower_bound=plain.lower_bound)
    return summarised(workload, found)


def find(workload: Workload, k: int | None, solver: Solver, progress: Progress) -> Optimised:
    if workload.layout.is_dense:
        return _fit_dense(workload, k, solver, progress)
    if k and method_for(workload, k) == "line":
        return _fit_line(workload, k, progress)
    return _fit_best_layout(workload, k, progress)


def summarised(workload: Workload, found: Optimised) -> Fit:
    reported = found.strategy.layout.bind_all(
        workload.reported_terms
    ) or found.strategy.layout.bind_all(workload.asked_terms)
    answers = sum(term.rows for term in workload.reported_terms)
    covariance = found.covariance or Covariance.of(found.strategy)
    variance = covariance.total_variance(reported)
    largest = LargestErrors(found.strategy.layout, covariance)
    # Independent noise would be added to each answer on the scale of its unit.
    units = sum(term.rows * term.unit**2 for term in reported)
    bound = found.lower_bound
    summary = FitSummary(
        k=found.k,
        rank=found.rank,
        objective=found.objective,
        lower_bound=bound,
        gap=None if bound is None else max(found.objective / bound - 1, 0.0),
        unit_rmse=sqrt(variance / answers),
        unit_independent_rmse=sqrt(_largest_squared_column(reported) * units / answers),
        method=found.method,
        unit_errors={key: largest.of(term) for key, term in workload.pivot_terms.items()},
    )
    return Fit(found.strategy, summary)


def dense_root(terms: Sequence[BoundTerm], gram: Floats | None = None) -> Floats:
    """R of full row rank with RᵀR = AᵀA, which is `gram`, for terms on a dense layout."""
    queries = [term.queries[0] for term in terms]
    weights = [term.importance for term in terms]
    balanced = [query.balanced() for query in queries]
    scales = [
        weight * (query.column_squares().sum() / even.column_squares().sum())
        for weight, query, even in zip(weights, queries, balanced, strict=True)
    ]
    explicit = any(q.operators != even.operators for q, even in zip(queries, balanced, strict=True))
    uneven = explicit or max(scales) > 100 * min(scales)
    gram = _gram(queries, weights) if gram is None else gram
    return gram_root(gram, balanced_gram(queries) if uneven else None)


def balanced_gram(queries: Sequence[AxisQuery]) -> Floats:
    """The Gram matrix of the queries with all their rows on one scale."""
    return _gram([query.balanced() for query in queries], [1.0] * len(queries))


def _gram(queries: Sequence[AxisQuery], weights: Sequence[float]) -> Floats:
    """Thousands of single queries are stacked, since each Gram matrix of its own is N²."""
    cells = queries[0].cells
    gram = np.zeros((cells, cells))
    stack: list[Floats] = []
    for number, (query, weight) in enumerate(zip(queries, weights, strict=True), start=1):
        if query.rows <= 256:
            stack.append(sqrt(weight) * query.short_rows())
        else:
            query_gram = query.gram()
            gram += query_gram if weight == 1 else weight * query_gram
        if stack and (number == len(queries) or sum(map(len, stack)) >= 2048):
            rows = np.vstack(stack)
            gram += rows.T @ rows
            stack.clear()
    return gram


def _fit_dense(workload: Workload, k: int | None, solver: Solver, progress: Progress) -> Optimised:
    terms = workload.layout.bind_all(workload.terms)
    gram = _gram([term.queries[0] for term in terms], [term.importance for term in terms])
    counted = gram.diagonal() > 0
    chain = Chain.of(gram if counted.all() else gram[np.ix_(counted, counted)])
    root = chain or dense_root(terms, gram).compress(counted, axis=1)
    del gram
    rank = root.shape[0]
    k = min(k or rank, rank)
    if solver == "sdp":
        solution = solve_sdp(explicit(root), k)
    else:
        solution = solve_dual(root, k, progress=progress)
    strategy = dense_strategy(workload.layout, padded(solution.matrix, counted, axis=1))
    covariance = None
    if solution.inverse is not None:
        # Rounding the strategy to integers moves its errors by under a part in a million.
        inverse = MatrixInverse((0,), padded(solution.inverse, counted, axis=0))
        covariance = Covariance({(0,): BlockNoise((inverse,), 1.0)}, strategy.sizes, {})
    bracket = solution.objective, solution.lower_bound
    return Optimised(strategy, "dense", k, rank, *bracket, covariance)


def dense_strategy(layout: Layout, matrix: Floats) -> Strategy:
    return Strategy(layout, (Block((IntegerMatrix.rounding((0,), matrix),)),), np.ones(1))


def _fit_line(workload: Workload, k: int, progress: Progress) -> Optimised:
    try:
        line = fit_line(workload.layout, workload.layout.bind_all(workload.terms), k, progress)
    except SpectrumLost:
        # Weights far apart. The trace is no less than the sum of k eigenvalues.
        return replace(_fit_best_layout(workload, k, progress), k=k)
    return Optimised(line.strategy, "line", k, line.rank, line.objective, line.lower_bound)


def _fit_best_layout(workload: Workload, k: int | None, progress: Progress) -> Optimised:
    """No one place suits every filter, so each is tried.

    A derived axis hides how its filter relates to other queries, so it has to earn its place.
    """
    layouts = {workload.layout.sizes: workload.layout}
    if method_for(workload) == "products":
        cuts = workload.layout.cuts
        for layout in (wide_layout(workload.terms, cuts, place) for place in ("joined", "derived")):
            if layout.sizes not in layouts and is_within_limits(layout, workload.terms_by_query):
                layouts[layout.sizes] = layout
    fits = [
        fit_wide(layout, layout.bind_all(workload.terms), k, {}, part_of(progress, i, len(layouts)))
        for i, layout in enumerate(layouts.values())
    ]
    fewest = min(len(layout.derived) for layout in layouts.values())
    return min(
        fits, key=lambda f: f.objective * (1.2 if len(f.strategy.layout.derived) > fewest else 1)
    )


def merged_terms(terms: Sequence[BoundTerm], merges: dict[int, Ints]) -> list[BoundTerm]:
    """Terms that are plain on the merged axes, restated on the merged cells."""
    queries = {axis: AxisQuery.plain(int(cells.max()) + 1) for axis, cells in merges.items()}
    return [term.with_queries(queries) for term in terms]


def fit_wide(
    layout: Layout,
    terms: Sequence[BoundTerm],
    k: int | None,
    merges: dict[int, Ints],
    progress: Progress = silent,
) -> Optimised:
    """Marginals get their optimum for k. Anything else is fitted for k = rank."""
    shell = Strategy(layout, (), np.ones(0), merges=merges)
    terms = merged_terms(terms, merges)
    if all(term.is_plain for term in terms):
        best = fit_marginals(shell.sizes, terms, k)
        strategy = replace(shell, blocks=best.blocks, shares=best.shares)
        return Optimised(strategy, "marginals", best.k, best.rank, best.objective, best.objective)
    good = fit_products(shell.sizes, terms, progress)
    strategy = replace(shell, blocks=good.blocks, shares=good.shares, centres=good.centres)
    trace = Covariance.of(strategy).total_variance(terms, weighted=True)
    measured = sum(
        prod(part.rows - isinstance(part, Centring) for part in block.parts)
        for block in good.blocks
    )
    spanned = sum(prod(min(q.rows, q.inner_cells) for q in t.queries.values()) for t in terms)
    rank = min(measured, spanned)
    return Optimised(strategy, "products", rank, rank, trace, None)


def _largest_squared_column(terms: Sequence[BoundTerm]) -> float:
    """The workload's own squared sensitivity, by ascent on one axis at a time.

    With one axis it is exact. With more it is attained by some row, so it is never overstated.
    """
    squares = {q: q.column_squares() for term in terms for q in term.queries.values()}
    level = {query: float(values.mean()) for query, values in squares.items()}
    on_axis: dict[int, list[BoundTerm]] = {}
    for term in terms:
        for axis in term.axes:
            on_axis.setdefault(axis, []).append(term)
    for axis, touching in 3 * list(on_axis.items()):
        gains = sum(
            squares[term.queries[axis]]
            * prod(level[query] for other, query in term.queries.items() if other != axis)
            / term.unit**2
            for term in touching
        )
        cell = int(np.argmax(gains))
        level |= {term.queries[axis]: squares[term.queries[axis]][cell] for term in touching}
    return float(sum(prod(level[q] for q in t.queries.values()) / t.unit**2 for t in terms))
