"""Groups that span periods, whose columns may have grown from one period to the next."""

from collections.abc import Collection, Iterator, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from sqlglot import exp

from app.core.answers.summed import Addend, summed
from app.core.columns import CategoryColumn, Column
from app.core.columns.growth import GONE, Growth, grown, growth_of, is_growth
from app.core.results.estimates import Group, GroupSet
from app.core.workload.compile import Workload
from app.core.workload.sql.aggregation import Aggregation
from app.core.workload.sql.declared import keys_of
from app.core.workload.sql.scalars import Scalar
from app.core.workload.widening import unsettled_bins


class PeriodSets(NamedTuple):
    """An aggregation's grouping sets in one period, whose rows were stored under `columns`."""

    name: str
    columns: Sequence[Column]
    sets: list[GroupSet]


def keys_as_shown(stored: Column, shown: Column) -> list[Scalar]:
    """What stands for each stored bin. A category is the same under a new label, but no band is."""
    keys = keys_of(stored)
    if stored == shown or not isinstance(stored, CategoryColumn):
        return keys
    new_keys, bins = keys_of(shown), grown(stored, shown).bins
    return [key if bin == GONE else new_keys[bin] for key, bin in zip(keys, bins, strict=True)]


def most_grown(periods: Sequence[PeriodSets]) -> Sequence[Column]:
    declarations = (period.columns for period in periods)
    return reduce(lambda one, other: other if is_growth(one, other) else one, declarations)


def unsettled_growths(stored: Sequence[Column], newest: Sequence[Column]) -> dict[int, Growth]:
    """By position in `newest`, the columns where a stored bin does not settle the new one."""
    growths = enumerate(growth_of(stored, newest)) if stored != newest else ()
    return {position: each for position, each in growths if each and each.unsettled.any()}


def cuts_unsettled_bins(questions: Workload, position: int, growth: Growth) -> bool:
    """Whether a filter or a computed key tells apart bins that the stored rows do not."""
    unsettled = unsettled_bins(growth, questions.cuts.get(position))
    for _, section in questions.named_sections:
        plain = [grouping.labels is growth.new for grouping in section.groupings]
        for statistic in section.statistics:
            for at, factor in enumerate(statistic.counts.factors):
                if position in factor.columns and not (at < len(plain) and plain[at]):
                    classes = factor.classes[factor.columns.index(position)]
                    if np.ptp(classes[unsettled]):
                        return True
    return False


def together(
    periods: Sequence[PeriodSets],
    aggregation: Aggregation,
    shown: Sequence[Column],
    number: int,
    kept: Collection[int],
) -> GroupSet:
    """Grouping set `number` of the rows of all the periods, by the keys at the `kept` places."""
    newest, places = most_grown(periods), dict[Group, int]()
    pairs = []
    for period in periods:
        fates = [_Fates(key, period.columns, newest, shown) for key in aggregation.keys]
        grouped = set(kept) & set(aggregation.sets[number])
        found = [
            (source, places.setdefault(group, len(places)), is_sure, is_counted)
            for source, stored in enumerate(period.sets[number].groups)
            for group, is_sure, is_counted in _destinations(stored.coarser(kept), fates, grouped)
        ]
        pairs.append(np.array(found, np.int64).reshape(-1, 4).T)
    aggregates = []
    # Where a period lacks the size of its groups, which comes last, so does the sum.
    for each in zip(*(period.sets[number].aggregates for period in periods), strict=False):
        addends = [
            Addend(groups, sources, targets, is_sure > 0, is_counted > 0)
            for groups, (sources, targets, is_sure, is_counted) in zip(each, pairs, strict=True)
        ]
        aggregates.append(summed(addends, len(places)))
    return GroupSet(list(places), aggregates if places else [])


class _Fates:
    """Where the rows under each value of a key belong once its column has grown."""

    def __init__(
        self,
        key: exp.Expr,
        stored: Sequence[Column],
        newest: Sequence[Column],
        shown: Sequence[Column],
    ) -> None:
        self._moved: dict[Scalar, Scalar] = {}
        self._unsettled: list[Scalar] = []
        name = key.name if isinstance(key, exp.Column) else None
        old, new, now = (
            {c.name: c for c in each}.get(name or "") for each in (stored, newest, shown)
        )
        if old and new and now and old != new:
            growth, new_keys = grown(old, new), keys_as_shown(new, now)
            moves = zip(keys_as_shown(old, now), growth.bins, strict=True)
            self._moved = {value: new_keys[bin] for value, bin in moves if bin != GONE}
            self._unsettled = [new_keys[bin] for bin in np.flatnonzero(growth.unsettled)]

    def of(self, value: Scalar) -> tuple[Scalar, list[Scalar]]:
        """The value that they are counted under, and every one that they could have."""
        counted = self._moved.get(value, value)
        was_dropped = bool(self._moved) and value not in self._moved
        if counted in self._unsettled or was_dropped:
            return counted, list(dict.fromkeys([counted, *self._unsettled]))
        return counted, [counted]


def _destinations(
    group: Group, fates: Sequence[_Fates], grouped: Collection[int]
) -> Iterator[tuple[Group, bool, bool]]:
    """The groups that its rows may be in, whether they surely are, and whether they count there."""
    each = [
        fate.of(key) if at in grouped else (key, [key])
        for at, (key, fate) in enumerate(zip(group.keys, fates, strict=True))
    ]
    counted = tuple(key for key, _ in each)
    choices = list(product(*(possible for _, possible in each)))
    return ((Group(group.set, keys), len(choices) == 1, keys == counted) for keys in choices)
