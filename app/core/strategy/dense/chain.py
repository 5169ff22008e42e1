"""Gram matrices whose inverses are tridiagonal, as those of prefixes and of ranges are.

The root R then has a bidiagonal inverse E. A product with R takes linear time, and `M⁻¹ = EᵀQ⁻¹E`
is tridiagonal too, so a step of the ascent is quadratic in the cells and not cubic.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from app.core.arrays import Floats
from app.core.strategy.dense.spectrum import (
    RESOLUTION,
    DualPoint,
    SpectrumLost,
    column_loads,
    point_of,
)

_PROBES = 8
_TOLERANCE = 1e-7
"""On the Frobenius norm of `EᵀGE - I`, which bounds the relative error of any objective."""


class Chain:
    """The upper triangular root of such a Gram matrix. `squares` is the Gram matrix's diagonal."""

    __array_ufunc__ = None  # so that `array @ chain` comes here

    def __init__(self, bands: Floats, squares: Floats) -> None:
        self.bands, self.squares = bands, squares
        self.shape = len(squares), len(squares)

    @classmethod
    def of(cls, gram: Floats) -> "Chain | None":
        """Only one chain has the three central diagonals of `gram`. None if the others differ."""
        squares, neighbours = gram.diagonal().copy(), gram.diagonal(1)
        if len(gram) < 2 or squares.min() <= 0:
            return None
        slopes = np.append(0, neighbours / squares[:-1])
        fresh = squares - slopes * np.append(0, neighbours)
        if (fresh <= _TOLERANCE * squares).any():
            return None
        chain = cls(np.stack([-slopes, np.ones(len(gram))]) / np.sqrt(fresh), squares)
        probes = np.random.default_rng(0).standard_normal((len(gram), _PROBES))
        errors = chain.inverse.T @ (gram @ (chain.inverse @ probes)) - probes
        return chain if column_loads(errors).mean() <= _TOLERANCE**2 else None

    @cached_property
    def inverse(self) -> sparse.csr_array:
        return sparse.dia_array((self.bands, (1, 0)), shape=self.shape).tocsr()

    def explicit(self) -> Floats:
        return np.eye(len(self.squares)) @ self

    def __matmul__(self, values: Floats) -> Floats:
        return np.asarray(linalg.lapack.dtbtrs(self.bands, values)[0])

    def __rmatmul__(self, rows: Floats) -> Floats:
        return np.asarray(linalg.lapack.dtbtrs(self.bands, rows.T, trans="T")[0].T)


class ChainSpectrum:
    """One tridiagonal eigendecomposition for each point.

    It resolves the smallest eigenvalues of M best, and a tiny weight would drown the largest. So
    each weight has a floor, and all the floors together take a fiftieth of `gap`.
    """

    def __init__(self, root: Chain, k: int, gap: float) -> None:
        self._root, self._k, self._gap = root, k, gap

    def at(self, weights: Floats) -> DualPoint:
        weights = np.maximum(weights, self._gap / 100 / len(weights))
        weights /= weights.sum()
        above, main = self._root.bands[0, 1:], self._root.bands[1]
        diagonal = main**2 / weights + np.append(0, above**2 / weights[:-1])
        try:
            inverses, vectors = linalg.eigh_tridiagonal(
                diagonal, main[:-1] * above / weights[:-1], lapack_driver="stemr"
            )
        except linalg.LinAlgError:
            raise SpectrumLost from None
        noise = RESOLUTION * inverses[-1]
        inverses = np.maximum(inverses, noise)
        images = vectors.T @ self._root
        point = point_of(weights, self._k, 1 / inverses, 1 / (inverses + noise), vectors, images)
        if point.norm > point.value * (1 + self._gap / 4):
            raise SpectrumLost
        return point

    def confirm(self, point: DualPoint) -> float:
        return point.value
