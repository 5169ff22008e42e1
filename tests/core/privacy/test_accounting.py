from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.core.errors import Refusal
from app.core.privacy.accounting import (
    Accountant,
    Cost,
    Guarantee,
    decimal_at_most,
    shortest_decimal,
)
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


def test_under_basic_accounting_the_larger_of_the_two_shares_counts():
    accountant = Accountant(cost(2, 1e-6), "basic")
    assert accountant.share_of(cost(0.2, 5e-7)) == Fraction("0.5")
    assert accountant.share_of(cost(1.4, 5e-7)) == Fraction("0.7")
    assert accountant.trimmed(cost(0.1, 6e-7), (WHOLE, cost(0.1, 5e-7))) is None


@pytest.mark.parametrize("mode", ["gaussian", "basic"])
@pytest.mark.parametrize("cap", [WHOLE, Fraction("0.75")])
def test_only_an_excess_under_a_billionth_is_trimmed(mode, cap):
    accountant = Accountant(cost(2, 1e-6), mode)
    spent = accountant.cost_of_share(Fraction("0.5"))
    caps = (WHOLE, spent), (cap, spent), (WHOLE, Cost())
    rest = accountant.cost_of_share(cap - Fraction("0.5"))
    assert accountant.trimmed(rest, *caps) is rest
    over = accountant.cost_of_share(cap - Fraction("0.5") + Fraction("0.99e-9"))
    trimmed = accountant.trimmed(over, *caps)
    assert trimmed.mu_squared == rest.mu_squared < over.mu_squared
    assert accountant.share_of(spent + trimmed) == cap
    assert satisfies(trimmed.mu_squared, trimmed.epsilon, trimmed.delta)
    too_much = accountant.cost_of_share(cap - Fraction("0.5") + Fraction("1e-9"))
    assert accountant.trimmed(too_much, *caps) is None


def test_trimming_raises_no_amount():
    accountant, spent = Accountant(cost(1, 1e-6), "basic"), cost(0.5, 5e-7)
    assert accountant.trimmed(cost(0.5000000001, 1e-7), (WHOLE, spent)) == cost(0.5, 1e-7)
    assert accountant.trimmed(cost(0.1, 5.000000001e-7), (WHOLE, spent)) == cost(0.1, 5e-7)
    quiet = Cost(Fraction("1e-9"), Fraction("0.5000000001"), Fraction("1e-7"))
    assert accountant.trimmed(quiet, (WHOLE, spent)).mu_squared == quiet.mu_squared


@pytest.mark.parametrize("left", ["0", "1e-14", "-1e-10"])
def test_nothing_is_trimmed_to_nothing(left):
    accountant = Accountant(cost(1, 1e-6), "gaussian")
    caps = (WHOLE, Cost()), (Fraction(left), Cost())
    assert accountant.trimmed(accountant.cost_of_share(Fraction("1e-10")), *caps) is None
    assert accountant.largest_share(*caps) == 0


def test_costs_add_and_cancel_in_all_three_amounts():
    assert Cost(4, 2, 3) + -Cost(1, 1, 1) == Cost(3, 1, 2)
    assert Cost(Fraction(1, 16)).noise_multiplier == 4


@pytest.mark.parametrize(
    ("mode", "epsilon", "delta"),
    [("gaussian", 1e-3, 1e-9), ("basic", 2, 1e-6), ("basic", 2, 1e-19)],
)
def test_the_least_share_is_the_least_release_and_can_be_spent(mode, epsilon, delta):
    accountant = Accountant(cost(epsilon, delta), mode)
    least = accountant.share_of(cost(1e-6, 1e-20))
    smallest = accountant.cost_of_share(least)
    assert accountant.cost_of_noise(Fraction("1e-40")) == smallest
    assert accountant.cost_of_noise(smallest.mu_squared) == smallest
    assert accountant.largest_share((least, Cost())) == decimal_at_most(least)
    assert accountant.largest_share((least * Fraction("0.999"), Cost())) == 0
    with pytest.raises(Refusal, match=f"at least {float(least) * 1.01:.3g}") as refusal:
        accountant.cost_of_share(least * Fraction("0.999"))
    assert refusal.value.field == "share"


@pytest.mark.parametrize("mode", ["gaussian", "basic"])
def test_the_whole_budget_and_more_are_priced_at_the_budgets_delta(mode):
    accountant = Accountant(whole := cost(0.1234567890123456, 1e-6), mode)
    assert accountant.cost_of_noise(whole.mu_squared) == accountant.cost_of_share(WHOLE) == whole
    assert accountant.guarantee(whole) == Guarantee(whole.epsilon, whole.delta)
    assert accountant.largest_release((WHOLE, Cost())) == Guarantee(whole.epsilon, whole.delta)
    most = cost(1000, 1e-6)
    assert accountant.cost_of_noise(most.mu_squared) == most
    with pytest.raises(Refusal, match="above 1000") as refusal:
        accountant.cost_of_noise(most.mu_squared + Fraction("1e-30"))
    assert (refusal.value.code, refusal.value.field) == ("target_unreachable", "target_rmse")


def test_a_sum_of_releases_is_quoted_as_its_accounting_adds_them():
    spent = cost(0.3, 1e-7) + cost(0.2, 1e-7)
    basic, gaussian = (Accountant(cost(1, 1e-6), mode) for mode in ("basic", "gaussian"))
    assert basic.guarantee(spent) == Guarantee(Fraction("0.5"), Fraction("2e-7"))
    assert gaussian.guarantee(cost(0.3, 1e-6)) == Guarantee(Fraction("0.3"), Fraction("1e-6"))


def test_the_least_guarantee_is_still_offered_and_less_is_not():
    accountant = Accountant(cost(1, 1e-6), "basic")
    least = Guarantee(Fraction("1e-6"), Fraction("1e-20"))

    def offered(epsilon, delta):
        return accountant.largest_release((WHOLE, Cost(0, 1 - epsilon, Fraction("1e-6") - delta)))

    assert offered(least.epsilon, least.delta) == least
    assert offered(least.epsilon / 2, least.delta) is None
    assert offered(least.epsilon, least.delta / 2) is None


@pytest.mark.parametrize("epsilon", [0.3, 1, 7])
def test_noise_just_within_a_basic_budget_is_priced_within_it(epsilon):
    accountant = Accountant(whole := cost(epsilon, 1e-6), "basic")
    price = accountant.cost_of_noise(whole.mu_squared * (1 - Fraction("1e-20")))
    assert accountant.share_of(price) == 1


def test_a_multiple_of_a_cost_is_that_many_of_it():
    assert Cost(4, 2, 5) * 3 == Cost(4, 2, 5) + Cost(4, 2, 5) + Cost(4, 2, 5)
