"""The table that a statement's expressions are compiled against."""

from collections.abc import Sequence
from functools import cached_property

from sqlglot import exp

from app.core.columns import Column
from app.core.errors import Refusal
from app.core.workload.cuts import CutColumn, QueriedColumn
from app.core.workload.limits import Allowance
from app.core.workload.sql.syntax import invalid

# Each comparison takes a byte for every bin of its column.
MAX_COMPARED_BINS = 100_000_000


class SourceTable:
    """The dataset's columns, and a count of the work that is done on their bins."""

    def __init__(self, columns: Sequence[QueriedColumn], allowance: Allowance) -> None:
        self.columns, self._allowance = columns, allowance
        self._compared_bins = 0

    def position(self, node: exp.Expr) -> int:
        return self._positions[node.name]

    def positions(self, node: exp.Expr) -> list[int]:
        return sorted({self.position(column) for column in node.find_all(exp.Column)})

    def declared(self, position: int) -> Column:
        column = self.columns[position]
        return column.declared if isinstance(column, CutColumn) else column  # type: ignore[return-value]

    def count_comparison(self, position: int) -> None:
        self._compared_bins += self.columns[position].size
        if self._compared_bins > MAX_COMPARED_BINS:
            raise invalid(
                f"The comparisons cover more than {MAX_COMPARED_BINS:,} bins in all. "
                "Gather them with IN or BETWEEN."
            )

    def count_steps(self, steps: int) -> None:
        self._allowance.steps -= steps
        if self._allowance.steps < 0:
            raise Refusal(
                "The expressions take too long to work out on every combination of their columns' "
                "bins. Use fewer columns in one expression, or round to wider steps.",
                "workload_too_large",
                "text",
            )

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {column.name: position for position, column in enumerate(self.columns)}
