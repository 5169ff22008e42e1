"""Fitting Σ for a workload small enough to hold as a matrix over its cells."""

from app.core.strategy.dense.chain import Chain
from app.core.strategy.dense.dual import solve_dual
from app.core.strategy.dense.root import gram_root
from app.core.strategy.dense.sdp import SDP_MAX_CELLS, solve_sdp, solve_worst_case_sdp
from app.core.strategy.dense.solution import Solution
from app.core.strategy.dense.spectral import spectral_bound
from app.core.strategy.dense.spectrum import explicit
from app.core.strategy.dense.worst_case import WorstCase, solve_worst_case

__all__ = [
    "SDP_MAX_CELLS",
    "Chain",
    "Solution",
    "WorstCase",
    "explicit",
    "gram_root",
    "solve_dual",
    "solve_sdp",
    "solve_worst_case",
    "solve_worst_case_sdp",
    "spectral_bound",
]
