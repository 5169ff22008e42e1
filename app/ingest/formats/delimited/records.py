"""The careful reader of delimited text, a record at a time.

It reads the top of every file, and any stretch that is not regular enough for polars. The `csv`
module will not do: it either refuses `"a" ,b` or lets an unclosed quote swallow the next rows.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from app.core.errors import Refusal
from app.ingest.limits import MAX_FILE_COLUMNS, MAX_RECORD_BYTES, check_width, over_limit
from app.ingest.messages import unreadable
from app.ingest.table import Row

_LINE = re.compile(rb"([^\r\n]*+)(?:\r*+\n|\r|\Z)")
_LINE_END = re.compile(rb"\r*+\n|\r|\Z")
_BREAK = re.compile(rb"\r*+\n|\r")
_BLANK_LINES = re.compile(rb"(?:\r?\n){64,}+")


@dataclass(frozen=True)
class Dialect:
    delimiter: bytes
    quote: bytes  # empty if there is none

    @cached_property
    def field(self) -> re.Pattern[bytes]:
        """One field: quoted with doubled quotes, quoted with backslashes, or bare."""
        mark, quote = re.escape(self.delimiter), self.quote
        pad = b" *+" if self.delimiter == b"\t" else b"[ \t]*+"
        end = b"(?=%s|[\r\n]|\\Z)" % mark
        after = end if self.delimiter == b" " else pad + end
        doubled = rb"Q((?:[^Q]++|QQ)*+)Q".replace(b"Q", quote)
        escaped = rb"Q((?:[^Q\\]++|\\.)*+)Q".replace(b"Q", quote)
        bare = b"([^%s\r\n]*+)" % mark
        return re.compile(b"%s(?:%s|%s)%s|%s" % (pad, doubled, escaped, after, bare), re.DOTALL)


class Records:
    """Iterates over rows. `position` and `line` are those of the next one."""

    def __init__(self, data: bytes, dialect: Dialect, position: int, line: int, end: int):
        self._data, self._dialect, self._end = data, dialect, end
        self.position, self.line = position, line

    def until(self, stop: int) -> Iterator[Row]:
        """The rows that start before `stop`. An empty line is a row with no cells."""
        data, quote = self._data, self._dialect.quote
        delimiter = None if self._dialect.delimiter == b" " else self._dialect.delimiter.decode()
        while self.position < min(stop, self._end):
            start, line = self.position, self.line
            limit = min(self._end, start + MAX_RECORD_BYTES)
            match = _LINE.match(data, start, limit)
            assert match is not None
            if match.end(1) == limit < self._end:
                raise _too_long(line)
            if quote and quote in match[1]:
                cells = self._quoted(limit)
            else:
                text = match[1].decode()
                is_blank = not text.strip(" ")
                cells = [] if is_blank else text.split(delimiter, MAX_FILE_COLUMNS)
                self.position, self.line = match.end(), line + 1
            check_width(len(cells))
            yield Row(line, cells)

    def pass_blank_lines(self, stop: int) -> int:
        """Moves over a long run of them at once, and says how many there were."""
        run = _BLANK_LINES.match(self._data, self.position, min(self._end, stop))
        end = run.end() if run else self.position
        count = self._data.count(b"\n", self.position, end)
        self.position, self.line = end, self.line + count
        return count

    def _quoted(self, limit: int) -> list[str]:
        data, dialect, position = self._data, self._dialect, self.position
        quote = dialect.quote
        cells: list[str] = []
        while len(cells) <= MAX_FILE_COLUMNS:
            match = dialect.field.match(data, position, limit)
            assert match is not None
            doubled, escaped, bare = match.groups()
            if doubled is not None:
                cells.append(doubled.replace(quote * 2, quote).decode())
            elif escaped is not None:
                cells.append(re.sub(rb"\\([\\\"'])", rb"\1", escaped).decode())
            elif bare.lstrip().startswith(quote) and bare.count(quote) == 1:
                raise _unclosed(self.line, len(cells) + 1)
            elif bare or dialect.delimiter != b" ":
                cells.append(bare.decode())
            position = match.end()
            if not data.startswith(dialect.delimiter, position, limit):
                break
            position += 1
        if position == limit < self._end:
            raise _too_long(self.line)
        end = _LINE_END.match(data, position, self._end)
        self.line += 1 + len(_BREAK.findall(data, self.position, position))
        self.position = end.end() if end else position
        return cells


def _unclosed(line: int, position: int) -> Refusal:
    return unreadable(
        f"The quote that opens field {position} of line {line} is never closed properly, so the "
        "file may be cut short. Close it and double any quote inside it, or set quote_mark=none."
    )


def _too_long(line: int) -> Refusal:
    return over_limit(
        f"a row of more than {MAX_RECORD_BYTES:,} bytes on line {line}", "Check its line ends."
    )
