"""The parts of a formula that are statistics in their own right: sums, totals and ratios."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import TypeAlias, TypeVar

import numpy as np
from sqlglot import exp

from app.core.answers.groups import Groups
from app.core.arrays import Bools, Floats
from app.core.errors import Refusal
from app.core.results.additive import Weights, as_mean, as_sum, rest_of, scaled, weights_of
from app.core.results.estimates import Estimates, Group
from app.core.results.groups import GroupReader, Table
from app.core.workload.sql.aggregation import Measure
from app.core.workload.statistics.ratios import FEWEST_ERRORS, least_share

T = TypeVar("T")
Ends: TypeAlias = tuple[float, float]
EndsAt: TypeAlias = Callable[[float], dict[Group, Ends]]
"""The limits of each group's figure at some confidence."""


@dataclass(frozen=True)
class Ratio:
    """It has `limits` if more is known of it than of its two sides, and can only lie in `bounds`.

    `values` is what dividing the figures that are shown gives. As a mean is, it is `withheld`
    where the divisor cannot be told from 0.
    """

    values: dict[Group, float]
    withheld: set[Group]
    limits: EndsAt | None = None
    bounds: Ends = (-math.inf, math.inf)

    def corrections(self) -> dict[Group, float | None]:
        least, most = self.bounds
        outside = {
            g: min(max(v, least), most) for g, v in self.values.items() if not least <= v <= most
        }
        return {**outside, **dict.fromkeys(self.withheld)}


@dataclass(eq=False)
class Parts:
    """Of the formulas on the table called `name`, whose rows have the values in `shown`."""

    table: Table
    name: str
    shown: dict[Group, list[float | None]]
    reader: GroupReader
    _estimates: dict[tuple[object, ...], Estimates | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._measures = self.table.aggregation.measures
        self.ratio, self.aggregate = cache(self._ratio), cache(self._aggregate)

    def _aggregate(self, number: int) -> EndsAt:
        return _limits_of(self.table.estimates, number)

    def everywhere(self, subquery: EndsAt) -> EndsAt:
        """The limits of a subquery, which has one row, for every group."""

        @cache
        def limits(confidence: float) -> dict[Group, Ends]:
            return {g: ends for ends in subquery(confidence).values() for g in self.shown}

        return limits

    def sum(self, node: exp.Expr) -> EndsAt | None:
        """For counts and sums that are added or subtracted."""
        if len(weights := self._weights(node) or {}) < 2:
            return None
        found = self._read([as_sum(weights, self._measures)])
        # The widths of bins may not have been measured in this combination.
        if found is None or any(
            group_set.aggregates[0].statistic.width_terms for group_set in found.sets
        ):
            return None
        return _limits_of(found)

    def total(self, window: exp.Expr) -> EndsAt | None:
        """For SUM(a count or a sum) OVER (PARTITION BY keys)."""
        if (found := self._window(window)) is None:
            return None
        _, keys, totals = found
        limits = _limits_of(totals)
        return cache(lambda confidence: self._spread(limits(confidence), keys))

    def _ratio(self, node: exp.Div) -> Ratio | None:
        """For counts and sums over one count or sum, or over the total of a window."""
        top, (below, bottom) = self._weights(node.left), scaled(node.right)
        if not top or not below:
            return None
        if (window := self._window(bottom)) is not None:
            ratio, scale = self._over_total(top, *window)
        elif len(divisor := self._weights(bottom) or {}) == 1:
            ratio, scale = self._over_aggregate(top, next(iter(divisor)))
        else:
            return None
        return _rescaled(ratio, scale / below)

    def _over_aggregate(self, top: Weights, number: int) -> tuple[Ratio, float]:
        """The ratio, and the factor that was taken out of `top`."""
        top, scale = _normalised(top)
        bottom, divisors = self._measures[number], {g: row[number] for g, row in self.shown.items()}
        is_faint = self.table.estimates.by_group(lambda each: [_is_faint(each[number])])
        ratio = self._divided(top, divisors, is_faint)
        part = self._measures[next(iter(top))]
        if len(top) == 1 and (rest := rest_of(part, bottom)) is not None:
            whole = self._read([part, rest, bottom])
            if whole is not None and _is_never_negative(whole, 2):
                limits = cache(
                    lambda confidence: whole.by_group(partial(_share_limits, confidence))
                )
                return replace(ratio, limits=limits, bounds=(0, 1)), scale
        if (mean := as_mean(top, self._measures, bottom)) and (means := self._read([mean])):
            scores = [each.aggregates[0].statistic.scores for each in means.sets if each.groups]
            least = min((float(each.low[0]) for each in scores), default=-math.inf)
            most = max((float(each.high[-1]) for each in scores), default=math.inf)
            return replace(ratio, limits=_limits_of(means), bounds=(least, most)), scale
        return ratio, scale

    def _over_total(
        self, top: Weights, number: int, keys: tuple[int, ...], totals: Estimates
    ) -> tuple[Ratio, float]:
        top, scale = _normalised(top)
        sums: dict[Group, float] = defaultdict(float)
        for group, row in self.shown.items():
            sums[group.coarser(keys)] += row[number] or 0
        is_faint = self._spread(totals.by_group(lambda each: [_is_faint(each[0])]), keys)
        ratio = self._divided(top, self._spread(sums, keys), is_faint)
        if top != {number: 1} or not _is_never_negative(self.table.estimates, number):
            return ratio, scale
        limits = cache(partial(self._shares_of_total, number, keys, totals))
        return replace(ratio, limits=limits, bounds=(0, 1)), scale

    def _shares_of_total(
        self, number: int, keys: tuple[int, ...], totals: Estimates, confidence: float
    ) -> dict[Group, Ends]:
        """A share is own / (own + rest), so it is least where own is least and the rest is most.

        That is Fieller's test with the errors of the two added in full, which holds however they
        are correlated. The rest is the sum of the other groups, or the total less this one. Those
        are added up before they are cut at 0, or each empty group would add its bias.
        """
        tail = (1 - confidence) / 2
        of_group = self.table.estimates.by_group(lambda each: each[number].total().uncut(tail))
        whole = self._spread(totals.by_group(lambda each: each[0].total().uncut(tail)), keys)
        summed: dict[Group, Floats] = defaultdict(lambda: np.zeros(2))
        for group, ends in of_group.items():
            summed[group.coarser(keys)] += ends
        found = {}
        for group, (whole_low, whole_high) in whole.items():
            (low, high), (sum_low, sum_high) = of_group[group], summed[group.coarser(keys)].tolist()
            rests = (sum_low - low, sum_high - high), (whole_low - high, whole_high - low)
            rest_low, rest_high = _cut_at_zero(*min(rests, key=lambda ends: ends[1] - ends[0]))
            low, high = _cut_at_zero(low, high)
            found[group] = (
                low and low / (low + rest_high),
                1 - (rest_low and rest_low / (rest_low + high)),
            )
        return found

    def _divided(
        self,
        top: Weights,
        divisors: Mapping[Group, float | None],
        is_faint: dict[Group, tuple[bool]],
    ) -> Ratio:
        values = {
            group: sum(weight * (row[number] or 0) for number, weight in top.items()) / divisor
            for group, row in self.shown.items()
            if (divisor := divisors.get(group))
        }
        return Ratio(values, {group for group in self.shown if is_faint.get(group) == (True,)})

    def _weights(self, node: exp.Expr) -> Weights | None:
        return weights_of(node, self.name, self._measures)

    def _window(self, window: exp.Expr) -> tuple[int, tuple[int, ...], Estimates] | None:
        """The number of the measure that it adds up, those of its keys, and the totals."""
        if not isinstance(window, exp.Window) or not isinstance(window.this, exp.Sum):
            return None
        weights, keys = self._weights(window.this.this) or {}, window.args.get("partition_by") or []
        if list(weights.values()) != [1] or window.args.get("order") or window.args.get("spec"):
            return None
        if not all(isinstance(key, exp.Column) and key.name[0] == "k" for key in keys):
            return None
        (number,), places = weights, tuple(dict.fromkeys(int(key.name[1:]) for key in keys))
        totals = self._read([self._measures[number]], [places])
        return None if totals is None else (number, places, totals)

    def _spread(self, totals: Mapping[Group, T], keys: tuple[int, ...]) -> dict[Group, T]:
        """For each group, the entry of the partition that it is in."""
        wholes = ((group, group.coarser(keys)) for group in self.table.figures)
        return {group: totals[whole] for group, whole in wholes if whole in totals}

    def _read(
        self, measures: list[Measure], sets: list[tuple[int, ...]] | None = None
    ) -> Estimates | None:
        """What only narrows an interval never fails the statement."""
        aggregation = self.table.aggregation
        if (key := (*measures, *(sets or ()))) not in self._estimates:
            asked = replace(aggregation, measures=measures, sets=sets or aggregation.sets)
            try:
                self._estimates[key] = self.reader.read(asked)
            except Refusal:
                self._estimates[key] = None
        return self._estimates[key]


def _limits_of(estimates: Estimates, number: int = 0) -> EndsAt:
    def limits(confidence: float, aggregates: list[Groups]) -> tuple[Floats, Floats]:
        figures = aggregates[number].at(confidence).figures()
        return figures.low, figures.high

    known = {
        group: (row[number].low, row[number].high) for group, row in estimates.constants.items()
    }
    return cache(lambda confidence: known | estimates.by_group(partial(limits, confidence)))


def _share_limits(confidence: float, aggregates: list[Groups]) -> tuple[Floats, Floats]:
    tail, (part, rest, whole) = (1 - confidence) / 2, (each.total() for each in aggregates)
    return least_share(part, rest, whole, tail), 1 - least_share(rest, part, whole, tail)


def _is_faint(aggregate: Groups) -> Bools:
    total = aggregate.total()
    return np.abs(total.value) < FEWEST_ERRORS * total.over_error


def _is_never_negative(estimates: Estimates, number: int) -> bool:
    return all((each.aggregates[number].total().least >= 0).all() for each in estimates.sets)


def _cut_at_zero(low: float, high: float) -> Ends:
    """Never to under half of the width."""
    return max(low, 0), max(high, (high - low) / 2)


def _normalised(weights: Weights) -> tuple[Weights, float]:
    scale = next(iter(weights.values())) or 1
    return {number: weight / scale for number, weight in weights.items()}, scale


def _rescaled(ratio: Ratio, scale: float) -> Ratio:
    def ends(pair: Ends) -> Ends:
        return min(end * scale for end in pair), max(end * scale for end in pair)

    def limits(confidence: float) -> dict[Group, Ends]:
        assert ratio.limits is not None
        return {group: ends(pair) for group, pair in ratio.limits(confidence).items()}

    values = {group: value * scale for group, value in ratio.values.items()}
    return Ratio(values, ratio.withheld, ratio.limits and cache(limits), ends(ratio.bounds))
