"""`python -m benchmarks.accuracy FOLDER` prints the tables of docs/reference/accuracy.md."""

import argparse
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.accuracy import associations, baselines, cases, plot, report, tables
from benchmarks.accuracy.cases import Case, seeded
from benchmarks.accuracy.trials import METHODS, DenseTrials, Outcome, expected_rmse, real_releases

_FILES = ["adult.csv", "adult-domain.json", "PUMS.csv", "anes96.csv", "masculinity_survey.csv"]
_FILES += ["hr_attrition.csv"]
_FILES += [f"dpbench/{name}.txt" for name in tables.HISTOGRAMS]
_RIVALS = ("auto", "peers", "unbiased")
_SECOND_ROUND = 6


def dense(options: argparse.Namespace) -> None:
    """A short round of every case, then a long one of those that `auto` might lose.

    The second round draws fresh noise, so picking a case for its bad luck does not bias it.
    """
    first, settled, forecasts = [], [], []
    for case in cases.dense_cases(options.folder, options.seed):
        print(case.name, file=sys.stderr)
        trials, random = DenseTrials(case), seeded(options.seed, case.name)
        outcome = trials.run(METHODS, options.repeats, random)
        first.append(outcome)
        if _is_close(outcome):
            outcome = trials.run(_RIVALS, _SECOND_ROUND * options.repeats, random)
        settled.append(outcome)
        forecasts.append(expected_rmse(case) / outcome.rmse("auto"))
    report.ratios(first)
    report.losses(settled)
    report.intervals({"dense": settled})
    report.forecasts({"dense": forecasts})
    if options.plot:
        plot.draw(first, settled, options.plot)


def _is_close(outcome: Outcome) -> bool:
    rivals = ["peers", "unbiased"] if outcome.case.table.rows >= report.LARGE_ROWS else ["peers"]
    ratios = [outcome.ratio("auto", rival) for rival in rivals]
    return any(ratio + error > 1.03 for ratio, error in ratios) or report.falls_short(outcome, 1.5)


def long(options: argparse.Namespace) -> None:
    outcomes = [
        DenseTrials(case).run(_RIVALS, options.repeats, seeded(options.seed, case.name))
        for case in cases.long_cases(options.folder, options.seed)
    ]
    report.cases("Histograms of 1,024 bins", outcomes)


def wide(options: argparse.Namespace) -> None:
    outcomes = [
        real_releases(case, ["auto", "projection", "unbiased"], max(options.repeats // 2 - 1, 2))
        for case in cases.wide_cases(options.folder)
    ]
    report.wide(outcomes)
    report.times(outcomes)
    report.intervals({"wide": outcomes})
    report.forecasts({"wide": [expected_rmse(o.case) / o.rmse("auto") for o in outcomes]})


def small(options: argparse.Namespace) -> None:
    """All two-way tables of each small table."""
    found = {}
    for case in cases.small_cases(options.folder, options.seed):
        print(case.name, file=sys.stderr)
        repeats = max(options.repeats // 4, 2) if case.table.name == "adult" else options.repeats
        found[case.name] = associations.trials(case, repeats, seeded(options.seed, case.name))
    associations.show(found)


def awkward(options: argparse.Namespace) -> None:
    groups: dict[str, list[Outcome]] = {}
    paired = []
    for case in cases.awkward_cases(options.folder, options.seed):
        if case.questions.workload.layout.is_dense:
            random = seeded(options.seed, case.name)
            outcome = DenseTrials(case).run(_RIVALS, _SECOND_ROUND * options.repeats, random)
            paired.append(outcome)
        else:
            outcome = real_releases(case, ["auto", "unbiased"], options.repeats)
        groups.setdefault(case.table.name, []).append(outcome)
    report.intervals(groups)
    report.cases("Awkward tables", paired)


def timing(options: argparse.Namespace) -> None:
    anes, adult = tables.anes(options.folder), tables.adult(options.folder).first(1000)
    workloads = [
        (anes, "marginals", ["PID", "income", "vote"]),
        (adult, "marginals", ["education-num", "occupation", "workclass"]),
        (adult, "prefixes", ["age", "relationship", "sex", "income>50K"]),
    ]
    for bins in (1024, 4096):
        histogram = tables.histogram(options.folder, "searchlogs", bins)
        workloads.append((histogram.sample(500, seeded(options.seed)), "ranges", ["bin"]))
    timed = [Case(t, cases.ask(t, kind, names), "0.2", 1000) for t, kind, names in workloads]
    report.times([real_releases(case, ["auto", "projection"], 1) for case in timed])


def mbi(options: argparse.Namespace) -> None:
    """Shows that the baseline is as accurate as the package it stands for."""
    rows = []
    for case in list(cases.dense_cases(options.folder, options.seed))[4::61]:
        trials, random = DenseTrials(case), seeded(options.seed, case.name)
        try:
            estimate = baselines.mbi_estimator(trials.trace_strategy)
        except ImportError:
            print("\nThe mbi package is not installed, so the baseline was not checked against it.")
            return
        outcome = Outcome(case)
        for _ in range(options.repeats):
            observed = trials.peers_measurement(random)
            recipe = baselines.peers_recipe(trials.trace_strategy, observed)
            outcome.squares["peers"].append(trials.squared_error(recipe))
            outcome.squares["mbi"].append(trials.squared_error(estimate(observed)))
        rows.append([case.name, report.with_error(*outcome.ratio("mbi", "peers"), digits=3)])
    report.show(
        "The mbi package on the same measurements", ["case", "RMSE over the recipe's"], rows
    )


def main() -> None:
    parts = {part.__name__: part for part in (dense, long, wide, small, awkward, timing, mbi)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="the public tables that docs/reference/accuracy.md lists"
    )
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=8, help="releases of each dense case")
    parser.add_argument("--seed", type=int, default=0, help="picks the rows and the dense noise")
    parser.add_argument("--plot", type=Path, help="where to write error against size, as a PNG")
    options = parser.parse_args()
    if missing := [name for name in _FILES if not (options.folder / name).is_file()]:
        parser.error(
            f"{options.folder} lacks {', '.join(missing)}. See docs/reference/accuracy.md."
        )
    if options.repeats < 2 or options.seed < 0:
        parser.error("--repeats must be at least 2, and --seed at least 0.")
    with threadpool_limits(1):
        for name in options.parts:
            parts[name](options)


if __name__ == "__main__":
    main()
