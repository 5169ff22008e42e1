"""Every value gets noise of its own, exact to its last bit, from OpenDP."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from app.core.errors import Refusal
from app.core.privacy import measure as measuring
from app.core.privacy.blocks import Block, Centring, IntegerMatrix, Strategy, Wavelets
from app.core.privacy.measure import measure
from app.core.privacy.stage import LARGEST_SIGMA, LEAST_SIGMA, Stage, calibrate
from tests.core.obvious import compiled, count, integers

CHANCE = 1e-8
LAYOUT = compiled(integers(3), [count("a")]).layout
ROWS = [np.array([0, 0, 2], np.uint8)]


def repeated(times):
    """A block that counts the first bin so many times."""
    return Block((IntegerMatrix((0,), np.tile(np.array([1, 0, 0], np.int32), (times, 1))),))


def stage_of(blocks, sigmas, **terms):
    terms = {"mu_squared": Fraction(1), "max_rows": 3, "rows_per_person": 1} | terms
    return Stage(Strategy(LAYOUT, tuple(blocks), np.ones(len(blocks))), tuple(sigmas), **terms)


def test_each_value_is_handed_to_opendp_once_with_its_blocks_scale(monkeypatch):
    def make_gaussian(domain, metric, scale):
        assert "i64" in str(domain) and str(metric) == "L2Distance(i64)"
        return lambda values: values + int(scale)

    monkeypatch.setattr("app.core.privacy.sampler.make_gaussian", make_gaussian)
    lengths, sigmas, reports = [1, 2047, 2048, 2049, 5000], range(2000, 2005), []
    measurement = measure(stage_of(list(map(repeated, lengths)), sigmas), ROWS, reports.append)
    assert measurement.values.dtype == np.int64
    assert (measurement.values == 2 + np.repeat(sigmas, lengths)).all()
    assert measurement.mu_squared == 1
    assert reports == [done / 8 for done in range(1, 9)]


@pytest.mark.parametrize("sigma", [2**40, LARGEST_SIGMA])
def test_real_noise_is_gaussian_in_the_large_and_uniform_in_its_last_bits(sigma):
    """At 2⁵⁵ a float has no last bits, so noise that passed through one fails."""
    noise = measure(stage_of([repeated(4500)], [sigma]), ROWS).values - 2
    assert noise.all()
    assert len(set(noise)) >= len(noise) - 1
    assert stats.kstest(noise / sigma, "norm").pvalue > CHANCE
    assert stats.chisquare(np.bincount(noise % 16, minlength=16)).pvalue > CHANCE


def test_a_table_may_reach_its_bound_on_rows_and_not_pass_it():
    stage = stage_of([repeated(1)], [LEAST_SIGMA])
    assert len(measure(stage, ROWS).values) == 1
    with pytest.raises(ValueError, match="bound on rows"):
        measure(replace(stage, max_rows=2), ROWS)


@pytest.mark.parametrize("rows_per_person", [1, 2, 7])
def test_a_stage_is_admitted_at_exactly_its_cost_and_not_below(rows_per_person):
    cost = 2 * Fraction(rows_per_person**2 * 5, 1500**2 - 100)
    stage = stage_of([repeated(5)] * 2, [1500] * 2, rows_per_person=rows_per_person)
    replace(stage, mu_squared=cost).check()
    with pytest.raises(ValueError, match="too small"):
        replace(stage, mu_squared=cost * (1 - Fraction(1, 10**40))).check()


@pytest.mark.parametrize(
    ("sound", "unsound", "words"),
    [
        ({"sigmas": (LEAST_SIGMA,)}, {"sigmas": (LEAST_SIGMA - 1,)}, "sampled exactly"),
        ({"sigmas": (2**55,)}, {"sigmas": (2**55 + 8,)}, "sampled exactly"),
        ({"sigmas": (2**54,)}, {"sigmas": (2**54 + 1,)}, "sampled exactly"),
        ({"max_rows": 2**62}, {"max_rows": 2**62 + 1}, "overflow"),
        ({}, {"mu_squared": Fraction(0)}, "positive budget"),
        ({}, {"rows_per_person": 0}, "one row a person"),
        ({"max_rows": 1}, {"max_rows": 0}, "`max_rows`"),
    ],
)
def test_each_limit_of_a_stage_is_where_the_proof_puts_it(sound, unsound, words):
    stage = stage_of([repeated(1)], [LEAST_SIGMA])
    replace(stage, **sound).check()
    with pytest.raises(ValueError, match=words):
        replace(stage, **unsound).check()


def test_numpy_numbers_cannot_wrap_around_in_a_check():
    large = [replace(repeated(1), scale=2**45)]
    stage_of(large, [np.int64(2**50)], max_rows=np.int64(2**17), mu_squared=0.5).check()
    with pytest.raises(ValueError, match="overflow"):
        stage_of(large, [2**50], max_rows=np.int64(2**19)).check()
    with pytest.raises(ValueError, match="too small"):
        stage_of([repeated(1)], [LEAST_SIGMA], rows_per_person=np.int64(2**32)).check()
    with pytest.raises(ValueError, match="NaN"):
        stage_of(large, [2**50], max_rows=np.nan)
    stage_of(large, [2**50], mu_squared=np.int64(1)).check()


@pytest.mark.parametrize("scale", [2**62, -(2**62)])
def test_a_table_cannot_overflow_behind_a_part_of_zeros(scale):
    block = Block((IntegerMatrix((0,), np.zeros((1, 3), np.int32)),), scale)
    stage_of([block], [LEAST_SIGMA], max_rows=1).check()
    with pytest.raises(ValueError, match="overflow"):
        stage_of([block], [LEAST_SIGMA], max_rows=2).check()


@pytest.mark.parametrize(("start", "stop"), [(-1, 3), (0, 4), (2, 2), (2, 1)])
def test_wavelets_cannot_read_beside_their_table(start, stop):
    def stage(*last):
        nodes = np.array([[0, 1, 3, 1], last])
        return stage_of([Block((Wavelets((0,), 3, nodes),))], [LEAST_SIGMA])

    stage(1, 2, 3, 1).check()
    with pytest.raises(ValueError, match="not within its axis"):
        stage(start, 2, stop, 1).check()


def test_a_stage_must_suit_its_axes_and_columns():
    with pytest.raises(ValueError, match="one column for each cell"):
        stage_of([Block((Centring((0,), 4),))], [LEAST_SIGMA]).check()
    stage = stage_of([repeated(1)], [LEAST_SIGMA])
    stage.check_bins([3])
    with pytest.raises(ValueError, match="other columns"):
        stage.check_bins([4])


PARTS = [
    Centring((0,), 5),
    IntegerMatrix((0,), np.array([[1, -7, 0], [2, 3, 4]], np.int32)),
    IntegerMatrix((0,), np.array([[9, -7], [2, 3], [0, 1]], np.int32)),
    Wavelets((0,), 6, np.array([[0, 1, 6, 3], [1, 4, 6, 2], [4, 5, 6, 1]])),
    Wavelets((0,), 6, np.array([[0, 5, 6, 3], [1, 2, 4, 2]])),
]


@pytest.mark.parametrize("part", PARTS)
def test_a_block_states_the_sensitivity_and_size_of_the_matrix_that_it_applies(part):
    block = Block((replace(part), replace(PARTS[1])), scale=-3)
    matrix = np.array([block.apply(cell) for cell in np.eye(part.cells * 3, dtype=np.int64)]).T
    assert block.rows == len(matrix)
    assert block.squared_sensitivity == (matrix**2).sum(axis=0).max()
    # Centring multiplies by its number of cells before it subtracts.
    assert block.largest_entry == abs(matrix).max() + 21 * isinstance(part, Centring)


def test_wavelets_compare_neighbouring_runs():
    assert replace(PARTS[4]).matrix.toarray().tolist() == [
        [3, 3, 3, 3, 3, -15],
        [0, 4, -2, -2, 0, 0],
    ]


@pytest.mark.parametrize(
    "part",
    [
        IntegerMatrix((0,), np.full((2, 1), -(2**31), np.int32)),
        IntegerMatrix((0,), np.full((1, 1), 0.5)),
        Wavelets((0,), 2, np.array([[0, 1, 2, 2**31]] * 2)),
    ],
)
def test_a_sensitivity_that_64_bits_cannot_hold_is_refused(part):
    with pytest.raises(OverflowError, match="exactly"):
        _ = part.squared_sensitivity


@pytest.mark.parametrize(("bits", "faint"), [(24, 1024), (10, 2)])
def test_rounding_fills_its_bits_and_loses_no_row(bits, faint):
    matrix = np.array([[-4, 1, 0], [0.5, 0, 2], [0, 1e-12, -5e-13], [0, 0, 0]])
    unit = 2**bits // 4
    assert IntegerMatrix.rounding((0,), matrix, bits).entries.tolist() == [
        [-4 * unit, unit, 0],
        [unit // 2, 0, 2 * unit],
        [0, faint, -faint // 2],
        [0, 0, 0],
    ]


@pytest.mark.parametrize("rows_per_person", [1, 3])
def test_calibration_divides_the_budget_by_the_shares_and_wastes_none(rows_per_person):
    strategy = Strategy(LAYOUT, (repeated(5), Block(())), np.array([6.0, 2.0]))
    stage = calibrate(strategy, Fraction(1, 3), 100, rows_per_person)
    for block, sigma, part in zip(
        stage.strategy.blocks, stage.sigmas, (1 / 4, 1 / 12), strict=True
    ):
        assert 2**20 <= sigma < 1.001 * 2**20
        cost = rows_per_person**2 * block.squared_sensitivity / (sigma**2 - 100)
        assert part * (1 - 3e-6) < cost < part


def test_a_block_that_cannot_be_scaled_up_gets_the_least_noise_that_is_sound():
    strategy = Strategy(LAYOUT, (repeated(1),), np.ones(1))
    assert calibrate(strategy, Fraction(1), 2**62, 1).sigmas == (LEAST_SIGMA,)
    assert calibrate(strategy, Fraction(1, 2000**2 - 50), 2**62, 1).sigmas == (2001,)


def test_a_block_keeps_as_many_bits_as_fit():
    def largest_entry(entry, mu_squared, max_rows):
        block = Block((IntegerMatrix((0,), np.array([[entry, 1, 0]], np.int32)),))
        stage = calibrate(Strategy(LAYOUT, (block,), np.ones(1)), mu_squared, max_rows, 1)
        return stage.strategy.blocks[0].parts[0].largest_entry

    assert largest_entry(2**24, Fraction(1), 2**38) == 2**24
    assert largest_entry(2**24, Fraction(1), 2**38 + 1) == 2**23
    assert largest_entry(2**24, Fraction(1), 2**59) == 8
    assert largest_entry(2**24, Fraction(1, 2**59), 1) == 2**24
    assert largest_entry(2**24, Fraction(1, 2**60), 1) == 2**23
    assert largest_entry(1000, Fraction(1), 1) == 1000
    with pytest.raises(Refusal, match="64-bit"):
        largest_entry(2**24, Fraction(1), 2**59 + 1)


def test_merged_bins_are_counted_as_one_cell():
    block = Block((IntegerMatrix((0,), np.eye(2, dtype=np.int32)),))
    strategy = Strategy(LAYOUT, (block,), np.ones(1), merges={0: np.array([1, 0, 1])})
    tables = measuring.empty_tables(strategy)
    measuring.count_rows(strategy, ROWS, tables)
    assert tables[0].tolist() == [0, 3]
