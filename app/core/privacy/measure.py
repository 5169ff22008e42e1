"""The one function that reads private rows."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from app.core.archive import Archived, stored
from app.core.arrays import Codes, Ints, Progress, silent
from app.core.privacy.stage import Stage
from app.core.privacy.tabulation import count_rows, empty_tables

_DRAWS_PER_TASK = 2048

Draws = list[tuple[Ints, int]]
"""Runs of values, each with the σ of the noise that it is to get."""


@stored("measurement")
@dataclass(frozen=True, eq=False)
class Measurement(Archived):
    """The noisy values of all the blocks of a stage, one block after another.

    One that `is_scouting` was used to choose a later stage. Unless it `rounds_at_random`, the
    weights of exact values were rounded to the nearest integer, as they were up to version 0.2.0.
    """

    stage: Stage
    values: Ints
    is_scouting: bool = False
    rounds_at_random: bool = False

    @property
    def mu_squared(self) -> Fraction:
        return self.stage.mu_squared


def measure(stage: Stage, codes: Codes, progress: Progress = silent) -> Measurement:
    """Each block applied to the rows, plus exact discrete Gaussian noise.

    Assumes at most `stage.max_rows` rows, of which at most `stage.rows_per_person` are any one
    person's. Guarantees μ-GDP for `μ² = stage.mu_squared`, against adding or removing a person.
    For any stage, it raises on all such tables or on none. Whatever is added up over rows is an
    int64, and nothing but the noisy values leaves. The proof is in docs/theory/privacy.md.
    """
    stage.check()
    if len(codes[0]) > stage.max_rows:
        raise ValueError("The table breaks its declared bound on rows.")
    tables = empty_tables(stage.strategy)
    count_rows(stage.strategy, codes, tables)
    values, draws = apply_blocks(stage, tables)
    del tables
    draw_noise(draws, progress)
    return Measurement(stage, values, rounds_at_random=True)


def apply_blocks(stage: Stage, tables: Sequence[Ints]) -> tuple[Ints, Draws]:
    """The exact values of all the blocks, and views that hold each of them once."""
    blocks = stage.strategy.blocks
    values = np.empty(sum(block.rows for block in blocks), np.int64)
    draws: Draws = []
    start = 0
    for block, table, sigma in zip(blocks, tables, stage.sigmas, strict=True):
        of_block = values[start : start + block.rows]
        of_block[:] = block.apply_parts(table)
        firsts = range(0, len(of_block), _DRAWS_PER_TASK)
        draws += [(of_block[first : first + _DRAWS_PER_TASK], sigma) for first in firsts]
        start += block.rows
    return values, draws


def noise_threads(draws: Draws) -> int:
    return min(len(draws), os.cpu_count() or 1)


def draw_noise(draws: Draws, progress: Progress = silent) -> None:
    # OpenDP releases the interpreter's lock while it draws.
    with ThreadPoolExecutor(noise_threads(draws)) as pool:
        for done, _ in enumerate(pool.map(lambda run: add_noise(*run), draws), start=1):
            progress(done / len(draws))


def add_noise(values: Ints, sigma: int) -> None:
    """Adds independent discrete Gaussian noise in place, from the system's secure randomness."""
    # A release's rehearsal comes here first, so the import is over before any row is loaded.
    from app.core.privacy.sampler import gaussian

    values[:] = gaussian(sigma)(values)
