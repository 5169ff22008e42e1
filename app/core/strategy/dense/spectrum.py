"""The dual function and its strategy at given weights, from the spectrum of M = R·diag(q)·Rᵀ.

With eigenpairs (λ, U) of M and λ' = max(λ, α) for the level α of Nikolov's threshold lemma,
h = Σ_{i≤k} √λ'ᵢ, and h² is at most the optimum. The strategy B = diag(λ'^-¼)·Uᵀ·R has Ky Fan norm
h and squared column norms d, so at sensitivity 1 its objective is h·max(d). That holds for any
orthonormal U and positive λ': an inexact spectrum can only spoil the lower bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from app.core.arrays import Floats
from app.core.strategy.dense.spiked import Spiked

# Eigenvalues are known to about this fraction of the largest.
RESOLUTION = 2 * float(np.finfo(np.float64).eps)
_SPARE_VECTORS = 10
_MAX_SWEEPS = 200


@dataclass(frozen=True, eq=False)
class DualPoint:
    """`value` is h, `norm` the Ky Fan norm of `covariance`, which is Σ, and `loads` is d."""

    weights: Floats
    value: float
    norm: float
    loads: Floats
    covariance: Spiked
    strategy: Callable[[], Floats]

    @property
    def objective(self) -> float:
        return self.norm * float(self.loads.max())


class Spectrum(Protocol):
    def at(self, weights: Floats) -> DualPoint: ...

    def confirm(self, point: DualPoint) -> float:
        """A value of h at this point that is safe to square into a lower bound."""


class SpectrumLost(ArithmeticError):
    """A short cut does not determine h accurately, so the full spectrum is needed."""


class ImplicitRoot(Protocol):
    """A root that is multiplied without being formed."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def squares(self) -> Floats:
        """The squared norm of each column."""

    def explicit(self) -> Floats: ...

    def __matmul__(self, values: Floats) -> Floats: ...

    def __rmatmul__(self, rows: Floats) -> Floats: ...


def explicit(root: Floats | ImplicitRoot) -> Floats:
    return root if isinstance(root, np.ndarray) else root.explicit()


def squares_of(root: Floats | ImplicitRoot) -> Floats:
    return column_loads(root) if isinstance(root, np.ndarray) else root.squares


def level(descending: Floats, k: int, tail_sum: float = 0.0) -> float:
    """α, given at least k leading eigenvalues and the sum of all the others."""
    tails = np.cumsum(descending[::-1])[::-1][:k] + tail_sum
    # Spreading the tail from i on over k - i places gives a mean that falls until i is past the
    # eigenvalues above α, and rises from there.
    return float((tails / np.arange(k, 0, -1)).min())


def _root_sum(descending: Floats, k: int, tail_sum: float = 0.0) -> float:
    return float(np.sqrt(np.maximum(descending[:k], level(descending, k, tail_sum))).sum())


def column_loads(matrix: Floats) -> Floats:
    """The squared norm of each column."""
    return np.asarray(np.einsum("ij,ij->j", matrix, matrix))


def point_of(
    weights: Floats, k: int, values: Floats, safe: Floats, vectors: Floats, images: Floats
) -> DualPoint:
    """From all of M's eigenpairs, largest first, and UᵀR. No eigenvalue is below its `safe` one."""
    alpha = level(values, k)
    variances = np.sqrt(np.maximum(values, alpha))
    images *= variances[:, None] ** -0.5
    return DualPoint(
        weights,
        value=_root_sum(safe, k),
        norm=float(variances[:k].sum()),
        loads=column_loads(images),
        covariance=Spiked(vectors, variances, alpha**0.5),
        strategy=lambda: images,
    )


class FullSpectrum:
    """One eigendecomposition for each point."""

    def __init__(self, root: Floats, k: int):
        self._root = root
        self._k = k

    def at(self, weights: Floats) -> DualPoint:
        scaled = self._root * np.sqrt(weights)
        values, vectors = linalg.eigh(
            (scaled @ scaled.T).T, driver="evd", overwrite_a=True, check_finite=False
        )
        values = values[::-1]
        noise = RESOLUTION * values[0]
        lifted, safe = np.maximum(values, noise), np.maximum(values - noise, 0)
        images = np.matmul(vectors.T, self._root, out=scaled)[::-1]
        return point_of(weights, self._k, lifted, safe, vectors[:, ::-1], images)

    def confirm(self, point: DualPoint) -> float:
        return point.value


def _orthonormal(columns: Floats) -> Floats:
    """A basis of their span. Ones that are far from parallel need only their Gram matrix."""
    gram = columns.T @ columns
    lengths = np.sqrt(gram.diagonal()) + 1e-150
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    if values[0] < 1e-3:
        return np.asarray(linalg.qr(columns, mode="economic", check_finite=False)[0])
    return np.asarray(((vectors / np.sqrt(values) / lengths[:, None]).T @ columns.T).T)


class LeadingSpectrum:
    """Warm-started subspace iteration, for k up to half the rank.

    Fewer than k eigenvalues lie above α, and the others enter only through the trace.
    """

    def __init__(self, root: Floats | ImplicitRoot, k: int):
        self._root = root
        self._k = k
        self._squares = squares_of(root)
        # The start is public and arbitrary; a fixed one makes fits repeatable.
        start = np.random.default_rng(0).standard_normal((k + _SPARE_VECTORS, root.shape[1]))
        self._images = start
        for _ in range(2):
            self._sweep(np.full(root.shape[1], 1 / root.shape[1]))

    @staticmethod
    def suits(rank: int, k: int) -> bool:
        return rank >= 128 and 2 * (k + _SPARE_VECTORS) <= rank

    def at(self, weights: Floats) -> DualPoint:
        values, vectors = self._sweep(weights)
        images = self._images
        alpha = level(values, self._k, self._tail_sum(values, weights))
        levelled = np.maximum(values, alpha)
        loads = self._squares * alpha**-0.5 + (levelled**-0.5 - alpha**-0.5) @ images**2
        value = float(np.sqrt(levelled[: self._k]).sum())
        covariance = Spiked(vectors, levelled, alpha).power(0.5)

        def strategy() -> Floats:
            return covariance.power(-0.5).rotated(explicit(self._root))

        return DualPoint(weights, value, value, np.maximum(loads, 0), covariance, strategy)

    def confirm(self, point: DualPoint) -> float:
        """h from converged eigenvalues: Ritz values fall short of them, which overstates h."""
        weights = point.weights
        for _ in range(_MAX_SWEEPS):
            values, vectors = self._sweep(weights)
            tail_sum = self._tail_sum(values, weights)
            residuals = self._root @ (self._images * weights).T - vectors * values
            # An eigenvalue lies within its residual's norm of each Ritz value. Move that much
            # out of the tail and into the pairs that might be above the level.
            errors = np.sqrt(column_loads(residuals))
            errors[values + errors < level(values, self._k, tail_sum)] = 0
            raised = np.sort(values + errors)[::-1]
            tail = tail_sum - float(errors.sum())
            if raised[self._k - 1 :].sum() + tail > 0:
                safe = _root_sum(raised, self._k, tail)
                if safe >= _root_sum(values, self._k, tail_sum) * (1 - 1e-6):
                    return safe
        raise SpectrumLost

    def _tail_sum(self, values: Floats, weights: Floats) -> float:
        trace = float(self._squares @ weights)
        if trace - values[: self._k - 1].sum() < 1e-8 * trace:
            raise SpectrumLost
        return max(trace - float(values.sum()), 0.0)

    def _sweep(self, weights: Floats) -> tuple[Floats, Floats]:
        """Multiply the subspace by M and return its Ritz pairs. `_images` holds UᵀR."""
        basis = _orthonormal(self._root @ (self._images * weights).T)
        images = basis.T @ self._root
        values, rotation = np.linalg.eigh((images * weights) @ images.T)
        rotation = rotation[:, ::-1].copy()
        self._images = rotation.T @ images
        return np.maximum(values[::-1], 0), basis @ rotation
