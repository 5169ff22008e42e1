"""Weights that make each statistic count alike in the fit, whatever its units and its size.

The fit minimises a sum of variances, in which a statistic's share of μ² goes by the root of what it
adds. Left alone, a median would count once for each of its bins and a mean once.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from math import log, pi, prod, sqrt

import numpy as np

from app.core.workload.operators import Operator, Prefixes, Ranges
from app.core.workload.sections import Section
from app.core.workload.statistics import Linear, Statistic
from app.core.workload.terms import Term

_FEW_ANSWERS = 32
_MANY_ANSWERS = 100
_LEAST_SHARE = 0.5
"""Of an equal share. With what the large tables say of it, a small one then does about as well as
it would alone on an equal share."""
_MOST_LIFTED = 0.3
"""Of μ², for all the small tables together. It bounds what the large ones lose."""

Sections = Mapping[str, Sequence[Section]]
_Unit = tuple[str, type[Statistic], Hashable]
"""What gets one share: a query, a kind of statistic and its subject."""


def balanced(sections: Sections) -> dict[str, list[Section]]:
    """Counts alone keep their weights, and so the optimum that the paper defines for them."""
    terms: dict[_Unit, dict[int, Term]] = defaultdict(dict)
    for name, parts in sections.items():
        for number, section in enumerate(parts):
            for statistic in section.statistics:
                terms[_unit(name, statistic)][number] = statistic.main_term
    if all(issubclass(kind, Linear) for _, kind, _ in terms):
        return {name: list(parts) for name, parts in sections.items()}
    alone = {unit: variance_alone(by_section.values()) for unit, by_section in terms.items()}
    factors = {unit: unit[1].share / sqrt(variance) for unit, variance in alone.items() if variance}
    largest = max(factors.values(), default=1)
    return rescaled(sections, lambda name, s: factors.get(_unit(name, s), largest) / largest)


def lifts(sections: Sections) -> dict[str, float]:
    """Factors for the weights of totals and small tables that large tables would drown.

    Only among counts whose weights were left alone. A total beside 900 cells would get 3% of μ².
    """
    statistics = {
        n: [s for part in parts for s in part.statistics] for n, parts in sections.items()
    }
    answers = {
        name: sum(each.counts.rows for each in of_query) for name, of_query in statistics.items()
    }
    small = [name for name, count in answers.items() if count <= _FEW_ANSWERS]
    is_plain = (s.kind == "count" and s.counts.weight == 1 for o in statistics.values() for s in o)
    if not small or max(answers.values()) < _MANY_ANSWERS or not all(is_plain):
        return {}
    shares = {
        name: sqrt(variance_alone(s.counts for s in of_query))
        for name, of_query in statistics.items()
    }
    whole, least = sum(shares.values()), min(_LEAST_SHARE / len(shares), _MOST_LIFTED / len(small))
    drowned = [name for name in small if 0 < shares[name] < least * whole]
    whole = (whole - sum(shares[name] for name in drowned)) / (1 - least * len(drowned))
    return {name: least * whole / shares[name] for name in drowned}


def rescaled(
    sections: Sections, factor: Callable[[str, Statistic], float]
) -> dict[str, list[Section]]:
    """With each weight multiplied by a factor for its query's name and its statistic."""

    def scaled(name: str, section: Section) -> Section:
        statistics = tuple(each.scaled(factor(name, each)) for each in section.statistics)
        return replace(section, statistics=statistics)

    return {name: [scaled(name, section) for section in parts] for name, parts in sections.items()}


def _unit(query: str, statistic: Statistic) -> _Unit:
    return query, type(statistic), statistic.subject


def variance_alone(terms: Iterable[Term]) -> float:
    """About the sum of the variances of the terms' answers, in their units, at μ = 1."""
    live = [term for term in terms if not term.is_zero]
    loads = (prod(_load(f.operator) for f in term.factors) / term.unit**2 for term in live)
    return sum(term.rows for term in live) * sum(loads)


def _load(operator: Operator) -> float:
    if isinstance(operator, Prefixes | Ranges):
        # The factorisation norm of prefix sums is within a fifth of this.
        return (1 + log(operator.cells) / pi) ** 2
    return float(np.max(operator.column_squares()))
