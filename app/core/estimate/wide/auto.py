"""The default estimate on a wide layout: shrink, project, and undo any merges."""

from collections.abc import Sequence

import numpy as np

from app.core.arrays import Floats, Progress, part_of
from app.core.estimate.tables import Axes, Tables
from app.core.estimate.wide.projection import project
from app.core.estimate.wide.scouting import Scouted, spread
from app.core.estimate.wide.shrinkage import cell_noise, shrink_tables
from app.core.privacy.stage import Stage
from app.core.strategy.covariance import Covariance
from app.core.strategy.fitting import merged_terms
from app.core.workload.bound import BoundTerm

_FEWEST_ROWS = 1e-3


def auto(
    stage: Stage,
    scouted: Scouted | None,
    unbiased: Tables,
    covariance: Covariance,
    terms: Sequence[BoundTerm],
    progress: Progress,
) -> Tables:
    """`unbiased` and `covariance` are those of `stage`, which is the last."""
    strategy, terms = stage.strategy, merged_terms(terms, stage.strategy.merges)
    total = float(unbiased.margin(()))
    counts: dict[int, Floats] = {}
    known: dict[Axes, Floats] = {}
    if scouted is None:
        total = float(np.clip(total, _FEWEST_ROWS, stage.max_rows))
    else:
        noise = cell_noise(covariance, ())
        total += (scouted.total - total) * noise / (noise + scouted.total_noise)
        total = float(np.clip(total, _FEWEST_ROWS, stage.max_rows))
        for axis in scouted.noise:
            cells = strategy.merges.get(axis, np.arange(strategy.sizes[axis]))
            noise = cell_noise(covariance, (axis,)) if (axis,) in covariance.blocks else np.inf
            counts[axis] = scouted.one_way(axis, total, cells, unbiased.margin((axis,)), noise)
            known[(axis,)] = np.asarray(np.bincount(cells, counts[axis]), np.float64)
    known[()] = np.array(total)

    shrunk = shrink_tables(unbiased, covariance, terms, known, part_of(progress, 0, 2))
    error = float(np.sqrt(covariance.total_variance(terms, weighted=True)))
    tables = project(
        shrunk, terms, strategy.sizes, stage.max_rows, error, part_of(progress, 1, 2), tempered=True
    )
    return spread(tables, strategy.merges, counts)
