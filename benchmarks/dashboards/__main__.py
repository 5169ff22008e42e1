"""`python -m benchmarks.dashboards FOLDER` prints the tables of docs/reference/accuracy.md."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.accuracy.report import show
from benchmarks.dashboards import tables, trials
from benchmarks.dashboards.trials import Score

_KINDS = {
    "mean": "means",
    "proportion": "rates",
    "sum": "sums",
    "quantile": "medians",
    "count": "counts",
}


def report(scores: Sequence[Score]) -> None:
    def of(kind: str, among: Sequence[Score] = scores) -> list[Score]:
        return [score for score in among if score.kind == kind]

    parts = {
        "staff records and Adult": [s for s in scores if s.table not in tables.WEIGHTS_TUNED_ON],
        "PUMS and ANES": [s for s in scores if s.table in tables.WEIGHTS_TUNED_ON],
        "300 rows": [score for score in scores if score.rows <= 300],
        "700 rows": [score for score in scores if 300 < score.rows <= 700],
        "more rows": [score for score in scores if score.rows > 700],
    }
    rows = [
        [name, *(_mean_ratio(of(kind, part)) for kind in _KINDS)]
        for name, part in parts.items()
        if part
    ]
    rows.append(["worst query", *(f"{max(s.ratio for s in of(kind)):.2f}" for kind in _KINDS)])
    show("RMSE over the textbook's", ["tables", *_KINDS.values()], rows)
    header = ["", "coverage, %", "withheld, %", "slope", "half-width over margin: 5%, 50%, 95%"]
    show("Intervals", header, [[label, *_intervals(of(kind))] for kind, label in _KINDS.items()])


def _mean_ratio(scores: Sequence[Score]) -> str:
    logs = np.log([max(score.ratio, 0.05) for score in scores])
    mean = np.exp(logs.mean())
    return f"{mean:.2f} ± {mean * logs.std() / np.sqrt(len(logs)):.2f}"


def _intervals(scores: Sequence[Score]) -> list[str]:
    widths = np.quantile(np.concatenate([score.widths for score in scores]), [0.05, 0.5, 0.95])
    slopes = [score.slope for score in scores if not np.isnan(score.slope)]
    return [
        f"{100 * np.mean([score.coverage for score in scores]):.1f}",
        f"{100 * np.mean([score.withheld for score in scores]):.1f}",
        f"{np.mean(slopes):.2f}" if slopes else "",
        ", ".join(f"{width:.2f}" for width in widths),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dashboards", description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="the public tables that docs/reference/accuracy.md lists"
    )
    parser.add_argument("--tables", nargs="+", help="only these")
    parser.add_argument("--dashboards", type=int, default=4, help="of each table at each size")
    parser.add_argument("--repeats", type=int, default=8, help="releases of each dashboard")
    parser.add_argument("--epsilon", default="1")
    parser.add_argument("--seed", type=int, default=0, help="picks the rows, queries and noise")
    options = parser.parse_args()
    if missing := [name for name in tables.FILES if not (options.folder / name).is_file()]:
        parser.error(
            f"{options.folder} lacks {', '.join(missing)}. See docs/reference/accuracy.md."
        )
    chosen = [t for t in tables.load(options.folder) if t.name in (options.tables or [t.name])]
    cases = trials.cases(chosen, options.dashboards, options.epsilon, options.seed)
    with threadpool_limits(1):
        report([score for case in cases for score in trials.scores(case, options.repeats)])


if __name__ == "__main__":
    main()
