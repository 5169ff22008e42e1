"""Finds the questions that take several answers, and proposes a boolean for each option."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

from app.core.columns import BooleanColumn, Choice
from app.core.columns.values import MAX_TEXT, fold
from app.ingest.cells.choices import is_unticked
from app.ingest.cells.listed import TRUTHS
from app.ingest.draft.categories import can_be_public, is_shared, natural
from app.ingest.draft.tally import Tally
from app.ingest.findings import RARE_BELOW, Proposal, as_title
from app.ingest.names import shortened

_MAX_OPTIONS = 200
_ASKS_FOR_SEVERAL = re.compile(
    r"\b(all that appl(y|ies)|(select|check|tick|choose|mark|pick) (all|any|up to)"
    r"|multiple (answers|selections?|responses)|mehrfach\w*|plusieurs réponses)\b"
)
# Qualtrics joins with a bare comma, so there a comma and a space is within an option.
_SEPARATORS = {
    ";": re.compile(";"),
    "|": re.compile(r"\|"),
    "\n": re.compile("\n"),
    ",": re.compile(r",(?!\s|[0-9]{3}\b)"),
    ", ": re.compile(r",\s"),
}
_CHECKBOX = re.compile(r"(.+?)(?:___(\w+)| \(choice=(.*)\))", re.DOTALL)  # REDCap
_OPTION_FIRST = re.compile(r"(.+?):([^\W\d]\S* .+)", re.DOTALL)  # Alchemer
_PART = re.compile(r"(.+?) ?\[(.+)\]|(.+)/(.+)|(.+)_([0-9]+)|(.+?)(?: - |: )(.+)", re.DOTALL)
_MARKS = {"1", "1.0", "x", "✓"} | {word for word, truth in TRUTHS.items() if truth}


def asks_for_several(tally: Tally) -> bool:
    return _ASKS_FOR_SEVERAL.search(tally.words) is not None


def as_joined(tally: Tally) -> list[Proposal] | None:
    """A boolean for each option, where a cell lists those that were ticked."""
    for separator, mark in _SEPARATORS.items():
        if not any(map(mark.search, tally.texts)):
            continue
        cells = [[p for piece in mark.split(t) if fold(p := piece.strip())] for t in tally.texts]
        if separator == ", ":
            cells = _rejoined(cells)
        rows: Counter[str] = Counter()
        spellings: dict[str, str] = {}
        for cell, count in zip(cells, tally.counts.tolist(), strict=False):
            for key in {fold(spellings.setdefault(fold(piece), piece)) for piece in cell}:
                rows[key] += count
        if _are_options(tally, separator, [list(map(fold, cell)) for cell in cells], rows):
            counts = {" ".join(spellings[key].split()): count for key, count in rows.items()}
            return _joined_options(tally, separator, counts) or None
    return None


def _rejoined(cells: list[list[str]]) -> list[list[str]]:
    """Puts the options that hold a comma together again."""
    starts = {cell[0] for cell in cells if cell}
    ends = {cell[-1] for cell in cells if cell}
    before, after, seen = defaultdict(set), defaultdict(set), Counter[str]()
    for cell in cells:
        for left, right in pairwise(cell):
            before[right].add(left)
            after[left].add(right)
            seen[right] += 1
    are_capitalised = 5 * sum(start[0].islower() for start in starts) <= len(starts)

    def continues(option: str, last: str, piece: str) -> bool:
        if option.count("(") > option.count(")"):
            return True
        if piece in starts:
            return False
        is_pair = before[piece] == {last} and after[last] == {piece} and last not in ends
        return (is_pair and seen[piece] > 1) or (are_capitalised and piece.split()[0].islower())

    joined = []
    for cell in cells:
        options = cell[:1]
        for last, piece in pairwise(cell):
            if continues(options[-1], last, piece):
                options[-1] += f", {piece}"
            else:
                options.append(piece)
        joined.append(options)
    return joined


def _are_options(tally: Tally, separator: str, cells: list[list[str]], rows: Counter[str]) -> bool:
    recurring = [count for count in rows.values() if count > 1]
    if not 2 <= len(recurring) <= _MAX_OPTIONS or 3 * sum(recurring) < 2 * rows.total():
        return False
    if len(cells) > 1 and all(len(cell) == len(rows) for cell in cells):
        return False  # a ranking
    later = {piece for cell in cells for piece in cell[1:]}
    # Microsoft Forms ends every list with its separator.
    if all(text.rstrip().endswith(";") for text in tally.texts):
        return True
    # In `Lyon, France` each piece keeps its place. An option also comes first, or alone.
    free = later & {cell[0] for cell in cells if cell}
    alone = {cell[0] for cell in cells if len(cell) == 1}
    mixed = free | (alone & {cell[0] for cell in cells if len(cell) > 1})
    if asks_for_several(tally):
        return bool(later)
    return len(mixed) >= (2 if "," in separator else 1) and (bool(free) or "," not in separator)


def _joined_options(tally: Tally, separator: str, counts: dict[str, int]) -> list[Proposal]:
    # Options that few people have are most likely what they typed under "Other".
    is_typed = list(counts.values()).count(1) > 1 and tally.rows >= 50
    public = sorted(filter(can_be_public, counts), key=natural)
    listed = [option for option in public if is_shared(option, counts[option], tally, is_typed)]
    rare = [option for option in public if counts[option] < RARE_BELOW]
    short = Counter(fold(shortened(option)) for option in listed)
    proposals = []
    for option in listed:
        part = shortened(option) if short[fold(shortened(option))] == 1 else option
        column = _option(
            f"{shortened(' '.join(tally.name.split()))} - {part}",
            f"{tally.heading.title or tally.name} - {option}",
            Choice(of=tally.name[:MAX_TEXT], option=option, separator=separator),
        )
        proposals.append(Proposal(column))
    if proposals:
        withheld = [option for option in rare if option not in listed]
        proposals[0] = Proposal(proposals[0].column, rare=rare, withheld=withheld)
    return proposals


def find_spread(tallies: Sequence[Tally]) -> dict[int, Proposal]:
    """By position, the columns that each hold one option of a question."""
    found = {}
    names = {tally.name for tally in tallies}
    for question, positions in _runs(tallies):
        members = {i: tallies[i] for i in positions if _is_option(tallies[i])}
        non_options = [tallies[i] for i in positions if i not in members]
        if len(members) < 2 or not all(
            "other" in outsider.words.split() for outsider in non_options
        ):
            continue
        if _are_ticks(list(members.values()), question in names):
            for position, tally in members.items():
                option = _option_text(tally)
                choice = Choice(of=question[:MAX_TEXT], option=option[:MAX_TEXT])
                title = tally.heading.title or (None if option in tally.name else option)
                found[position] = Proposal(_option(tally.name, title, choice))
    return found


def _runs(tallies: Sequence[Tally]) -> Iterator[tuple[str, list[int]]]:
    """Neighbouring columns whose names make them parts of one question, with its name."""
    positions = [i for i, tally in enumerate(tallies) if not tally.name.endswith("_TEXT")]
    # Typeform names a column after its option alone, and leaves the question out.
    for is_self_named, run in groupby(
        positions, lambda i: _ticks(tallies[i]) <= {fold(tallies[i].name)}
    ):
        chosen = [i for i in run if is_self_named and _ticks(tallies[i])]
        if chosen:
            yield tallies[chosen[0]].name, list(range(chosen[0], chosen[-1] + 1))
    for question, run in groupby(positions, lambda i: _parts(tallies[i])[0]):
        if question and fold(question):
            yield question, list(run)


def _parts(tally: Tally) -> tuple[str | None, str | None]:
    if tally.heading.question:
        return tally.heading.question, tally.heading.part
    if found := _OPTION_FIRST.fullmatch(tally.name[:MAX_TEXT]):
        return found[2], found[1]
    found = _CHECKBOX.fullmatch(tally.name) or _PART.fullmatch(tally.name[:MAX_TEXT])
    parts = [part for part in found.groups() if part is not None] if found else [None, None]
    return parts[0], parts[1]


def _keys(tally: Tally) -> list[str]:
    return [fold(tally.heading.labels.get(key, key)) for key in tally.present.keys[:10]]


def _ticks(tally: Tally) -> set[str]:
    return {key for key in _keys(tally) if not is_unticked(key) or key == fold(tally.name)}


def _is_other(tally: Tally) -> bool:
    """Whether it is ticked by typing in it."""
    return fold(_parts(tally)[1] or "").startswith("other")


def _is_option(tally: Tally) -> bool:
    return _is_other(tally) or (len(_ticks(tally)) <= 1 and len(tally.heading.labels) <= 2)


def _are_ticks(members: list[Tally], has_question_column: bool) -> bool:
    """A grid of yes and no is not this, since a row of noes is an answer there."""
    members = [tally for tally in members if not _is_other(tally)]
    if not members:
        return False
    ticks = [tick for tally in members if len(found := _ticks(tally)) == 1 for tick in found]
    noes = {key for tally in members for key in _keys(tally) if key not in _ticks(tally)}
    noes -= {fold(_parts(tally)[1] or "") for tally in members if len(_keys(tally)) == 1}
    if _CHECKBOX.fullmatch(members[0].name) or noes & {"unchecked", "not selected"}:
        return True
    has_gaps = any(tally.present.rows < tally.rows or noes for tally in members)
    if not ticks or not has_gaps:
        return False
    if set(ticks) <= _MARKS:
        is_asked = asks_for_several(members[0]) or "selected choice" in members[0].words
        return not noes or is_asked or (has_question_column and "/" in members[0].name)
    return len(set(ticks)) == len(ticks)


def _option_text(tally: Tally) -> str:
    labels, present = tally.heading.labels, tally.present
    ticked = [labels.get(text, text) for text in present.texts[:10]]
    tick_texts = [text for text in ticked if fold(text) in _ticks(tally) - _MARKS]
    titled = (tally.heading.title or "").rpartition(" - ")[2]
    names_option = (
        len(tick_texts) == 1 and not tick_texts[0].isdecimal() and can_be_public(tick_texts[0])
    )
    # A column's only text may be what one person typed in it.
    ticks = sum(
        rows for text, rows in zip(ticked, present.counts, strict=False) if text in tick_texts
    )
    names_option = names_option and (
        bool(labels) or ticks >= RARE_BELOW or fold(tick_texts[0]) in fold(tally.name)
    )
    option = (
        tally.heading.part
        or (tick_texts[0] if names_option else titled or _parts(tally)[1])
        or tally.name
    )
    # An option that is spelt like this column's own "not ticked" would be taken for a tick.
    is_mistakable = is_unticked(fold(option)) and bool(_ticks(tally) - {fold(option)})
    is_mistakable |= option == "0" or not fold(option)
    return tally.name if is_mistakable else " ".join(option.split())


def _option(name: str, title: str | None, choice: Choice) -> BooleanColumn:
    return BooleanColumn(name=name[:MAX_TEXT], title=as_title(title), choice=choice, nullable=True)
