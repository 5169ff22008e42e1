"""What error to expect, from releases of made-up tables. Nothing here is private."""

from collections.abc import Sequence
from dataclasses import replace
from math import sqrt

import numpy as np

from app.core.arrays import Codes, Floats
from app.core.estimate.tables import Estimate
from app.core.privacy.measure import Measurement
from app.core.privacy.stage import Stage
from app.core.privacy.tabulation import count_rows, empty_tables
from app.core.workload.axes import Axis
from app.core.workload.compile import Workload

_MOST_ROWS = 100_000
"""A larger table is imitated by counting each made-up row several times."""
_MOST_CELLS = 2**19
_FILL = 0.9
_KINDS_OF_PEOPLE = 4


def thinned(workload: Workload) -> Workload:
    """The workload, or an even sample of its tables if they are too many to simulate in passing."""
    layout = workload.layout
    sections = [section for parts in workload.sections.values() for section in parts]
    cells = [
        sum(
            layout.cells(term.axes) for s in section.statistics for term in layout.bind_all(s.terms)
        )
        for section in sections
    ]
    step = sum(cells) // _MOST_CELLS
    if layout.is_dense or step < 2:
        return workload
    by_size = [number for number in np.argsort(cells)[::-1] if cells[number]]
    step = min(step, len(by_size))
    return replace(workload, sections={"sample": [sections[n] for n in by_size[step // 2 :: step]]})


def simulated(
    stage: Stage, codes: Codes, random: np.random.Generator, copies: int = 1
) -> Measurement:
    """What `measure` would give for copies of made-up rows, with noise that protects nothing."""
    tables, values = empty_tables(stage.strategy), []
    count_rows(stage.strategy, codes, tables)
    for block, table, sigma in zip(stage.strategy.blocks, tables, stage.sigmas, strict=True):
        exact = block.apply_parts(table.astype(np.float64) * copies)
        values.append((exact + random.normal(0, sigma, len(exact))).astype(np.int64))
    return Measurement(stage, np.concatenate(values), rounds_at_random=True)


def _counted(axes: Sequence[Axis], codes: Codes) -> Floats:
    cell, cells = np.zeros(len(codes[0]), np.int64), 1
    for axis in axes:
        cell, cells = cell * axis.size + axis.locate(codes), cells * axis.size
    return np.bincount(cell, minlength=cells).astype(np.float64)


class MadeUpTable:
    """Rows as uneven and as related as those of a typical survey."""

    def __init__(self, workload: Workload, max_rows: int, random: np.random.Generator) -> None:
        self._random = random
        rows = min(_MOST_ROWS, max(1, round(_FILL * max_rows)))
        self._copies = max(1, int(_FILL * max_rows) // rows)
        kinds = random.integers(_KINDS_OF_PEOPLE, size=rows)
        used = {c for term in workload.terms for factor in term.factors for c in factor.columns}
        unused = np.zeros(rows, np.int64)
        self._codes: Codes = [
            self._column(size, column.is_ordered, kinds) if position in used else unused
            for position, (column, size) in enumerate(
                zip(workload.columns, workload.bin_counts, strict=True)
            )
        ]

    def measure(self, stage: Stage) -> Measurement:
        """These rows hold bins even in an exact column, so each lies on a node."""
        uncut = replace(stage.strategy, layout=replace(stage.strategy.layout, cuts={}))
        measured = simulated(
            replace(stage, strategy=uncut), self._codes, self._random, self._copies
        )
        return replace(measured, stage=stage)

    def rmse(self, workload: Workload, estimate: Estimate) -> float:
        """The error of an estimate of this table."""
        squares = 0.0
        for term in estimate.layout.bind_all(workload.reported_terms):
            axes = [estimate.layout.axes[axis] for axis in term.axes]
            truth = _counted(axes, self._codes) * self._copies
            squares += term.squared_norm(np.ravel(estimate.values.margin(term.axes)) - truth)
        return sqrt(squares / sum(term.rows for term in workload.reported_terms))

    def _column(self, size: int, is_ordered: bool, kinds: np.ndarray) -> np.ndarray:
        """Log-normal shares of the bins, smooth if they are ordered, shifted for each kind."""
        random = self._random
        common = self._shape(size, is_ordered) * min(1.6, 0.5 * np.log(size + 1))
        codes = np.empty(len(kinds), np.int64)
        for kind in range(_KINDS_OF_PEOPLE):
            shares = np.exp(common + 0.6 * self._shape(size, is_ordered))
            is_of_kind = kinds == kind
            codes[is_of_kind] = random.choice(size, int(is_of_kind.sum()), p=shares / shares.sum())
        return codes

    def _shape(self, size: int, is_ordered: bool) -> Floats:
        rough = self._random.standard_normal(size)
        if not is_ordered:
            return rough
        knots = self._random.standard_normal(6)
        return np.interp(np.linspace(0, 5, size), range(6), knots) + 0.5 * rough
