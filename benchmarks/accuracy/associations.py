"""What an average over thousands of near-empty cells hides, in releases of all two-way tables."""

from collections.abc import Iterable

import numpy as np

from app.core import mechanism
from app.core.arrays import Bools, Floats
from app.core.estimate.tables import Estimate
from app.core.estimate.wide.association import excess
from app.core.mechanism import Answers
from app.core.synthetic import synthetic_rows
from benchmarks.accuracy import report
from benchmarks.accuracy.cases import Case
from benchmarks.accuracy.trials import fit_for, seeded_stages, standard_error

STRONGEST = 5
LARGE_CELL = 100
SMALL_CELL = 4


def _sides(table: Floats) -> tuple[Bools, Bools]:
    """The rows and columns on one side of the leading singular vectors of the excess."""
    left, _, right = np.linalg.svd(excess(table), full_matrices=False)
    return left[:, 0] > 0, right[0] > 0


def kept(table: Floats, truth: Floats) -> float:
    """The share that a table shows of the difference of rates between the truth's two sides."""
    rows, columns = _sides(truth)

    def difference(counts: Floats) -> float:
        rates = [
            counts[side][:, columns].sum() / max(counts[side].sum(), 1e-9) for side in (rows, ~rows)
        ]
        return float(rates[0] - rates[1])

    return difference(table) / difference(truth)


def invented(table: Floats, truth: Floats) -> float:
    """How far a table overstates its own main association, as a difference between two halves."""
    corner = np.ix_(*_sides(table))
    return float(4 * (excess(table) - excess(truth))[corner].sum() / truth.sum())


class PairTruth:
    """The true two-way tables of a case, counted from its rows, in the order of its answers."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self.tables = self.counted(case.table.codes)
        self._cells = _flat(self.tables.values())
        strength = {pair: np.abs(excess(table)).sum() for pair, table in self.tables.items()}
        self._strongest = sorted(strength, key=lambda pair: -strength[pair])[:STRONGEST]

    def counted(self, codes: np.ndarray) -> dict[tuple[int, int], Floats]:
        sizes = [column.size for column in self._case.table.columns]
        return {
            (i, j): np.bincount(codes[i] * sizes[j] + codes[j], None, sizes[i] * sizes[j])
            .reshape(sizes[i], sizes[j])
            .astype(np.float64)
            for i in range(len(sizes))
            for j in range(i + 1, len(sizes))
        }

    def of_values(self, tables: dict[tuple[int, int], Floats]) -> dict[str, float]:
        errors = _flat(tables[pair] for pair in self.tables) - self._cells
        return {
            "squares": float(np.mean(errors**2)),
            "kept": float(np.mean([kept(tables[p], self.tables[p]) for p in self._strongest])),
            "invented": max(invented(tables[pair], truth) for pair, truth in self.tables.items()),
            "large squares": float(np.mean(errors[self._cells >= LARGE_CELL] ** 2)),
            "worst": float(np.abs(errors).max()),
        }

    def of_release(self, estimate: Estimate) -> dict[str, float]:
        """`of_values`, and how `unbiased` and the intervals did."""
        answers = Answers(self._case.questions.workload, estimate)
        items = answers.page(limit=answers.total())
        value, unbiased, low, high = np.array(
            [(item["value"], item["unbiased"], item["low"], item["high"]) for item in items], float
        ).T
        truth = self._cells
        both = (truth >= LARGE_CELL) & ~np.isnan(unbiased)
        small, covered = truth <= SMALL_CELL, (low <= truth) & (truth <= high)
        return self.of_values({pair: estimate.values.margin(pair) for pair in self.tables}) | {
            "paired squares": float(np.sum((value - truth)[both] ** 2)),
            "unbiased squares": float(np.sum((unbiased - truth)[both] ** 2)),
            "small width": float(np.mean((high - low)[small])),
            "small coverage": float(np.mean(covered[small])),
            "large width": float(np.mean((high - low)[truth >= LARGE_CELL])),
            "other coverage": float(np.mean(covered[~small])),
        }


def trials(case: Case, repeats: int, random: np.random.Generator) -> dict[str, Floats]:
    """Each measure of each release, with seeded noise."""
    workload, spec, truth = case.questions.workload, case.spec("auto"), PairTruth(case)
    releases = []
    for _ in range(repeats):
        stored = seeded_stages(case, spec, random)
        estimate = mechanism.estimate(workload, fit_for(case, "auto"), spec, stored)
        rows = truth.counted(np.array(list(synthetic_rows(workload, estimate).bins.values())))
        releases.append(
            truth.of_release(estimate) | {"synthetic": truth.of_values(rows)["squares"]}
        )
    return {name: np.array([release[name] for release in releases]) for name in releases[0]}


def show(found: dict[str, dict[str, Floats]]) -> None:
    def ratio(scores: dict[str, Floats], top: str, bottom: str) -> str:
        return f"{np.sqrt(scores[top].sum() / scores[bottom].sum()):.2f}"

    values, intervals = [], []
    for name, scores in found.items():
        label, mean = (
            name.replace(", marginals", "").split(", ε")[0],
            {k: v.mean() for k, v in scores.items()},
        )
        rmse = np.sqrt(mean["squares"])
        values.append(
            [
                label,
                report.with_error(rmse, standard_error(scores["squares"]) / (2 * rmse)),
                report.with_error(mean["kept"], standard_error(scores["kept"])),
                f"{mean['invented']:.2f}",
                f"{np.sqrt(mean['large squares']):.1f}",
                ratio(scores, "paired squares", "unbiased squares"),
                f"{mean['worst']:.0f}",
                ratio(scores, "synthetic", "squares"),
            ]
        )
        widths = (f"{mean[key]:.0f}" for key in ("small width", "large width"))
        covered = (f"{100 * mean[key]:.1f}" for key in ("small coverage", "other coverage"))
        intervals.append([label, *widths, *covered])
    header = ["table", "RMSE", "kept", "overstated", "large cells", "over `unbiased`", "worst cell"]
    report.show("Small tables: all two-way tables at ε = 1", [*header, "synthetic"], values)
    header = [
        "table",
        "width, 0 to 4",
        "width, 100 or more",
        "coverage, 0 to 4",
        "coverage, others",
    ]
    report.show("Small tables: the 95% intervals of cells", header, intervals)


def _flat(tables: Iterable[Floats]) -> Floats:
    return np.concatenate([table.ravel() for table in tables])
