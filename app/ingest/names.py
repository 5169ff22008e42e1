"""Matches declared names to the names in a file's header."""

import difflib
import re
from collections.abc import Sequence

from app.core.columns.values import MAX_TEXT, fold
from app.core.errors import Refusal
from app.ingest.messages import joined, quoted
from app.ingest.options import DetectedColumn
from app.ingest.table import FileTable, Reading, choice_of

_JOINTS = re.compile(r"(?<=\w)[-._ ]+(?=\w)")
_SENTENCE = re.compile(r".{15,}?[?.](?= )")
_SHORT_NAME = 60
_NUMBERED = re.compile(r"column_([1-9][0-9]{0,5})")


def numbered(position: int) -> str:
    """The name of a column that has none."""
    return f"column_{position + 1}"


def is_numbered(name: str) -> bool:
    return _NUMBERED.fullmatch(fold(name)) is not None


def loosely(name: str) -> str:
    """The same for `Hours per week`, `hours-per-week` and `'hours_per_week'`."""
    return _JOINTS.sub(" ", fold(name).lstrip("#").strip("'\" ").rstrip(".:"))


def shortened(text: str) -> str:
    """The start of a long question, up to the end of a sentence or else of a word."""
    if len(text) <= _SHORT_NAME:
        return text
    if sentence := _SENTENCE.match(text, endpos=_SHORT_NAME + 1):
        return sentence[0]
    start = text[: _SHORT_NAME + 1]
    return (start.rpartition(" ")[0] or start).rstrip(" ,;:-(") or start


def as_name(header: str) -> str:
    """The header itself, unless it is a question that is too long to be a name."""
    is_long = len(header) > MAX_TEXT and " " in header
    return shortened(" ".join(header.split())) if is_long else header


def tidied(name: str) -> str:
    """A header without the spaces, stray byte-order mark or single quotes around it."""
    name = name.replace("\ufeff", "").replace("\x00", "").strip()
    return name[1:-1].strip() if len(name) > 1 and name[0] == name[-1] == "'" else name


def locate(table: FileTable, reading: Reading) -> list[int]:
    """The position in the file of each wanted column. Options of one question may share one."""
    wanted, titles = reading.wanted, reading.titles
    headers = _Headers(table, wanted)
    located: dict[str, int] = {}
    absent, respelt = [], []
    for name in dict.fromkeys(wanted):
        found, is_respelt = headers.find(name, titles.get(name))
        if not found:
            absent.append(name)
            continue
        if len(found) > 1:
            raise Refusal(
                f"The column {name!r} appears twice or more in the header{_line(table, reading)}, "
                f"at positions {joined(str(position + 1) for position in found)}. Rename or "
                "remove all but one.",
                code="duplicate_column",
                field=name,
            )
        if is_respelt:
            respelt.append(f"{quoted(table.names[found[0]])} as {name!r}")
        located[name] = found[0]
    if absent:
        raise _absent(absent, table, reading)
    if respelt:
        reading.warnings.append(f"Some headers are spelt differently. Read {joined(respelt)}.")
    _warn_of_other_questions(table, located, reading)
    positions = [located[name] for name in wanted]
    names = [*(column.name for column in reading.columns), *wanted[len(reading.columns) :]]
    reading.detected.columns = [
        DetectedColumn(name=name, header=table.names[position], position=position + 1)
        for name, position in zip(names, positions, strict=True)
    ]
    used = set(positions)
    reading.detected.ignored_columns = [n for i, n in enumerate(table.names) if i not in used]
    return positions


class _Headers:
    def __init__(self, table: FileTable, wanted: Sequence[str]):
        taken = {fold(name) for name in wanted}
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        self._by_heading: dict[str, list[int]] = {}
        self._claimed: set[int] = set()
        for position, name in enumerate(table.names):
            self._exact.setdefault(fold(name), []).append(position)
            if fold(name) not in taken:
                self._loose.setdefault(loosely(name), []).append(position)
                texts = filter(None, (name, *table.heading(position).texts))
                for text in {fold(text[:MAX_TEXT]) for text in texts}:
                    self._by_heading.setdefault(text, []).append(position)

    def find(self, name: str, title: str | None) -> tuple[list[int], bool]:
        """The positions that answer to a name or else its title, and whether only loosely."""
        if fold(name) in self._exact:
            return self._exact[fold(name)], False
        loose = self._loose.get(loosely(name))
        by_heading = self._by_heading.get(fold(name)) or self._by_heading.get(fold(title or ""), [])
        found = [position for position in loose or by_heading if position not in self._claimed]
        self._claimed.update(found)
        return found, bool(loose)


def _warn_of_other_questions(table: FileTable, located: dict[str, int], reading: Reading) -> None:
    """Renumbering or rewriting a survey leaves the names as they were, above other questions."""
    asked = {fold(heading.title[:MAX_TEXT]) for heading in table.headings if heading.title}
    moved: list[str] = []
    reworded: list[str] = []
    for name, title in reading.titles.items():
        now = table.heading(located[name]).title
        if now and fold(now[:MAX_TEXT]) != fold(title):
            (moved if fold(title) in asked else reworded).append(f"{name!r} is now {quoted(now)}")
    if reworded:
        reading.warnings.append(
            f"Some questions differ from their declared titles: {joined(reworded, most=5)}. Check "
            "that each still asks the same thing."
        )
    if moved:
        reading.warnings.append(
            f"Some questions have moved to other columns: {joined(moved, most=5)}. Columns are "
            "read by name, so rename them in the file and upload it again."
        )


def columns_of_question(question: str, names: Sequence[str]) -> list[int]:
    """Where the names are those of a question's options: `Q3_1`, `Q3 [Saw]` or `Saw:Q3`."""
    stem = re.escape(fold(question))
    option = re.compile(rf"{stem}(_+| ?[\[/(:]| - )(?!do(_|$))|.+:{stem}$")
    return [position for position, name in enumerate(names) if option.match(fold(name))]


def check_column_formats(names: Sequence[str], reading: Reading) -> None:
    known = {fold(name) for name in names}
    for entry in reading.options.column_format:
        if fold(entry.rpartition(":")[0]) not in known:
            raise Refusal(
                f"column_format={entry} names no column. The columns are "
                f"{joined(map(quoted, names))}.",
                field="column_format",
            )


def _line(table: FileTable, reading: Reading) -> str:
    return "" if table.place == "record" else f" ({table.place} {reading.detected.skip_rows + 1})"


def _absent(absent: list[str], table: FileTable, reading: Reading) -> Refusal:
    near = difflib.get_close_matches(absent[0][:100], [name[:100] for name in table.names[:1000]])
    hint = f" Is {quoted(near[0])} meant for {absent[0]!r}?" if near else ""
    way_out = "Every declared column must be in each file. If it was renamed, restore its name."
    if near:
        way_out += """ Put a question's new wording in the column's title or its choice's "of"."""
    if declared := [column for column in reading.columns if column.name in absent]:
        way_out += " If it was dropped, add it back with empty cells"
        is_nullable = all(column.nullable for column in declared)
        way_out += "." if is_nullable else ', and amend its declaration with "nullable": true.'
    if any(choice_of(column) and column.name == absent[0] for column in reading.columns):
        way_out += ' If one cell lists the ticked options, give its choice a "separator".'
    # A row that has most of the names is the header.
    if table.place != "record" and 2 * len(absent) >= len(set(reading.wanted)):
        way_out += (
            " If the header was missed, set skip_rows or delimiter. If there is none, set "
            "header=false, and repeat names=NAME for each column of the file."
        )
    return Refusal(
        f"The file has no column {joined(map(repr, absent))}. Its header{_line(table, reading)} "
        f"has {joined(map(quoted, table.names))}.{hint} {way_out}",
        code="missing_column",
        field=absent[0],
    )
