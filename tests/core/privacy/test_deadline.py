"""On a clock of the test's own."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from app.core import mechanism
from app.core.privacy import deadline, measure, tabulation
from tests.core.obvious import compiled, count, integers, spec_of
from tests.core.raw import COLUMNS


def home_of(step):
    return tabulation if hasattr(tabulation, step) else measure


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=100.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(deadline, "time", clock)
    return clock


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize(
    ("work", "lasts", "overruns"), [(0, 3, 0), (2.5, 3, 0), (3, 3, 0), (3.5, 6, 1), (13, 24, 3)]
)
def test_a_block_ends_on_its_deadline_or_a_double_of_it(clock, work, lasts, overruns, fails):
    with pytest.raises(MemoryError) if fails else nullcontext(), deadline.Deadline(3) as held:
        clock.sleep(work)
        if fails:
            raise MemoryError
    assert (clock.now - 100, held.overruns) == (lasts, overruns)


@pytest.mark.parametrize("slow", ["count_rows", "apply_blocks", "add_noise"])
@pytest.mark.parametrize(("max_rows", "most_rows"), [(10**6, 10**9), (10**9, 10**6)])
def test_the_allowance_covers_the_largest_table_at_the_hosts_pace(
    clock, monkeypatch, slow, max_rows, most_rows
):
    workload = compiled(integers(100, 100), [count("ab")], wide=True)
    spec = spec_of(max_rows=max_rows, estimator="unbiased")
    stage = mechanism.next_stage(workload, mechanism.fit(workload, None), spec, [])
    pace, needed = {
        "count_rows": (lambda _, codes, __: len(codes[0]) * 1e-4, 100),
        "apply_blocks": (lambda *_: 100, 100),
        "add_noise": (lambda values, _: len(values) * 1e-2, 102),
    }[slow]
    real = getattr(home_of(slow), slow)
    monkeypatch.setattr(
        home_of(slow), slow, lambda *given: clock.sleep(pace(*given)) or real(*given)
    )
    monkeypatch.setattr(measure.os, "cpu_count", lambda: 1)
    assert 1.3 * needed < deadline.allowed_seconds(stage, [100, 100], most_rows) < 3.1 * needed


@pytest.mark.parametrize("cores", [1, 2, 8])
def test_the_allowance_is_the_sum_of_its_steps(clock, monkeypatch, cores):
    workload = compiled(integers(256, 257), [count("a"), count("b")], wide=True)
    spec = spec_of(max_rows=10**6, estimator="unbiased")
    stage = mechanism.next_stage(workload, mechanism.fit(workload, None), spec, [])
    draws = [(np.zeros(length, np.int64), 2**20) for length in (2000, 2000, 2000, 500)]
    steps = {
        "empty_tables": lambda _: clock.sleep(1),
        "count_rows": lambda _, codes, __: clock.sleep(len(codes[0]) * 1e-6),
        "apply_blocks": lambda *_: clock.sleep(2) or (None, draws),
        "add_noise": lambda values, _: clock.sleep(0.25 * len(values)),
        "draw_noise": lambda runs: clock.sleep(len(runs[0][0]) * 1e-3),
    }
    for name, step in steps.items():
        monkeypatch.setattr(home_of(name), name, step)
    monkeypatch.setattr(measure.os, "cpu_count", lambda: cores)
    busiest_thread = {1: 6.5, 2: 5.25, 8: 3.625}[cores]
    fixed, per_million_rows = 1 + 2 + 4 * 0.25 + busiest_thread, 1 + 0.03  # three bytes a row
    expected = 0.02 + 1.4 * fixed + 3 * per_million_rows
    assert deadline.allowed_seconds(stage, [256, 257], 10**9) == pytest.approx(expected)


@pytest.mark.parametrize(("beyond", "is_timed"), [(0, True), (1, False)])
def test_a_slow_first_batch_is_not_scaled_up(clock, monkeypatch, beyond, is_timed):
    workload = compiled(integers(4), [count("a")])
    fit = mechanism.fit(workload, None)
    spec = spec_of(max_rows=tabulation.rows_at_once(fit.strategy) + beyond)
    stage, paces = mechanism.next_stage(workload, fit, spec, []), [100, 0]
    monkeypatch.setattr(tabulation, "count_rows", lambda *_: clock.sleep(paces.pop(0)))
    assert (deadline.allowed_seconds(stage, [4], 10**9) > 100) == is_timed


def test_the_timed_rows_are_not_those_of_the_first_batch(monkeypatch):
    workload = compiled(integers(4), [count("a")])
    stage = mechanism.next_stage(
        workload, mechanism.fit(workload, None), spec_of(max_rows=10**6), []
    )
    seen = []
    monkeypatch.setattr(tabulation, "count_rows", lambda _, codes, __: seen.append(codes[0]))
    deadline.allowed_seconds(stage, [4], 10**9)
    untimed, timed = seen
    assert (untimed != timed).mean() > 0.7


def test_the_rehearsal_places_and_loads_exact_values(clock, monkeypatch):
    workload = compiled(COLUMNS, [{"type": "stddev", "column": "pay", "by": ["pay"]}])
    spec = spec_of(max_rows=10**6)
    stage = mechanism.next_stage(workload, mechanism.fit(workload, None), spec, [])
    placed, seen = tabulation.placed, []

    def slowly(values, cuts):
        clock.sleep(len(values) * 1e-6)
        seen.append(found := placed(values, cuts))
        return found

    monkeypatch.setattr(tabulation, "placed", slowly)
    seconds = deadline.allowed_seconds(stage, workload.bin_counts, 10**9, workload.cuts)
    assert seconds == pytest.approx(
        0.02 + 3 * (1 + 0.27)
    )  # three columns of eight bytes, three of one
    bins, positions = seen[-1]
    assert len(set(bins)) == len(workload.cuts[1].starts)
    assert len(set(positions)) > len(positions) / 2


@pytest.mark.parametrize(("values", "pace"), [(2 * 30 * 1024, 9), (2 * 30 * 1024 + 1, 1)])
def test_a_hiccup_in_the_rehearsal_is_not_multiplied_over_a_long_stage(
    clock, monkeypatch, values, pace
):
    paces = [9, 1, 2]
    monkeypatch.setattr(measure, "add_noise", lambda *_: None)
    monkeypatch.setattr(measure, "draw_noise", lambda _: clock.sleep(1024 * paces.pop(0)))
    monkeypatch.setattr(measure.os, "cpu_count", lambda: 2)
    runs = np.array_split(np.zeros(values, np.int64), 2)
    assert deadline._noise_seconds([(run, 2**20) for run in runs]) == pace * values


@pytest.mark.parametrize(("max_rows", "most_rows"), [(10**6, 10**9), (10**9, 10**6)])
def test_recoding_is_allowed_three_times_its_lookups(max_rows, most_rows):
    stage = SimpleNamespace(max_rows=max_rows)
    assert deadline.recoding_seconds(stage, most_rows, 5) == pytest.approx(3 * 5 / 50)
