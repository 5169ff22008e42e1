"""Checks a stretch of delimited text at array speed, to see whether polars may be trusted with it.

polars fills a short row with nulls in silence, and loses its way at a stray quote. Sets of places
in the text are kept as bits, 64 to a word, with the first place in the lowest bit.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from app.core.arrays import Bools, Ints
from app.ingest.formats.delimited.records import Dialect

_Bits: TypeAlias = NDArray[np.uint64]


@dataclass(frozen=True)
class Stretch:
    size_bytes: int
    line_count: int
    offsets: Ints  # each row's line, counted from the stretch's first


def scan(
    data: bytes, start: int, stop: int, dialect: Dialect, width: int, *, on_average: bool = False
) -> Stretch | None:
    """The whole rows in `data[start:stop]`, if they are regular.

    That is: each has `width` fields and ends in LF or CRLF, and quotes only enclose whole fields.
    A caller who will refuse long rows needs the width only `on_average`, which is quicker to check.
    """
    stop = data.rfind(b"\n", start, stop) + 1
    if stop <= start or dialect.delimiter == b" ":
        return None
    text = np.frombuffer(data, np.uint8, stop - start, start)
    feeds, marks = _packed(text == ord("\n")), _packed(text == dialect.delimiter[0])
    breaks, line_count = feeds, _count(feeds)
    if data.find(b"\r", start, stop) >= 0:
        returns = _packed(text == ord("\r"))
        if (_following(returns) & ~breaks).any():
            return None
        breaks = feeds | returns
    inside = None
    if dialect.quote and data.find(dialect.quote, start, stop) >= 0:
        quotes = _packed(text == dialect.quote[0])
        inside, edges = _odd_so_far(quotes), marks | breaks | quotes
        opens_late = quotes & inside & _following(~edges)
        closes_early = _following(quotes & ~inside) & ~edges
        if opens_late.any() or closes_early.any():
            return None
        marks &= ~inside
    if inside is not None and (breaks & inside).any():
        ends = _places(feeds)
        last_lines = np.flatnonzero(_from(inside, ends) & 1 == 0)
        if not len(last_lines) or not _is_even(marks, ends[last_lines], width):
            return None
        offsets = np.concatenate(([0], last_lines[:-1] + 1))
        return Stretch(int(ends[last_lines[-1]]) + 1, int(last_lines[-1]) + 1, offsets)
    if _count(marks) != line_count * (width - 1):
        return None
    if on_average or _is_even(marks, _places(feeds), width):
        return Stretch(len(text), line_count, np.arange(line_count))
    return None


def _is_even(marks: _Bits, ends: Ints, width: int) -> bool:
    totals = np.cumsum(np.bitwise_count(marks), dtype=np.int64)
    marks_before = totals[ends >> 6] - np.bitwise_count(_from(marks, ends))
    return bool((np.diff(marks_before, prepend=0) == width - 1).all())


def _count(bits: _Bits) -> int:
    return int(np.bitwise_count(bits).sum())


def _packed(mask: Bools) -> _Bits:
    words = np.zeros(-(-len(mask) // 64), "<u8")
    packed = np.packbits(mask, bitorder="little")
    words.view(np.uint8)[: len(packed)] = packed
    return words


def _places(bits: _Bits) -> Ints:
    """The places of the set bits, in order."""
    octets = bits.view(np.uint8)
    filled = np.flatnonzero(octets != 0)
    if len(filled) < _count(bits):
        return np.flatnonzero(np.unpackbits(octets, bitorder="little").view(np.bool_))
    # No octet has two bits, so an eighth as many places need looking at.
    places: Ints = 8 * filled + np.bitwise_count(octets[filled] - np.uint8(1))
    return places


def _following(bits: _Bits) -> _Bits:
    """The places just after these."""
    moved = bits << np.uint64(1)
    moved[1:] |= bits[:-1] >> np.uint64(63)
    return moved


def _from(bits: _Bits, places: Ints) -> _Bits:
    """For each place, its bit and the later ones of its word."""
    later: _Bits = bits[places >> 6] >> (places & 63).view(np.uint64)
    return later


def _odd_so_far(bits: _Bits) -> _Bits:
    """A running exclusive or: within each word by doubling shifts, then from word to word."""
    odd = bits.copy()
    for shift in (1, 2, 4, 8, 16, 32):
        odd ^= odd << shift
    odd[1:] ^= -np.bitwise_xor.accumulate(odd >> 63)[:-1]
    return odd
