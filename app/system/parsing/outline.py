"""Cuts JSON text into pieces that are each quick to parse, without parsing any.

A parser holds the GIL until it is done, and makes objects of 30 times the size of its text. So it
is only ever given a run of neighbouring entries that fits in one window.
"""

import json
import re
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.core.arrays import Floats

WINDOW_BYTES = 1 << 18
"""Also the longest string or number. The longest SQL fits, even with every character escaped."""
MAX_DEPTH = 64
_BLANKS = b" \t\r\n"

_SPACE = re.compile(rb"[ \t\r\n]*")
_SCALAR = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"|[^ \t\r\n,:"\[\]{}]+')

Text = bytes | bytearray


class Unreadable(ValueError):
    """The text is not UTF-8, is nested too deeply, or has a number of thousands of digits."""


class LongScalar(ValueError):
    """A string or a number does not fit in a window."""


@dataclass
class Run:
    """Neighbouring entries of a list or an object, as JSON of their own."""

    text: Text
    spans: list[tuple[int, int]]
    brackets: bytes
    count: int = 0

    def json(self) -> bytes:
        inside = b":".join(self.text[start:end] for start, end in self.spans)
        return self.brackets[:1] + inside + self.brackets[1:]

    def parse(self) -> Any:
        return parse(self.json(), self.spans[0][0] - 1)


class Container:
    """A list or an object, whose pieces are found as they are first asked for."""

    def __init__(self, text: Text, start: int, key: str | None = None, depth: int = 0):
        if depth > MAX_DEPTH:
            raise Unreadable
        self.text, self.start, self.key = text, start, key
        self.end = start  # until the last piece has been found
        self.is_object = text[start] == ord("{")
        self._depth = depth
        self._brackets = b"{}" if self.is_object else b"[]"
        self._found: list[Run | Container] = []
        self._unfound = self._cut()
        self.open_key: str | None = None
        """The name of the entry at which the cutting last stopped."""

    def pieces(self) -> Iterator["Run | Container"]:
        seen = 0
        while True:
            if seen == len(self._found):
                if (piece := next(self._unfound, None)) is None:
                    return
                self._found.append(piece)
            yield self._found[seen]
            seen += 1

    def _cut(self) -> Iterator["Run | Container"]:
        text = self.text
        at = skip_space(text, self.start + 1)
        more = text[at : at + 1] != self._brackets[1:]
        while more:
            size = _whole_entries(bytes(text[at : at + WINDOW_BYTES]), MAX_DEPTH - self._depth)
            if size:
                yield Run(text, [(at, at + size)], self._brackets)
                at += size
            else:
                at = yield from self._long_entry(at)
            at = skip_space(text, at)
            if more := text[at : at + 1] == b",":
                at = skip_space(text, at + 1)
        if text[at : at + 1] != self._brackets[1:]:
            raise malformed(at)
        self.end = at + 1

    def _long_entry(self, at: int) -> Generator["Run | Container", None, int]:
        """Yields the entry that starts here, and returns where it ends."""
        text, spans, self.open_key = self.text, [], None
        if self.is_object:
            spans.append((at, end := _scalar_end(text, at)))
            key = parse(text[at:end], at)
            at = skip_space(text, end)
            if not isinstance(key, str) or text[at : at + 1] != b":":
                raise malformed(at)
            at, self.open_key = skip_space(text, at + 1), key
        if text[at : at + 1] not in (b"[", b"{"):
            spans.append((at, end := _scalar_end(text, at)))
            yield Run(text, spans, self._brackets)
            return end
        yield (inner := Container(text, at, self.open_key, self._depth + 1))
        for _ in inner.pieces():
            pass
        return inner.end


class LazyList:
    """A list that stays text, and is parsed a run at a time whenever it is read.

    It is no `Sequence`, or NumPy would make a list of it.
    """

    def __init__(self, container: Container, inner: Callable[[Container], Any] | None = None):
        self._container = container
        self._inner = inner or LazyList

    def __iter__(self) -> Iterator[Any]:
        for piece in self._container.pieces():
            if isinstance(piece, Run):
                yield from piece.parse()
            else:
                yield self._inner(piece)

    def __len__(self) -> int:
        return sum(map(_count, self._container.pieces()))

    def __getitem__(self, index: int) -> Any:
        for piece in self._container.pieces():
            if index < _count(piece):
                return piece.parse()[index] if isinstance(piece, Run) else self._inner(piece)
            index -= _count(piece)
        raise IndexError(index)

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        """Rows of numbers, all of one length, as a column-major matrix."""
        matrix = np.empty((len(self), len(self[0])), order="F")
        row = 0
        for piece in self._container.pieces():
            if isinstance(piece, Run):
                matrix[row : row + _count(piece)] = piece.parse()
            else:
                matrix[row] = np.fromiter(LazyList(piece), np.float64, matrix.shape[1])
            row += _count(piece)
        return matrix

    def compact_json(self) -> Iterator[Text]:
        """The text of a list that holds no strings, without its white space."""
        text, start, end = self._container.text, self._container.start, self._container.end
        for at in range(start, end, WINDOW_BYTES):
            yield text[at : min(end, at + WINDOW_BYTES)].translate(None, _BLANKS)


def parse(text: Text, offset: int) -> Any:
    """`text` as objects. It stands at `offset` in its document."""
    try:
        return json.loads(text.decode(errors="surrogatepass"))
    except json.JSONDecodeError as error:
        raise malformed(offset + error.pos) from None
    except (ValueError, RecursionError):
        raise Unreadable from None


def malformed(position: int) -> json.JSONDecodeError:
    return json.JSONDecodeError("not JSON", "", position)


def skip_space(text: Text, at: int) -> int:
    while (space := _SPACE.match(text, at, at + WINDOW_BYTES)) and space.end() > at:
        at = space.end()
    return at


def _count(piece: Run | Container) -> int:
    if isinstance(piece, Container):
        return 1
    piece.count = piece.count or len(piece.parse())
    return piece.count


def _scalar_end(text: Text, at: int) -> int:
    limit = at + WINDOW_BYTES
    scalar = _SCALAR.match(text, at, limit)
    if scalar and scalar.end() < limit:
        return scalar.end()
    if limit <= len(text) and (scalar or text[at] == ord('"')):
        raise LongScalar
    raise malformed(at)


def unquoted(text: bytes) -> NDArray[np.uint8]:
    """JSON that starts outside a string, with 0 for each byte that is inside one."""
    if b'"' not in text:
        return np.frombuffer(text, np.uint8)
    if b"\\" in text:
        text = text.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    codes = np.frombuffer(text.ljust(len(text) + -len(text) % 64), np.uint8)
    # The running parity of the quotes, 64 at a time, as in simdjson (Langdale and Lemire 2019).
    words = np.packbits(codes == ord('"'), bitorder="little").view("<u8")
    for reach in 1, 2, 4, 8, 16, 32:
        words ^= words << reach
    words[1:] ^= -np.bitwise_xor.accumulate(words[:-1] >> 63)
    outside = np.unpackbits((~words).view(np.uint8), bitorder="little")
    return (codes * outside)[: len(text)]


def _whole_entries(window: bytes, max_depth: int) -> int:
    """How many bytes the whole entries at the start of `window` take, less their last comma."""
    codes = unquoted(window)
    braces = codes | 0x20  # which makes one of a bracket
    opens = braces == ord("{")
    places = np.flatnonzero(opens | (braces == ord("}")))
    # Each is the depth just after a bracket. It cannot wrap before it is too great.
    depths = np.cumsum(opens[places].view(np.int8) * 2 - 1, dtype=np.int8)
    if (stops := (depths < 0) | (depths > max_depth)).any():
        if depths[first := stops.argmax()] > 0:
            raise Unreadable
        return int(places[first])
    bare = codes.tobytes()
    # JSON has a comma between any two entries, so only the very last gap can lack one.
    for gap in np.flatnonzero(depths == 0)[:-3:-1]:
        end = places[gap + 1] if gap + 1 < len(places) else len(window)
        if (comma := bare.rfind(b",", places[gap], end)) >= 0:
            return comma
    return max(0, bare.rfind(b",", 0, places[0] if len(places) else None))
