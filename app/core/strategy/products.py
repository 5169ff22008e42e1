"""A strategy for any wide workload: split every term by subsets of its axes.

With a centre π that sums to 1, a query on one axis is `W = (Wπ)1ᵀ + W(I - π1ᵀ)`. Multiplying this
out splits a term into one piece per subset T of its axes, and the pieces of all terms on T are
measured by one block. If that block leaves variance v_T at unit cost, shares in proportion to
√v_T give the least total, `(Σ √v_T)²`. It is minimised first over the centres, then the blocks.

Kronecker products as strategies are HDMM's (McKenna, Miklau, Hay and Machanavajjhala 2018).
ResidualPlanner+ and QuerySmasher (He et al., arXiv 2305.08175 and 2604.00868) also split queries
by subsets of columns, and solve each subset alone.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod, sqrt

import numpy as np

from app.core.arrays import Floats, Progress
from app.core.privacy.blocks import Block, Centring, Part
from app.core.strategy.covariance import squared_spread
from app.core.strategy.inverses import Inverse, invert
from app.core.strategy.parts import (
    Mix,
    fit_wavelets,
    solve_long,
    solve_residual,
    solve_with_centre,
)
from app.core.workload import limits
from app.core.workload.bound import AxisQuery, BoundTerm
from app.core.workload.layout import subsets

_QUICK_CELLS = 256
"""An axis this short is solved afresh for each block."""
_SOLVABLE_CELLS = 1024
"""Past this, only prefixes and ranges repay a dense solve."""
_JOINT_EFFORT = 4 * _SOLVABLE_CELLS**3
_INTEGER_WORK = 10**10
"""Multiplications that applying one part to its largest table may take."""
_ROUNDS = 6
_LEAST_SHARE = 1e-5
"""In all. A block estimates what leaks into larger ones, so it may not be all noise."""


@dataclass(frozen=True)
class ProductsStrategy:
    blocks: tuple[Block, ...]
    shares: Floats
    centres: dict[int, Floats]


def fit_products(
    sizes: Sequence[int], terms: Sequence[BoundTerm], progress: Progress
) -> ProductsStrategy:
    """Blocks that come close to the least total variance."""
    fitter = _Fitter(sizes, terms)
    fitter.choose_centres(lambda done: progress(done / 2))
    blocks, costs = [], []
    for number, axes in enumerate(fitter.pieces):
        parts = fitter.choose_parts(axes)
        blocks.append(Block(parts))
        costs.append(sum(fitter.piece_cost(term, axes, parts) for term in fitter.pieces[axes]))
        progress(0.5 + number / len(fitter.pieces) / 2)
    shares = np.sqrt(costs)
    shares = np.maximum(shares / shares.sum(), _LEAST_SHARE / len(shares))
    return ProductsStrategy(tuple(blocks), shares / shares.sum(), fitter.centres)


class _Fitter:
    def __init__(self, sizes: Sequence[int], terms: Sequence[BoundTerm]) -> None:
        self._sizes = sizes
        self.pieces: dict[tuple[int, ...], list[BoundTerm]] = defaultdict(list)
        self._queries: dict[int, dict[AxisQuery, float]] = defaultdict(dict)
        self._largest_table: dict[int, int] = defaultdict(int)
        for term in terms:
            varying = [axis for axis, query in term.queries.items() if not query.is_constant]
            for axes in subsets(varying):
                self.pieces[axes].append(term)
            for axis in varying:
                self._queries[axis][term.queries[axis]] = 1.0
                cells = prod(sizes[other] for other in varying)
                self._largest_table[axis] = max(self._largest_table[axis], cells)
        self.centres: dict[int, Floats] = {}
        self._spreads: dict[AxisQuery, float] = {}
        self._inverses: dict[Part, Inverse] = {}
        self._costs: dict[tuple[object, ...], float] = {}
        self._solved: dict[tuple[object, ...], Part] = {}
        self._shared: dict[int, Part] = {
            axis: fit_wavelets(axis, sizes[axis], mix)
            if any(query.has_runs for query in mix)
            else Centring((axis,), sizes[axis])
            for axis, mix in self._queries.items()
        }
        joint = [prod(sizes[axis] for axis in self._mixed_axes(axes)) for axes in self.pieces]
        effort = np.cumsum(np.sort(np.minimum(joint, 2 * _SOLVABLE_CELLS)).astype(float) ** 3)
        affordable = np.sort(joint)[effort <= _JOINT_EFFORT]
        self._joint_cells = min(_SOLVABLE_CELLS, int(affordable.max(initial=0)))

    def choose_centres(self, progress: Progress) -> None:
        """Descends on the total variance, with one part per axis serving all blocks."""
        solvable = [axis for axis in self._queries if self._is_solvable(axis)]
        best = None
        for done in range(_ROUNDS + 1):
            total, mixes, passed = self._slopes()
            if done and (best is None or total < best[0]):
                best = total, dict(self.centres), dict(self._shared)
            for axis in solvable if done < _ROUNDS else ():
                if done < self._rounds(axis):
                    self._improve_centre(axis, mixes[axis], passed[axis])
            self._spreads.clear()
            progress(done / _ROUNDS)
        assert best is not None
        _, self.centres, self._shared = best

    def choose_parts(self, axes: tuple[int, ...]) -> tuple[Part, ...]:
        """The parts of one block. Axes on which its terms differ are solved together if small."""
        parts = {axis: self._shared[axis] for axis in axes}
        mixed = self._mixed_axes(axes)
        together = mixed if prod(self._sizes[axis] for axis in mixed) <= self._joint_cells else ()
        for group in [(axis,) for axis in axes if axis not in together] + [together] * bool(
            together
        ):
            others = [parts[axis] for axis in axes if axis not in group]
            mix: dict[tuple[AxisQuery, ...], float] = defaultdict(float)
            for term in self.pieces[axes]:
                mix[tuple(term.queries[axis] for axis in group)] += self.piece_cost(
                    term, axes, others
                )
            parts |= dict.fromkeys(group, self._part(group, mix))
        return tuple(dict.fromkeys(parts.values()))

    def piece_cost(self, term: BoundTerm, axes: tuple[int, ...], parts: Sequence[Part]) -> float:
        """The variance that a term gets from the block on `axes`, at unit cost."""
        outside = prod(self._spread(a, q) for a, q in term.queries.items() if a not in axes)
        inside = prod(self._cost(part, *(term.queries[a] for a in part.axes)) for part in parts)
        return term.importance * outside * inside

    def _part(self, axes: tuple[int, ...], mix: dict[tuple[AxisQuery, ...], float]) -> Part:
        axis, largest = axes[0], max(mix.values())
        mix = {queries: weight / largest for queries, weight in mix.items()}
        if len(axes) == 1 and axis not in self.centres:
            if all(query.is_plain for (query,) in mix):
                return self._solved.setdefault((axis,), Centring(axes, self._sizes[axis]))
        elif len(axes) == 1 and (len(self._queries[axis]) == 1 or self._sizes[axis] > _QUICK_CELLS):
            return self._shared[axis]
        # Mixes that differ by less than a tenth or so share a solution.
        key = tuple((queries, round(8 * np.log(weight))) for queries, weight in mix.items())
        if key not in self._solved:
            self._solved[key] = (
                solve_long(axis, self._sizes[axis], {q: w for (q,), w in mix.items()})
                if len(axes) == 1 and axis not in self.centres
                else solve_residual(axes, [self._centre(axis) for axis in axes], mix)
            )
        return self._solved[key]

    def _slopes(self) -> tuple[float, dict[int, Mix], dict[int, float]]:
        """`Σ √v_T`, its slope in each query's own cost, and how much of it each centre passes."""
        mixes: dict[int, dict[AxisQuery, float]] = defaultdict(lambda: defaultdict(float))
        passed: dict[int, float] = defaultdict(float)
        total = 0.0
        for axes, terms in self.pieces.items():
            parts = [self._shared[axis] for axis in axes]
            costs = [self.piece_cost(term, axes, parts) for term in terms]
            root = sqrt(sum(costs))
            total += root
            for term, cost in zip(terms, costs, strict=True):
                for axis, query in term.queries.items():
                    if axis in axes:
                        mixes[axis][query] += cost / root / self._cost(self._shared[axis], query)
                    elif not query.is_constant:
                        passed[axis] += cost / root
        return total, dict(mixes), passed

    def _improve_centre(self, axis: int, mix: Mix, passed: float) -> None:
        """Solves the axis alone, with a total weighted to mimic the rest of the workload.

        Alone, the axis minimises `√f + √(g + t)`, where f is its own cost, `g = ‖Wπ‖²` and t is the
        weight of the total. That trades f for g at the rate `√(f / (g + t))`, so t sets the rate.
        """
        axis_cost = sum(w * self._cost(self._shared[axis], query) for query, w in mix.items())
        spread = sum(w * self._spread(axis, query) for query, w in mix.items())
        total_weight = max(axis_cost * (spread / passed) ** 2 - spread, 0)
        largest = sum(w * float(query.column_squares().max()) for query, w in mix.items())
        total_weight = min(max(total_weight, 1e-6 * largest), 1e6 * largest)
        self.centres[axis], self._shared[axis] = solve_with_centre(axis, mix, total_weight)

    def _is_solvable(self, axis: int) -> bool:
        size, queries = self._sizes[axis], self._queries[axis]
        if all(query.is_plain for query in queries):
            return False
        if size <= _SOLVABLE_CELLS:
            return True
        runs = [query for query in queries if query.has_runs]
        if size > limits.DENSE_CELLS + 1 or not runs:
            return False
        return size * self._largest_table[axis] <= _INTEGER_WORK

    def _rounds(self, axis: int) -> int:
        size = self._sizes[axis]
        return _ROUNDS if size <= _QUICK_CELLS else 2 if size <= _SOLVABLE_CELLS else 1

    def _mixed_axes(self, axes: tuple[int, ...]) -> tuple[int, ...]:
        """The axes that keep a block's terms from being one Kronecker product."""
        mixed = tuple(a for a in axes if len({term.queries[a] for term in self.pieces[axes]}) > 1)
        return mixed if len(mixed) > 1 else ()

    def _centre(self, axis: int) -> Floats:
        return self.centres.get(axis, np.full(self._sizes[axis], 1 / self._sizes[axis]))

    def _spread(self, axis: int, query: AxisQuery) -> float:
        if query not in self._spreads:
            # Never quite zero, so that every margin of a term is measured a little.
            floor = 1e-9 * float(query.column_squares().mean())
            self._spreads[query] = max(squared_spread(query, self._centre(axis)), floor)
        return self._spreads[query]

    def _cost(self, part: Part, *queries: AxisQuery) -> float:
        if (key := (part, *queries)) not in self._costs:
            if part not in self._inverses:
                self._inverses[part] = invert(part, self._sizes)
            cost = self._inverses[part].total(queries) * part.squared_sensitivity
            floor = 1e-18 * prod(float(query.column_squares().max()) for query in queries)
            self._costs[key] = max(cost, floor)
        return self._costs[key]
