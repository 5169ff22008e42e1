"""Checks a stretch of delimited text at array speed, to see whether polars may be trusted with it.

polars fills a short row with nulls in silence, and loses its way at a stray quote.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from app.core.arrays import Bools, Ints
from app.ingest.formats.delimited.records import Dialect

_LF, _CR = 10, 13


@dataclass(frozen=True)
class Stretch:
    """Whole rows, whose quotes all open and close fields and whose lines end in LF or CRLF."""

    size_bytes: int
    line_count: int
    offsets: Ints  # each row's line, counted from the stretch's first
    is_even: bool  # every row has the expected number of fields


def scan(data: bytes, start: int, stop: int, dialect: Dialect, width: int) -> Stretch | None:
    """The whole rows in `data[start:stop]`, if they are regular."""
    stop = data.rfind(b"\n", start, stop) + 1
    if stop <= start or dialect.delimiter == b" ":
        return None
    text = np.frombuffer(data, np.uint8, stop - start, start)
    breaks, marks = text == _LF, text == dialect.delimiter[0]
    if data.find(b"\r", start, stop) >= 0 and ((text[:-1] == _CR) & ~breaks[1:]).any():
        return None
    ends = np.flatnonzero(breaks)
    offsets, line_count = np.arange(len(ends)), len(ends)
    if dialect.quote and data.find(dialect.quote, start, stop) >= 0:
        quotes = text == dialect.quote[0]
        inside = _odd_so_far(quotes)
        if not _quotes_are_regular(text, quotes, inside, marks | breaks | quotes):
            return None
        marks &= ~inside
        last_lines = np.flatnonzero(~inside[ends])
        if not len(last_lines):
            return None
        ends, line_count = ends[last_lines], int(last_lines[-1]) + 1
        offsets = np.concatenate(([0], last_lines[:-1] + 1))
    is_even = bool((np.diff(_counts_before(marks, ends), prepend=0) == width - 1).all())
    return Stretch(int(ends[-1]) + 1, line_count, offsets, is_even)


def _quotes_are_regular(
    text: NDArray[np.uint8], quotes: Bools, inside: Bools, edges: Bools
) -> bool:
    opens_late = (quotes & inside)[1:] & ~edges[:-1]
    closes_early = (quotes & ~inside)[:-1] & ~(edges[1:] | (text[1:] == _CR))
    return not (opens_late.any() or closes_early.any())


def _words(mask: Bools) -> NDArray[np.uint64]:
    """64 places to a word, the first in the lowest bit."""
    packed = np.packbits(mask, bitorder="little")
    return np.pad(packed, (0, -len(packed) % 8)).view("<u8")


def _odd_so_far(mask: Bools) -> Bools:
    """A running exclusive or: within each word by doubling shifts, then from word to word."""
    words = _words(mask)
    for shift in (1, 2, 4, 8, 16, 32):
        words ^= words << np.uint64(shift)
    carries = np.bitwise_xor.accumulate(words >> np.uint64(63))
    words[1:] ^= -carries[:-1]
    return np.unpackbits(words.view(np.uint8), count=len(mask), bitorder="little").view(np.bool_)


def _counts_before(mask: Bools, places: Ints) -> Ints:
    """`np.cumsum(mask)[places]` where the mask is false at `places`, a word at a time."""
    words = _words(mask)
    totals = np.cumsum(np.bitwise_count(words), dtype=np.int64)
    word = places >> 6
    later = np.bitwise_count(words[word] >> (places & 63).astype(np.uint64))
    counts: Ints = totals[word] - later
    return counts
