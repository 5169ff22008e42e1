"""Headers of several rows, as survey tools write them.

Qualtrics has a row of short names, a row of questions and, in CSV, a row of `{"ImportId": …}`.
SurveyMonkey has each question above the first of its columns, and below it a row of their parts.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from app.core.columns.values import fold
from app.ingest.cells.missing import MissingTexts, is_non_answer
from app.ingest.names import numbered, shortened, tidied
from app.ingest.table import Heading, Reading, Row, cells_under, choice_of

FIGURE = re.compile(r"[-+($€£ ]*[.,]?[0-9][-+0-9.,:/' eEtTzZ]*(?:[ap]m|[%)€])?", re.IGNORECASE)

_IMPORT_ID = re.compile(r"""\s*\{\s*["']*ImportId""")
# What SurveyMonkey writes below a question that has only one part.
_ONLY_PART = re.compile(
    r"(open-ended )?response|respuesta( abierta)?|réponse( ouverte)?|resposta( aberta)?"
    r"|risposta( aperta)?|(offene )?(antwort|beantwortung)|(open )?(reactie|antwoord)"
)
_UNIT = re.compile(
    r"[(\[][^0-9]{1,20}[)\]]|[-%$€£]|[kmc]?[gml]|°[CF]|mmHg|USD|EUR|GBP|years|days|hours|min|s"
)
_EMAIL = re.compile(r"[^@\s]+@[^@\s]+")
_RESPONDENT = re.compile(r"respondent[ _]?id")
_MARKUP = re.compile(r"</?(?:span|div|p|br|b|i|u|em|strong|a|font)\b[^<>]*>|&nbsp;", re.IGNORECASE)
_ROWS_COMPARED = 50


@dataclass(frozen=True)
class Header:
    rows: Sequence[Row]  # none if the file has no header
    names: list[str]
    headings: Sequence[Heading] = ()

    @property
    def texts(self) -> list[str]:
        """All that its columns can be found by."""
        return [*self.names, *(text for heading in self.headings for text in heading.texts)]


def find_stacked(rows: Sequence[Row], top: int, reading: Reading) -> Header | None:
    """The header of several rows that starts at `rows[top]` or above it, if there is one."""
    for first in range(max(0, top - 3), top + 1):
        above, *below = rows[first : first + _ROWS_COMPARED]
        if not below or _holds_import_ids(above):
            continue
        reaches_across = 2 * len(above.filled) > len(below[0].filled)
        if _holds_import_ids(below[0]):
            return _titled([above, below[0]], above)
        if reaches_across and below[1:] and _holds_import_ids(below[1]):
            return _titled([above, *below[:2]], below[0])
        if _holds_parts(above, below[0], below[1:]):
            return _in_parts(above, below[0])
        if first == top and _holds_units(above, below[0], below[1:]):
            return _titled([above, below[0]], Row(0, []))
        is_candidate = first == top or (first == top - 1 and _echoes(above, below[0]))
        if is_candidate and reaches_across and _holds_titles(above, below[0], below[1:], reading):
            return _titled([above, below[0]], below[0])
    return None


def _holds_import_ids(row: Row) -> bool:
    return 2 * sum(bool(_IMPORT_ID.match(cell)) for cell in row.cells) > len(row.filled)


def _holds_parts(questions: Row, parts: Row, data: Sequence[Row]) -> bool:
    if not questions.cell(0) or FIGURE.fullmatch(parts.cell(0)):
        return False
    cells = parts.filled
    marked = [i for i, cell in cells.items() if _ONLY_PART.fullmatch(fold(cell))]
    spanned = [i for i in cells if not questions.cell(i)]
    has_spans = bool(spanned) and all(i - 1 in cells for i in spanned)
    is_known = _RESPONDENT.fullmatch(fold(questions.cell(0))) is not None
    if is_known and 0 not in cells and (marked or has_spans):
        return True  # whatever anyone answered
    are_marks = all(
        questions.cell(i) and cells_under(data, i).count(cells[i]) < 2 for i in marked[:20]
    )
    if marked and are_marks and (0 not in cells or len(marked) > 1 or len(marked) == len(cells)):
        return True
    # Otherwise the sign is a first column that everyone fills, with nothing in this row.
    if 0 in cells or len(cells_under(data, 0)) < len(data) or not has_spans:
        return False
    return (
        bool(data) and len(questions.filled) > 1 and not any(map(FIGURE.fullmatch, cells.values()))
    )


def _holds_units(names: Row, units: Row, data: Sequence[Row]) -> bool:
    cells = units.filled
    if (
        names.extent < 2
        or not all(map(_UNIT.fullmatch, cells.values()))
        or any(map(FIGURE.fullmatch, names.cells))
    ):
        return False
    columns = [cells_under(data, i) for i in list(cells)[:200]]
    are_new = all(cell not in column for cell, column in zip(cells.values(), columns, strict=False))
    return are_new and any(column and all(map(FIGURE.fullmatch, column)) for column in columns)


def _echoes(names: Row, titles: Row) -> int:
    """How many names are only spelt out below, as `StartDate` is by `Start Date`."""
    pairs = zip(names.cells, titles.cells, strict=False)
    return sum(_letters(name) == _letters(title) != "" for name, title in pairs)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", fold(text))


def _holds_titles(names: Row, titles: Row, data: Sequence[Row], reading: Reading) -> bool:
    """Whether a row is like no row below it in any column, and like a header in some."""
    if 2 * len(titles.filled) <= len(names.filled) or any(map(FIGURE.fullmatch, names.cells)):
        return False
    missing = MissingTexts(reading.options)
    # An option's title may be the very text that ticks it.
    options = {fold(choice.option) for choice in map(choice_of, reading.columns) if choice}
    declared = {fold(title) for title in reading.titles.values()} - options
    signs = asked = doubts = repeats = respelt = 0
    for position, cell in titles.filled.items():
        if position >= 200:
            break
        key, values = fold(cell), cells_under(data, position)
        is_answer = FIGURE.fullmatch(cell) or _EMAIL.fullmatch(key) or is_non_answer(key)
        if is_answer or key in missing or values.count(cell) > 1:
            doubts += 1
            continue
        name = names.cell(position)
        is_known = key in declared or _letters(name) == _letters(cell)
        is_respelt, is_question = is_known and cell != name, cell.endswith("?") and " " in cell
        # One person who types a question back does not make an answer of it.
        if cell in values and not (is_respelt or is_question):
            repeats += 1
            continue
        respelt += is_respelt
        tops_figures = 2 * sum(bool(FIGURE.fullmatch(value)) for value in values) > len(values)
        is_closed = 0 < 4 * len(set(values)) <= len(values)
        # A person may type words among numbers, but those words would hold a number too.
        is_typed = len(cell) < 25 and any(map(str.isdigit, cell))
        signs += is_known or (tops_figures and not is_typed)
        asked += (tops_figures or is_closed) and is_question
    if respelt < 2:
        doubts += repeats
    # A column that someone added by hand has data in this row too.
    return signs + asked >= 2 and (not doubts or respelt > doubts)


def _plain(text: str) -> str:
    return " ".join(_MARKUP.sub(" ", tidied(text)).split())


def _titled(rows: Sequence[Row], titles: Row) -> Header:
    width = max(row.extent for row in rows)
    names = [tidied(rows[0].cell(i)) or numbered(i) for i in range(width)]
    headings = [
        Heading(
            title=_plain(titles.cell(i)) or None,
            other_names=tuple(row.cell(i) for row in rows[1:]),
        )
        for i in range(width)
    ]
    return Header(rows, _told_apart(names), headings)


def _in_parts(questions: Row, parts: Row) -> Header:
    width = max(questions.extent, parts.extent)
    starts = list(questions.filled)
    asked = [_plain(questions.cell(i)) or numbered(i) for i in starts]
    names, headings = [], []
    spans = zip(starts, [*starts[1:], width], asked, _short_names(asked), strict=True)
    for start, stop, question, stem in spans:
        texts = [_plain(parts.cell(i)) for i in range(start, stop)]
        for i, (text, short) in enumerate(zip(texts, _short_names(texts), strict=True), start):
            other_names = (questions.cell(i), parts.cell(i), numbered(i))
            if text and not _ONLY_PART.fullmatch(fold(text)):
                names.append(f"{stem} - {short}")
                headings.append(Heading(f"{question} - {text}", other_names, stem, text))
            else:
                names.append(stem if i == start else numbered(i))
                headings.append(
                    Heading(question if text or stem != question else None, other_names)
                )
    return Header([questions, parts], _told_apart(names), headings)


def _short_names(texts: list[str]) -> list[str]:
    """Each depends on its own text alone, and so lasts from one export to the next, or is whole."""
    short = [shortened(text) for text in texts]
    uses = Counter(map(fold, short))
    pairs = zip(short, texts, strict=True)
    return _told_apart([name if uses[fold(name)] == 1 else text[:200] for name, text in pairs])


def _told_apart(names: list[str]) -> list[str]:
    uses: Counter[str] = Counter()
    distinct = []
    for name in names:
        uses[fold(name)] += 1
        distinct.append(name if uses[fold(name)] == 1 else f"{name} ({uses[fold(name)]})")
    return distinct
