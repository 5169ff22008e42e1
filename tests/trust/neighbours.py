"""A small release on each measurement path, with the two tables that it tells apart best."""

from dataclasses import dataclass, replace
from functools import cache
from math import sqrt
from unittest.mock import patch

import numpy as np

from app.core import mechanism
from app.core.columns import PrivacyUnit
from app.core.privacy.blocks import Centring, IntegerMatrix, RunningSums, Wavelets
from app.core.strategy import products
from app.core.workload.layout import wide_layout
from app.ingest import read_table
from tests.core.obvious import (
    compiled,
    count,
    declare,
    domain,
    integers,
    marginals,
    seeded_measure,
    spec_of,
)

MU = 8
"""Large, since a distance is then estimated to a given ratio from the fewest observations."""

TIGHTNESS = 0.95
"""The chosen person costs at least this much of μ, so that a fault has nowhere to hide."""

_noiseless = seeded_measure(None)


@dataclass(frozen=True)
class Neighbours:
    """Two tables, the stages that are measured on each, and the μ that is charged for them all."""

    stages: list[mechanism.Stage]
    without: list[np.ndarray]
    with_person: list[np.ndarray]
    mu: float

    @property
    def values(self):
        return sum(block.rows for stage in self.stages for block in stage.strategy.blocks)

    def observe(self, trials):
        """The values of all the stages, `trials` times on each table."""
        return [
            np.array([self._trial(codes) for _ in range(trials)], float)
            for codes in (self.without, self.with_person)
        ]

    def _trial(self, codes):
        return np.concatenate([mechanism.measure(stage, codes).values for stage in self.stages])


def neighbours(path, mu=MU):
    """Stages are planned anew at each call, so they follow whatever fault has been planted."""
    workload, fit, spec, rows, person = _scene(path)
    stages = _stages(workload, fit, replace(spec, mu_squared=spec_of(mu).mu_squared), rows)
    # Twice the rows that one person may have, which reading the file must cut down.
    added = [person] * (2 * spec.rows_per_person)
    unit = PrivacyUnit(column="id", max_rows=spec.rows_per_person)
    tables = (_read(workload.columns, rows, more, unit, spec.max_rows) for more in ([], added))
    return Neighbours(stages, *tables, mu)


def _stages(workload, fit, spec, rows):
    """A later stage must keep to its μ after any outcome of the first, so one outcome is fixed."""
    stored = []
    while stage := mechanism.next_stage(workload, fit, spec, stored):
        stored.append(_noiseless(stage, list(np.transpose(rows))))
    return [measurement.stage for measurement in stored]


def _read(columns, rows, added, unit, max_rows):
    lines = [["id", *(column.name for column in columns)]]
    lines += [[number, *row] for number, row in enumerate(rows, start=1)]
    lines += [[0, *row] for row in added]
    data = "\n".join(",".join(map(str, line)) for line in lines).encode()
    return read_table(data, columns, max_rows=max_rows, privacy_unit=unit).codes


@cache
def _scene(path):
    """An attacker knows the strategy, and so picks the row that moves it furthest."""
    workload, fit, spec = PATHS[path]()
    rows = [[0] * len(workload.columns), [1] * len(workload.columns)] * 5
    stages = _stages(workload, fit, spec, rows)
    sigmas = [np.repeat(s.sigmas, [block.rows for block in s.strategy.blocks]) for s in stages]

    def distance(row):
        moves = (_noiseless(stage, list(np.c_[row])).values for stage in stages)
        return spec.rows_per_person * sqrt(
            sum(((move / sigma) ** 2).sum() for move, sigma in zip(moves, sigmas, strict=True))
        )

    person = max(np.transpose(domain(workload.columns)), key=distance)
    assert distance(person) >= TIGHTNESS * MU
    return workload, fit, spec, rows, person


def _fitted(workload, method, part, stages=1, **spec):
    """Checks that the workload still takes the path that it stands for."""
    spec = spec_of(MU, **{"estimator": "projection"} | spec)
    fit = mechanism.fit(workload, mechanism.wanted_order(workload, spec))
    assert (fit.summary.method, mechanism.stage_count(workload, spec)) == (method, stages)
    assert any(isinstance(each, part) for block in fit.strategy.blocks for each in block.parts)
    return workload, fit, spec


def _dense():
    workload = compiled(integers(4, 2), [count("ab", cumulative=["a"])])
    return _fitted(workload, "dense", IntegerMatrix)


def _marginals(**spec):
    workload = compiled(integers(3, 2, 2), [count("ab"), count("c")], wide=True)
    return _fitted(workload, "marginals", Centring, **spec)


def _products():
    workload = compiled(integers(4, 3), [count("ab", cumulative=["a", "b"])], wide=True)
    return _fitted(workload, "products", IntegerMatrix)


def _wavelets():
    workload = compiled(integers(16), [count("a", ranges=["a"])], wide=True)
    # Wavelets are for axes too long to solve, which would be too long to audit as well.
    with patch.object(products._Fitter, "_is_solvable", return_value=False):
        return _fitted(workload, "products", Wavelets)


def _line():
    workload = compiled(integers(130), [count("a", cumulative=["a"])], wide=True)
    return _fitted(workload, "line", RunningSums, epsilon=1, max_rows=11)


def _derived_axes():
    queries = [count("a", where={"b": {"in": [1]}, "c": {"in": [1]}}), count("b")]
    workload = compiled(integers(3, 2, 2), queries, wide=True)
    vars(workload)["layout"] = wide_layout(workload.terms, {}, "derived")
    with patch("app.core.strategy.fitting.is_within_limits", return_value=False):
        workload, fit, spec = _fitted(workload, "products", IntegerMatrix)
    assert fit.strategy.layout.derived
    return workload, fit, spec


def _scouting():
    workload = compiled(integers(16, 16), [marginals("ab", 2)], wide=True)
    return _fitted(workload, "marginals", Centring, stages=2, estimator="auto", max_rows=11)


def _exact(wide):
    """A row is shared among the nodes of two columns, of which one has squares too."""
    columns = declare(
        {"name": name, "type": "integer", "min": 0, "max": 7, "step": 4, "exact": True}
        for name in "ab"
    )
    queries = [{"type": "variance", "column": "a"}, {"type": "sum", "column": "b"}]
    queries += [] if wide else [count("ab")]  # so that its one block has noise for several tasks
    workload, fit, spec = _fitted(
        compiled(columns, queries, wide), "products" if wide else "dense", IntegerMatrix
    )
    assert {c for block in fit.strategy.blocks for c in fit.strategy.splits(block)} == {0, 1}
    return workload, fit, spec


def _screening():
    workload = compiled(integers(5, 5, 4), [marginals("abc", 2)], wide=True)
    return _fitted(workload, "marginals", Centring, stages=3, estimator="auto", max_rows=11)


PATHS = {
    "dense": _dense,
    "marginals": _marginals,
    "products": _products,
    "wavelets": _wavelets,
    "line": _line,
    "derived axes": _derived_axes,
    "scouting": _scouting,
    "exact values": lambda: _exact(wide=False),
    "exact values, wide": lambda: _exact(wide=True),
    "screening": _screening,
    "privacy unit": lambda: _marginals(rows_per_person=4),
}
