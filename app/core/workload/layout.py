"""Choosing the axes on which a workload is measured, and placing terms on them.

A dense layout has one axis, whose cells are the whole merged histogram. A wide layout has about
one axis per column, and each term sees only the table of its own axes.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from math import prod
from typing import Literal, TypeAlias

import numpy as np

from app.core.archive import stored
from app.core.errors import Refusal
from app.core.workload import limits
from app.core.workload.axes import Axis, Product, merge_cells
from app.core.workload.bound import AxisQuery, BoundTerm
from app.core.workload.cuts import Cuts
from app.core.workload.terms import Factor, Term
from app.core.workload.translation import Translations

Filters: TypeAlias = Literal["apart", "joined", "derived"]
"""Where a wide layout puts a filter: on the axes of its own columns, on one axis with the columns
that it filters as far as their cells allow, or, if it has several columns, on a yes-or-no axis."""

_SHARED_AXIS_CELLS = 1024
"""Columns are given one axis together only while it stays quick to solve."""
_MOST_ATTEMPTS = 64
_MOST_FILTER_AXES = 4
"""A term is split into a block for every subset of its axes."""
_MOST_AXES = 10
_ROOMY_TABLE = 2**18


@stored("layout")
@dataclass(frozen=True, eq=False)
class Layout:
    """Axes that between them resolve every term of a workload.

    The axes listed in `derived` stand for particular factors (by digest), such as a filter on
    many columns. The others have no column in common. `cuts` says what the bins of each exact
    column are. `translations` are there while it is read for a question in other columns.
    """

    axes: tuple[Axis, ...]
    is_dense: bool
    derived: dict[int, frozenset[str]] = field(default_factory=dict)
    cuts: dict[int, Cuts] = field(default_factory=dict)
    translations: Translations = field(default_factory=dict)

    @cached_property
    def _queries(self) -> dict[tuple[object, ...], AxisQuery]:
        return {}

    @cached_property
    def _bound(self) -> dict[Term, BoundTerm | None]:
        return {}

    @cached_property
    def _homes(self) -> dict[int, int]:
        plain = [number for number in range(len(self.axes)) if number not in self.derived]
        return {column: number for number in plain for column in self.axes[number].columns}

    @cached_property
    def identity(self) -> Hashable:
        """Equal for equal layouts."""
        axes = tuple(axis.digest for axis in self.axes)
        cuts = tuple((column, cut.identity) for column, cut in sorted(self.cuts.items()))
        return axes, self.is_dense, tuple(sorted(self.derived.items())), cuts

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    def cells(self, axes: Iterable[int]) -> int:
        return prod(self.axes[axis].size for axis in axes)

    def place(self, term: Term) -> dict[int, list[int]] | None:
        """The positions of the factors on each axis, or None if a factor lies on no single one."""
        if self.is_dense:
            return {0: list(range(len(term.factors)))}
        placed: dict[int, list[int]] = defaultdict(list)
        left = dict(enumerate(term.factors))
        for axis, digests in sorted(self.derived.items(), key=lambda item: -len(item[1])):
            if digests <= {digest for factor in left.values() for digest in factor.digests}:
                placed[axis] = [slot for slot, factor in left.items() if factor.digests & digests]
                left = {slot: factor for slot, factor in left.items() if slot not in placed[axis]}
        for slot, factor in left.items():
            homes = {self.home(column) for column in factor.columns}
            home = homes.pop()
            if homes or home is None:
                return None
            placed[home].append(slot)
        return dict(sorted(placed.items()))

    def home(self, column: int) -> int | None:
        """The axis that a column belongs to."""
        return self._homes.get(column)

    def bind(self, term: Term) -> BoundTerm:
        """A term that the axes resolve, restated on them. Equal queries are one object."""
        placed = self.place(term)
        assert placed is not None
        queries, slots = {}, {}
        for axis, positions in placed.items():
            product = tuple(term.factors[slot] for slot in positions)
            key = (axis, *(factor.digest for factor in product))
            query = self._queries.get(key) or AxisQuery.of(product, self.axes[axis])
            queries[axis] = self._queries.setdefault(key, query)
            slots[axis] = tuple(slot for slot in positions if term.factors[slot].operator.rows > 1)
        return BoundTerm(queries, slots, term.weight, term.unit)

    def bind_all(self, terms: Iterable[Term]) -> list[BoundTerm]:
        """A workload's terms on the axes, but for those that turn out to count nothing."""
        bound = []
        for term in terms:
            if term not in self._bound:
                on_axes = None if term.is_zero else self.bind(term)
                counts = on_axes and all(
                    query.coefficients.any() for query in on_axes.queries.values()
                )
                self._bound[term] = on_axes if counts else None
            bound.append(self._bound[term])
        return [term for term in bound if term is not None]

    def scratch(self) -> "Layout":
        """The same layout, for terms that are not worth remembering."""
        return replace(self)


def choose_layout(terms_by_query: Mapping[str, Sequence[Term]], cuts: dict[int, Cuts]) -> Layout:
    """The dense layout where the merged cells allow it, and else a wide one within the limits."""
    terms = [term for terms in terms_by_query.values() for term in terms]
    layout = _dense_layout(terms, cuts) or wide_layout(terms, cuts)
    if not layout.is_dense and not is_within_limits(layout, terms_by_query):
        layout = wide_layout(terms, cuts, "derived")
    check_limits(layout, terms_by_query)
    return layout


def _dense_layout(terms: Sequence[Term], cuts: dict[int, Cuts]) -> Layout | None:
    if sum(cut.degree for cut in cuts.values()) > limits.SPLITS:
        return None
    # The rows that no query counts make one more cell, which is never measured.
    axis = merge_cells([term.factors for term in terms], limits.DENSE_CELLS + 1)
    if axis is None:
        return None
    layout = Layout((axis,), is_dense=True, cuts=cuts)
    if axis.size > limits.DENSE_CELLS:
        counted = sum(layout.bind(term).queries[0].coefficients != 0 for term in terms)
        if np.all(counted):
            return None
    return layout


def wide_layout(terms: Sequence[Term], cuts: dict[int, Cuts], filters: Filters = "apart") -> Layout:
    """An axis per column, except where columns are better measured together."""
    joins = [set(f.columns) for term in terms for f in term.factors if len(f.columns) > 1]
    for term in terms:
        grouped = sorted({c for f in term.factors if f.operator.rows > 1 for c in f.columns})
        if len(grouped) > _MOST_AXES:
            joins += [set(grouped[start : start + 2]) for start in range(len(grouped) - 1)]
        if filters == "joined" and any(factor.operator.rows == 1 for factor in term.factors):
            joins.append({column for factor in term.factors for column in factor.columns})
    groups = _join_columns(terms, list(dict.fromkeys(map(frozenset, joins))))
    axes = [_axis_of(group, terms, limits.TABLE_CELLS) for group in groups]
    by_column = Layout(tuple(axis for axis in axes if axis is not None), is_dense=False)

    loose = (product for term in terms for product in _loose(term, by_column, filters == "derived"))
    products = {frozenset(factor.digest for factor in product): product for product in loose}
    extra = {digests: merge_cells([p], limits.FILTER_CELLS) for digests, p in products.items()}
    usable = {digests: axis for digests, axis in extra.items() if axis is not None}
    derived = dict(enumerate(usable, start=len(by_column.axes)))
    return Layout((*by_column.axes, *usable.values()), is_dense=False, derived=derived, cuts=cuts)


def _join_columns(terms: Sequence[Term], joins: Sequence[frozenset[int]]) -> list[frozenset[int]]:
    """Groups of columns that make each join in turn, unless the tables would grow too much."""
    used = sorted({column for term in terms for f in term.factors for column in f.columns})
    group_of = {column: frozenset([column]) for column in used}
    sizes: dict[frozenset[int], int] = {}
    supports = {frozenset(c for f in term.factors for c in f.columns) for term in terms}

    def table_cells(groups: Mapping[int, frozenset[int]]) -> int:
        for group in set(groups.values()) - sizes.keys():
            axis = _axis_of(group, terms, limits.TABLE_CELLS)
            sizes[group] = axis.size if axis else limits.TABLE_CELLS
        tables = {frozenset(groups[column] for column in support) for support in supports}
        return sum(prod(sizes[group] for group in table) for table in tables)

    allowed = max(_ROOMY_TABLE, 2 * table_cells(group_of)) if joins else 0
    for join in joins[:_MOST_ATTEMPTS]:
        joined = frozenset().union(*(group_of[column] for column in join))
        if joined not in sizes and (axis := _axis_of(joined, terms, _SHARED_AXIS_CELLS)):
            sizes[joined] = axis.size
            trial = group_of | dict.fromkeys(joined, joined)
            if table_cells(trial) <= allowed:
                group_of = trial
    return list(dict.fromkeys(group_of.values()))


def _axis_of(columns: frozenset[int], terms: Sequence[Term], limit: int) -> Axis | None:
    products = [tuple(f for f in term.factors if columns >= set(f.columns)) for term in terms]
    axis = merge_cells([product for product in products if product], limit)
    return axis if axis and axis.columns else None


def _loose(term: Term, layout: Layout, eagerly: bool) -> list[Product]:
    """The products of factors in a term that need an axis of their own."""
    homes: dict[Factor, int] = {}
    loose: list[Product] = []
    for factor in term.factors:
        home, *others = {layout.home(column) for column in factor.columns}
        if others or home is None:
            loose.append((factor.root or factor,))
        else:
            homes[factor] = home
    needed = {home for factor, home in homes.items() if not factor.is_filter}
    filters = tuple(factor for factor, home in homes.items() if home not in needed)
    axes = set(homes.values())
    crowded = (eagerly or len(axes) > _MOST_FILTER_AXES) and len(axes - needed) > 1
    oversized = layout.cells(axes) > _ROOMY_TABLE and layout.cells(axes - needed) > 2
    return [*loose, filters] if crowded or oversized else loose


def is_within_limits(layout: Layout, terms_by_query: Mapping[str, Sequence[Term]]) -> bool:
    try:
        check_limits(layout, terms_by_query)
    except Refusal:
        return False
    return True


def check_limits(layout: Layout, terms_by_query: Mapping[str, Sequence[Term]]) -> None:
    """Refuses a workload that the layout cannot hold, naming the query that needs the most."""
    tables: dict[tuple[int, ...], str] = {}
    needs: dict[str, int] = defaultdict(int)
    for name, terms in terms_by_query.items():
        for term in terms:
            placed = layout.place(term)
            if placed is None or layout.cells(placed) > limits.TABLE_CELLS:
                raise _too_large(name, f"needs a table of over {limits.TABLE_CELLS:,} cells")
            bound = layout.bind(term)
            # Marginals share a table. The projection keeps a copy for every other term.
            if bound.axes not in tables or not bound.is_plain:
                needs[name] += layout.cells(placed)
            tables.setdefault(bound.axes, name)
            for query in bound.queries.values():
                _check_query(name, query)
    if layout.is_dense:
        return
    largest = max(needs, key=lambda name: needs[name])
    if sum(needs.values()) > limits.TABLE_CELLS:
        raise _too_large(largest, f"takes the tables past {limits.TABLE_CELLS:,} cells in all")
    blocks: set[tuple[int, ...]] = set()
    for table, name in tables.items():
        varying = [axis for axis in table if layout.axes[axis].size > 1]
        if 2 ** len(varying) <= limits.BLOCKS:
            blocks.update(subsets(varying))
        if max(2 ** len(varying), len(blocks)) > limits.BLOCKS:
            raise _too_large(name, f"takes the workload past {limits.BLOCKS:,} sets of columns")
    if sum(map(layout.cells, blocks)) > limits.NOISY_VALUES:
        raise _too_large(largest, f"takes the measurement past {limits.NOISY_VALUES:,} values")


def _check_query(name: str, query: AxisQuery) -> None:
    if len(query.operators) > 1 and query.inner_cells > limits.DENSE_CELLS * 256:
        raise _too_large(name, "splits the same columns into too many groups")
    if query.cells > limits.DENSE_CELLS + 1 and query.has_runs and not query.is_unbroken:
        raise Refusal(
            f"Query {name!r} has prefixes or ranges over a column of more than "
            f"{limits.DENSE_CELLS:,} bins, with a condition that leaves gaps in it. "
            "Keep one run of bins, with `gte` and `lt`, or use coarser bins.",
            "workload_too_large",
            "queries",
        )


def subsets(axes: Sequence[int]) -> list[tuple[int, ...]]:
    """Every subset, the smaller ones first."""
    return [subset for size in range(len(axes) + 1) for subset in combinations(axes, size)]


def _too_large(name: str, reason: str) -> Refusal:
    return Refusal(
        f"Query {name!r} {reason}. Group by fewer columns or coarser bins, or split the workload.",
        "workload_too_large",
        "queries",
    )
