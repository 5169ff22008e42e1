"""The query language, as clients write it."""

from typing import Annotated, Any, Literal, TypeAlias

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from app.core.columns import Condition
from app.core.columns.base import omitted_by_default
from app.core.columns.dates import Unit
from app.core.columns.declaration import MAX_COLUMNS
from app.core.columns.values import Value
from app.core.workload import compact, limits

Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00]*$")]
Names = Annotated[list[Annotated[str, Field(max_length=1000)]], Field(max_length=1000)]
Coefficient = Annotated[float, Field(ge=-limits.COEFFICIENT, le=limits.COEFFICIENT, strict=True)]
Probability = Annotated[float, Field(ge=0, le=1, strict=True)]
Edges = Annotated[list[Value], Field(min_length=2, max_length=limits.OWN_BINS + 1)]


def _one_message(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
    """Left to itself, a union reports a fault for each of its members."""
    try:
        return handler(value)
    except ValueError:
        raise ValueError(
            f"give a list of 2 to {limits.OWN_BINS + 1:,} edges, which are numbers or dates, or "
            "one of day, week, month, quarter and year"
        ) from None


OwnBins: TypeAlias = dict[str, Annotated[Edges | Unit, WrapValidator(_one_message)]]


class _Query(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    name: Name | None = Field(
        None, description="Unique within the workload. The default is `query 1`, `query 2`, …"
    )
    weight: float = Field(
        1.0,
        gt=0,
        le=limits.COEFFICIENT,
        strict=True,
        description="A heavier query gets less noise, and the others more.",
    )


class _Filtered(_Query):
    where: dict[str, Condition] = Field(
        default_factory=dict,
        max_length=MAX_COLUMNS,
        description="A condition per column. A row must meet them all.",
    )


class _Banded(_Filtered):
    bins: OwnBins | None = omitted_by_default(
        None,
        "For grouped columns, edges or a unit of time to use in place of the declared bins. "
        "Unless a column is `exact`, they must be unions of its declared bins.",
        max_length=MAX_COLUMNS,
    )


class _Grouped(_Banded):
    by: Names = Field(default_factory=list, description="One answer per combination of bins.")


class _Spanning(BaseModel):
    cumulative: Names = Field(
        default_factory=list, description="Grouped columns to count from the first bin up to each."
    )
    ranges: Names = Field(
        default_factory=list, description="Grouped columns to count over every run of bins."
    )


class _Compared(BaseModel):
    against: Literal["rest"] | None = omitted_by_default(
        None, "Adds each group's `difference` from everyone else that `where` keeps."
    )


class CountQuery(_Spanning, _Grouped):
    """How many rows there are in each group."""

    type: Literal["count"]


class MarginalsQuery(_Spanning, _Banded):
    """A table of counts for every choice of `order` of the `columns`."""

    type: Literal["marginals"]
    columns: Names
    order: int = Field(ge=0, le=1000, strict=True)


class LinearQuery(_Filtered):
    """Weighted counts: one answer per row of `matrix`."""

    type: Literal["linear"]
    columns: Names = Field(min_length=1)
    matrix: Annotated[list[list[Coefficient]], WrapValidator(compact.matrix_as_array)] = Field(
        min_length=1, description="One entry per cell, row-major over `columns`."
    )


class SumQuery(_Grouped):
    """The sum of a numeric column in each group. Without `exact`, bins count as midpoints."""

    type: Literal["sum"]
    column: str


class MeanQuery(_Compared, _Grouped):
    """The mean of a numeric column in each group. Without `exact`, bins count as midpoints."""

    type: Literal["mean"]
    column: str


class ProportionQuery(_Compared, _Grouped):
    """The share of each group that meets `of`, from 0 to 1."""

    type: Literal["proportion"]
    of: dict[str, Condition] = Field(
        min_length=1,
        max_length=MAX_COLUMNS,
        description="Written like `where`. Rows that are missing one of its columns are left out, "
        "unless its condition on that column says `missing`.",
    )


class StddevQuery(_Grouped):
    """The standard deviation of a numeric column over each group's own rows."""

    type: Literal["stddev"]
    column: str


class VarianceQuery(_Grouped):
    """The variance of a numeric column over each group's own rows."""

    type: Literal["variance"]
    column: str


class QuantileQuery(_Grouped):
    """Quantiles of a numeric column in each group."""

    type: Literal["quantile"]
    column: str
    probabilities: list[Probability] = Field([0.5], min_length=1, max_length=101)


class SqlQuery(_Query):
    """One aggregating `SELECT` from the table `data`. It is compiled, never executed."""

    type: Literal["sql"]
    text: str


Query: TypeAlias = Annotated[
    CountQuery
    | MarginalsQuery
    | LinearQuery
    | SumQuery
    | MeanQuery
    | ProportionQuery
    | StddevQuery
    | VarianceQuery
    | QuantileQuery
    | SqlQuery,
    Field(discriminator="type"),
]

Queries: TypeAlias = Annotated[
    list[Annotated[Query, WrapValidator(compact.packed)]],
    Field(min_length=1, max_length=limits.QUERIES),
    AfterValidator(compact.unpacking),
]
"""Read it as a `Sequence`: from a long text, the service unpacks each query as it is reached."""
