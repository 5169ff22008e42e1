from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.core.errors import Refusal
from app.core.privacy.accounting import Accountant, Cost, decimal_at_most, shortest_decimal
from app.core.privacy.calibration import satisfies

WHOLE = Fraction(1)
modes = st.sampled_from(["gaussian", "basic"])
epsilons = st.floats(-4, 3).map(lambda power: min(10**power, 1000.0))
deltas = st.floats(-15, -1).map(lambda power: min(10**power, 0.1))


def cost(epsilon, delta):
    return Cost.of(shortest_decimal(epsilon), shortest_decimal(delta))


@pytest.mark.parametrize(("mode", "admitted"), [("gaussian", 95), ("basic", 10)])
def test_how_many_small_releases_a_budget_pays_for(mode, admitted):
    accountant = Accountant(cost(1, 1e-6), mode)
    spent = sum([cost(0.1, 1e-7)] * admitted, Cost())
    assert accountant.share_of(spent) <= 1 < accountant.share_of(spent + cost(0.1, 1e-7))


@settings(max_examples=80)
@given(modes, epsilons, deltas, st.floats(0.02, 0.98))
def test_what_remains_survives_json_and_is_admitted(mode, epsilon, delta, share):
    accountant = Accountant(cost(epsilon, delta), mode)
    spent = accountant.cost_of_share(shortest_decimal(share))
    assert accountant.share_of(spent) == shortest_decimal(share)
    left = accountant.largest_release((WHOLE, spent))
    rest = accountant.cost_of_share(accountant.largest_share((WHOLE, spent)))
    assert 1 - Fraction("1e-15") < accountant.share_of(spent + rest) <= 1
    spent += cost(float(left.epsilon), float(left.delta))
    assert 1 - Fraction("1e-12") < accountant.share_of(spent) <= 1
    assert accountant.largest_release((WHOLE, spent)) is None
    assert accountant.guarantee(spent).epsilon <= accountant.allowance.epsilon


@settings(max_examples=40)
@given(modes, epsilons, deltas, st.floats(1e-12, 1))
def test_the_price_of_noise_is_valid_and_least(mode, epsilon, delta, part):
    accountant = Accountant(cost(epsilon, delta), mode)
    needed = accountant.allowance.mu_squared * Fraction(part)
    price = accountant.cost_of_noise(needed)
    assert price.mu_squared >= needed
    assert satisfies(price.mu_squared, price.epsilon, price.delta)
    assert accountant.share_of(price) <= 1
    if price.mu_squared == needed:
        try:
            cheaper = accountant.cost_of_share(accountant.share_of(price) * Fraction("0.999999"))
        except Refusal:
            return
        assert cheaper.mu_squared < needed


def test_a_leftover_that_the_budgets_delta_would_use_up_is_quoted_at_a_smaller_delta():
    accountant = Accountant(cost(1, 0.1), "gaussian")
    left = accountant.largest_release((Fraction("0.01"), Cost()))
    assert left.delta == Fraction("0.01")
    assert float(accountant.share_of(Cost.of(left.epsilon, left.delta))) == pytest.approx(0.01)


def test_the_tightest_cap_decides_what_remains():
    accountant = Accountant(cost(1, 1e-6), "basic")
    left = accountant.largest_release((WHOLE, cost(0.9, 1e-7)), (Fraction(1, 2), Cost()))
    assert (left.epsilon, left.delta) == (Fraction("0.1"), Fraction("5e-7"))


@pytest.mark.parametrize("mode", ["gaussian", "basic"])
def test_amounts_outside_the_range_are_refused(mode):
    accountant = Accountant(cost(1, 1e-6), mode)
    with pytest.raises(Refusal, match="too little"):
        accountant.cost_of_share(Fraction("1e-300"))
    with pytest.raises(Refusal, match="target_rmse"):
        accountant.cost_of_noise(Fraction(10**40))


@given(st.fractions(Fraction(1, 10**20), 1000))
def test_a_decimal_is_rounded_down_to_one_that_json_carries(amount):
    rounded = decimal_at_most(amount)
    assert shortest_decimal(float(rounded)) == rounded
    assert amount * (1 - Fraction("1e-15")) < rounded <= amount
