"""Which new queries are linear combinations of a workload's. The noise plays no part.

A query is one exactly when it is zero on every table on which the whole workload is zero. One such
table, drawn at random, tells with probability 1.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from math import prod

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg

from app.core.answers.explicit import ExplicitRows, axes_of
from app.core.arrays import Floats, Ints, batches
from app.core.estimate.tables import Axes, Estimate, Tables, maximal
from app.core.estimate.unbiased import assemble
from app.core.estimate.wide.agreement import Agreement
from app.core.estimate.wide.spectra import product_spectrum, query_spectrum
from app.core.strategy.fitting import dense_root
from app.core.strategy.inverses import Inverse, MatrixInverse
from app.core.workload.axes import Axis
from app.core.workload.bound import BoundTerm
from app.core.workload.layout import Layout, subsets
from app.core.workload.operators import Matrix, unravel
from app.core.workload.sections import Section
from app.core.workload.terms import Factor, Term
from app.core.workload.translation import translate

_MOST_LISTED_ROWS = 2**22
_MOST_EXPLICIT_WORK = 2**28
"""A query that would take more than this to write out and split is refused untested."""


class _Span(ABC):
    """The queries that are zero on `_unseen`, to within a relative `_tolerance`."""

    _layout: Layout
    _tolerance: float

    @property
    @abstractmethod
    def _whole(self) -> Tables:
        """Tables that lie wholly in the span. Only their axes matter."""

    @property
    @abstractmethod
    def _unseen(self) -> Tables:
        """Random tables that agree, and on which everything in the span is zero."""

    def holds_section(self, section: Section) -> bool:
        return all(map(self.holds, section.terms))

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
        return bool(
            bound.squared_norm(self._unseen.margin(bound.axes)) <= self._tolerance**2 * size
        )

    def _is_even_on_cells(self, term: Term) -> bool:
        """Whether a term treats the rows of each cell alike, but for rounding. Lists every row."""
        axes = [self._layout.axes[a] for a in axes_of(term, self._layout)]
        if any(axis in self._layout.derived for axis in axes_of(term, self._layout)):
            return False
        classes: dict[int, list[Ints]] = defaultdict(list)
        holders: list[Axis | Factor] = [*axes, *term.factors]
        for holder in holders:
            for column, bins_of in zip(holder.columns, holder.classes, strict=True):
                classes[column].append(bins_of)
        choices = [np.unique(bins_of, axis=1, return_index=True)[1] for bins_of in classes.values()]
        count = prod(map(len, choices))
        if count > _MOST_LISTED_ROWS:
            return False
        digits = unravel(np.arange(count), list(map(len, choices)))
        rows = {
            c: bins_of[digit] for c, bins_of, digit in zip(classes, choices, digits, strict=True)
        }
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
            if not (np.abs(rows.apply(self._unseen)) <= self._tolerance * sizes).all():
                return False
        return True


class WorkloadSpan(_Span):
    """The linear combinations of some terms."""

    _tolerance = 1e-7

    def __init__(self, layout: Layout, terms: Sequence[Term]) -> None:
        self._layout = layout
        self._terms = [_balanced(term) for term in layout.bind_all(terms)]

    @cached_property
    def _whole(self) -> Tables:
        """The tables that one term determines by itself."""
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
                place = slice(agreement.starts[number], agreement.starts[number + 1])
                summed[place] += spectrum.backward(spectrum.forward(flat[place]))
            agreement.project(summed)
            return summed

        flat = random.standard_normal(agreement.cells)
        agreement.project(flat)
        operator = LinearOperator((agreement.cells,) * 2, visible, dtype=np.float64)
        flat -= cg(operator, visible(flat), rtol=1e-13, maxiter=2000)[0]
        return Tables({a: agreement.table(flat, supports.index(a)) for a in maximal(supports)})


class MeasuredSpan(_Span):
    """What every part of an estimate has an unbiased answer to, but for bins that were merged."""

    _tolerance = 1e-4
    """Strategies are rounded to integers, so they hold their queries less exactly."""

    def __init__(self, estimate: Estimate) -> None:
        self._layout, self._covariance = estimate.layout, estimate.covariance
        self._supports = list(estimate.unbiased.by_axes)
        # Parts that share a layout measured the same workload.
        others = {part.layout: part for part in estimate.others if part.layout is not self._layout}
        self._others = [MeasuredSpan(part) for part in others.values()]

    def holds(self, term: Term) -> bool:
        translated = translate(term, self._layout.translations)
        return (
            translated is not None
            and super().holds(translated)
            and all(other.holds(term) for other in self._others)
        )

    @cached_property
    def _whole(self) -> Tables:
        whole = [
            axes
            for support in self._supports
            for axes in subsets(support)
            if all(map(self._is_whole, self._blocks_under(axes)))
        ]
        return Tables(dict.fromkeys(whole if self._is_wide else set(whole) - {()}, np.zeros(0)))

    @cached_property
    def _unseen(self) -> Tables:
        random, sizes = np.random.default_rng(0), self._layout.sizes
        blocks = sorted({axes for table in self._supports for axes in self._blocks_under(table)})
        pieces = {a: self._unseen_piece(a, random) for a in blocks if not self._is_whole(a)}
        unmerged = replace(self._covariance, sizes=sizes)
        return Tables({axes: assemble(pieces, axes, unmerged) for axes in self._supports})

    @property
    def _is_wide(self) -> bool:
        return not self._layout.is_dense

    def _blocks_under(self, axes: Axes) -> list[Axes]:
        varying = [axis for axis in axes if self._covariance.sizes[axis] > 1]
        return subsets(varying) if self._is_wide else [(0,)]

    def _is_whole(self, axes: Axes) -> bool:
        noise = self._covariance.blocks.get(axes)
        return noise is not None and not any(map(self._is_partial, noise.inverses))

    def _is_partial(self, inverse: Inverse) -> bool:
        """A wide block has no margins, which leaves it one dimension less along each axis."""
        dimensions = prod(self._covariance.sizes[axis] - self._is_wide for axis in inverse.axes)
        return isinstance(inverse, MatrixInverse) and inverse.matrix.shape[1] < dimensions

    def _unseen_piece(self, axes: Axes, random: np.random.Generator) -> Floats:
        piece: Floats = random.standard_normal([self._layout.sizes[axis] for axis in axes])
        for position in range(piece.ndim if self._is_wide else 0):
            piece -= piece.mean(axis=position, keepdims=True)
        if (noise := self._covariance.blocks.get(axes)) is None:
            return piece
        seen = piece
        for inverse in filter(self._is_partial, noise.inverses):
            assert isinstance(inverse, MatrixInverse)
            positions, front = [axes.index(a) for a in inverse.axes], range(len(inverse.axes))
            moved = np.moveaxis(seen, positions, front)
            projected = inverse.basis @ (inverse.basis.T @ moved.reshape(len(inverse.basis), -1))
            seen = np.moveaxis(projected.reshape(moved.shape), front, positions)
        return piece - seen


def _balanced(term: BoundTerm) -> BoundTerm:
    queries = {axis: query.balanced() for axis, query in term.queries.items()}
    return BoundTerm(queries, term.slots, weight=1.0, unit=1.0)
