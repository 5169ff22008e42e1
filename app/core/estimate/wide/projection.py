"""The nearest tables that are non-negative, agree, and total at most `max_rows`.

Distance is the weighted squared error of the answers. The true tables lie in this convex set, so
projecting onto it cannot raise the error. ADMM alternates between the tables that agree and
separate copies of them, each of which has an easy problem to itself: a marginal's copy moves
toward its target and clipped at zero, and any other term's copy moves along its eigenvectors.

The nearest consistent tables go back to Barak et al. (2007), and asking only each table to be
non-negative to Mullins et al. (2024). ADMM follows Boyd et al. (2011).
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from app.core.arrays import Floats, Progress, silent
from app.core.estimate import constants
from app.core.estimate.tables import Axes, Tables, maximal
from app.core.estimate.wide.agreement import Agreement
from app.core.estimate.wide.spectra import (
    GramSpectrum,
    joint_spectrum,
    product_spectrum,
    query_spectrum,
)
from app.core.workload.bound import BoundTerm

_JOINT_CELLS = 512
_CHECK_EVERY = 10


def project(
    targets: Tables,
    terms: Sequence[BoundTerm],
    sizes: Sequence[int],
    max_rows: int,
    error: float,
    progress: Progress = silent,
) -> Tables:
    """`error` is about how far the targets, which need not agree, are from the truth.

    The result is exactly feasible, however early ADMM stops.
    """
    problem = _Problem(targets, terms, sizes, max_rows)
    copies = problem.solve(constants.ADMM_TOLERANCE * error, progress)
    weights: dict[Axes, float] = defaultdict(float)
    tables: dict[Axes, Floats] = {}
    for number, axes in enumerate(problem.supports):
        weights[axes] += problem.weights[number]
        tables.setdefault(axes, problem.agreement.table(copies, number))
    flat = np.concatenate([table.ravel() for table in tables.values()])
    del problem, copies, tables
    return _feasible(flat, weights, sizes, max_rows, error)


class _Problem:
    """The copies come in this order: marginals, a clipped copy of each other table, other terms."""

    def __init__(
        self,
        targets: Tables,
        terms: Sequence[BoundTerm],
        sizes: Sequence[int],
        max_rows: int,
    ) -> None:
        marginals: dict[Axes, float] = defaultdict(float)
        others: dict[Axes, list[BoundTerm]] = defaultdict(list)
        for term in terms:
            if term.is_plain:
                marginals[term.axes] += term.importance
            else:
                others[term.axes].append(term)
        spectrum_of = cache(query_spectrum)
        self._spectra: list[tuple[Axes, GramSpectrum]] = []
        for axes, group in others.items():
            if len(group) > 1 and np.prod([sizes[axis] for axis in axes]) <= _JOINT_CELLS:
                self._spectra.append((axes, joint_spectrum(group)))
                continue
            for term in group:
                spectra = [spectrum_of(query) for query in term.queries.values()]
                self._spectra.append((axes, product_spectrum(spectra, term.importance)))

        stiffness = [_stiffness(spectrum) for _, spectrum in self._spectra]
        clipped: dict[Axes, float] = defaultdict(float)
        for (axes, _), weight in zip(self._spectra, stiffness, strict=True):
            clipped[axes] += weight
        free = [axes for axes in others if axes not in marginals]
        self.supports = [*marginals, *free, *(axes for axes, _ in self._spectra)]
        self.weights = np.array(
            [*marginals.values(), *(clipped[axes] for axes in free), *stiffness]
        )
        self.agreement = Agreement(sizes, self.supports, self.weights)
        self._first_spectrum = len(marginals) + len(free)
        self._marginals = slice(0, self.agreement.starts[len(marginals)])
        self._clipped = slice(0, self.agreement.starts[self._first_spectrum])
        self._target = np.concatenate([np.ravel(targets.margin(axes)) for axes in self.supports])
        self._max_rows = max_rows

    def solve(self, tolerance: float, progress: Progress) -> Floats:
        """The copies at the end: non-negative, and nearly in agreement."""
        copies = self._target.copy()
        duals, agreed = np.zeros_like(copies), np.empty_like(copies)
        penalty = 1.0
        steps = _steps(len(copies))
        spare = min(constants.ADMM_SPARE_ROUNDS * steps, constants.ADMM_SPARE_WORK // len(copies))
        for step in range(1, steps + spare + 1):
            np.subtract(copies, duals, out=agreed)
            self.agreement.project(agreed, self._max_rows)
            checked = step % _CHECK_EVERY == 0
            before = copies.copy() if checked else copies
            # duals += the relaxed step, so that they hold the point each copy starts from
            copies *= 1 - constants.ADMM_RELAXATION
            duals += copies
            np.multiply(agreed, constants.ADMM_RELAXATION, out=copies)
            duals += copies
            self._proximal(duals, penalty, out=copies)
            duals -= copies
            if not checked:
                continue
            progress(min(step / steps, 1))
            change = penalty * self._norm(np.subtract(copies, before, out=before))
            apart = self._distance(np.subtract(copies, agreed, out=before))
            slack = 1 if step < steps else constants.ADMM_LATE_SLACK
            if max(apart, change) <= slack * tolerance:
                break
            if not 1 / 3 < (ratio := apart / max(change, 1e-300)) < 3:
                factor = float(np.clip(np.sqrt(ratio), 1 / 4, 4))
                penalty *= factor
                duals /= factor
        return copies

    def _proximal(self, start: Floats, penalty: float, out: Floats) -> None:
        """Solves each copy's own problem, with a penalty on moving from `start`."""
        out[:] = start
        moved = out[self._marginals]
        moved *= penalty
        moved += self._target[self._marginals]
        moved /= 1 + penalty
        np.maximum(out[self._clipped], 0, out=out[self._clipped])
        for number, (_, spectrum) in enumerate(self._spectra, start=self._first_spectrum):
            cells = self._cells(number)
            error = spectrum.forward(start[cells] - self._target[cells])
            error *= spectrum.values / (spectrum.values + penalty * self.weights[number])
            out[cells] -= spectrum.backward(error)

    def _norm(self, flat: Floats) -> float:
        """The length in the metric of the penalty."""
        squares = np.add.reduceat(flat * flat, self.agreement.starts[:-1])
        return float(np.sqrt(squares @ self.weights))

    def _distance(self, flat: Floats) -> float:
        """The length in the metric of the answers, with the clipped copies standing in as well."""
        squares = constants.ADMM_MARGIN_WEIGHT * self.agreement.squared_margins(flat)
        for number, (_, spectrum) in enumerate(self._spectra, start=self._first_spectrum):
            squares += float(spectrum.forward(flat[self._cells(number)]) ** 2 @ spectrum.values)
        return float(np.sqrt(self._norm(flat) ** 2 + squares))

    def _cells(self, number: int) -> slice:
        return slice(self.agreement.starts[number], self.agreement.starts[number + 1])


def _steps(cells: int) -> int:
    """The most steps worth taking on this many cells."""
    return 10 * int(np.clip(30 * (3e5 / cells) ** 0.3, 8, 300))


def _stiffness(spectrum: GramSpectrum) -> float:
    """A typical eigenvalue, to set the scale of a copy's penalty."""
    return float(np.sqrt(spectrum.values).sum() ** 2 / len(spectrum.values) / spectrum.cells)


def _feasible(
    flat: Floats, weights: dict[Axes, float], sizes: Sequence[int], max_rows: int, error: float
) -> Tables:
    """Turns non-negative tables that nearly agree into ones that do.

    Scaling closes nearly all of the gap and leaves empty cells all but empty. The exact projection
    then leaves only traces below zero, which a trace of the uniform table covers.
    """
    supports = list(weights)
    agreement = Agreement(sizes, supports, np.array(list(weights.values())))
    tables = [agreement.table(flat, number) for number in range(len(supports))]
    widest = max(table.size for table in tables)
    cell_error = error / np.sqrt(np.diff(agreement.starts) @ list(weights.values()))
    tolerance = min(1e-3, cell_error / 10) / np.sqrt(widest)
    agreement.scale_together(flat, max_rows, tolerance, _steps(len(flat)) // 2)
    agreement.project(flat, max_rows)
    deficit = max(-float(table.min()) * table.size for table in tables)
    if deficit > 0:
        total = float(tables[0].sum())
        for table in tables:
            table += deficit / table.size
        flat *= total / (total + deficit)
    np.maximum(flat, 0, out=flat)
    return Tables({axes: tables[supports.index(axes)] for axes in maximal(supports)})
