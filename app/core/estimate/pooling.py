"""Independent measurements of one strategy, replaced by their sufficient statistic."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from app.core.arrays import digest_of
from app.core.estimate.unbiased import block_values
from app.core.privacy.blocks import IntegerMatrix, Part, RunningSums, Strategy, Wavelets
from app.core.privacy.measure import Measurement


def pooled(measurements: Sequence[Measurement]) -> list[Measurement]:
    """One measurement for each distinct strategy, which says as much as all that used it.

    Budgets may differ, and so may their shares among the blocks.
    """
    if len(measurements) == 1:
        return list(measurements)
    groups: dict[Hashable, list[Measurement]] = defaultdict(list)
    for measurement in measurements:
        groups[_identity(measurement.stage.strategy)].append(measurement)
    return [_averaged(group) for group in groups.values()]


def _averaged(group: Sequence[Measurement]) -> Measurement:
    """Each block's mean, weighted by inverse variance."""
    if len(group) == 1:
        return group[0]
    blocks, sigmas, values = [], [], []
    columns = (
        zip(block_values(measurement), measurement.stage.sigmas, strict=True)
        for measurement in group
    )
    for repeats in zip(*columns, strict=True):
        precisions = np.array([(block.scale / sigma) ** 2 for (block, _), sigma in repeats])
        # On the scale of the most precise, σ stays large enough for rounding it to be free.
        (kept, _), _ = repeats[int(precisions.argmax())]
        weights = precisions / precisions.sum() * kept.scale
        pairs = zip(weights, repeats, strict=True)
        values.append(sum(weight / block.scale * noisy for weight, ((block, noisy), _) in pairs))
        blocks.append(kept)
        sigmas.append(round(kept.scale / np.sqrt(precisions.sum())))
    stage = replace(
        group[0].stage,
        strategy=replace(group[0].stage.strategy, blocks=tuple(blocks)),
        sigmas=tuple(sigmas),
        mu_squared=sum((member.mu_squared for member in group[1:]), group[0].mu_squared),
        max_rows=max(member.stage.max_rows for member in group),
    )
    return replace(group[0], stage=stage, values=np.rint(np.concatenate(values)).astype(np.int64))


def _identity(strategy: Strategy) -> Hashable:
    @cache
    def of_part(part: Part) -> Hashable:
        if isinstance(part, IntegerMatrix):
            return part.axes, digest_of(part.entries)
        if isinstance(part, RunningSums):
            return part.axes, part.height, digest_of(part.vectors, part.signs, part.offsets)
        return part.axes, digest_of(part.nodes) if isinstance(part, Wavelets) else None

    return (
        strategy.layout.identity,
        tuple(
            (axis, digest_of(values))
            for by_axis in (strategy.merges, strategy.centres)
            for axis, values in sorted(by_axis.items())
        ),
        tuple(tuple(map(of_part, block.parts)) for block in strategy.blocks),
    )
