"""Estimating a histogram from one dense measurement. Nothing here sees rows."""

from app.core.estimate.dense.problem import DenseProblem
from app.core.estimate.dense.projections import paper, projection
from app.core.estimate.dense.shrinkage import auto

__all__ = ["DenseProblem", "auto", "paper", "projection"]
