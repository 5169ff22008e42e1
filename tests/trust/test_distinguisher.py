"""The stated chances of a wrong verdict, checked where they are large enough to count."""

import numpy as np
import pytest

from tests.trust import distinguisher


@pytest.mark.parametrize(("excess", "least", "most"), [(1, 0.08, 0.12), (1.5, 0.88, 0.96)])
@pytest.mark.slow
def test_wrong_verdicts_are_as_frequent_as_stated(monkeypatch, excess, least, most):
    monkeypatch.setattr(distinguisher, "CHANCE", 0.1)
    random, values, mu = np.random.default_rng(0), 6, 2
    trials = distinguisher.trials_to_catch(1.5, values, mu)
    mixing = random.normal(size=(values, values))

    def verdict():
        without, with_person = random.normal(size=(2, trials, values))
        with_person[:, 0] += excess * mu
        return distinguisher.exceeds(without @ mixing, with_person @ mixing, mu)

    assert least < np.mean([verdict() for _ in range(2000)]) < most
