"""Finds the delimiter and the quote by trying each on the top of the file."""

import re
from collections import Counter
from itertools import islice

from app.core.errors import Refusal
from app.ingest.formats import layout
from app.ingest.formats.delimited.records import Dialect, Records
from app.ingest.options import Quote
from app.ingest.table import Reading, Row

QUOTES: dict[Quote, bytes] = {"double": b'"', "single": b"'", "none": b""}

# On a tie the comma loses, since it is also a decimal mark and is common in text.
_USUAL = (b"\t", b";", b"|", b",")
# These are too common within values to be believed, unless they bring out the declared names.
_RARE = (b" ", b":", b"^", b"~", b"\x01", b"\x1f")
_SAMPLE_BYTES = 1 << 20
_SAMPLE_ROWS = 60
_SINGLE_QUOTED = re.compile(rb"(?:^|[,;\t|]) *'[^'\r\n]*' *(?=[,;\t|\r\n]|\Z)", re.MULTILINE)
_DOUBLE_QUOTED = re.compile(rb'(?:^|[,;\t|]) *"', re.MULTILINE)


def find_dialect(data: bytes, start: int, stated: bytes | None, reading: Reading) -> Dialect:
    options = reading.options
    sample = data[start : start + _SAMPLE_BYTES]
    reading.detected.quote_mark = options.quote_mark or _quote(sample)
    quote = QUOTES[reading.detected.quote_mark]
    delimiter = options.delimiter.encode() if options.delimiter else stated
    if delimiter is None:
        present = [mark for mark in _USUAL + _RARE if mark in sample]
        # One that is absent leaves each line whole, as a file of one column needs.
        absent = [mark for mark in reversed(_USUAL) if mark not in sample][:1]
        scores = {
            mark: _score(data, start, Dialect(mark, quote), reading) for mark in present + absent
        }
        delimiter = max(scores, key=scores.__getitem__)
    reading.detected.delimiter = delimiter.decode()
    return Dialect(delimiter, quote)


def _quote(sample: bytes) -> Quote:
    """Single quotes count if values have them. In the header alone they are simply trimmed."""
    body = sample[: 1 << 16].partition(b"\n")[2]
    if b"'" not in body or _DOUBLE_QUOTED.search(sample):
        return "double"
    return "single" if 4 * len(_SINGLE_QUOTED.findall(body)) > body.count(b"'") else "double"


def _score(data: bytes, start: int, dialect: Dialect, reading: Reading) -> tuple[float, ...]:
    rows: list[Row] = []
    records = Records(data, dialect, start, 1, len(data)).until(start + _SAMPLE_BYTES)
    try:
        for row in islice((row for row in records if row.extent), layout.HEAD_ROWS):
            rows.append(row)
    except Refusal as refusal:  # under the wrong delimiter, quotes open in the wrong places
        if not rows and refusal.code == "limit_exceeded":
            return (0, True)
    if not rows:
        return (-1,)
    found = layout.matches(rows, reading)
    names = max(found)
    if dialect.delimiter in _RARE and names < 2:
        return (-2,)
    if names:
        rows = rows[found.index(names) :][:_SAMPLE_ROWS]
        width = len(rows[0].cells)
    else:
        width = Counter(len(row.cells) for row in rows[len(rows) // 3 :]).most_common(1)[0][0]
    share = sum(len(row.cells) == width for row in rows) / len(rows)
    if not names and width > 1 and _is_one_column(rows, dialect):
        return (0, False)
    # A delimiter that is there, yet splits next to nothing, is only a character in some values.
    return (names, width > 1 and share > 0.5, round(share, 1), dialect.delimiter in _USUAL)


def _is_one_column(rows: list[Row], dialect: Dialect) -> bool:
    """A lone name straight above numbers that have decimal commas."""
    if dialect.delimiter != b"," or len(rows) < 2 or len(rows[0].cells) > 1:
        return False
    return all(re.fullmatch(r"-?[0-9.]+(,[0-9]+)?", ",".join(row.cells)) for row in rows[1:])
