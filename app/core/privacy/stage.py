"""Stages: a strategy together with the noise that makes it cost exactly what is charged."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

from app.core.archive import stored
from app.core.errors import Refusal
from app.core.privacy.blocks import (
    LARGEST_WEIGHT,
    PRECISION_BITS,
    Block,
    IntegerMatrix,
    Part,
    RunningSums,
    Strategy,
)
from app.core.workload.cuts import Cuts

ROUNDING_VARIANCE = 100
"""A discrete Gaussian of variance σ² is a continuous one of σ² - 100, then rounded at random."""

LEAST_SIGMA = 2**10
LARGEST_SIGMA = 2**55
LARGEST_SIGNAL = 2**62
"""With `LARGEST_SIGMA`, this leaves 128 σ of room below where int64 saturates."""

_AMPLE_SIGMA = 2**20
_FEWEST_BITS = 3
_WEIGHT_BITS = 18
"""A block that shares rows among nodes gives up bits of its own until a row's weight has these."""
_GRID = 2**80


@stored("stage")
@dataclass(frozen=True, eq=False)
class Stage:
    """One use of the rows. `sigmas` has the scale of each block's noise."""

    strategy: Strategy
    sigmas: tuple[int, ...]
    mu_squared: Fraction
    max_rows: int
    rows_per_person: int

    def __post_init__(self) -> None:
        # NumPy's integers would wrap around in `check`, and a NaN would pass it.
        exact = partial(object.__setattr__, self)
        exact("sigmas", tuple(map(int, self.sigmas)))
        exact("mu_squared", Fraction(*map(int, Fraction(self.mu_squared).as_integer_ratio())))
        exact("max_rows", int(self.max_rows))
        exact("rows_per_person", int(self.rows_per_person))

    def check(self) -> None:
        """Raises unless measuring is μ-GDP and no row can make it fail. Looks at nothing private.

        Requires `Σ L²Δ² / (σ² - 100) ≤ μ²` over the blocks, with each ratio rounded up.
        """
        axes = self.strategy.axes
        if not all(axis.is_total for axis in axes):
            raise ValueError("An axis leaves some row without a cell.")
        if not all(cuts.is_total for cuts in self.strategy.layout.cuts.values()):
            raise ValueError("Some value is in no piece of its column.")
        for part in {part for block in self.strategy.blocks for part in block.parts}:
            if part.cells != math.prod(axes[axis].size for axis in part.axes):
                raise ValueError("A block does not have one column for each cell.")
        if self.mu_squared <= 0 or min(self.max_rows, self.rows_per_person) < 1:
            raise ValueError("A stage needs a positive budget, `max_rows` and one row a person.")
        spent = 0
        for block, sigma in zip(self.strategy.blocks, self.sigmas, strict=True):
            if not LEAST_SIGMA <= sigma <= LARGEST_SIGMA or float(sigma) != sigma:
                raise ValueError("A block's noise is outside the range that is sampled exactly.")
            # A table holds the scale for each row, even where a part is all zeros.
            if max(block.largest_entry, abs(block.scale)) * self.max_rows > LARGEST_SIGNAL:
                raise ValueError("A block could overflow.")
            if self.strategy.splits(block) and not 1 <= block.scale <= LARGEST_WEIGHT:
                raise ValueError("A block's weight cannot be shared out exactly.")
            cost = Fraction(
                self.rows_per_person**2 * block.squared_sensitivity, sigma**2 - ROUNDING_VARIANCE
            )
            spent += math.ceil(cost / self.mu_squared * _GRID)
        if spent > _GRID:
            raise ValueError("The noise is too small for the budget.")

    def check_bins(self, bin_counts: Sequence[int], cuts: Mapping[int, Cuts] = {}) -> None:
        """Raises unless the stage was made for these numbers of bins, and these exact columns.

        Measuring other columns would be just as private, but would give wrong answers.
        """
        if not all(axis.is_over(bin_counts) for axis in self.strategy.axes):
            raise ValueError("The strategy was fitted for other columns.")
        fitted_cuts = self.strategy.layout.cuts
        for column in {
            *fitted_cuts,
            *(column for axis in self.strategy.axes for column in axis.columns),
        }:
            made, given = (
                each[column].identity if column in each else None for each in (fitted_cuts, cuts)
            )
            if made != given:
                raise ValueError("The strategy was fitted for other cuts.")


def calibrate(
    strategy: Strategy, mu_squared: Fraction, max_rows: int, rows_per_person: int
) -> Stage:
    """Scales each block to suit 64-bit integers, and gives it the least noise its share allows."""
    # The margin covers the rounding of the floats here. `Stage.check` has the last word.
    budgets = strategy.shares / strategy.shares.sum() * float(mu_squared) * (1 - 1e-11)
    coarse: dict[tuple[Part, int], Part] = {}
    blocks, sigmas = [], []
    for block, budget in zip(strategy.blocks, budgets, strict=True):
        per_squared_unit = rows_per_person**2 / float(budget)
        block = _rescaled(block, per_squared_unit, max_rows, coarse, bool(strategy.splits(block)))
        variance = block.squared_sensitivity * per_squared_unit + ROUNDING_VARIANCE
        blocks.append(block)
        sigmas.append(max(LEAST_SIGMA, math.ceil(math.sqrt(variance))))
    stage = Stage(
        replace(strategy, blocks=tuple(blocks)),
        tuple(sigmas),
        mu_squared,
        max_rows,
        rows_per_person,
    )
    stage.check()
    return stage


def _rescaled(
    block: Block,
    per_squared_unit: float,
    max_rows: int,
    coarse: dict[tuple[Part, int], Part],
    is_split: bool,
) -> Block:
    """The block with as many bits as fit, and large enough that rounding its noise is free.

    The scale of one that `is_split` is also the weight that a row shares out, so it takes the most.
    """
    for bits in range(PRECISION_BITS, _FEWEST_BITS - 1, -1):
        for part in block.parts:
            if (part, bits) not in coarse:
                coarse[part, bits] = _at_precision(part, bits)
        trial = Block(tuple(coarse[part, bits] for part in block.parts))
        sigma = math.sqrt(trial.squared_sensitivity * per_squared_unit)
        room = LARGEST_SIGNAL // (trial.largest_entry * max_rows)
        if is_split:
            weight = min(room, int(LARGEST_SIGMA / 2 / sigma), LARGEST_WEIGHT)
            if weight >= 2 ** min(bits, _WEIGHT_BITS):
                return replace(trial, scale=weight)
        elif room and sigma < LARGEST_SIGMA / 2:
            return replace(trial, scale=min(room, math.ceil(_AMPLE_SIGMA / sigma)))
    raise Refusal(
        "This workload cannot be measured in 64-bit integers at this budget and `max_rows`. "
        "Group by fewer columns, lower `max_rows` or spend more.",
        "workload_too_large",
    )


def _at_precision(part: Part, bits: int) -> Part:
    if isinstance(part, IntegerMatrix) and part.largest_entry > 2**bits:
        return IntegerMatrix.rounding(part.axes, part.entries, bits)
    if isinstance(part, RunningSums) and bits < PRECISION_BITS:
        spikes = part.vectors / math.sqrt(part.height)
        return RunningSums.rounding(part.axes, spikes, part.signs, part.centre, bits)
    return part
