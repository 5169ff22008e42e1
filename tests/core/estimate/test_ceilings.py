"""Intervals that use the first stage's margins, on the tables that are worst for them."""

from dataclasses import replace

import numpy as np
import pytest

from app.core.workload.statistics.readings import Ceiling, Readings

DRAWS, TRUTH, OWN_ERROR, MARGIN_ERROR = 200_000, 300.0, 40.0, 15.0


def readings(gaps, shares, is_cell=False):
    """Each margin is its gap, in standard errors, above the cell."""
    random = np.random.default_rng(0)
    own, error = TRUTH + OWN_ERROR * random.normal(size=DRAWS), np.full(DRAWS, OWN_ERROR)
    errors = np.full(DRAWS, MARGIN_ERROR)
    ceilings = tuple(
        Ceiling(TRUTH + MARGIN_ERROR * random.normal(gap, size=DRAWS), errors, share, is_cell)
        for gap, share in zip(gaps, shares, strict=True)
    )
    return Readings(own, own, error, own, error, error > 0, 0 * error, 1e3 * error, ceilings)


@pytest.mark.parametrize("gaps", [(0, 0), (0, 9), (0.5, 0.5), (1.5, 0), (2, 2), (3, 3), (9, 9)])
@pytest.mark.parametrize("tail", [0.025, 0.2])
def test_coverage_holds_however_close_the_margins_are(gaps, tail):
    low, high = readings(gaps, (0.6, 0.2)).interval(tail)
    assert np.mean((low > TRUTH) | (high < TRUTH)) < 2 * tail * 1.03


def test_a_one_way_cell_is_bounded_on_both_sides():
    low, high = readings([0], [0.8], is_cell=True).interval(0.025)
    assert np.mean((low > TRUTH) | (high < TRUTH)) < 0.0515
    assert high - low == pytest.approx(1.96 * OWN_ERROR, rel=1e-3)  # half of its own test's width


def test_far_margins_cost_nothing_and_near_ones_narrow_the_interval():
    low, high = readings((30, 30), (0.6, 0.2)).interval(0.025)
    assert high - low == pytest.approx(2 * 1.96 * OWN_ERROR, rel=1e-3)
    near = readings((0, 0), (0.6, 0.2))
    assert np.mean(near.interval(0.025)[1] - TRUTH) < 0.75 * np.mean(near.upper(0.025) - TRUTH)


def test_without_a_share_each_limit_is_read_as_the_first_release_read_it():
    new = readings((0, 1), (0.6, 0.2))
    old = replace(new, ceilings=tuple(each._replace(share=0.0) for each in new.ceilings))
    low, high = new.lower(0.025), new.upper(0.025)
    is_wide = high - low >= 1.96 * OWN_ERROR
    assert is_wide.mean() > 0.8
    assert np.allclose(np.array(old.interval(0.025))[:, is_wide], (low[is_wide], high[is_wide]))
