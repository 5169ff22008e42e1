"""The part that is never formed, against its matrix in Python's integers."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from app.core.privacy.blocks import Block, Centring, RunningSums, Strategy
from app.core.privacy.stage import calibrate
from tests.core.obvious import compiled, count, integers


def matrix_of(part):
    vectors, sums = part.vectors.astype(object), np.tri(part.rows, part.cells, dtype=int)
    own = vectors * part.signs.astype(object) @ vectors.T
    own += np.diag([part.height] * part.rows).astype(object)
    return own @ sums.astype(object) - part.offsets.astype(object)[:, None]


def arbitrary(seed):
    random = np.random.default_rng(seed)
    rows, rank, size = random.integers(1, 30), random.integers(0, 5), 2 ** random.integers(1, 22)
    return RunningSums(
        (0,),
        int(random.integers(-(size**2), size**2)),
        random.integers(-size, size, (rows, rank)).astype(np.int32),
        random.choice([-1, 1], rank),
        random.integers(-(size**2), size**2, rows),
        np.zeros(rows + 1),
    )


def high_pass(bits, cells=40):
    """It all but removes the mean of the running sums, so its terms nearly cancel."""
    spikes = np.full((cells - 1, 1), (0.999 / (cells - 1)) ** 0.5)
    return RunningSums.rounding((0,), spikes, np.array([-1]), np.full(cells, 1 / cells), bits)


@pytest.mark.parametrize("part", [*map(arbitrary, range(30)), high_pass(24), high_pass(3)])
def test_it_states_the_size_and_a_tight_bound_on_the_sensitivity_of_its_matrix(part):
    matrix = matrix_of(part)
    assert part.explicit().tolist() == matrix.tolist()
    assert abs(matrix).max() <= part.largest_entry
    exact = (matrix**2).sum(axis=0).max()
    assert exact <= part.squared_sensitivity <= exact + 2 + exact // 10**9


def test_its_bounds_by_hand():
    vectors = np.array([[2**20], [-3 * 2**20]], np.int32)
    offsets = np.array([0, -(2**41)])
    part = RunningSums((0,), -(2**40), vectors, np.array([-1]), offsets, np.zeros(3))
    assert (matrix_of(part) // 2**40).tolist() == [[1, 3, 0], [-5, -8, 2]]
    assert part.largest_entry == (1 + 3 * 3 + 2) * 2**40
    assert part.squared_sensitivity == 73 * 2**80 + 22 * 2 * 12**2 * 2**28 + 1


@pytest.mark.parametrize("kind", [np.int64, np.uint64, np.array])
def test_integers_that_could_wrap_around_state_the_same_sensitivity(kind):
    def block(number):
        parts = replace(high_pass(24), height=number(2**40)), Centring((1,), number(2**33))
        return Block(parts, number(2**32))

    assert block(kind).squared_sensitivity == block(int).squared_sensitivity


def test_a_height_that_is_no_integer_is_refused():
    with pytest.raises(TypeError):
        _ = replace(arbitrary(0), height=2.5).squared_sensitivity


@pytest.mark.parametrize(("bits", "unit"), [(24, 2**20), (13, 2**12), (3, 2**6)])
def test_rounding_keeps_the_sums_of_a_direction_and_vanishes_on_the_centre(bits, unit):
    part = high_pass(bits)
    assert part.height == unit**2
    wanted = np.arange(1, 40) * (0.999 / 39) ** 0.5 * unit
    assert np.abs(part.vectors[:, 0].cumsum() - wanted).max() <= 0.5
    assert np.abs(part.apply(part.centre[:, None])).max() <= 0.51


@pytest.mark.parametrize(("max_rows", "unit"), [(100, 2**20), (2**20, 2**19), (2**30, 2**14)])
def test_it_gives_up_bits_only_for_a_large_table(max_rows, unit):
    layout = compiled(integers(40), [count("a", ranges=["a"])], wide=True).layout
    fine = high_pass(24)
    strategy = Strategy(layout, (Block((fine,)),), np.ones(1))
    (part,) = calibrate(strategy, Fraction(1), 2 * max_rows, 1).strategy.blocks[0].parts
    assert (part.height, part is fine) == (unit**2, unit == 2**20)
    assert part.explicit() / part.height == pytest.approx(fine.explicit() / fine.height, abs=1e-3)


def test_its_signs_may_be_any_integers():
    part = replace(high_pass(13), signs=np.array([-3]))
    assert part.explicit().tolist() == matrix_of(part).tolist()
