"""Sharing a row among nodes: its weights, and what any neighbour then costs."""

from dataclasses import replace
from fractions import Fraction
from itertools import product
from math import comb

import numpy as np
import pytest

from app.core import mechanism
from app.core.privacy import measure as measuring
from app.core.privacy import tabulation
from app.core.privacy.blocks import LARGEST_WEIGHT, POSITION_BITS, Block, IntegerMatrix, Strategy
from app.core.privacy.stage import LARGEST_SIGMA, LEAST_SIGMA, Stage, calibrate
from app.core.privacy.tabulation import random_offsets
from app.core.workload.cuts import Cuts
from tests.core.obvious import compiled, declare, domain, spec_of
from tests.core.privacy.test_measure import worst_cost
from tests.core.raw import COLUMNS, SPLITTING, coded, random_table

WHOLE = 2**POSITION_BITS
SMALL = declare(
    {"name": name, "type": "integer", "min": 0, "max": most, "step": 4, "exact": True}
    for name, most in (("a", 9), ("b", 5))
)
QUERIES = [
    {"type": "stddev", "column": "a", "where": {"b": {"gt": 1}}},
    {"type": "mean", "column": "b", "by": ["a"], "bins": {"a": [0, 3, 9]}, "against": "rest"},
]


@pytest.fixture(autouse=True)
def noiseless(monkeypatch):
    """The rows that two neighbours share come first, and get the same offsets, as in the proof."""
    monkeypatch.setattr(measuring, "add_noise", lambda values, sigma: None)

    def offsets(splits, rows):
        return np.random.default_rng(0).integers(WHOLE, size=(rows, splits)).T

    monkeypatch.setattr(tabulation, "random_offsets", offsets)


def stage_of(columns, queries, wide, **spec):
    workload = compiled(columns, queries, wide)
    return mechanism.next_stage(workload, mechanism.fit(workload, 4), spec_of(**spec), [])


@pytest.mark.parametrize("total", [1, 2, 7, 2**18 + 1, LARGEST_WEIGHT])
def test_weights_are_never_negative_and_have_a_fixed_sum(total):
    random, splits = np.random.default_rng(0), (0, 0, 1, 2, 2, 3)
    edges = [0, 1, WHOLE // 2, WHOLE - 1, WHOLE]
    positions = {
        c: random.choice([*edges, *random.integers(WHOLE, size=9)], 3000) for c in range(4)
    }
    offsets = random.choice([0, WHOLE - 1, *random.integers(WHOLE, size=9)], (len(splits), 3000))
    weights = tabulation._weights(total, splits, positions, offsets)
    assert weights.min() >= 0
    assert (weights.sum(axis=0) == total).all()
    for bit, column in enumerate(splits):
        moved = weights[np.arange(len(weights)) >> bit & 1 == 1].sum(axis=0)
        assert np.abs(moved - positions[column] / WHOLE * total).max() <= 1 + 1e-6


def test_offsets_are_in_range_and_uniform():
    offsets = random_offsets(3, 100_000)
    assert offsets.shape == (3, 100_000)
    assert 0 <= offsets.min() <= offsets.max() < WHOLE
    # Each bound is over 6 standard errors.
    assert offsets.mean(axis=1) / WHOLE == pytest.approx([0.5] * 3, abs=0.006)
    assert np.corrcoef(offsets) == pytest.approx(np.eye(3), abs=0.02)


def test_many_rows_of_one_value_are_rounded_without_bias():
    rows, along = 200_000, 0.3  # of a weight of 2, so the nearest would be 0.5
    offsets = np.random.default_rng(0).integers(WHOLE, size=(2, rows))
    weights = tabulation._weights(2, (0, 0), {0: np.full(rows, round(along * WHOLE))}, offsets)
    expected = np.outer([1 - along, along], [1 - along, along]).ravel()
    assert weights.mean(axis=1) / 2 == pytest.approx(expected, abs=0.005)


def bernstein(value, cuts):
    """The weight of each bin that a value has any in, as a fraction."""
    if np.isnan(value):
        return {cuts.size - 1: 1}
    piece = max(piece for piece, start in enumerate(cuts.starts) if start <= value)
    low, high, degree = Fraction(cuts.starts[piece]), Fraction(cuts.ends[piece]), cuts.degree
    t = (Fraction(value) - low) / (high - low) if high > low else 0
    weights = (comb(degree, j) * t**j * (1 - t) ** (degree - j) for j in range(degree + 1))
    return dict(enumerate(weights, start=piece * cuts.nodes))


@pytest.mark.parametrize("wide", [False, True])
def test_tables_are_the_sums_of_bernstein_weights(wide, monkeypatch):
    monkeypatch.setattr(tabulation, "_LOCATED_AT_ONCE", 1000)  # several slices of rows
    strategy = stage_of(COLUMNS, SPLITTING, wide).strategy
    codes, cuts = coded(random_table(40, np.random.default_rng(0))), strategy.layout.cuts
    tables = tabulation.empty_tables(strategy)
    tabulation.count_rows(strategy, codes, tables)
    for block, table in zip(strategy.blocks, tables, strict=True):
        expected = np.zeros([strategy.sizes[axis] for axis in block.axes])
        for pay, age in zip(codes[1], codes[2], strict=True):
            shares = product(bernstein(pay, cuts[1]).items(), bernstein(age, cuts[2]).items())
            for (first, weight), (second, other) in shares:
                row = list(np.c_[[0, first, second]])
                cell = tuple(strategy.axes[axis].locate(row)[0] for axis in block.axes)
                expected[cell] += weight * other
        assert table.sum() == 40 * block.scale
        assert table / block.scale == pytest.approx(expected.ravel(), abs=1e-4)


@pytest.mark.parametrize("wide", [False, True])
def test_no_neighbour_costs_more_than_is_charged(wide):
    stage = stage_of(SMALL, QUERIES, wide, mu=0.3)
    assert stage.mu_squared * Fraction(3, 4) < worst_cost(stage, SMALL) <= stage.mu_squared


def test_no_person_with_several_rows_costs_more_than_is_charged():
    stage = stage_of(SMALL[:1], [{"type": "variance", "column": "a"}], False, rows_per_person=3)
    assert stage.mu_squared * Fraction(9, 10) < worst_cost(stage, SMALL[:1]) <= stage.mu_squared


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("max_rows", [10**3, 10**9])
@pytest.mark.parametrize("mu", [Fraction(1, 10**5), 1, 1000])
def test_a_full_table_of_any_one_row_fits_in_64_bits(wide, max_rows, mu):
    stage = stage_of(SMALL, QUERIES, wide, mu=mu, max_rows=max_rows)
    assert all(LEAST_SIGMA <= sigma <= LARGEST_SIGMA for sigma in stage.sigmas)
    for row in np.transpose(domain(SMALL))[::7]:
        tables = tabulation.empty_tables(stage.strategy)
        tabulation.count_rows(stage.strategy, list(np.c_[row]), tables)
        for block, table in zip(stage.strategy.blocks, tables, strict=True):
            exact = block.apply_parts(table.astype(object) * max_rows)
            assert (block.apply_parts(table * max_rows) == exact).all()


@pytest.mark.parametrize("scale", [0, -1, LARGEST_WEIGHT + 1])
def test_a_weight_that_cannot_be_shared_is_refused_before_any_row_is_read(scale):
    stage = stage_of(SMALL, QUERIES, False, max_rows=1)
    (block,) = stage.strategy.blocks
    strategy = replace(stage.strategy, blocks=(replace(block, scale=scale),))
    with pytest.raises(ValueError, match="shared out"):
        mechanism.measure(replace(stage, strategy=strategy), codes=None)


LAYOUT = compiled(SMALL[:1], [{"type": "mean", "column": "a"}]).layout
CUTS = LAYOUT.cuts[0]


def splitting(entry, scale=1, layout=LAYOUT):
    """A strategy that takes `entry` times the first node."""
    entries = entry * np.eye(1, layout.axes[0].size, dtype=np.int32)
    return Strategy(layout, (Block((IntegerMatrix((0,), entries),), scale),), np.ones(1))


@pytest.mark.parametrize("scale", [1, LARGEST_WEIGHT])
def test_any_weight_up_to_the_largest_can_be_shared(scale):
    stage = Stage(splitting(1, scale), (2**40,), Fraction(1), 1, 1)
    assert mechanism.measure(stage, [np.zeros(1)]).values.tolist() == [scale]


@pytest.mark.parametrize(
    ("entry", "mu", "max_rows", "kept", "weight"),
    [
        (1, 1, 1, 1, LARGEST_WEIGHT),
        (1, Fraction(1, 2**30), 1, 1, 2**24),
        (2**24, 1, 2**20, 2**24, 2**18),
        (2**24, 1, 2**21, 2**23, 2**18),
        (2**24, 1, 2**42, 2**10, 2**10),
    ],
)
def test_a_shared_row_weighs_the_most_that_fits(entry, mu, max_rows, kept, weight):
    (block,) = calibrate(splitting(entry), Fraction(mu) ** 2, max_rows, 1).strategy.blocks
    assert block.parts[0].largest_entry == kept
    assert block.scale == pytest.approx(weight, abs=1)


def test_a_stage_must_place_every_value_and_by_the_cuts_of_its_columns():
    stage = Stage(splitting(1), (LEAST_SIGMA,), Fraction(1), 1, 1)
    stage.check_bins([CUTS.size], {0: replace(CUTS)})
    for cuts in {}, {0: replace(CUTS, greatest=8)}:
        with pytest.raises(ValueError, match="other cuts"):
            stage.check_bins([CUTS.size], cuts)
    (axis,) = LAYOUT.axes
    for broken, words in [
        ({"cuts": {0: replace(CUTS, greatest=np.nan)}}, "no piece"),
        ({"axes": (replace(axis, steps=(axis.steps[0] - 1,)),)}, "without a cell"),
    ]:
        with pytest.raises(ValueError, match=words):
            replace(stage, strategy=splitting(1, layout=replace(LAYOUT, **broken))).check()


def test_every_float_has_a_piece_and_a_position():
    cuts = Cuts(np.array([2.0, 3.0, 5.0]), 5.5, is_whole=True, nullable=True, degree=1)
    values = [-np.inf, 2, 2.5, 3, 3.25, 4, 4.5, 5.25, 9, np.inf, np.nan]
    bins, positions = tabulation.placed(np.array(values), cuts)
    assert bins.tolist() == [0, 0, 0, 2, 2, 2, 2, 4, 4, 4, 6]
    assert (positions / WHOLE).tolist() == [0, 0, 0, 0, 0.25, 1, 1, 0.5, 1, 1, 0]
    narrow = replace(cuts, starts=np.array([2.0, 2.5]))  # whose first piece ends before it starts
    assert tabulation.placed(np.array([2.25]), narrow)[1].tolist() == [0]


@pytest.mark.parametrize(("located", "rows"), [(1, 1), (1400, 100), (2**30, 2**14)])
def test_a_slice_of_rows_keeps_its_arrays_within_a_bound(located, rows, monkeypatch):
    """For each of two shares: the axis, a piece and a position, and four to work in."""
    monkeypatch.setattr(tabulation, "_LOCATED_AT_ONCE", located)
    assert tabulation.rows_at_once(splitting(1)) == rows


def test_an_empty_table_meets_the_errors_of_a_full_one():
    with pytest.raises(IndexError):
        tabulation.count_rows(
            splitting(1, layout=replace(LAYOUT, cuts={0: CUTS, 1: CUTS})), [[]], [0]
        )
