"""Nikolov's spectral lower bound SpecLB, on a greedily chosen set of cells."""

import math

import numpy as np
from scipy import linalg

from app.core.arrays import Floats

# The bound varies slowly with the size of the set, so large sizes are tried this far apart.
_GROWTH = 1.25


def spectral_bound(root: Floats, k: int, query_count: int) -> float:
    """The largest √(|S|/m)·σ_min(A_S) found over sets S of at most k cells, for m queries.

    S grows by the column farthest from the span of those already in it.
    """
    limit = min(k, len(root))
    if limit < 1:
        return 0.0
    factor, _, rank, _ = linalg.lapack.dpstrf((root.T @ root).T, overwrite_a=True)
    limit = min(limit, rank)
    sizes = {limit, *range(1, min(limit, 32))}
    sizes.update(int(limit / _GROWTH**step) for step in range(int(math.log(limit, _GROWTH))))
    best = 0.0
    for size in sorted(sizes):
        # A triangular matrix's last pivot bounds its least singular value from above.
        if size * factor[size - 1, size - 1] ** 2 > best:
            chosen = np.triu(factor[:size, :size])
            least = linalg.eigvalsh(chosen.T @ chosen, subset_by_index=(0, 0), check_finite=False)
            best = max(best, size * float(least[0]))
    return math.sqrt(best / query_count)
