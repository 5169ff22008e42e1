"""Judges a run: its failures by kind, and the claims that only many lives can test."""

import math
from collections import defaultdict

LIMITS = {"missed": 0.05, "shown for an empty group": 0.05, "refused": 0.02}
"""The most often that each kind of claim may be broken."""
_FALSE_ALARM = 1e-9
"""For one claim. A run has a few hundred."""
_STAKES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95)
_LONGEST_LINE = 1500


def is_above(rates, limit):
    """Whether independent rates from 0 to 1 show that their expectation is above `limit`.

    The figures of one life share their noise, so each life gives one rate. If the limit holds, a
    bet on each rate being above it cannot expect to gain, and by Markov's inequality it multiplies
    its stake by 1/p with a chance of at most p.
    """
    gains = (sum(math.log1p(s * (rate / limit - 1)) for rate in rates) for s in _STAKES)
    return max(gains) > math.log(len(_STAKES) / _FALSE_ALARM)


def command(seed, lives=1):
    return f"python -m tests.simulation --seed {seed} --lives {lives}"


class Verdict:
    def __init__(self):
        self.seeds, self.figures = [], 0
        self.failures = defaultdict(dict)
        self.rates = defaultdict(dict)
        self.seconds = defaultdict(list)

    def add(self, outcome):
        self.seeds.append(outcome.seed)
        self.figures += outcome.figures
        self.seconds[outcome.story].append(outcome.seconds)
        for kind, reproduction in outcome.failures.items():
            self.failures[kind][outcome.seed] = reproduction
        for claim, (broken, tried) in outcome.tallies.items():
            # By story, or ordinary lives would dilute a fault that takes a rare shape of data.
            self.rates[(*claim, outcome.story)][outcome.seed] = broken / tried

    def faults(self):
        """A paragraph for each kind of failure, with its shortest reproduction."""
        found = []
        for kind, lives in sorted(self.failures.items()):
            seed = min(lives, key=lambda seed: len(lives[seed]))
            lines = [
                f"FAILED {kind}",
                f"in {len(lives)} lives: {sorted(lives)[:10]}",
                command(seed),
            ]
            found.append("\n    ".join(line[:_LONGEST_LINE] for line in lines + lives[seed]))
        for claim, rates in sorted(self.rates.items()):
            if is_above(rates.values(), LIMITS[claim[0]]):
                worst = sorted(rates, key=rates.get, reverse=True)[:5]
                first, last = min(self.seeds), max(self.seeds)
                found.append(
                    f"FAILED {self._rate(claim)}, where the limit is {LIMITS[claim[0]]:.0%}\n"
                    f"    most in {worst}\n    {command(first, last - first + 1)}"
                )
        return found

    def _rate(self, claim):
        (broken, route, kind, story), rates = claim, self.rates[claim].values()
        mean = sum(rates) / len(rates)
        return f"{route}: {kind}: {broken} {mean:.1%} in {len(rates)} lives ({story})"

    def tallies(self):
        return [self._rate(claim) for claim in sorted(self.rates)]

    def costs(self):
        return [
            f"{story}: {len(seconds)} lives of {sum(seconds) / len(seconds):.2f} CPU seconds"
            for story, seconds in sorted(self.seconds.items())
        ]
