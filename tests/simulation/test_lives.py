import random

import pytest

from tests.simulation.running import simulator
from tests.simulation.verdict import Verdict, is_above


@pytest.fixture(scope="module")
def live():
    with simulator() as live:
        yield live


def test_no_figure_is_wrong_in_the_first_lives(live):
    verdict = Verdict()
    for seed in [*range(20), 3590, 3840]:  # the last two are slow to project
        verdict.add(live(seed))
    assert verdict.figures > 1000
    assert not verdict.faults(), "\n\n".join(verdict.faults())


@pytest.mark.slow
def test_a_seed_repeats_its_life(live):
    first, again = live(1), live(1)
    assert first.figures and first.digest == again.digest


def test_a_rate_is_above_its_limit_only_when_many_lives_show_it():
    draw = random.Random(0).random
    assert not is_above([draw() < 0.05 for _ in range(5000)], 0.05)
    assert is_above([draw() < 0.10 for _ in range(5000)], 0.05)
    assert not is_above([1, 1, 1], 0.05)
