"""The size of workload that the service takes on. docs/reference/limits.md lists each."""

from dataclasses import dataclass

from app.core.errors import Refusal

DENSE_CELLS = 4096
"""Merged cells up to which Σ is fitted exactly, on the whole histogram."""

POOLED_CELLS = 1024
"""Cells of a table up to which the releases of different workloads are combined on it exactly."""

QUERIES = 2_000
OWN_BINS = 100_000
"""Of one column, in one query's `bins`."""

SPLITS = 8
"""Each degree of an exact column splits a row in two. Past this many, a dense table is too slow."""

TERMS = 20_000
ANSWERS = 10**15
"""Keeps every index exact in a JavaScript number."""

COEFFICIENT = 1e15
COEFFICIENTS = 20_000_000
SCALE_RATIO = 1e6
"""Between the largest and the smallest weighted query. A Gram matrix squares it."""

FILTER_CELLS = 2**22
"""Combinations of bins in one condition that joins columns by OR."""

TABLE_CELLS = 32_000_000
"""Over all the tables of a workload that is past `DENSE_CELLS`."""

BLOCKS = 50_000
NOISY_VALUES = 48_000_000


@dataclass
class Allowance:
    """What is left of the steps that a workload's SQL expressions may take to work out on bins."""

    steps: int = 3_000_000


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise Refusal(
            f"it takes the workload past the limit of {limit:,} {what}. "
            "Group by fewer columns, or split the workload.",
            "workload_too_large",
        )
