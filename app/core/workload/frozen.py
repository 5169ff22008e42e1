"""A compiled workload as plain data, which is what a release is read with.

It holds no text of a query, so the compiler, its limits and its libraries are all free to change.
What must stay is the meaning of the `stored` classes in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from app.core.archive import Archived, stored
from app.core.columns import Column, Unstored
from app.core.workload.compile import Workload
from app.core.workload.cuts import Cuts
from app.core.workload.sections import Section
from app.core.workload.terms import Term


@stored("workload")
@dataclass(frozen=True, eq=False)
class _Frozen(Archived):
    sections: dict[str, tuple[Section, ...]]
    cuts: dict[int, Cuts]
    filler: Term | None


def freeze(workload: Workload) -> bytes:
    """Equal workloads give equal bytes. The columns are left out, since they are stored already."""
    sections = {name: tuple(parts) for name, parts in workload.sections.items()}
    return _Frozen(sections, workload.cuts, workload.filler).to_bytes(workload.columns)


def thaw(data: bytes, columns: Sequence[Column], unstored: Unstored) -> Workload:
    frozen = _Frozen.from_bytes(data, columns)
    sections = {name: list(parts) for name, parts in frozen.sections.items()}
    return Workload(
        tuple(columns), sections, cuts=frozen.cuts, filler=frozen.filler, unstored=unstored
    )
