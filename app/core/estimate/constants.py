"""The estimators' constants, each marked with its origin.

A tuned value was chosen for its error on the tables that its mark names. To sweep each one again,
on tables that ship with the project, run `python -m benchmarks.constants`. Estimates are stored, so
changing a value here alters no release that has been made.
"""

from typing import Annotated, TypeAlias, TypeVar

_T = TypeVar("_T")

Derived: TypeAlias = Annotated[_T, "follows from the argument or the source beside it"]
Tolerance: TypeAlias = Annotated[_T, "trades time for digits, and hardly moves the answers"]
TunedDense: TypeAlias = Annotated[_T, "tuned on dense Adult, PUMS, ANES, DPBench, made-up tables"]
TunedWide: TypeAlias = Annotated[_T, "tuned on the staff, voters, habits, Adult, made-up tables"]

# The dense log-linear model. Variances are those of log counts, and the data refit them.

INTERCEPT_VARIANCE: TunedDense[float] = 9.0
CURVE_VARIANCE: TunedDense[float] = 2.0
FINER_CURVE_RATIO: TunedDense[float] = 0.5
"""A curve's variance over that of the curve with half its intervals."""
CATEGORY_VARIANCE: TunedDense[float] = 1.5
ORDERED_BIN_VARIANCE: TunedDense[float] = 0.2
INTERACTION_VARIANCE: TunedDense[float] = 0.15
VARIANCE_PRIOR_EFFECTS: TunedDense[float] = 3.0
"""The number of observed effects that a prior variance is worth."""
INTERACTING_INTERVALS: TunedDense[int] = 4
"""Of the curve by which an ordered column enters an interaction."""
FINEST_CURVE: Tolerance[int] = 64
MAX_MAIN_EFFECTS: Tolerance[int] = 320
MAX_INTERACTIONS: Tolerance[int] = 160

# The dense prior on a count, and on the total.

DISPERSIONS: TunedDense[tuple[float, ...]] = (0.03, 3.0)
"""Each c of the negative binomials, whose variance is b + c·b²."""
MIXTURE_SHARES: TunedDense[tuple[float, ...]] = (0.64, 0.21, 0.045, 0.075, 0.03)
"""The negative binomials, then the power law, the empty cells and the arbitrary ones."""
MIXTURE_PRIOR_CELLS: TunedDense[float] = 3.0
"""The number of cells that those shares are worth."""
TAIL_INDEX: TunedDense[float] = 0.7
TAIL_SCALE: TunedDense[float] = 0.3
TOTAL_SHARES: TunedDense[tuple[float, ...]] = (0.65, 0.2, 0.15)
"""`max_rows` is a round bound on the size, so most of the total's prior rises toward it. A flat
part is for loose bounds, and a log-uniform part for queries that count few of the rows."""
TOTAL_POWER: TunedDense[float] = 3
"""Of that rise."""
FIRST_FILL: Derived[float] = 0.8
"""The share of `max_rows` that the model starts from: the mean of a density that rises as t³."""
MIXTURE_UPDATES: Tolerance[int] = 4
QUADRATURE_NODES: Tolerance[int] = 28

# Expectation propagation.

DAMPING: TunedDense[float] = 0.5
"""All cells move at once, and neighbours that each claim the same rows would overshoot together."""
OBSERVED_CURVATURE: TunedDense[float] = 0.7
"""Observed curvature converges quickly but can vanish. The rest is the safe, complete-data one."""
WIDEST_SITE: TunedDense[float] = 5
"""A site's variance is at most this many times m + m², for a posterior mean of m."""
SWEEPS: Tolerance[int] = 15
WARM_STEPS: Tolerance[int] = 4
COSTLY_WORK: Tolerance[float] = 5e8
"""Where a sweep takes more operations than this, there are fewer, and half reuse the cavities'
variances, which settle long before their means do."""
COSTLY_SWEEPS: Tolerance[int] = 9
COSTLY_REFRESHES: Tolerance[tuple[int, ...]] = (0, 1, 3, 5)
ERROR_PROBES: Tolerance[int] = 32

# The dense projections.

DESCENT_STEPS: Tolerance[int] = 50
INTERIOR_STEPS: Tolerance[int] = 100
TO_BOUNDARY: Tolerance[float] = 0.995
PIVOTING_PATIENCE: Tolerance[int] = 5
"""Exchanges that may pass without a new low in the number of misplaced cells."""

# Scouting.

RARE_MERGING: TunedWide[float] = 1.0
"""Categories are merged when they hold under this many of a table's standard errors."""
ORDERED_MERGING: TunedWide[float] = 1.8
"""The same for neighbouring bins, which are joined into runs."""
CLEAR_SIGNAL: TunedWide[float] = 4.0
"""No scouting when the average cell would hold this many standard errors or more."""
EVEN_SIGNAL: TunedWide[float] = 0.03
"""The signal at which the two stages deserve the same budget."""
SCOUTING_DECAY: TunedWide[float] = 0.55
"""The power of the signal by which the first stage's odds fall."""
LEAST_SCOUTING: TunedWide[float] = 0.05
MOST_SCOUTING: TunedWide[float] = 0.6
MARGINAL_ANSWERS: TunedWide[float] = 0.9
"""The share of the answers that merging must be able to help."""
CEILING_SHARE: TunedWide[float] = 0.8
"""Of an interval's chance of missing, for the first stage's limits. Tuned for the intervals."""

# Screening, and the focus of the last stage. The shares are those where screening is worth most.

FEWEST_ERRORS: TunedWide[float] = 8.0
AMPLE_ERRORS: TunedWide[float] = 300.0
"""Screening is worth half as much when `max_rows` is either number of a table's standard errors."""
ONE_WAY_BONUS: TunedWide[float] = 0.14
"""Screening needs good margins, so the first stage gets this much more of μ²."""
SCREENING: TunedWide[float] = 0.32
"""Of what the first stage leaves."""
SCREENING_POWER: TunedWide[float] = 0.25
"""Of a cell's count, as its weight in the contrasts that are screened."""
FOCUS: TunedWide[float] = 0.42
"""Of the last stage. The rest is spread over all the tables, and bounds their intervals' width."""
EVEN_POWER: TunedWide[float] = 0.5
"""In that rest, a table's weight falls as this power of its cells. Tuned for the intervals."""
NOTABLE_EXCESS: TunedWide[float] = 0.3
NOTABLE_POWER: TunedWide[float] = 2.0
"""A table's error counts `(1 + (e / NOTABLE_EXCESS)²) ** NOTABLE_POWER` times, where e is its L1
distance from independence, per row. These are tuned for the associations kept, not for RMSE."""

# The log-linear model of two-way tables.

WAVE_DECAY: TunedWide[float] = 2.5
"""The power by which a contrast's variance falls with its frequency along an ordered column."""
ROUGHNESS: TunedWide[float] = 0.4
"""The variance of a single cell's own contrast in such a column, times the number of cells."""
CATEGORY_POWER: TunedWide[float] = 0.75
"""A category's contrast has a variance in proportion to this power of its share of the rows."""
STRENGTH_DECAY: TunedWide[float] = 0.2
"""The power by which the prior probability of a strength falls."""
PREDICTED_MEAN: TunedWide[float] = 0.8
PREDICTED_SPREAD: TunedWide[float] = 0.3
"""Of the multiple that a pair holds of what the other columns predict for it."""
CORRELATION_RIDGE: TunedWide[float] = 0.3
MARGIN_DAMPING: TunedWide[float] = 0.75
"""Both margins of a table move at once to explain one residual, and would overshoot together."""
RESTORED_POWER: TunedWide[float] = 0.75
"""At 0.5 a clear association has the posterior's expected length, and at 1 no expected shortfall
along the true one. Tuned for the associations kept, at a small cost in RMSE."""
LEAST_RELIABILITY: TunedWide[float] = 0.25
"""An association is restored from this share of signal on, and wholly from twice as much."""
MOST_RESTORED: TunedWide[float] = 1.6
FAINTEST_DIRECTION: Tolerance[float] = 0.01
"""A contrast is measured only if its variance is this share of the largest, since noise is slow."""
FOCUS_CANDIDATES: Tolerance[float] = 0.4
"""The share of the pairs, by expected error, that the focus is shared among."""
PAIR_SWEEPS: Tolerance[int] = 2
SCREENING_SWEEPS: Tolerance[int] = 1
GAUSS_NEWTON_STEPS: Tolerance[int] = 8
LINEAR_STEP: Tolerance[float] = 0.2
"""A shorter step in the log odds is taken without checking it."""
SCALING_STEPS: Tolerance[int] = 60
SCALING_GAP: Tolerance[float] = 0.05
CONTRASTS: Tolerance[int] = 8
"""Of an ordered column. Any other has up to twice as many."""
ASSOCIATION_EFFECTS: Tolerance[int] = 64
MODELLED_CELLS: Tolerance[int] = 128
"""On one axis of a table."""
JOINT_CONTRASTS: Tolerance[int] = 800
"""With more in all, no pair is predicted from the others."""

# Shrinking wide tables.

BANDWIDTHS: TunedWide[tuple[float, ...]] = (1.5, 5.0, 16.0)
"""In bins, of the kernels by which neighbours predict a cell."""
FURTHEST_SHRINKAGE: Derived[float] = 5.0
"""In standard errors. The noise itself goes further in under one cell in a million."""
FILTER_BAND: TunedWide[float] = 8.0
"""Directions whose signal-to-noise ratios are within this factor share a variance."""
FILTERED_CELLS: Tolerance[int] = 512
"""In one part of a block."""
FAINT_SAMPLING: Tolerance[float] = 0.3
"""A modelled table's cells are left alone while their counts are under this share of the noise's
variance, since the gain would be a small part of a small error."""
FITTED_CELLS: Tolerance[int] = 1024
MARGIN_ROUNDS: Tolerance[int] = 2

# The wide projection.

ADMM_TOLERANCE: Tolerance[float] = 2e-3
"""Of the residuals, as a share of the error in the targets."""
ADMM_LATE_SLACK: Tolerance[float] = 25.0
"""Past its usual steps, ADMM goes on only while the residuals are this many times the tolerance.
That happens with little noise, where stopping would leave counts many standard errors out."""
ADMM_SPARE_ROUNDS: Tolerance[int] = 5
ADMM_SPARE_WORK: Tolerance[int] = 300_000_000
"""It then takes at most that many times its usual steps again, and this many cells times steps."""
ADMM_CONTRAST: Tolerance[float] = 100.0
"""The most by which the importances of two terms may differ in the distance."""
ADMM_RELAXATION: Tolerance[float] = 1.7
ADMM_MARGIN_WEIGHT: Tolerance[float] = 0.05
"""A gap between margins is closed mostly on a few large cells, so it counts for more than it would
if it were spread evenly."""
