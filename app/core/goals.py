"""What a plan or a release is for, and what is measured to get there.

Jobs store these, so the names of their fields never change, and a new field needs a default.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

from app.core.privacy.accounting import Cost
from app.core.workload.targets import Bottleneck, Target

# Keeps the error that floats report for a priced target on the right side of that target.
_HEADROOM = 1 + Fraction(1, 10**12)


@dataclass(frozen=True)
class Spend:
    """The best answers for this amount."""

    cost: Cost


@dataclass(frozen=True)
class Rmse:
    """The cheapest answers whose unbiased RMSE is at most this."""

    rmse: float

    def mu_squared(self, unit_rmse: float, rows_per_person: int) -> Fraction:
        """The least that meets it, with a fit whose RMSE at μ = 1 is `unit_rmse`. Rounds up."""
        ratio = unit_rmse * rows_per_person / self.rmse
        return Fraction(float(Fraction(ratio) ** 2 * _HEADROOM))


@dataclass(frozen=True)
class Margins:
    """The cheapest answers that give each of these queries its margin."""

    targets: tuple[Target, ...]


Goal: TypeAlias = Spend | Rmse | Margins


def targets_of(goal: Goal) -> tuple[Target, ...]:
    return goal.targets if isinstance(goal, Margins) else ()


@dataclass(frozen=True)
class Recipe:
    """What a release measures and draws on. By default, the whole workload and nothing else."""

    # None until a target is priced. A release's noise follows its own cost, which may be trimmed.
    price: Cost | None = None
    # A factor for each section's weight, if it measures less than the whole workload.
    weights: list[float] | None = None
    # Those that the noise is fitted to, by pivot. With reuse, they are what is missing.
    error_limits: dict[str, float] | None = None
    # The ids of the releases that it draws on. None without reuse.
    reused: list[str] | None = None
    # The unbiased RMSE, with those releases counted.
    pooled_rmse: float | None = None
    # The costliest of its targets, for a refusal to name.
    bottleneck: Bottleneck | None = None
