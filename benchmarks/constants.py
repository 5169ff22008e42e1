"""Sweeps each tuned constant of the estimators, on the demo's survey and on made-up tables.

Run as `python -m benchmarks.constants`. A constant is halved and doubled while the others stay, on
the same noise. One whose neighbour is better by two standard errors, and by 1%, is marked. Only
RMSE is compared: `benchmarks.accuracy --parts small` has the intervals and the associations kept.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, get_args
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from app.cli.demo import survey
from app.core import mechanism
from app.core.arrays import Floats
from app.core.estimate import constants
from benchmarks.accuracy import report, tables
from benchmarks.accuracy.cases import LOOSE, Case, ask, seeded
from benchmarks.accuracy.trials import fit_for, seeded_stages, standard_error
from benchmarks.accuracy.truth import Truth

_PROPORTIONS = {"DAMPING", "OBSERVED_CURVATURE", "MOST_SCOUTING", "MARGINAL_ANSWERS"}
_PROPORTIONS |= {"CEILING_SHARE", "FOCUS", "MARGIN_DAMPING"}
_DISTRIBUTIONS = {"MIXTURE_SHARES", "TOTAL_SHARES"}


def tuned(origin: Any) -> list[str]:
    """The names of the constants that have this origin."""
    mark = get_args(origin)[1:]
    return [name for name, kind in constants.__annotations__.items() if get_args(kind)[1:] == mark]


def scaled(name: str, factor: float) -> Any:
    """A proportion has its odds scaled, and a distribution is sharpened or flattened."""
    value = getattr(constants, name)
    if name in _PROPORTIONS:
        return factor * value / (1 - value + factor * value)
    if name in _DISTRIBUTIONS:
        powers = np.array(value) ** factor
        return tuple((powers / powers.sum()).tolist())
    if isinstance(value, tuple):
        return tuple(factor * part for part in value)
    is_whole = get_args(constants.__annotations__[name])[0] is int
    return max(1, round(factor * value)) if is_whole else factor * value


def _cases(is_dense: bool, seed: int) -> Iterator[Case]:
    anes = tables.anes(Path(survey.__file__).parent)
    related = tables.made_up("related", 1200, 0.9, seeded(seed, "related"))
    for table, names in ((anes, ["income", "educ", "vote"]), (related, ["c0", "c1", "c2"])):
        every = [column.name for column in table.columns]
        asked = [("marginals", names), ("prefixes", names[:2]), ("ranges", names[:1])]
        for kind, columns in asked if is_dense else [("marginals", every), ("dashboard", every)]:
            questions = ask(table, kind, columns)
            for rows, epsilon, slack in ((200, "1", 1.0), (900, "0.2", LOOSE), (900, "1", LOOSE)):
                sample = table.sample(rows, seeded(seed, kind, rows))
                yield Case(sample, questions, epsilon, int(slack * rows))


def log_errors(cases: Sequence[Case], repeats: int, seed: int) -> Floats:
    """The log of the RMSE of `auto` in each release."""
    squares = []
    for case in cases:
        fit, spec = fit_for(case, "auto"), case.spec("auto")
        truth = Truth(case, fit.strategy.layout)
        for repeat in range(repeats):
            stored = seeded_stages(case, spec, seeded(seed, case.name, repeat))
            estimate = mechanism.estimate(case.questions.workload, fit, spec, stored)
            squares.append(truth.squared_error(estimate.values))
    return np.log(squares) / 2


def sweep(names: Sequence[str], cases: Sequence[Case], repeats: int, seed: int) -> list[list[str]]:
    today, rows = log_errors(cases, repeats, seed), []
    for name in names:
        figures, verdict = [], ""
        for factor, direction in ((0.5, "lower"), (2.0, "higher")):
            with patch.object(constants, name, scaled(name, factor)):
                changes = log_errors(cases, repeats, seed) - today
            change, error = float(changes.mean()), standard_error(changes)
            figures.append(report.with_error(float(np.exp(change)), error, digits=3))
            if change < -max(2 * error, 0.01):
                verdict = f"{direction} is better"
        rows.append([name, str(getattr(constants, name)), *figures, verdict])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constants", description=__doc__)
    parser.add_argument("names", nargs="*", help="the constants to sweep; by default, all")
    parser.add_argument("--repeats", type=int, default=4, help="releases of each case")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    groups = {"dense": tuned(constants.TunedDense), "wide": tuned(constants.TunedWide)}
    if unknown := set(options.names).difference(*groups.values()):
        parser.error(f"No tuned constant is named {', '.join(sorted(unknown))}.")
    if options.repeats < 1 or options.seed < 0:
        parser.error("--repeats must be at least 1, and --seed at least 0.")
    with threadpool_limits(1):
        for path, names in groups.items():
            if names := [name for name in names if name in (options.names or names)]:
                cases = list(_cases(path == "dense", options.seed))
                report.show(
                    f"RMSE of {path} auto, over that with today's value",
                    ["constant", "value", "halved", "doubled", ""],
                    sweep(names, cases, options.repeats, options.seed),
                )


if __name__ == "__main__":
    main()
