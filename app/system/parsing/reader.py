"""Two passes over a document: one keeps nothing and finds most faults, and the next builds."""

import codecs
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter, ValidationError

from app.system.parsing import outline
from app.system.parsing.outline import (
    WINDOW_BYTES,
    Container,
    LazyList,
    LongScalar,
    Run,
    Text,
    Unreadable,
)
from app.system.parsing.scalars import holds_plain_lists, plain_shape
from app.system.parsing.shapes import Shape
from app.system.parsing.streamed import Streamed

T = TypeVar("T")
Path = tuple[str | int, ...]

MAX_ENTRIES = 1_000_000
"""For a list or a map whose type sets no limit, unless it is a matrix or one of its rows."""
_SPARE_ENTRIES = 2000


class Invalid(ValueError):
    """`faults` are like pydantic's. Each `loc` starts at `path`, where `value` was found."""

    def __init__(self, faults: Sequence[Any], path: Path = (), value: object = None):
        super().__init__(faults[0]["msg"])
        self.faults, self.path, self.value = faults, path, value


class Reader(Generic[T]):
    """Gives what the adapter would, with two exceptions that save memory.

    A `list[list[float]]` is a `LazyList`. A long list whose core schema has `streamed` in its
    metadata is `Streamed`.
    """

    def __init__(self, adapter: TypeAdapter[T]):
        schema: Any = adapter.core_schema
        definitions = schema.get("definitions", [])
        self._shape = Shape(schema["schema"] if definitions else schema, definitions)

    def read(self, text: Text) -> T:
        """Raises `Invalid`, `Unreadable` or `JSONDecodeError`."""
        text, start = _as_utf8(text)
        start = outline.skip_space(text, start)
        if text[start : start + 1] not in (b"[", b"{"):
            raise _fault((), "Send a JSON object")
        root = Container(text, start)
        _screen(root, self._shape, ())
        if (end := outline.skip_space(text, root.end)) < len(text):
            raise outline.malformed(end)
        built: T = _validate(_build(root, self._shape, ()), self._shape, ())
        return built


def _as_utf8(text: Text) -> tuple[Text, int]:
    """The text, and where it starts. Windows PowerShell writes UTF-16, or a byte order mark."""
    encoding = json.detect_encoding(bytes(text[:4]))
    if encoding.startswith("utf-8"):
        return text, len(codecs.BOM_UTF8) if encoding == "utf-8-sig" else 0
    windows = (bytes(text[at : at + WINDOW_BYTES]) for at in range(0, len(text), WINDOW_BYTES))
    recoded = bytearray()
    try:
        for window in codecs.iterdecode(windows, encoding):
            recoded += window.encode()
    except UnicodeError:
        raise Unreadable from None
    return recoded, 0


def _screen(container: Container, expected: Shape, path: Path, in_matrix: bool = False) -> int:
    """Raises the first fault that shows without the whole value. Counts a list's entries."""
    try:
        next(container.pieces(), None)  # what cannot be read at all is the first thing to say
        shape = _shape_of(container, expected, path)
        most = shape.max_entries or (None if in_matrix or shape.is_matrix else MAX_ENTRIES)
        count = 0
        widths: set[int] = set()
        lengths: dict[str | None, int] = {}
        for piece in container.pieces():
            if isinstance(piece, Run):
                piece.count = _screen_run(piece, shape, path, count, widths)
                count += piece.count
            else:
                place = (*path, count if piece.key is None else piece.key)
                if (entry := shape.entry(piece.key)) is None:
                    raise _fault(place, "", "extra_forbidden")
                lengths[piece.key] = _screen(piece, entry, place, shape.is_matrix)
                widths.add(lengths[piece.key])
                count += 1
            if most is not None and count > most:
                raise _fault(path, f"Send at most {most:,} entries", "too_long", max_length=most)
            if shape.is_matrix and (len(widths) > 1 or 0 in widths):
                raise _fault(path, "Give every row the same number of entries, one for each cell")
    except LongScalar:
        place = path if container.open_key is None else (*path, container.open_key)
        raise _fault(place, f"A text or number here is over {WINDOW_BYTES:,} bytes long") from None
    _check_pairs(container, shape, path, lengths)
    return count


def _check_pairs(model: Container, shape: Shape, path: Path, long: dict[str | None, int]) -> None:
    """Refuses a long field that is out of all proportion. The model makes the exact check."""
    for field, other in shape.paired_fields.items():
        if field in long:
            short = _member(model, other)
            length = long.get(other, len(short) if isinstance(short, list) else 0)
            if long[field] > 2 * length + _SPARE_ENTRIES:
                raise _fault((*path, field), f"Send at most one entry for each of `{other}`")


def _screen_run(run: Run, shape: Shape, path: Path, first: int, widths: set[int]) -> int:
    """How many entries the run has. The lengths of a matrix's rows are added to `widths`."""
    text = run.json()
    if shape.plain_kinds and (plain := plain_shape(text, shape.plain_kinds, shape.is_matrix)):
        widths.update(plain[1:])
        return plain[0]
    entries = None
    if shape.kind in ("list", "dict"):
        is_plain = text.find(b"[", 1) > 0 and holds_plain_lists(text)
        with suppress(ValidationError):
            entries = (shape.run.skimming if is_plain else shape.run.quick).validate_json(text)
    if entries is None:
        entries = _validate_run(run, shape, path, first)
    if shape.is_matrix:
        widths.update(map(len, entries))
    return len(entries)


def _validate_run(run: Run, shape: Shape, path: Path, first: int) -> Any:
    """The run's entries, of which the first has this index."""
    entries = run.parse()
    try:
        return _validate(entries, shape.run, path)
    except Invalid as invalid:
        faults = invalid.faults
    if isinstance(entries, list):
        index = faults[0]["loc"][0]
        inside = [fault | {"loc": fault["loc"][1:]} for fault in faults]
        raise Invalid(inside, (*path, first + index), entries[index])
    # A model's other fields may be in other runs.
    if faults := [fault for fault in faults if fault["type"] != "missing" or fault["loc"][1:]]:
        raise Invalid(faults, path, entries)
    return entries


def _validate(value: object, shape: Shape, path: Path) -> Any:
    try:
        return shape.exact.validate_python(value)
    except ValidationError as error:
        faults = error.errors(include_url=False, include_input=False)
        raise Invalid(faults, path, value) from None


def _shape_of(container: Container, expected: Shape, path: Path) -> Shape:
    shape = expected.holding(container.is_object)
    if shape is None:
        raise _fault(path, f"This cannot be {'an object' if container.is_object else 'a list'}")
    if (name := shape.discriminator) is None:
        return shape
    tag = _member(container, name)
    if (chosen := shape.tagged(tag)) is not None:
        return chosen
    _validate({} if tag is None else {name: tag}, shape, path)
    raise _fault((*path, name), "This must be text")


def _member(container: Container, key: str) -> object:
    """An object's value for a key, or None if it has none that is short."""
    for piece in container.pieces():
        if isinstance(piece, Run):
            text = piece.json()
            may_have = f'"{key}"'.encode() in text or b"\\u00" in text
            if may_have and key in (members := piece.parse()):
                return members[key]
    return None


def _build(container: Container, expected: Shape, path: Path) -> Any:
    """What to validate. A long list is parsed only as validation reaches its entries."""
    shape = _shape_of(container, expected, path)

    def inner(piece: Container) -> Any:
        entry = shape.entry(piece.key)
        assert entry is not None
        return _build(piece, entry, (*path, piece.key or 0))

    if not container.is_object:
        entries = LazyList(container, inner)
        if shape.is_streamed and len(entries):
            return Streamed(partial(_stream, container, shape, path), len(entries))
        return entries if shape.takes_iterables and len(entries) else list(entries)
    members: dict[str | None, Any] = {}
    for piece in container.pieces():
        members.update(piece.parse() if isinstance(piece, Run) else {piece.key: inner(piece)})
    return members


def _stream(container: Container, shape: Shape, path: Path) -> Iterator[Any]:
    count, entry = 0, shape.entry(None)
    assert entry is not None
    for piece in container.pieces():
        if isinstance(piece, Run):
            yield from _validate_run(piece, shape, path, count)
            count += piece.count
        else:
            yield _validate(_build(piece, entry, (*path, count)), entry, (*path, count))
            count += 1


def _fault(path: Path, message: str, kind: str = "value_error", **context: int) -> Invalid:
    return Invalid([{"type": kind, "loc": (), "msg": message, "ctx": context}], path)
