"""Terms carried from a question's columns to those that the same rows were measured in.

The two may be cut differently, and a question's may have grown since. What they share is a set of
functions of a row that either side's bins give exactly. Only a term made of those is carried over.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from app.core.archive import stored
from app.core.arrays import Floats, Ints
from app.core.columns import CategoryColumn, Column, QuantityColumn
from app.core.workload.cuts import Cuts
from app.core.workload.operators import Matrix
from app.core.workload.terms import NOWHERE, Factor, Term, matrix_factor

_ROUNDING = 1e-9


@stored("shared-functions")
@dataclass(frozen=True, eq=False)
class Shared:
    """The shared functions on one side's bins: the powers of a value within each common piece.

    Bin b lies in piece `pieces[b]`, where it has `powers[b, j]` for power j. A bin that none of the
    rows can be in lies `NOWHERE`.
    """

    pieces: Ints
    powers: Floats

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """A row for each bin, and a column for each piece and power."""
        (bins,), width = np.nonzero(self.pieces != NOWHERE), self.powers.shape[1]
        functions = self.pieces[bins, None] * width + np.arange(width)
        places = np.repeat(bins, width), functions.ravel()
        shape = len(self.pieces), (int(self.pieces.max()) + 1) * width
        return sparse.csr_array((self.powers[bins].ravel(), places), shape)

    @property
    def classes(self) -> Ints:
        """Equal for bins on which all the functions are."""
        has_powers = self.powers.shape[1] > 1
        return np.arange(len(self.pieces)) if has_powers else self.pieces - self.pieces.min()


@stored("translation")
@dataclass(frozen=True, eq=False)
class Translation:
    """One column of a question, which was measured as `column`. Without `sides`, in the same bins.

    The first side is the question's.
    """

    column: int
    sides: tuple[Shared, Shared] | None = None

    def classes(self, asked: Ints) -> Ints | None:
        """The class of each measured bin, unless the classes cut a common piece."""
        if self.sides is None:
            return asked
        pieces, measured = (side.pieces for side in self.sides)
        held = pieces != NOWHERE
        by_piece = np.zeros(pieces.max() + 1, np.int64)
        by_piece[pieces[held]] = asked[held]
        return by_piece[measured] if (by_piece[pieces] == asked)[held].all() else None

    def coefficients(self, asked: Floats) -> Floats | None:
        """Rows over the measured bins that count every row alike, if there are any."""
        assert self.sides is not None
        question, measured = self.sides
        held, width = question.pieces != NOWHERE, question.powers.shape[1]
        grams = np.zeros((question.pieces.max() + 1, width, width))
        np.add.at(
            grams,
            question.pieces[held],
            question.powers[held, :, None] * question.powers[held, None],
        )
        moments = (question.matrix.T @ asked.T).reshape(len(grams), width, -1)
        amounts = (np.linalg.pinv(grams, hermitian=True) @ moments).reshape(-1, len(asked))
        scale = np.abs(asked).max(axis=1)
        if (np.abs(question.matrix @ amounts - asked.T)[held] > _ROUNDING * scale).any():
            return None
        rows = measured.matrix @ amounts
        return np.where(np.abs(rows) > 1e-13 * scale, rows, 0).T


Translations = dict[int, Translation]
"""By position in the question. A column that is absent has the same position and bins in both."""


def translate(term: Term, translations: Translations) -> Term | None:
    """The same queries on the measured bins, or None if those cannot give them."""
    if not translations or term.is_zero:
        return term
    factors = [_translate(factor, translations) for factor in term.factors]
    found = tuple(factor for factor in factors if factor is not None)
    return replace(term, factors=found) if len(found) == len(factors) else None


def _translate(factor: Factor, translations: Translations) -> Factor | None:
    by_column = [translations.get(column, Translation(column)) for column in factor.columns]
    columns = tuple(each.column for each in by_column)
    classes = [each.classes(asked) for each, asked in zip(by_column, factor.classes, strict=True)]
    found = tuple(each for each in classes if each is not None)
    if len(found) == len(classes):
        root = factor.root and _translate(factor.root, translations)
        return replace(factor, columns=columns, classes=found, root=root)
    if not isinstance(factor.operator, Matrix):
        return None
    # Along each column whose classes cut a common piece, the entries may still be polynomials.
    entries = factor.operator.entries[:, factor.grid] * (factor.grid != NOWHERE)
    maps = []
    for axis, (translation, asked, carried) in enumerate(
        zip(by_column, factor.classes, classes, strict=True)
    ):
        if carried is None:
            by_bin = np.moveaxis(entries, axis + 1, -1)[..., asked]
            rows = translation.coefficients(by_bin.reshape(-1, len(asked)))
            if rows is None:
                return None
            entries = np.moveaxis(rows.reshape(*by_bin.shape[:-1], -1), -1, axis + 1)
        maps.append(np.arange(entries.shape[axis + 1]) if carried is None else carried)
    flat = entries.reshape(len(entries), -1)
    return matrix_factor(columns, entries.shape[1:], flat).through(maps)


def translations_between(
    asked: Sequence[Column],
    asked_cuts: Mapping[int, Cuts],
    measured: Sequence[Column],
    measured_cuts: Mapping[int, Cuts],
    used: frozenset[int],
) -> Translations:
    """Columns are matched by name. `used` has the positions of those that were measured."""
    positions = {measured[position].name: position for position in used}
    translations = {}
    for position, column in enumerate(asked):
        if (source := positions.get(column.name)) is None:
            if position in used:
                translations[position] = Translation(len(asked) + len(measured) + position)
            continue
        sides = _sides(
            column, asked_cuts.get(position), measured[source], measured_cuts.get(source)
        )
        if sides or source != position:
            translations[position] = Translation(source, sides)
    return translations


def _sides(
    asked: Column, asked_cuts: Cuts | None, measured: Column, measured_cuts: Cuts | None
) -> tuple[Shared, Shared] | None:
    if not asked_cuts and not measured_cuts and asked == measured:
        return None
    sizes = (asked_cuts or asked).size, (measured_cuts or measured).size
    if asked.type == measured.type and asked.nullable >= measured.nullable:
        if isinstance(asked, QuantityColumn) and isinstance(measured, QuantityColumn):
            first, second = asked_cuts or _bins(asked), measured_cuts or _bins(measured)
            if first.identity == second.identity:
                return None
            if first.starts[0] <= second.starts[0] and first.greatest >= second.greatest:
                both_exact = bool(asked_cuts and measured_cuts)
                degree = min(first.exact_degree, second.exact_degree) if both_exact else 0
                return _on_common_pieces(first, second, degree)
        elif (bins := _listed_bins(asked, measured)) is not None:
            if np.array_equal(bins, np.arange(sizes[0])):
                return None
            pieces = np.full(sizes[0], NOWHERE)
            pieces[bins] = np.arange(len(bins))
            return _constant(pieces), _constant(np.arange(len(bins)))
    return _constant(np.zeros(sizes[0], np.int64)), _constant(np.zeros(sizes[1], np.int64))


def _bins(column: QuantityColumn) -> Cuts:
    """A row that is stored by its bin stays there when a new bin starts at the last edge."""
    cuts = Cuts.declared(column)
    return (
        cuts if cuts.is_whole else replace(cuts, greatest=math.nextafter(cuts.greatest, -math.inf))
    )


def _listed_bins(asked: Column, measured: Column) -> Ints | None:
    """The question's bin for each measured one, if it has them all."""
    bins = list(range(measured.value_bins))
    if isinstance(asked, CategoryColumn) and isinstance(measured, CategoryColumn):
        if not measured.bins_by_text.keys() <= asked.bins_by_text.keys():
            return None
        bins = [asked.bins_by_text[text] for text in measured.bins_by_text]
    return np.array(bins + [asked.value_bins] * measured.nullable)


def _constant(pieces: Ints) -> Shared:
    return Shared(pieces, np.ones((len(pieces), 1)))


def _on_common_pieces(asked: Cuts, measured: Cuts, degree: int) -> tuple[Shared, Shared]:
    """The question's bounds must take in the measured ones."""
    starts = np.union1d(measured.starts[:1], np.intersect1d(asked.starts, measured.starts))
    ends = replace(measured, starts=starts).ends
    centres, radii = (starts + ends) / 2, np.where(ends > starts, (ends - starts) / 2, 1)

    def side(cuts: Cuts) -> Shared:
        low, high = (np.repeat(each, cuts.nodes) for each in (cuts.starts, cuts.ends))
        piece = np.maximum(np.searchsorted(starts, low, side="right") - 1, 0)
        value, bend = cuts.node_values(low - centres[piece], high - centres[piece])
        value, bend = value / radii[piece], bend / radii[piece]
        powers = np.column_stack([np.ones(len(low)), value, value**2 - bend**2])
        piece[(high < starts[0]) | (low > measured.greatest)] = NOWHERE
        if cuts.nullable:
            piece = np.append(piece, len(starts) if measured.nullable else NOWHERE)
            powers = np.vstack([powers, [1, 0, 0]])
        return Shared(piece, powers[:, : degree + 1])

    return side(asked), side(measured)
