"""Making a stage last as long on any table, since time is an output too.

This is predictive mitigation (Askarov, Zhang and Myers 2010): the result is held until a time that
was fixed in advance, and that time doubles whenever the work has not finished by it.
"""

import time
from collections.abc import Collection, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from app.core import archive
from app.core.privacy import measure, tabulation
from app.core.privacy.stage import Stage

_ROWS_MARGIN = 3
"""Only this work grows with the table, so an overrun must be least likely here."""
_FIXED_MARGIN = 1.4
_SLACK_SECONDS = 0.02
"""For the database's round trips, and for the scheduler."""
_LOADED_BYTES_PER_SECOND = 100e6
"""A hard disk, or a gigabit link to the database."""
_LOOKUPS_PER_SECOND = 50e6
"""Slower than `take` on the largest table of bins, which outgrows the nearest caches."""
_REHEARSED_DRAWS = 1024
_TRIALS = 3
_LONG_RUNS = 10
"""Trials are repeated only where they add less than one part in this many to the stage."""


def allowed_seconds(
    stage: Stage, bin_counts: Sequence[int], most_rows: int, exact: Collection[int] = ()
) -> float:
    """Time to load and measure the largest table that the stage allows, of at most `most_rows`.

    Assumes nothing about the table: each step is timed on made-up rows, at this host's pace.
    `exact` lists the columns that are stored as values.
    """
    strategy, rows = stage.strategy, min(stage.max_rows, most_rows)
    rehearsed = min(rows, tabulation.rows_at_once(strategy))
    random = np.random.default_rng(0)
    types = [np.min_scalar_type(bins - 1) for bins in bin_counts]
    for column in exact:
        types[column] = np.dtype(np.float64)

    def made_up_rows() -> list[NDArray[Any]]:
        codes: list[NDArray[Any]] = [np.zeros(rehearsed, np.uint8)] * len(bin_counts)
        for column in {column for axis in strategy.axes for column in axis.columns}:
            drawn = random.integers(bin_counts[column], size=rehearsed)
            codes[column] = drawn.astype(types[column])
        for column, cuts in strategy.layout.cuts.items():
            # Pieces in no order are the slowest to search for.
            pieces = random.integers(len(cuts.starts), size=rehearsed)
            codes[column] = random.uniform(cuts.starts[pieces], cuts.ends[pieces])
        return codes

    codes = made_up_rows()
    stored = archive.pack({}, {str(column): each[:1] for column, each in enumerate(codes)})
    if rehearsed < rows:
        # Page faults depend on what the process has held, so they must not be scaled up. These are
        # other rows, or the timed ones would find their lookups in the processor's cache.
        tabulation.count_rows(strategy, made_up_rows(), tabulation.empty_tables(strategy))

    watch = _Stopwatch()
    archive.unpack(stored)  # which has a cost for each column, however few rows there are
    stage.check()
    tables = tabulation.empty_tables(strategy)
    fixed = watch.lap()
    tabulation.count_rows(strategy, codes, tables)
    per_row = watch.lap() / rehearsed
    _, draws = measure.apply_blocks(stage, tables)
    fixed += watch.lap() + _noise_seconds(draws)

    per_row += sum(each.itemsize for each in types) / _LOADED_BYTES_PER_SECOND
    return _SLACK_SECONDS + _FIXED_MARGIN * fixed + _ROWS_MARGIN * per_row * rows


def recoding_seconds(stage: Stage, most_rows: int, lookups: int) -> float:
    """More time, to carry `lookups` values of each row to the bins of grown columns."""
    return _ROWS_MARGIN * lookups * min(stage.max_rows, most_rows) / _LOOKUPS_PER_SECOND


def _noise_seconds(draws: measure.Draws) -> float:
    threads, lengths = measure.noise_threads(draws), [len(values) for values, _ in draws]
    sigma, length = max(sigma for _, sigma in draws), min(max(lengths), _REHEARSED_DRAWS)
    measure.add_noise(np.zeros(1, np.int64), sigma)  # a process's first call is slow
    watch = _Stopwatch()
    measure.add_noise(np.zeros(1, np.int64), sigma)
    per_call = watch.lap()
    # One hiccup in so short a trial would be multiplied over a long stage.
    trials = []
    for _ in range(_TRIALS if sum(lengths) > _TRIALS * threads * _LONG_RUNS * length else 1):
        measure.draw_noise([(np.zeros(length, np.int64), sigma) for _ in range(threads)])
        trials.append(watch.lap())
    per_value = min(trials) / length
    # The busiest thread has at most its share of the values and one run more.
    busiest = min(sum(lengths), sum(lengths) / threads + max(lengths))
    return per_call * len(draws) + per_value * busiest


class _Stopwatch:
    def __init__(self) -> None:
        self._last = time.monotonic()

    def lap(self) -> float:
        started, self._last = self._last, time.monotonic()
        return self._last - started


class Deadline:
    """A block that ends after `seconds` times a power of two, however it ends.

    The power is `overruns`, which is all that its duration tells of the work inside.
    """

    def __init__(self, seconds: float):
        self._seconds = seconds
        self.overruns = 0

    def __enter__(self) -> Self:
        self._started = time.monotonic()
        return self

    def __exit__(self, *_: object) -> None:
        while (left := self._started + self._seconds * 2**self.overruns - time.monotonic()) < 0:
            self.overruns += 1
        time.sleep(left)
