"""Matches declared names to the names in a file's header."""

import difflib
import re
from collections.abc import Sequence

from app.core.columns.values import fold
from app.core.errors import Refusal
from app.ingest.options import DetectedColumn
from app.ingest.spots import joined, quoted
from app.ingest.table import Reading, Table

_JOINTS = re.compile(r"(?<=\w)[-._ ]+(?=\w)")
_NUMBERED = re.compile(r"column_([1-9][0-9]{0,5})")


def numbered(position: int) -> str:
    """The name of a column that has none."""
    return f"column_{position + 1}"


def is_numbered(name: str) -> bool:
    return _NUMBERED.fullmatch(fold(name)) is not None


def loosely(name: str) -> str:
    """The same for `Hours per week`, `hours-per-week` and `'hours_per_week'`."""
    return _JOINTS.sub(" ", fold(name).lstrip("#").strip("'\" "))


def tidied(name: str) -> str:
    """A header without the spaces, stray byte-order mark or single quotes around it."""
    name = name.replace("\ufeff", "").replace("\x00", "").strip()
    return name[1:-1].strip() if len(name) > 1 and name[0] == name[-1] == "'" else name


def locate(table: Table, reading: Reading) -> list[int]:
    """The position in the file of each wanted column."""
    wanted = reading.wanted
    taken = {fold(name) for name in wanted}
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for position, name in enumerate(table.names):
        exact.setdefault(fold(name), []).append(position)
        if fold(name) not in taken:
            loose.setdefault(loosely(name), []).append(position)
    positions, absent, respelt = [], [], []
    for name in wanted:
        found = exact.get(fold(name)) or loose.pop(loosely(name), None)
        if not found:
            absent.append(name)
            continue
        if len(found) > 1:
            raise Refusal(
                f"The column {name!r} appears twice or more in the header{_line(table, reading)}, "
                f"at positions {joined(str(each + 1) for each in found)}. Rename or remove all "
                "but one.",
                code="duplicate_column",
                field=name,
            )
        if fold(name) not in exact:
            respelt.append(f"{quoted(table.names[found[0]])} as {name!r}")
        positions.append(found[0])
    if absent:
        raise _absent(absent, table, reading)
    if respelt:
        reading.warnings.append(f"Some headers are spelt differently. Read {joined(respelt)}.")
    reading.detected.columns = [
        DetectedColumn(name=name, header=table.names[position], position=position + 1)
        for name, position in zip(wanted, positions, strict=True)
    ]
    used = set(positions)
    reading.detected.ignored_columns = [n for i, n in enumerate(table.names) if i not in used]
    return positions


def check_column_formats(names: Sequence[str], reading: Reading) -> None:
    known = {fold(name) for name in names}
    for entry in reading.options.column_format:
        if fold(entry.rpartition(":")[0]) not in known:
            raise Refusal(
                f"column_format={entry} names no column. The columns are "
                f"{joined(map(quoted, names))}.",
                field="column_format",
            )


def _line(table: Table, reading: Reading) -> str:
    return "" if table.place == "record" else f" ({table.place} {reading.detected.skip_rows + 1})"


def _absent(absent: list[str], table: Table, reading: Reading) -> Refusal:
    near = difflib.get_close_matches(absent[0][:100], [name[:100] for name in table.names[:1000]])
    hint = f" Is {quoted(near[0])} meant for {absent[0]!r}?" if near else ""
    way_out = "Add or rename it in the file, or amend the dataset's columns."
    if table.place != "record":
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
