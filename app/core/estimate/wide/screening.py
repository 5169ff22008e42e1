"""The stages after the first: screen all pairs of columns, then spend on those that look related.

A few broad contrasts show an association at a small part of the cost of its whole table. The last
stage measures every table, and adds to each what most lowers the expected error. AIM also spends
where its model fits worst (McKenna et al. 2022), but measures no other tables.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from app.core.arrays import Floats
from app.core.estimate import constants
from app.core.estimate.tables import Axes
from app.core.estimate.wide.association import Association, excess
from app.core.estimate.wide.observations import ObservedBlock, observations
from app.core.estimate.wide.one_way import OneWay, ScoutedOneWay
from app.core.estimate.wide.pairs import Contrasts, PairModel, is_modelled
from app.core.estimate.wide.scouting import Schedule, Scouted, mergeable_pairs, ordered_cells
from app.core.privacy.blocks import Block, IntegerMatrix, Strategy
from app.core.privacy.measure import Measurement
from app.core.strategy.fitting import fit_wide, merged_terms
from app.core.workload.compile import Workload

_BITS = 10
_STEPS = np.linspace(0, 1, 41) ** 2
"""The parts of the focus that one table may get."""


class StagePlanner:
    """Chooses strategies from public facts and stored measurements, and never from rows."""

    def __init__(
        self, workload: Workload, schedule: Schedule, first: Measurement, max_rows: int
    ) -> None:
        self._layout = layout = first.stage.strategy.layout
        self._terms, self._schedule = layout.bind_all(workload.terms), schedule
        scouted, ordered = Scouted.of(first), ordered_cells(layout, workload.columns)
        self._merges = merges = scouted.merges(max_rows, ordered, schedule.table_noise)
        total = float(np.clip(scouted.total, 1, max_rows))
        self._one_way: dict[int, OneWay] = {
            axis: ScoutedOneWay(scouted, axis, total, merges.get(axis), ordered[axis])
            for axis in scouted.noise
        }
        self._pairs = {
            pair: importance
            for pair, importance in mergeable_pairs(layout, self._terms).items()
            if is_modelled([len(self._one_way[axis].merged) for axis in pair])
        }

    def screening(self) -> Strategy:
        """The likeliest contrasts of every pair. With no pair left, it counts the rows."""
        parts = {}
        for axis in {axis for pair in self._pairs for axis in pair}:
            counts = self._one_way[axis].merged
            contrasts = Contrasts.of(counts, self._one_way[axis].ordered)
            factor = contrasts.scores * np.sqrt(contrasts.variances)
            matrix = _directions(counts[:, None] ** constants.SCREENING_POWER * factor, False)
            parts[axis] = IntegerMatrix.rounding((axis,), matrix, _BITS)
        blocks = tuple(Block((parts[first], parts[second])) for first, second in self._pairs)
        shares = np.sqrt(list(self._pairs.values()) or [1.0])
        return Strategy(self._layout, blocks or (Block(()),), shares, merges=self._merges)

    def final(self, k: int, screenings: Sequence[Measurement], noise: float) -> Strategy:
        """Every table over the merged cells, and more of some. `noise` is that of one count."""
        if not (screenings and self._pairs):
            return fit_wide(self._layout, self._terms, k, self._merges).strategy
        # The even part is there for the intervals, so a small table counts as much as a large one.
        pairs = zip(self._terms, merged_terms(self._terms, self._merges), strict=True)
        terms = [replace(t, weight=t.weight * m.rows**-constants.EVEN_POWER) for t, m in pairs]
        strategy = fit_wide(self._layout, terms, None, self._merges).strategy
        counts = {axis: table.counts for axis, table in self._one_way.items()}
        model = PairModel(
            self._one_way, observations(screenings, self._pairs, self._merges, counts)
        )
        model.fit(constants.SCREENING_SWEEPS)
        numbers = {tuple(sorted(block.axes)): n for n, block in enumerate(strategy.blocks)}
        fitted = model.associations
        weights = {pair: self._pairs[pair] * _notability(fitted[pair].table) for pair in fitted}
        ranked = sorted(fitted, key=lambda pair: -weights[pair] * fitted[pair].squared_error())
        candidates = ranked[: 10 + int(constants.FOCUS_CANDIDATES * len(ranked))]
        focuses = {pair: _Focus(fitted[pair], weights[pair], noise) for pair in candidates}
        focus = self._schedule.focus
        blocks, shares = (
            list(strategy.blocks),
            strategy.shares / strategy.shares.sum() * (1 - focus),
        )
        extras = _water_filled(list(focuses.values()), focus)
        for (pair, focused), extra in zip(focuses.items(), extras, strict=True):
            if extra:
                number = numbers[pair]
                blocks[number] = focused.block(pair, shares[number] / (shares[number] + extra))
                shares[number] += extra
        return replace(strategy, blocks=tuple(blocks), shares=shares)


class _Focus:
    """What measuring one table along its least certain contrasts would gain."""

    def __init__(self, association: Association, importance: float, noise: float) -> None:
        errors = association.errors()
        self._matrices = tuple(
            _directions(axis_first.reshape(len(axis_first), -1), True)
            for axis_first in (errors, errors.transpose(1, 0, 2))
        )
        design = ObservedBlock(self._matrices, (0, 1), np.zeros(0)).apply(errors) / noise
        signals, vectors = np.linalg.eigh(design.T @ design)
        self._signals = np.maximum(signals, 0)
        self._squares = importance * ((errors @ vectors) ** 2).sum(axis=(0, 1))

    def gains(self, shares: Floats) -> Floats:
        """How fast the expected squared error falls, at each of these shares of the stage."""
        gains: Floats = (1 + np.outer(shares, self._signals)) ** -2 @ (
            self._squares * self._signals
        )
        return gains

    def block(self, pair: Axes, even: float) -> Block:
        """A block that is as good in every direction as a plain one at `even` times its share."""
        parts = []
        for axis, matrix in zip(pair, self._matrices, strict=True):
            cells = matrix.shape[1]
            plain = (np.eye(cells) - 1 / cells) / (1 - 1 / cells)
            values, vectors = np.linalg.eigh(
                even**0.5 * plain + (1 - even**0.5) * matrix.T @ matrix
            )
            root = (vectors[:, 1:] * np.sqrt(values[1:])).T
            entries = IntegerMatrix.rounding((axis,), root, _BITS).entries
            # Centred in integers, so that no trace of the margins is measured.
            centred = cells * entries - entries.sum(axis=1, keepdims=True, dtype=np.int32)
            parts.append(IntegerMatrix((axis,), centred))
        return Block(tuple(parts))


def _notability(table: Floats) -> float:
    """People read tables for their strong associations, so errors in those count for more."""
    strength = np.abs(excess(table)).sum() / table.sum() / constants.NOTABLE_EXCESS
    return float((1 + strength**2) ** constants.NOTABLE_POWER)


def _water_filled(focuses: Sequence[_Focus], budget: float) -> Floats:
    """Shares of `budget` at which all the tables that get any gain equally from more."""
    widths = budget * np.diff(_STEPS)
    gains = np.array([focus.gains(budget * _STEPS[1:]) for focus in focuses])
    tables, steps = np.divmod(np.argsort(-gains, axis=None, kind="stable"), len(widths))
    taken = np.cumsum(widths[steps]) <= budget
    shares = np.bincount(tables[taken], widths[steps[taken]], len(focuses))
    return np.asarray(shares * (budget / shares.sum()), np.float64)


def _directions(factor: Floats, is_centred: bool) -> Floats:
    """Rows that measure errors of covariance `factor·factorᵀ` well, with columns of length ≤ 1.

    The longest column sets the noise, so the shorter ones are stretched towards it.
    """
    values, vectors = np.linalg.eigh(factor @ factor.T)
    kept = values >= constants.FAINTEST_DIRECTION * values[-1]
    rows = (vectors[:, kept] * np.sqrt(values[kept] / max(values[-1], 1e-300))).T
    for _ in range(4):
        lengths = np.linalg.norm(rows, axis=0)
        rows = rows / np.maximum(lengths, 0.3 * lengths.max() + 1e-300)
        rows -= is_centred * rows.mean(axis=1, keepdims=True)
    directions: Floats = rows / (np.linalg.norm(rows, axis=0).max() + 1e-300)
    return directions
