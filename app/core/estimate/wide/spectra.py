"""The eigenvectors of a term's Gram matrix, as a transform that is quick to apply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from app.core.arrays import Floats, kronecker
from app.core.workload.bound import AxisQuery, BoundTerm
from app.core.workload.operators import Ranges

_EXPLICIT_CELLS = 256
"""Up to here, multiplying by the eigenvectors is as quick as a fast transform."""


@dataclass(frozen=True, eq=False)
class GramSpectrum:
    """`Vᵀ diag(values) V`, where V has orthonormal rows. `forward` applies V, `backward` Vᵀ."""

    cells: int
    values: Floats
    forward: Callable[[Floats], Floats]
    backward: Callable[[Floats], Floats]


def query_spectrum(query: AxisQuery) -> GramSpectrum:
    """The spectrum of WᵀW, without its null space."""
    counted = np.flatnonzero(query.coefficients)

    def scatter(values: Floats) -> Floats:
        cells = np.zeros((query.cells, values.shape[1]))
        cells[counted] = values
        return cells

    if query.is_diagonal:
        return GramSpectrum(
            query.cells, query.coefficients[counted] ** 2, lambda v: v[counted], scatter
        )
    if not (
        len(counted) > _EXPLICIT_CELLS
        and query.has_runs
        and [operator.cells for operator in query.operators] == [len(counted)]
        and np.array_equal(query.targets[counted], np.arange(len(counted)))
        and (query.coefficients[counted] == 1).all()
    ):
        _, singular, basis = np.linalg.svd(query.short_rows(), full_matrices=False)
        return _explicit(singular**2, basis)

    # Both Gram matrices invert a second difference, whose eigenvectors are sines.
    size = len(counted)
    if isinstance(query.operators[0], Ranges):
        values = (size + 1) / (2 * np.sin(np.arange(1, size + 1) * np.pi / (2 * size + 2))) ** 2
        return GramSpectrum(
            query.cells, values, lambda v: _sines(v[counted]), lambda v: scatter(_sines(v))
        )

    # The prefixes' difference is free at the first cell, as for the even sines on a mirrored axis.
    def forward(cells: Floats) -> Floats:
        counted_cells = cells[counted]
        even: Floats = _sines(np.vstack([counted_cells[::-1], counted_cells]))[::2] / 2**0.5
        return even

    def backward(even: Floats) -> Floats:
        sines = np.zeros((2 * size, even.shape[1]))
        sines[::2] = even
        return scatter(_sines(sines)[size:] * 2**0.5)

    values = 1 / (2 * np.sin(np.arange(1, 2 * size, 2) * np.pi / (4 * size + 2))) ** 2
    return GramSpectrum(query.cells, values, forward, backward)


def product_spectrum(spectra: Sequence[GramSpectrum], weight: float = 1.0) -> GramSpectrum:
    """The spectrum of a multiple of a Kronecker product. It transforms flat tables."""

    def forward(table: Floats) -> Floats:
        for spectrum in spectra:
            table = spectrum.forward(table.reshape(spectrum.cells, -1)).T
        return table.ravel()

    def backward(table: Floats) -> Floats:
        for spectrum in spectra:
            table = spectrum.backward(table.reshape(len(spectrum.values), -1)).T
        return table.ravel()

    values = weight * kronecker(spectrum.values for spectrum in spectra)
    return GramSpectrum(int(np.prod([s.cells for s in spectra])), values, forward, backward)


def joint_spectrum(terms: Sequence[BoundTerm]) -> GramSpectrum:
    """The spectrum of several weighted terms on one small table."""
    grams = (t.importance * kronecker(q.gram() for q in t.queries.values()) for t in terms)
    values, vectors = np.linalg.eigh(np.asarray(sum(grams)))
    return _explicit(values, vectors.T)


def _explicit(values: Floats, basis: Floats) -> GramSpectrum:
    kept = values > 1e-14 * values.max()
    basis = basis[kept]
    return GramSpectrum(basis.shape[1], values[kept], lambda v: basis @ v, lambda v: basis.T @ v)


def _sines(values: Floats) -> Floats:
    transformed: Floats = fft.dst(values, type=1, axis=0, norm="ortho")
    return transformed
