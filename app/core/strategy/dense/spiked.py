"""Symmetric matrices that are a multiple of the identity but for a few directions."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from app.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Spiked:
    """The eigenvalues are `values` along the orthonormal `vectors`, and `rest` in all others."""

    vectors: Floats
    values: Floats
    rest: float

    def power(self, exponent: float) -> "Spiked":
        return Spiked(self.vectors, self.values**exponent, self.rest**exponent)

    def rotated(self, matrix: Floats) -> Floats:
        """This times `matrix`, in an orthonormal basis that starts with `vectors`, up to signs."""
        (reflectors, scales), _ = linalg.qr(self.vectors, mode="raw", check_finite=False)
        work = 64 * (matrix.shape[1] + 65)
        rotated: Floats = linalg.lapack.dormqr("R", "N", reflectors, scales, matrix.T, work)[0].T
        rotated[: len(self.values)] *= self.values[:, None]
        rotated[len(self.values) :] *= self.rest
        return rotated
