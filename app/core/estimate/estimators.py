"""From a release's measurements to its estimate, by the estimator that was asked for."""

from collections.abc import Sequence
from math import sqrt
from typing import Literal, TypeAlias

import numpy as np

from app.core.arrays import Progress, silent
from app.core.estimate import dense
from app.core.estimate.tables import Estimate, Tables, maximal
from app.core.estimate.unbiased import block_values, unbiased_tables
from app.core.estimate.wide.auto import auto
from app.core.estimate.wide.projection import project
from app.core.estimate.wide.scouting import Scouted
from app.core.privacy.blocks import IntegerMatrix
from app.core.privacy.measure import Measurement
from app.core.strategy.covariance import Covariance
from app.core.strategy.fitting import dense_root
from app.core.workload.bound import BoundTerm
from app.core.workload.compile import Workload

Estimator: TypeAlias = Literal["auto", "projection", "paper", "unbiased"]


def estimate_release(
    workload: Workload,
    measurements: Sequence[Measurement],
    estimator: Estimator,
    k: int,
    progress: Progress = silent,
) -> Estimate:
    """The unbiased tables come from the last stage alone, since earlier ones chose its merges."""
    last = measurements[-1]
    strategy, max_rows = last.stage.strategy, last.stage.max_rows
    terms = strategy.layout.bind_all(workload.terms)
    covariance = Covariance.of(strategy, last.stage.sigmas)
    unbiased = unbiased_tables(last, covariance, maximal(term.axes for term in terms))
    scouted = Scouted.of(measurements[0]) if len(measurements) > 1 else None
    if estimator == "unbiased":
        values = unbiased
    elif strategy.layout.is_dense:
        values = _dense_values(workload, terms, last, estimator, k)
    elif estimator == "auto":
        values = auto(last.stage, scouted, unbiased, covariance, terms, progress)
    else:
        error = sqrt(covariance.total_variance(terms, weighted=True))
        values = project(unbiased, terms, strategy.sizes, max_rows, error, progress)
    one_way = scouted.unbiased() if scouted else {}
    return Estimate(
        strategy.layout, strategy.merges, values, unbiased, covariance, max_rows, one_way
    )


def _dense_values(
    workload: Workload,
    terms: Sequence[BoundTerm],
    measurement: Measurement,
    estimator: Literal["auto", "projection", "paper"],
    k: int,
) -> Tables:
    stage = measurement.stage
    ((block, values),), (sigma,), (axis,) = (
        block_values(measurement),
        stage.sigmas,
        stage.strategy.axes,
    )
    (part,) = block.parts
    assert isinstance(part, IntegerMatrix)
    root = dense_root(terms)
    counted = root.any(axis=0)
    kept = slice(None) if counted.all() else counted
    used = sorted(axis.columns)
    coordinates = np.array([axis.examples[column] for column in used], np.int64)
    problem = dense.DenseProblem(
        root=root[:, kept],
        strategy=np.multiply(part.entries[:, kept], block.scale / sigma, dtype=np.float64),
        observed=values / sigma,
        max_rows=stage.max_rows,
        k=k,
        coordinates=coordinates.reshape(len(used), axis.size).T[kept],
        ordered=[workload.columns[column].is_ordered for column in used],
    )
    method = {"auto": dense.auto, "projection": dense.projection, "paper": dense.paper}[estimator]
    histogram = np.zeros(axis.size)
    histogram[kept] = method(problem)
    return Tables({(0,): histogram})
