"""The dual solver against its two peers. Run as `python -m benchmarks.solver`.

Each peer runs with its defaults. Its answer is scaled to be exactly feasible and scored by the
same formula as ours, and the dual solver is given a gap fine enough to match that score.
Times are CPU seconds, summed over threads.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from app.core.arrays import Floats
from app.core.strategy.dense import Chain, gram_root, solve_dual
from app.core.strategy.dense.sdp import certify, solve_program

_Result = TypeVar("_Result")
_GAPS = 10.0 ** -np.arange(3, 12)


@dataclass(frozen=True)
class PeerRun:
    name: str
    gram: Floats
    k: int
    seconds: float
    strategy: Floats


def _timed(work: Callable[[], _Result]) -> tuple[float, _Result]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def _objective(gram: Floats, strategy: Floats, k: int) -> float:
    """The Ky Fan k-norm of the answers' covariance, for a square strategy at sensitivity 1."""
    inverse = np.linalg.inv(strategy)
    variances = np.linalg.eigvalsh(inverse.T @ gram @ inverse)
    return float(variances[-k:].sum() * (strategy**2).sum(axis=0).max())


def scs(*, rescaled: bool, cells: int = 64, k: int = 20) -> PeerRun:
    """SCS converges far sooner on queries rescaled to columns of norm at most 1."""
    import cvxpy  # noqa: F401  Imported before the clock starts.

    index = np.arange(cells, dtype=float)
    gram = (np.minimum.outer(index, index) + 1) * (cells - np.maximum.outer(index, index))
    root = gram_root(gram)
    scaled = root / np.sqrt(gram.max()) if rescaled else root
    seconds, found = _timed(lambda: solve_program(scaled, k, "SCS"))
    name = f"cvxpy with SCS{', rescaled' if rescaled else ''}: ranges, {cells} cells, k = {k}"
    return PeerRun(name, gram, k, seconds, certify(root, k, *found).matrix)


def jax_privacy(cells: int = 1024) -> PeerRun:
    import jax

    jax.config.update("jax_enable_x64", True)
    from jax_privacy.matrix_factorization import dense

    # A small run first, so that starting JAX is not counted.
    dense.optimize(8)
    seconds, strategy = _timed(lambda: np.asarray(dense.optimize(cells)))
    prefixes = np.tri(cells)
    name = f"jax-privacy: prefixes, {cells:,} cells"
    return PeerRun(name, prefixes.T @ prefixes, cells, seconds, strategy)


def compare(peer: PeerRun) -> str:
    """A row of the table."""
    theirs = _objective(peer.gram, peer.strategy, peer.k)

    def solve(gap: float) -> Floats:
        return solve_dual(Chain.of(peer.gram) or gram_root(peer.gram), peer.k, gap=gap).matrix

    for gap in _GAPS:
        ours = _objective(peer.gram, solve(gap), peer.k)
        if ours <= theirs:
            break
    seconds = statistics.median(_timed(lambda: solve(gap))[0] for _ in range(5))
    return (
        f"| {peer.name} | {peer.seconds:.1f} | {theirs:.10g} | {seconds:.3f} | {ours:.10g} "
        f"| {gap:.0e} | {peer.seconds / seconds:.0f} |"
    )


def main() -> None:
    print(
        "| peer | its seconds | its objective | our seconds | our objective | our gap | speed-up |"
    )
    print("|---|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for run in (partial(scs, rescaled=False), partial(scs, rescaled=True), jax_privacy):
            try:
                print(compare(run()), flush=True)
            except ImportError as error:
                print(f"| {error.name} is not installed: install the `bench` extra | | | | | | |")


if __name__ == "__main__":
    argparse.ArgumentParser(prog="python -m benchmarks.solver", description=__doc__).parse_args()
    main()
