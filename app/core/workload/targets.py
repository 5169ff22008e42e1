"""Accuracy in a query's own units: margins from errors, and limits on errors from targets."""

import difflib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from math import inf, sqrt
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from app.core.errors import Refusal
from app.core.workload import limits
from app.core.workload.compile import Workload, statistics_of
from app.core.workload.pivots import Errors, Pivot, key_of, reach
from app.core.workload.queries import Name
from app.core.workload.statistics import Statistic

_TYPICAL_GROUP = 0.7
"""Of the average. Groups are uneven and `max_rows` is a bound, so most are smaller than that."""
_BINDING = 0.95
_LISTED = 5


class Target(BaseModel):
    """How accurate a query's answers must be."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    query: Name
    margin: float = Field(
        ge=1e-15,
        le=1e15,
        strict=True,
        description="The most that half of a 95% interval may be, in the query's own units. "
        "A rate to within 3 points is 0.03.",
    )
    group_rows: float | None = Field(
        None,
        ge=1,
        strict=True,
        description="The size of the smallest group that must meet it. The default is `max_rows` "
        "over the number of groups. Counts and exact sums do not depend on it.",
    )
    statistic: Name | None = Field(
        None, description="Only the answers with this `statistic`. The default is all of them."
    )


Targets = Annotated[list[Target], Field(min_length=1, max_length=limits.QUERIES)]


class Margin(BaseModel):
    query: str
    statistic: str
    group_rows: float | None = Field(
        description="The size of the group that it is for. Null where size makes no difference."
    )
    margin: float = Field(
        description="Half the width of the 95% interval of the least accurate answer, in the "
        "query's own units."
    )


@dataclass(frozen=True)
class Bottleneck:
    """The target that costs most. Its margin is `least + 1 / √(known + gained · μ²)`."""

    position: int
    query: str
    wanted: float
    least: float
    known: float
    gained: float

    @property
    def field(self) -> str:
        return f"targets[{self.position}].margin"

    def explain(self, mu_squared: float, budget: str) -> str:
        """What could be had for a μ² that falls short, which `budget` puts in words."""
        said = f"The costliest target is ± {self.wanted:g} for query {self.query!r}."
        if not (precision := self.known + self.gained * mu_squared):
            return said
        return (
            f"{said} With {budget} it could have ± {_rounded_up(self.least + precision**-0.5)}, "
            "if the other targets were loosened in step. Allow a wider margin, or for a rate or "
            "an average a larger `group_rows`."
        )


@dataclass(frozen=True)
class _Aim:
    position: int
    target: Target
    pivot: Pivot
    rows: float

    @property
    def limit(self) -> float:
        return self.pivot.error_limit(self.target.margin, self.rows)


class Accuracy:
    """A workload's accuracy on at most `max_rows` rows. Refuses targets that make no sense."""

    def __init__(self, workload: Workload, max_rows: int, targets: Sequence[Target] = ()) -> None:
        self._workload, self._max_rows = workload, max_rows
        self._aims: dict[Statistic, list[_Aim]] = {}
        for position, target in enumerate(targets):
            for statistic in self._statistics(position, target):
                rows = target.group_rows or self._average_rows(statistic)
                aim = _Aim(position, target, workload.pivots[statistic], rows)
                self._check(aim, statistic)
                self._aims.setdefault(statistic, []).append(aim)

    def limits(self) -> dict[str, float]:
        """The largest errors that meet the targets, if there are any."""
        found: dict[str, float] = {}
        layout = self._workload.layout.scratch()
        for aim in self._every_aim():
            if layout.bind_all([aim.pivot.term]):
                found[aim.pivot.key] = min(found.get(aim.pivot.key, inf), aim.limit)
        if self._aims and not found:
            raise Refusal(
                "These targets are for queries that count nothing, whatever the table holds. "
                "Give one for another query.",
                field="targets",
            )
        return found

    def margins(self, errors: Errors) -> list[Margin]:
        """One for each statistic of each query, and for each size of group that a target names."""
        widest: dict[tuple[str, str, float | None], Margin] = {}
        chosen_from = self._max_rows if self._workload.unstored.chooses_rows else 0
        for name, statistic in statistics_of(self._workload.sections):
            pivot, aims = self._workload.pivots[statistic], self._aims.get(statistic, ())
            needs_rows = pivot.needs_rows or bool(chosen_from and not pivot.term.is_constant)
            named = [aim.target.group_rows if needs_rows else None for aim in aims]
            for size in named or [None]:
                rows = size or self._average_rows(statistic)
                margin = pivot.margin(errors[pivot.key], rows, chosen_from)
                if margin == inf:  # the interval is then all that a table could hold
                    margin = self._max_rows * reach(pivot.term)
                key = (name, statistic.name, size)
                if key not in widest or margin > widest[key].margin:
                    widest[key] = Margin(
                        query=name,
                        statistic=statistic.name,
                        group_rows=rows if needs_rows else None,
                        margin=margin,
                    )
        return list(widest.values())

    def withheld(self, errors: Errors, fewest_errors: float) -> list[str]:
        """Warnings. A ratio is withheld for a group of under `fewest_errors` standard errors."""
        withheld: dict[str, str] = {}
        for name, statistic in statistics_of(self._workload.sections):
            size, rows = self._workload.pivots[statistic].size, self._average_rows(statistic)
            if size is None or name in withheld:
                continue
            if _TYPICAL_GROUP * rows < (needed := fewest_errors * errors[key_of(size)]) < inf:
                withheld[name] = (
                    f"Most answers of query {name!r} are likely to be withheld. A group needs "
                    f"about {needed:,.0f} rows to get a value, and these have at most "
                    f"{rows:,.0f} on average. Spend more, or ask for fewer groups."
                )
        found = list(withheld.values())[:_LISTED]
        if len(withheld) > _LISTED:
            found.append(f"The same holds for {_listed(list(withheld)[_LISTED:])}.")
        return found

    def untargeted(self) -> list[str]:
        """Warnings about what the targets leave out, if there are any."""
        aimed, found = {aim.target.query for aim in self._every_aim()}, []
        if aimed and (left := [q for q in self._workload.sections if q not in aimed]):
            found.append(
                f"No target is set for {_listed(left)}, so next to nothing is spent there. Look at "
                "a plan's `margins`, and set a target for each query that you mean to read."
            )
        if aimed and self._workload.unstored.chooses_rows:
            found.append(
                "Targets limit the noise. Intervals also allow for the random choice of each "
                "person's rows, which no budget removes. A plan's `margins` include both."
            )
        return found

    def bottleneck(self, before: Errors, after: Errors, mu_squared: float) -> Bottleneck:
        """Of the targets that are only just met, the one that would cost most on its own."""

        def precision(aim: _Aim, errors: Errors) -> float:
            noise = aim.pivot.noise_margin(errors.get(aim.pivot.key, inf), aim.rows)
            return noise**-2

        def alone(aim: _Aim) -> float:
            missing = max(aim.limit**-2 - before.get(aim.pivot.key, inf) ** -2, 0)
            return reach(aim.pivot.term) * sqrt(missing)

        aims = [aim for aim in self._every_aim() if after[aim.pivot.key]]
        tightest = max(after[aim.pivot.key] / aim.limit for aim in aims)
        binding = (aim for aim in aims if after[aim.pivot.key] >= _BINDING * tightest * aim.limit)
        aim = max(binding, key=alone)
        known = precision(aim, before)
        return Bottleneck(
            aim.position,
            aim.target.query,
            aim.target.margin,
            aim.pivot.least_margin(aim.rows),
            known,
            (precision(aim, after) - known) / mu_squared,
        )

    def _every_aim(self) -> Iterator[_Aim]:
        return (aim for aims in self._aims.values() for aim in aims)

    def _average_rows(self, statistic: Statistic) -> float:
        return max(self._max_rows / max(statistic.counts.rows, 1), 1)

    def _statistics(self, position: int, target: Target) -> list[Statistic]:
        sections = self._workload.sections
        if target.query not in sections:
            near = difflib.get_close_matches(target.query, sections, n=3, cutoff=0)
            raise _refusal(
                position,
                "query",
                f"No query is named {target.query!r}. "
                f"The nearest are {', '.join(map(repr, near))}.",
                "unknown_query",
            )
        every = [each for section in sections[target.query] for each in section.statistics]
        if found := [each for each in every if target.statistic in (None, each.name)]:
            return found
        names = list(dict.fromkeys(each.name for each in every))
        raise _refusal(
            position,
            "statistic",
            f"Query {target.query!r} has no statistic {target.statistic!r}. It has "
            f"{', '.join(map(repr, names[:20]))}.",
        )

    def _check(self, aim: _Aim, statistic: Statistic) -> None:
        target = aim.target
        if aim.rows > self._max_rows:
            raise _refusal(
                aim.position,
                "group_rows",
                f"No group of query {target.query!r} can have {aim.rows:,g} rows, since `max_rows` "
                f"is {self._max_rows:,}.",
            )
        if statistic.kind == "proportion" and target.margin >= 1:
            raise _refusal(
                aim.position,
                "margin",
                f"Query {target.query!r} is a proportion, from 0 to 1. For ± {target.margin:g} "
                f"points, give a margin of {target.margin / 100:g}.",
            )
        if target.margin <= (least := aim.pivot.least_margin(aim.rows)):
            raise _refusal(
                aim.position,
                "margin",
                f"No budget gives query {target.query!r} a margin of ± {target.margin:g}. The bins "
                f"of its column alone leave ± {_rounded_up(least)}. Allow more than that, or "
                'declare the column with finer bins or with "exact": true.',
                "target_unreachable",
            )


def _refusal(position: int, field: str, detail: str, code: str = "invalid_request") -> Refusal:
    return Refusal(detail, code, f"targets[{position}].{field}")


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    noun = "query" if len(names) == 1 else "queries"
    return f"{noun} {', '.join(map(repr, names[:_LISTED]))}{more}"


def _rounded_up(margin: float) -> str:
    """To three digits, so that asking for it succeeds."""
    return f"{float(Context(prec=3, rounding=ROUND_CEILING).create_decimal(margin * 1.0001)):g}"
