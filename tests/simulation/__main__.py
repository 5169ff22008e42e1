"""`python -m tests.simulation`: lives many seeds, and prints what failed."""

import argparse
import itertools
import multiprocessing
import os
import sys
import time

# Before numpy loads. On tables this small, more threads only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("POLARS_MAX_THREADS", "1")

from tests.simulation.running import simulator
from tests.simulation.stories import STORIES, story_of
from tests.simulation.verdict import Verdict, command


def _outcomes(options, share):
    """Those of one process, which takes every nth seed."""
    ends_at = time.monotonic() + 60 * (options.minutes or float("inf"))
    lives = options.lives or (None if options.minutes else 200)
    seeds = (
        n for n in itertools.count(options.seed) if options.story in (None, story_of(n).__name__)
    )
    seeds = itertools.islice(seeds, share, lives, options.processes)
    outcomes, seen = [], set()
    with simulator() as live:
        for seed in itertools.takewhile(lambda _: time.monotonic() < ends_at, seeds):
            outcomes.append(live(seed))
            for kind in outcomes[-1].failures.keys() - seen:
                seen.add(kind)
                print(f"{kind}: {command(seed)}", file=sys.stderr)
    return outcomes


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--lives", type=int, help="how many to run (200, without --minutes)")
    parser.add_argument("--minutes", type=float, help="begin no life after this long")
    parser.add_argument("--seed", type=int, default=0, help="the first life's; even ones are quiet")
    parser.add_argument("--processes", type=int, default=1)
    stories = [each.__name__ for each in STORIES]
    parser.add_argument("--story", choices=stories, help="skip the seeds of other kinds of life")
    parser.add_argument("--tallies", action="store_true", help="print every rate that was measured")
    options = parser.parse_args()
    if options.processes == 1:
        shares = [_outcomes(options, 0)]
    else:
        with multiprocessing.get_context("fork").Pool(options.processes) as pool:
            shares = pool.starmap(_outcomes, [(options, n) for n in range(options.processes)])
    verdict = Verdict()
    for outcome in itertools.chain(*shares):
        verdict.add(outcome)
    faults = verdict.faults()
    print(*faults, sep="\n\n")
    print(*(verdict.tallies() if options.tallies else ()), *verdict.costs(), sep="\n")
    print(
        f"{len(verdict.seeds)} lives, {verdict.figures:,} figures, {len(faults)} kinds of failure"
    )
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
