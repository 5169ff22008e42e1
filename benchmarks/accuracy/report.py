"""Outcomes as Markdown tables."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from benchmarks.accuracy.cases import EPSILONS, SIZES
from benchmarks.accuracy.tables import HELD_OUT
from benchmarks.accuracy.trials import METHODS, Outcome, standard_error
from benchmarks.accuracy.truth import CONFIDENCE

LARGE_ROWS = 5000


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    body = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n### {title}\n\n{body}", flush=True)


def with_error(value: float, error: float, digits: int = 2) -> str:
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def mean_ratio(outcomes: Sequence[Outcome], method: str, to: str = "peers") -> tuple[float, float]:
    """The geometric mean over these cases, and its standard error from the noise of releases."""
    ratios, errors = np.array([outcome.ratio(method, to) for outcome in outcomes]).T
    mean = float(np.exp(np.log(ratios).mean()))
    return mean, mean * float(np.linalg.norm(errors / ratios)) / len(ratios)


def nominal_size(outcome: Outcome) -> int:
    return min(SIZES, key=lambda size: abs(size - outcome.case.table.rows))


def _groups(outcomes: Sequence[Outcome]) -> dict[str, list[Outcome]]:
    seen = [outcome for outcome in outcomes if outcome.case.table.name != HELD_OUT]
    groups = {
        "all but the survey": seen,
        "survey (held out)": [o for o in outcomes if o not in seen],
    }
    labels: list[Callable[[Outcome], str]] = [
        lambda o: o.case.table.name.split()[0],
        lambda o: o.case.questions.kind,
        lambda o: f"{nominal_size(o):,} rows",
        lambda o: f"ε = {o.case.epsilon}",
        lambda o: "`max_rows` " + ("exact" if o.case.max_rows == o.case.table.rows else "loose"),
    ]
    for label in labels:
        for outcome in sorted(
            seen, key=lambda o: (nominal_size(o), EPSILONS.index(o.case.epsilon))
        ):
            groups.setdefault(label(outcome), []).append(outcome)
    return groups


def ratios(outcomes: Sequence[Outcome]) -> None:
    others = [method for method in METHODS if method not in ("auto", "peers")]
    show(
        "Dense cases: RMSE over that of the peers' recipe, geometric mean",
        ["cases", "count", "auto", *others],
        [
            [
                label,
                len(group),
                with_error(*mean_ratio(group, "auto"), digits=3),
                *(with_error(*mean_ratio(group, method)) for method in others),
            ]
            for label, group in _groups(outcomes).items()
        ],
    )


def cases(title: str, outcomes: Iterable[Outcome]) -> None:
    show(
        title,
        ["case", "releases", "auto RMSE", "over the peers' recipe", "over unbiased"],
        [
            [
                outcome.case.name,
                len(outcome.squares["auto"]),
                f"{outcome.rmse('auto'):.3g}",
                with_error(*outcome.ratio("auto", "peers")),
                with_error(*outcome.ratio("auto", "unbiased")),
            ]
            for outcome in outcomes
        ],
    )


def losses(outcomes: Sequence[Outcome]) -> None:
    worst = sorted(outcomes, key=lambda outcome: -outcome.ratio("auto", "peers")[0])
    behind = sum(outcome.ratio("auto", "peers")[0] > 1 for outcome in outcomes)
    cases(f"The worst cases above the peers' recipe ({behind} in all)", worst[: min(behind, 8)])
    large = [outcome for outcome in outcomes if outcome.case.table.rows >= LARGE_ROWS]
    large.sort(key=lambda outcome: -outcome.ratio("auto", "unbiased")[0])
    mean = with_error(*mean_ratio(large, "auto", "unbiased"), digits=3)
    cases(f"The worst of {len(large)} large tables against unbiased (mean {mean})", large[:3])


def falls_short(outcome: Outcome, errors: float) -> bool:
    """Whether coverage is more than this many standard errors under the confidence."""
    return bool(np.mean(outcome.coverage) + errors * standard_error(outcome.coverage) < CONFIDENCE)


def intervals(groups: dict[str, Sequence[Outcome]]) -> None:
    rows = []
    for label, outcomes in groups.items():
        coverage = [100 * np.mean(outcome.coverage) for outcome in outcomes]
        errors = [100 * standard_error(outcome.coverage) for outcome in outcomes]
        least = int(np.argmin(coverage))
        widths = [np.mean(outcome.width) / outcome.rmse("unbiased") for outcome in outcomes]
        rows.append(
            [
                label,
                len(outcomes),
                f"{np.mean(coverage):.1f}",
                with_error(coverage[least], errors[least], digits=1),
                sum(falls_short(outcome, 3) for outcome in outcomes),
                f"{np.median(widths):.2f}",
            ]
        )
    header = ["cases", "count", "coverage, %", "lowest", "3 standard errors short"]
    show("The 95% intervals of auto", [*header, "median width over unbiased RMSE"], rows)


def forecasts(groups: dict[str, Sequence[float]]) -> None:
    """Each group has the ratios of `expected_rmse` to the real RMSE."""
    show(
        "expected_rmse over the real error",
        ["cases", "count", "within a factor of 2", "least", "median", "greatest"],
        [
            [
                label,
                len(group),
                f"{np.mean(np.abs(np.log2(group)) <= 1):.0%}",
                *(f"{value:.2f}" for value in np.percentile(group, [0, 50, 100])),
            ]
            for label, group in groups.items()
        ],
    )


def wide(outcomes: Sequence[Outcome]) -> None:
    def rmse(outcome: Outcome, method: str) -> str:
        value = outcome.rmse(method)
        return with_error(value, standard_error(outcome.squares[method]) / (2 * value))

    methods = ["auto", "projection", "unbiased"]
    show(
        "Wide cases: RMSE",
        ["case", *methods],
        [[o.case.name, *(rmse(o, method) for method in methods)] for o in outcomes],
    )


def times(outcomes: Sequence[Outcome]) -> None:
    rows = []
    for outcome in outcomes:
        auto, projection = (np.median(outcome.seconds[name]) for name in ("auto", "projection"))
        layout = outcome.case.questions.workload.layout
        cells = f"{layout.sizes[0]:,}" if layout.is_dense else "wide"
        rows.append(
            [
                outcome.case.name,
                cells,
                f"{projection:.2f}",
                f"{auto:.2f}",
                f"{auto / projection:.1f}",
            ]
        )
    show("CPU seconds for a release", ["case", "cells", "projection", "auto", "ratio"], rows)
