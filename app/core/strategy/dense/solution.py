"""What a dense solver returns."""

from dataclasses import dataclass

from app.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """A strategy B with a bracket on the optimum.

    `matrix` is rank × cells, spans the rows of the root R and has largest column norm 1. Its
    noise covariance is Σ = CCᵀ with C = RB⁺, and `objective` is the Ky Fan k-norm of that Σ.
    The rows are ordered so that the first k columns of C span the top k directions of Σ. An
    optimal Σ has a flat tail, where the dual weights q break the tie by R·diag(q)·Rᵀ.
    `inverse` is B⁻¹, if the solver had it for little work.
    """

    matrix: Floats
    objective: float
    lower_bound: float
    inverse: Floats | None = None

    @property
    def gap(self) -> float:
        """No strategy is better than this one by more than this fraction."""
        return self.objective / self.lower_bound - 1 if self.lower_bound else 0.0
