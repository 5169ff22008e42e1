import numpy as np
import pytest

from app.core.estimate.dense.descent import nudge_inside


@pytest.mark.parametrize("total", [300, 1000])
def test_a_nudge_is_feasible_and_far_closer_than_clipping(total):
    root = np.tri(300)
    target = 1 + np.random.default_rng(0).normal(0, 0.8, 300)
    target *= 300 / target.sum()
    clipping = np.linalg.norm(root @ (np.maximum(target, 0) - target))
    nudged = nudge_inside(root, target, total, clipping / 4)
    assert nudged.min() >= 0 and nudged.sum() <= total + 1e-9
    assert np.linalg.norm(root @ (nudged - target)) <= clipping / 4


def test_a_histogram_far_outside_still_ends_inside():
    assert nudge_inside(np.eye(3), np.array([-5.0, 9, 5]), 10, 1) == pytest.approx([0, 7, 3])
