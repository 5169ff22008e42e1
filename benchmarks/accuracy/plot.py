"""Error against table size."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.accuracy.cases import EPSILONS, SIZES
from benchmarks.accuracy.report import mean_ratio, nominal_size
from benchmarks.accuracy.trials import Outcome

_LINES = {
    "independent": ("independent noise", "#999999", ":"),
    "histogram": ("clipped noisy histogram", "#999999", "--"),
    "unbiased": ("unbiased", "#CC79A7", "-"),
    "paper": ("paper", "#E69F00", "-"),
    "peers": ("peers' recipe", "#000000", "--"),
    "projection": ("projection", "#009E73", "-"),
    "auto": ("auto", "#0072B2", "-"),
}


def draw(outcomes: Sequence[Outcome], settled: Sequence[Outcome], path: Path) -> None:
    """`settled` has the same cases, with the close ones measured again."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)

    # Only these tables come in every size, so only they make a curve.
    reach = {o.case.table.name for o in outcomes if nominal_size(o) == SIZES[-1]}
    curve = [o for o in outcomes if o.case.table.name in reach and o.case.epsilon == "1"]
    by_size = [[o for o in curve if nominal_size(o) == size] for size in SIZES]
    for method, (label, colour, style) in _LINES.items():
        means = [np.exp(np.mean([np.log(o.rmse(method)) for o in group])) for group in by_size]
        left.plot(SIZES, means, style, color=colour, label=label, lw=3 if method == "auto" else 1.5)
    left.set(yscale="log", ylabel="RMSE in rows (geometric mean)")
    left.set_title("Adult, HEPTH and search logs at ε = 1")
    left.set_yticks([5, 10, 20, 50, 100], ["5", "10", "20", "50", "100"])
    figure.legend(loc="outside left center", frameon=False, fontsize=9)

    colours = ("#D55E00", "#0072B2", "#009E73")
    for epsilon, colour, nudge in zip(EPSILONS, colours, (0.85, 1, 1.18), strict=True):
        at_epsilon = [o for o in settled if o.case.epsilon == epsilon]
        sizes = [nominal_size(o) * nudge for o in at_epsilon]
        right.scatter(
            sizes, [o.ratio("auto", "peers")[0] for o in at_epsilon], 9, colour, alpha=0.45
        )
        groups = [[o for o in at_epsilon if nominal_size(o) == size] for size in SIZES]
        means = [mean_ratio(group, "auto")[0] for group in groups]
        right.plot(np.array(SIZES) * nudge, means, color=colour, label=f"ε = {epsilon}")
    right.axhline(1, color="black", linestyle="--", lw=1)
    right.set(ylabel="RMSE of auto over the peers' recipe", title="Every dense case")
    right.legend(frameon=False, loc="lower right")

    for axes in (left, right):
        axes.set(xscale="log", xlabel="rows in the table")
        axes.set_xticks(SIZES, [f"{size:,}" for size in SIZES])
        axes.minorticks_off()
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
