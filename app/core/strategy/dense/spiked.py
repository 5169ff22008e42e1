"""Symmetric matrices that are a multiple of the identity but for a few directions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from app.core.arrays import Floats

_FLAT = 1e-9


@dataclass(frozen=True, eq=False)
class Spiked:
    """The eigenvalues are `values` along the orthonormal `vectors`, and `bulk` in all others."""

    vectors: Floats
    values: Floats
    bulk: float

    @classmethod
    def within(cls, span: Floats, form: Callable[[Floats], Floats], bulk: float) -> "Spiked":
        """The matrix A that is `bulk` outside the columns of `span`. `form(Y)` is YᵀAY."""
        basis = np.linalg.qr(span)[0]
        values, rotation = np.linalg.eigh(form(basis))
        kept = np.abs(values - bulk) > _FLAT * bulk
        return cls(basis @ rotation[:, kept], np.maximum(values[kept], 0), bulk)

    def __matmul__(self, matrix: Floats) -> Floats:
        along = (self.values - self.bulk)[:, None] * (self.vectors.T @ matrix)
        product: Floats = np.matmul(self.vectors, along, out=np.empty_like(matrix))
        product += self.bulk * matrix
        return product

    def power(self, exponent: float) -> "Spiked":
        return Spiked(self.vectors, self.values**exponent, self.bulk**exponent)

    def rotated(self, matrix: Floats) -> Floats:
        """This times `matrix`, in an orthonormal basis that starts with `vectors`, up to signs."""
        (reflectors, scales), _ = linalg.qr(self.vectors, mode="raw", check_finite=False)
        work = 64 * (matrix.shape[1] + 65)
        rotated: Floats = linalg.lapack.dormqr("R", "N", reflectors, scales, matrix.T, work)[0].T
        rotated[: len(self.values)] *= self.values[:, None]
        rotated[len(self.values) :] *= self.bulk
        return rotated
