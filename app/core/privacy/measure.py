"""The one function that reads private rows."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from fractions import Fraction
from math import prod

import numpy as np
from opendp.domains import atom_domain, vector_domain
from opendp.measurements import make_gaussian
from opendp.metrics import l2_distance
from opendp.mod import enable_features

from app.core.archive import Archived, stored
from app.core.arrays import Codes, Ints, Progress, silent
from app.core.privacy.stage import Stage

enable_features("contrib")

_DRAWS_PER_TASK = 2048
_LOCATED_AT_ONCE = 2**22


@stored("measurement")
@dataclass(frozen=True, eq=False)
class Measurement(Archived):
    """The noisy values of all the blocks of a stage, one block after another."""

    stage: Stage
    values: Ints

    @property
    def mu_squared(self) -> Fraction:
        return self.stage.mu_squared


def measure(stage: Stage, codes: Codes, progress: Progress = silent) -> Measurement:
    """Each block applied to the rows, plus exact discrete Gaussian noise.

    Assumes at most `stage.max_rows` rows, of which at most `stage.rows_per_person` are any one
    person's. Guarantees μ-GDP for `μ² = stage.mu_squared`, against adding or removing a person.
    Everything private is an int64, and nothing but the noisy values leaves. The proof is in
    docs/privacy.md.
    """
    stage.check()
    if len(codes[0]) > stage.max_rows:
        raise ValueError("The table breaks its declared bound on rows.")
    blocks = stage.strategy.blocks
    values = np.empty(sum(block.rows for block in blocks), np.int64)
    tasks = []
    start = 0
    for block, table, sigma in zip(blocks, _tables(stage, codes), stage.sigmas, strict=True):
        own = values[start : start + block.rows]
        own[:] = block.apply(table)
        firsts = range(0, len(own), _DRAWS_PER_TASK)
        tasks += [(own[first : first + _DRAWS_PER_TASK], sigma) for first in firsts]
        start += block.rows

    # OpenDP releases the interpreter's lock while it draws.
    with ThreadPoolExecutor(min(len(tasks), os.cpu_count() or 1)) as pool:
        for done, _ in enumerate(pool.map(lambda task: add_noise(*task), tasks), start=1):
            progress(done / len(tasks))
    return Measurement(stage, values)


def _tables(stage: Stage, codes: Codes) -> list[Ints]:
    """The flat table of counts under each block.

    Rows are taken a slice at a time. If memory grew with rows times axes, an analyst could learn
    the number of rows from which workloads run out of it, and those failures are refunded.
    """
    axes, blocks = stage.strategy.axes, stage.strategy.blocks
    used = {axis for block in blocks for axis in block.axes}
    # Not np.zeros, whose pages take memory only where rows land.
    tables = [np.full(prod(axes[a].size for a in block.axes), 0, np.int64) for block in blocks]
    step = _LOCATED_AT_ONCE // (len(used) + 4)
    for start in range(0, len(codes[0]), step):
        rows = [column[start : start + step] for column in codes]
        cells = {axis: axes[axis].locate(rows) for axis in used}
        for block, table in zip(blocks, tables, strict=True):
            cell = np.zeros(len(rows[0]), np.int64)
            for axis in block.axes:
                cell = cell * axes[axis].size + cells[axis]
            np.add.at(table, cell, 1)
    return tables


def add_noise(values: Ints, sigma: int) -> None:
    """Adds independent discrete Gaussian noise in place, from the system's secure randomness."""
    space = vector_domain(atom_domain(T="i64")), l2_distance(T="i64")
    values[:] = make_gaussian(*space, scale=float(sigma))(values)
