"""What must hold of a figure.

A claim that holds always, or all but once in a billion, fails its life at once. One that holds 19
times in 20 is tallied, and is judged over the whole run.
"""

import math
import zlib
from dataclasses import dataclass
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

from tests.simulation.questions import PERIOD
from tests.simulation.truth import Truth

USUAL, SURE = 0.95, 1 - 1e-9
_QUIET_ROWS = 4
"""In a quiet life, a figure is off by no more than this many people could move it."""
_SHARES = ("proportion", "rate", "weighted share", "share of total")
_MEANS = ("mean", "index", "proportion", "rate")
_COUNTS = ("count", "filtered count", "people", "sum of counts", "greatest")


class Figure(NamedTuple):
    value: float | None
    low: float | None
    high: float | None
    std_error: float | None = None
    group_rows: float | None = None


@dataclass
class Reading:
    """`releases` are those that it may draw on. `planned` is the one whose own answers it shows."""

    route: str
    question: object
    sources: list
    confidence: float
    releases: list = ()
    planned: object = None
    is_sql: bool = False

    @property
    def z(self):
        return NormalDist().inv_cdf((1 + self.confidence) / 2)

    @property
    def family(self):
        return self.route.split(" by ")[0] if not self.is_sql else self.route


@dataclass
class Case:
    """One figure beside its truth."""

    life: object
    reading: Reading
    key: tuple
    measure: object
    figure: Figure
    truth: Truth

    def __post_init__(self):
        declared = [column for source in self.reading.sources for column in source.columns]
        self.columns = [each for each in declared if each.name in self.measure.columns]
        self.is_precise = all(each.is_precise for each in self.columns)
        self.kind = self.measure.kind
        ends = [end for each in self.columns for end in each.bounds]
        is_share = self.kind in _SHARES or not ends
        self.least, self.most = (0, 1) if is_share else (min(ends), max(ends))

    @property
    def width(self):
        return self.figure.high - self.figure.low

    def fail(self, claim, expected=""):
        truth = self.truth.least if self.truth.least == self.truth.most else self.truth[:2]
        self.life.fail(
            f"{self.reading.family}: {claim} ({self.kind})",
            f"{self.reading.route}, {self.reading.question.name}, {self.key}: the truth is {truth} "
            f"over {self.truth.rows} rows. {expected}Got {self.figure}",
            [each.upload.period for each in self.reading.sources],
        )


def check_figures(life, reading, figures):
    truths = life.model.figures(reading.question, reading.sources)
    measures = {each.name: each for each in reading.question.measures}
    is_known = not any(each.upload.is_sampled for each in reading.sources)
    if strange := figures.keys() - truths.keys():
        life.fail(f"{reading.family}: a label that the release has not", f"{min(strange, key=str)}")
        return
    life.outcome.figures += len(figures)
    life.outcome.digest = zlib.crc32(repr(figures).encode(), life.outcome.digest)
    answered = {name for _, name in figures}
    for key, truth in truths.items():
        figure = figures.get(key)
        case = Case(life, reading, key, measures[key[1]], figure or Figure(None, None, None), truth)
        if figure is None:
            if is_known and (reading.is_sql or reading.question.query or key[1] in answered):
                _is_rightly_absent(case)
            continue
        _is_well_formed(case)
        if figure.low is not None and figure.high is not None:
            _is_wide_enough(case)
            _is_as_wide_as_released(case)
        if is_known:
            _covers(case)
            _is_as_wide_as_planned(case)
            _is_withheld_if_empty(case)
            if life.is_quiet:
                _is_close(case)


def check_changes(life, reading, figures):
    before, after = reading.sources
    earlier, later = (life.model.figures(reading.question, [each]) for each in reading.sources)
    is_same = before.upload.file is after.upload.file and before.columns == after.columns
    is_sampled = before.upload.is_sampled or after.upload.is_sampled
    measures = {each.name: each for each in reading.question.measures}
    for key, figure in figures.items():
        old, new = earlier.get(key), later.get(key)
        if not (old and new) or old.least is None or new.least is None:
            continue
        truth = Truth(new.least - old.most, new.most - old.least, new.rows)
        case = Case(life, reading, key, measures[key[1]], figure, truth)
        case.kind = f"change of a {case.kind}" + ", rows kept at random" * is_sampled
        # Without `exact`, the change is that of the bins' midpoints.
        if is_same or (case.is_precise and not is_sampled):
            _covers(case)


def _slack(case):
    """How many rows' worth of noise a quiet life may show."""
    return _QUIET_ROWS * case.life.rows_per_person * math.sqrt(len(case.reading.sources))


def _is_rightly_absent(case):
    """SQL leaves out groups that look empty, and answers those that a filter rules out."""
    if any(map(case.reading.question.filters_runs, case.reading.question.keys)):
        return
    allowed = 0 if not case.reading.is_sql else _slack(case) if case.life.is_quiet else math.inf
    if case.truth.rows > allowed:
        case.fail("a group with rows is left out")
    if case.reading.is_sql:
        _covers(case)  # or only the groups that noise had raised would be tallied


def _is_well_formed(case):
    value, low, high = case.figure[:3]
    given = [each for each in (low, value, high) if each is not None]
    margin = 1e-9 * max(map(abs, given), default=0)
    if not all(a <= b + margin for a, b in pairwise(given)):
        case.fail("a value is outside its interval")
    has_no_negatives = all(min(each.bounds, default=0) >= 0 for each in case.columns)
    if (
        case.kind in _SHARES
        and has_no_negatives
        and not all(-1e-9 <= each <= 1 + 1e-9 for each in given)
    ):
        is_raw = any(
            each.details["estimator"] in ("unbiased", "paper") for each in case.reading.releases
        )
        if not is_raw:
            case.fail("a share is outside 0 to 1")
    is_aggregate = case.kind in ("count", "sum", "mean", "proportion")
    if is_aggregate and value is not None and None in (low, high):
        case.fail("a value has no interval")


def _covers(case):
    (_, low, high, *_), truth = case.figure, case.truth
    if truth.least is None:
        return
    margin = 1e-9 * (1 + abs(truth.least))
    is_missed = (low is not None and truth.most < low - margin) or (
        high is not None and truth.least > high + margin
    )
    if case.reading.confidence == USUAL:
        kind = case.kind + (", truly 0" if truth.most == 0 == truth.least else "")
        case.life.tally(("missed", case.reading.family, kind), is_missed)
    elif is_missed:
        case.fail("a sure interval misses")


def _is_withheld_if_empty(case):
    if case.truth.rows == 0 and case.kind in ("mean", "proportion", "weighted share"):
        is_shown = case.figure.value is not None
        case.life.tally(("shown for an empty group", case.reading.family, case.kind), is_shown)


def _is_close(case):
    """With next to no noise, a wide interval is no excuse."""
    truth, slack = case.truth, _slack(case)
    if case.reading.planned is None:
        slack *= 3  # it may add up many cells
    if case.kind in (*_COUNTS, "linear"):
        allowed = slack
    elif case.kind == "sum":
        allowed = slack * max(-case.least, case.most)
    elif truth.rows <= slack or truth.least is None:
        return
    elif case.kind in (*_MEANS, "difference", "share of total", "net score"):
        span = 200 if case.kind == "net score" else case.most - case.least
        allowed = slack * span / truth.rows
    else:
        allowed = math.inf
    if case.figure.value is None:
        if case.kind != "weighted share" and truth.rows > slack:
            case.fail("a large group has no value")
    elif case.is_precise and abs(case.figure.value - truth.least) > allowed:
        case.fail("a value is far from the truth", f"It may be off by {allowed:.3g}. ")


def _is_free_to_vary(case):
    """Whether one more person could move the figure by the whole range of its values."""
    question, declarations = case.reading.question, {each.columns for each in case.reading.releases}
    used = [*case.measure.columns, *set(case.measure.reads)]
    used += [each.column for each in question.where]
    used += [name.removesuffix("_band") for name, _ in case.key[0]]
    has_own_bins = any(key.bins for key in question.keys)
    has_grown = declarations != {case.reading.sources[0].columns} or len(declarations) > 1
    return len(used) == len(set(used)) and not has_own_bins and not has_grown


def _is_wide_enough(case):
    """An interval that is cut at a bound keeps at least half of its width.

    Without a `std_error`, privacy gives a floor: no unbiased figure has less noise than the noise
    multiplier times what one person can move it by. For a mean that is half its range or more.
    """
    life, figure, reading = case.life, case.figure, case.reading
    if figure.std_error is not None:
        possible = life.max_rows * (case.most - case.least)
        floor = min(
            reading.z * figure.std_error, possible if case.kind != "linear" else life.max_rows
        )
        if case.kind == "sum" and not _is_free_to_vary(case):
            return
    elif _is_free_to_vary(case):
        multipliers = (each.details["noise_multiplier"] for each in _drawn_on(reading))
        noise = life.rows_per_person / math.sqrt(sum(each**-2 for each in multipliers if each))
        if case.kind == "count":
            floor = min(reading.z * noise, life.max_rows) - 2 * reading.is_sql
        elif case.kind in ("mean", "proportion", "rate") and case.is_precise:
            # The estimated size of the group is not known here, so this allows for twice as many.
            rows = 2 * max(figure.group_rows or 0, case.truth.rows) + 6 * noise
            floor = (case.most - case.least) * min(reading.z * noise / 2 / rows, 0.25)
        else:
            return
    else:
        return
    if case.width < floor * (1 - 1e-6):
        case.fail("an interval is under half its width", f"It should span {floor:.3g}. ")


def _drawn_on(reading):
    ids = {id for each in reading.releases for id in (each.id, *(each.details["reused"] or ()))}
    uploads = dict.fromkeys(each.upload for each in reading.releases)
    return [each for upload in uploads for each in upload.releases if each.id in ids]


def _is_as_wide_as_released(case):
    """A count or sum over periods has the sum of their variances, or less after more releases."""
    reading, question = case.reading, case.reading.question
    if not (reading.is_sql and reading.confidence == SURE and case.is_precise):
        return
    if PERIOD in question.keys or len({each.columns for each in reading.releases}) > 1:
        return
    asked, variance = (question.where, question.measures, case.key), 0
    for source in reading.sources:
        errors = [each.errors.get(asked) for each in source.upload.releases]
        if None in errors:
            return
        variance += min(errors) ** 2
    uncut = 2 * reading.z * math.sqrt(variance)
    if case.width > 1.2 * uncut + 2 and not case.life.keeps_at_random:
        case.fail("an interval is wider than its releases allow", f"It should span {uncut:.3g}. ")
    floor = min(uncut / 2, case.life.max_rows) - 2
    if (
        case.kind == "count"
        and len(reading.releases) == len(reading.sources)
        and case.width < floor
    ):
        case.fail("an interval is under half its width", f"It should span {floor:.3g}. ")


def _is_as_wide_as_planned(case):
    release, figure = case.reading.planned, case.figure
    planned = release and release.margins.get((case.reading.question.name, case.key[1]))
    if not planned or not case.is_precise or figure.low is None:
        return
    if case.kind in ("count", "sum", "linear") and figure.std_error is not None:
        margin, found = planned["margin"], 1.96 * figure.std_error
        allowed = 1.05 if release.details["stages"] <= 1 else 3
    elif case.kind in _MEANS and case.truth.rows and _is_free_to_vary(case):
        margin = planned["margin"] * planned["group_rows"] / case.truth.rows
        found, allowed = case.width / 2 * 1.96 / case.reading.z, 3
        if margin * case.reading.z / 1.96 > (case.most - case.least) / 8:
            return  # the group's size is itself in doubt
        if case.life.keeps_at_random:
            return  # a plan's margins are for the noise, and intervals allow for that choice too
    else:
        return
    if found > allowed * margin + 1e-9:
        case.fail("an interval is wider than planned", f"The plan said ± {margin:.3g} at 95%. ")
