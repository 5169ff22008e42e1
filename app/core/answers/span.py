"""Which new queries are linear combinations of a workload's. The noise plays no part.

A query is one exactly when it is zero on every table on which the whole workload is zero. One such
table, drawn at random, tells with probability 1.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, cached_property
from math import prod

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg

from app.core.answers.explicit import ExplicitRows, axes_of
from app.core.arrays import Floats, Ints
from app.core.estimate.tables import Tables, maximal
from app.core.estimate.wide.agreement import Agreement
from app.core.estimate.wide.spectra import product_spectrum, query_spectrum
from app.core.strategy.covariance import batches
from app.core.strategy.fitting import dense_root
from app.core.workload.axes import Axis
from app.core.workload.bound import BoundTerm
from app.core.workload.layout import Layout
from app.core.workload.operators import Matrix, unravel
from app.core.workload.terms import Factor, Term

_TOLERANCE = 1e-7
_MOST_LISTED_ROWS = 2**22
_MOST_EXPLICIT_WORK = 2**28
"""A query that would take more than this to write out and split is refused untested."""


class Span:
    """The linear combinations of some terms."""

    def __init__(self, layout: Layout, terms: Sequence[Term]) -> None:
        self._layout = layout
        self._terms = [_balanced(term) for term in layout.bind_all(terms)]

    def holds(self, term: Term) -> bool:
        """Whether all of a term's queries are among them."""
        if term.is_zero:
            return True
        layout = self._layout.scratch()
        placed = layout.place(term)
        if placed is None:
            return self._is_even_on_cells(term) and self._holds_explicit(term)
        resolved = all(
            layout.axes[axis].resolves(tuple(term.factors[slot] for slot in slots))
            for axis, slots in placed.items()
        )
        if not resolved and not self._is_even_on_cells(term):
            return False
        bound = _balanced(layout.bind(term))
        if self._whole.covering(bound.axes) is not None:
            return True
        if self._unseen.covering(bound.axes) is None:
            return self._holds_explicit(term)
        size = np.prod([query.column_squares().max() for query in bound.queries.values()])
        return bool(bound.squared_norm(self._unseen.margin(bound.axes)) <= _TOLERANCE**2 * size)

    def _is_even_on_cells(self, term: Term) -> bool:
        """Whether a term treats the rows of each cell alike, but for rounding. Lists every row."""
        axes = [self._layout.axes[a] for a in axes_of(term, self._layout)]
        if any(axis in self._layout.derived for axis in axes_of(term, self._layout)):
            return False
        classes: dict[int, list[Ints]] = defaultdict(list)
        holders: list[Axis | Factor] = [*axes, *term.factors]
        for holder in holders:
            for column, own in zip(holder.columns, holder.classes, strict=True):
                classes[column].append(own)
        choices = [np.unique(own, axis=1, return_index=True)[1] for own in classes.values()]
        count = prod(map(len, choices))
        if count > _MOST_LISTED_ROWS:
            return False
        digits = unravel(np.arange(count), list(map(len, choices)))
        rows = {c: own[digit] for c, own, digit in zip(classes, choices, digits, strict=True)}
        codes = [rows.get(column, digits[0]) for column in range(max(rows) + 1)]
        examples = {
            c: bins[axis.locate(codes)] for axis in axes for c, bins in axis.examples.items()
        }
        random = np.random.default_rng(0)
        scored, typical = np.ones(count), np.ones(count)
        for factor in term.factors:
            scores = 1 + random.random(factor.operator.cells)
            if isinstance(matrix := factor.operator, Matrix):
                scores = random.standard_normal(matrix.rows) @ matrix.balanced().entries
            scores = np.append(scores, 0)  # where `NOWHERE` points
            scored *= scores[factor.locate(rows, count)]
            typical *= scores[factor.locate(examples, count)]
        return bool(np.abs(scored - typical).max() <= 1e-12 * np.abs(scored).max())

    def _holds_explicit(self, term: Term) -> bool:
        axes = axes_of(term, self._layout)
        if self._whole.covering(axes) is not None:
            return True
        if term.rows * self._layout.cells(axes) * 2 ** len(axes) > _MOST_EXPLICIT_WORK:
            return False
        for part in batches(term.rows, self._layout.cells(axes)):
            flat = np.arange(term.rows)[part]
            rows = ExplicitRows.of(term, self._layout, unravel(flat, term.shape), len(flat))
            sizes = np.abs(rows.entries).reshape(len(flat), -1).max(axis=1)
            if not (np.abs(rows.apply(self._unseen)) <= _TOLERANCE * sizes).all():
                return False
        return True

    @cached_property
    def _whole(self) -> Tables:
        """The tables that one term determines by itself. Only their axes matter."""
        whole = [
            term.axes
            for term in self._terms
            if all(
                query.is_one_to_one
                and query.coefficients.all()
                and not any(isinstance(operator, Matrix) for operator in query.operators)
                for query in term.queries.values()
            )
        ]
        return Tables(dict.fromkeys(whole, np.zeros(0)))

    @cached_property
    def _unseen(self) -> Tables:
        """Random tables that agree, and on which every term is zero."""
        random = np.random.default_rng(0)
        if self._layout.is_dense:
            root = dense_root(self._terms)
            cells: Floats = random.standard_normal(size=int(root.shape[1]))
            if len(root) == len(cells):
                return Tables({(0,): np.zeros(len(cells))})
            basis = scipy.linalg.qr(root.T, mode="economic", check_finite=False)[0]
            return Tables({(0,): cells - basis @ (basis.T @ cells)})

        supports = sorted({term.axes for term in self._terms})
        if all(self._whole.covering(axes) is not None for axes in supports):
            shapes = {axes: [self._layout.axes[axis].size for axis in axes] for axes in supports}
            return Tables({axes: np.broadcast_to(0.0, shape) for axes, shape in shapes.items()})
        agreement = Agreement(self._layout.sizes, supports, np.ones(len(supports)))
        spectrum_of = cache(query_spectrum)
        seen = [
            (supports.index(t.axes), product_spectrum([spectrum_of(q) for q in t.queries.values()]))
            for t in self._terms
        ]

        def visible(flat: Floats) -> Floats:
            """The sum of the projections onto each term's rows, among tables that agree."""
            summed = np.zeros_like(flat)
            for number, spectrum in seen:
                own = slice(agreement.starts[number], agreement.starts[number + 1])
                summed[own] += spectrum.backward(spectrum.forward(flat[own]))
            agreement.project(summed)
            return summed

        flat = random.standard_normal(agreement.cells)
        agreement.project(flat)
        operator = LinearOperator((agreement.cells,) * 2, visible, dtype=np.float64)
        flat -= cg(operator, visible(flat), rtol=1e-13, maxiter=2000)[0]
        return Tables({a: agreement.table(flat, supports.index(a)) for a in maximal(supports)})


def _balanced(term: BoundTerm) -> BoundTerm:
    queries = {axis: query.balanced() for axis, query in term.queries.items()}
    return BoundTerm(queries, term.slots, weight=1.0, unit=1.0)
