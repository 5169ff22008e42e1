"""A class for each statistic: what it needs measured, how accurate it will be, and its figures.

A new statistic is a subclass of `Statistic` in a file of its own, with an entry in `KINDS`.
"""

from app.core.workload.statistics.base import Figures, Statistic
from app.core.workload.statistics.count import Count, Linear
from app.core.workload.statistics.mean import Mean, Proportion
from app.core.workload.statistics.quantile import Quantile
from app.core.workload.statistics.spread import Deviation, Variance
from app.core.workload.statistics.total import Total

__all__ = ["KINDS", "Count", "Figures", "Linear", "Mean", "Quantile", "Statistic", "Total"]

KINDS: dict[str, type[Statistic]] = {
    statistic.kind: statistic
    for statistic in (Count, Linear, Total, Mean, Proportion, Deviation, Variance, Quantile)
}
