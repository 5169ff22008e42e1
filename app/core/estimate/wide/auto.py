"""The default estimate on a wide layout: model the pairs, shrink, project, and undo any merges."""

import numpy as np

from app.core.arrays import Progress, part_of
from app.core.estimate import constants
from app.core.estimate.tables import Tables
from app.core.estimate.wide.evidence import WideEvidence
from app.core.estimate.wide.observations import observations
from app.core.estimate.wide.one_way import MeasuredOneWay, OneWay, ScoutedOneWay
from app.core.estimate.wide.pairs import PairModel, is_modelled
from app.core.estimate.wide.projection import project
from app.core.estimate.wide.scouting import spread
from app.core.estimate.wide.shrinkage import Shrinker, cell_noise

_FEWEST_ROWS = 1e-3


def auto(evidence: WideEvidence, progress: Progress) -> Tables:
    covariance, terms, merges = evidence.covariance, evidence.terms, evidence.merges
    total = _total(evidence)
    shrinker = Shrinker(evidence.unbiased, covariance, terms, total)
    one_way = _scouted_one_way(evidence, total)
    for axis in {axis for term in terms for axis in term.axes} - one_way.keys():
        noise, ordered = covariance.blocks.get((axis,)), evidence.ordered[axis]
        one_way[axis] = MeasuredOneWay(shrinker.table((axis,)), noise, ordered)

    pairs = {axes for axes in covariance.blocks if is_modelled([covariance.sizes[a] for a in axes])}
    measurements = [*evidence.screenings, *evidence.finals]
    bins = {axis: table.counts for axis, table in one_way.items()}
    model = PairModel(one_way, observations(measurements, pairs, merges, bins))
    model.fit(constants.PAIR_SWEEPS, part_of(progress, 0, 3))
    shrinker.known |= {(axis,): table.estimate for axis, table in one_way.items()}
    predictions = {
        pair: association.at_full_strength(*model.margins(pair))
        for pair, association in model.associations.items()
    }

    shrunk = shrinker.tables(predictions, part_of(progress, 1, 3))
    sizes, max_rows, last = covariance.sizes, evidence.max_rows, part_of(progress, 2, 3)
    tables = project(shrunk, terms, sizes, max_rows, evidence.error, last)
    return spread(tables, merges, {axis: one_way[axis].counts for axis in merges})


def _total(evidence: WideEvidence) -> float:
    total = float(evidence.unbiased.margin(()))
    if scouted := evidence.scouted:
        noise = cell_noise(evidence.covariance, ())
        total += (scouted.total - total) * noise / (noise + scouted.total_noise)
    return float(np.clip(total, _FEWEST_ROWS, evidence.max_rows))


def _scouted_one_way(evidence: WideEvidence, total: float) -> dict[int, OneWay]:
    """The axes that a first stage measured, each updated by the later one-way tables."""
    if (scouted := evidence.scouted) is None:
        return {}
    covariance, merges = evidence.covariance, evidence.merges
    one_way = {
        axis: ScoutedOneWay(scouted, axis, total, merges.get(axis), evidence.ordered[axis])
        for axis in scouted.noise
    }
    short = {(axis,) for axis in one_way if covariance.sizes[axis] <= constants.MODELLED_CELLS}
    bins = {axis: table.counts for axis, table in one_way.items()}
    observed = observations(evidence.finals, short, merges, bins)
    for axis, table in one_way.items():
        if (axes := (axis,)) in short:
            table.observe([(block.matrices[0], block.values) for block in observed.get(axes, [])])
        else:
            table.observe_cells(evidence.unbiased.margin(axes), cell_noise(covariance, axes))
    return dict(one_way)
