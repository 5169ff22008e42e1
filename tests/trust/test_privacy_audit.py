"""Measuring neighbouring tables many times, to see if they differ by more than was charged."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction
from itertools import count
from math import hypot, sqrt

import numpy as np
import pytest

from app.core import mechanism
from app.core.knowledge import Forecast, Knowledge, Source, top_up_to_rmse
from app.core.planning import Planner
from app.core.privacy import measure as measuring
from app.core.privacy import tabulation
from app.core.privacy.blocks import Block
from app.core.privacy.stage import calibrate
from app.ingest import people
from tests.api_driver import ok
from tests.trust.distinguisher import exceeds, trials_to_catch
from tests.trust.neighbours import MU, PATHS, TIGHTNESS, neighbours

pytestmark = pytest.mark.slow
DOUBLED = 2 * TIGHTNESS
"""The least excess over μ that a planted fault causes."""


def leaks(pair, excess=DOUBLED):
    """The audit's verdict, from enough observations to catch a distance of `excess · μ`."""
    return exceeds(*pair.observe(trials_to_catch(excess, pair.values, pair.mu)), pair.mu)


def scouting_stage(position, path="scouting"):
    """One stage alone, against the part of the charge that is stored with it."""
    pair = neighbours(path)
    assert sum(stage.mu_squared for stage in pair.stages) == MU**2
    assert pair.stages[1].strategy.merges
    stage = pair.stages[position]
    return replace(pair, stages=[stage], mu=sqrt(stage.mu_squared))


def two_releases():
    """Of different budgets, since equal noise cancels only where the signals differ."""
    first, second = neighbours("dense", mu=MU), neighbours("dense", mu=MU // 2)
    return replace(first, stages=first.stages + second.stages, mu=hypot(first.mu, second.mu))


def topped_up():
    """A release, and then just what a lower target still needs of the same workload."""
    first = neighbours("dense", mu=MU // 2)
    (stage,), (workload, fit, _) = first.stages, PATHS["dense"]()
    measurement = mechanism.measure(stage, first.without)
    known = Knowledge(
        workload.columns, [Source(workload.fingerprint, [measurement], lambda: workload)]
    )
    forecast = Forecast(known, workload, stage.max_rows, 1)
    found = top_up_to_rmse(forecast, fit.summary.unit_rmse / MU, Fraction(MU**2), lambda *_: fit)
    second = calibrate(fit.strategy, found.mu_squared, stage.max_rows, 1)
    assert found.mu_squared < 0.8 * MU**2
    return replace(first, stages=[stage, second], mu=sqrt(stage.mu_squared + found.mu_squared))


AUDITS = {path: lambda path=path: neighbours(path) for path in PATHS} | {
    "first stage": lambda: scouting_stage(0),
    "second stage": lambda: scouting_stage(1),
    "screening stage": lambda: scouting_stage(1, "screening"),
    "focused stage": lambda: scouting_stage(2, "screening"),
    "two releases": two_releases,
    "top-up": topped_up,
}


@pytest.fixture(params=AUDITS)
def audited(request):
    AUDITS[request.param]()  # so that the person is chosen before any fault is planted
    return AUDITS[request.param]


def test_neighbours_differ_by_no_more_than_is_charged(audited):
    assert not leaks(audited(), excess=1.5)


def test_halved_noise_is_caught(audited, monkeypatch):
    draw = measuring.add_noise
    monkeypatch.setattr(measuring, "add_noise", lambda values, sigma: draw(values, sigma // 2))
    assert leaks(audited())


def test_a_sensitivity_that_is_too_low_is_caught(audited, monkeypatch):
    """Calibration and `Stage.check` both believe it, so only observation can tell."""
    true = Block.squared_sensitivity.fget
    monkeypatch.setattr(Block, "squared_sensitivity", property(lambda b: Fraction(true(b), 4)))
    assert leaks(audited())


def test_keeping_too_many_of_a_persons_rows_is_caught(monkeypatch):
    first_rows = people.first_rows
    monkeypatch.setattr(people, "first_rows", lambda ids, most: first_rows(ids, 2 * most))
    assert leaks(neighbours("privacy unit"))


@pytest.mark.parametrize("path", ["exact values", "exact values, wide"])
def test_a_row_that_shares_out_too_much_weight_is_caught(path, monkeypatch):
    pair, weights = neighbours(path), tabulation._weights
    monkeypatch.setattr(tabulation, "_weights", lambda total, *rest: weights(2 * total, *rest))
    assert leaks(pair, excess=1.6)


def replay_noise(monkeypatch, seed_of):
    """Noise of the right size, from a generator seeded with `seed_of(measurement, block)`.

    Both numbers count from 0 in the order of drawing.
    """
    measure, measurements, place = mechanism.measure, count(), {}

    def numbered(stage, codes):
        place.update(measurement=next(measurements), blocks=count())
        return measure(stage, codes)

    def add_noise(values, sigma):
        random = np.random.default_rng(seed_of(place["measurement"], next(place["blocks"])))
        values += np.rint(random.normal(0, sigma, len(values))).astype(np.int64)

    monkeypatch.setattr(mechanism, "measure", numbered)
    monkeypatch.setattr(measuring, "add_noise", add_noise)
    monkeypatch.setattr(measuring, "ThreadPoolExecutor", lambda _: ThreadPoolExecutor(1))


@pytest.mark.parametrize("path", PATHS)
def test_noise_reused_between_blocks_is_caught(path, monkeypatch):
    monkeypatch.setattr(measuring, "_DRAWS_PER_TASK", 4)  # a dense strategy is a single block
    replay_noise(monkeypatch, lambda measurement, block: measurement)
    assert leaks(neighbours(path))


@pytest.mark.parametrize("audit", ["scouting", "two releases"])
@pytest.mark.parametrize("reused", [True, False])
def test_noise_reused_between_stages_or_releases_is_caught(audit, reused, monkeypatch):
    """Each alone has the right distribution. The same generator passes when nothing is reused."""
    replay_noise(monkeypatch, lambda measurement, block: (measurement // (1 + reused), block))
    assert leaks(AUDITS[audit]()) == reused


@pytest.mark.parametrize("path", PATHS)
def test_the_same_noise_in_every_release_is_caught(path, monkeypatch):
    replay_noise(monkeypatch, lambda measurement, block: block)
    assert leaks(neighbours(path))


def test_the_parts_of_a_long_block_get_noise_of_their_own(monkeypatch):
    monkeypatch.setattr(measuring, "_DRAWS_PER_TASK", 4)
    assert not leaks(neighbours("dense"))


@pytest.mark.parametrize("backend", ["sqlite"])
@pytest.mark.parametrize("forgets_the_unit", [False, True])
def test_what_an_analyst_reads_is_within_the_ledgers_charge(api, monkeypatch, forgets_the_unit):
    """From the file to the answers, against the μ² that the ledger shows."""
    if forgets_the_unit:
        spec_of = Planner.spec
        monkeypatch.setattr(
            Planner, "spec", lambda *given: replace(spec_of(*given), rows_per_person=1)
        )
    rows_per_person, share = 4, 1 / 128
    rows = "id,team,age\n1,sales,20\n2,support,22\n"
    workloads = []
    for table in (rows, rows + "3,sales,21\n" * 9):
        dataset = api.new_dataset(
            table,
            budget={"epsilon": 1000, "delta": 1e-6},
            privacy_unit={"column": "id", "max_rows": rows_per_person},
        )
        workloads.append(api.new_workload(dataset))

    def answers(workload):
        release = ok(api.ask_release(workload, share=share, estimator="unbiased"))["id"]
        api.run_job("release", release)
        return [answer["value"] for answer in api.answers(release)]

    values = len(answers(workloads[-1]))
    mu = sqrt(Fraction(api.ledger(dataset)[-1]["mu_squared"]))
    trials = trials_to_catch(rows_per_person * TIGHTNESS, values, mu)
    observed = [np.array([answers(workload) for _ in range(trials)]) for workload in workloads]
    assert exceeds(*observed, mu) == forgets_the_unit
