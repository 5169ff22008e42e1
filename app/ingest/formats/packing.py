"""Unpacks compressed files in memory. A file's size is known before it is held."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from app.ingest.messages import joined, quoted, unreadable
from app.ingest.options import Compression, Format
from app.ingest.table import Reading

_CHUNK_BYTES = 4 << 20
_HELD_BYTES = 32 << 20
_MAX_LAYERS = 2
_MAX_MEMBERS = 10_000
_ZIP = b"PK\x03\x04"
_MAGIC: dict[Compression, re.Pattern[bytes]] = {
    "gzip": re.compile(b"\x1f\x8b"),
    "bzip2": re.compile(b"BZh[1-9]1AY&SY"),
    "xz": re.compile(b"\xfd7zXZ\x00"),
    "zip": re.compile(_ZIP),
}
_OPENERS: dict[Compression, Callable[[IO[bytes]], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}


def unpacked(data: bytes, reading: Reading) -> bytes:
    packed_bytes, layers = len(data), 0
    kind = reading.detected.compression = reading.options.compression or _compression(data)
    while kind != "none":
        if (layers := layers + 1) > _MAX_LAYERS:
            raise unreadable("The file is compressed three or more times over. Unpack it first.")
        with damage_explained(kind):
            data = _read_all(_opener(kind, data), packed_bytes, reading)
        kind = _compression(data)
    if data.startswith(_ZIP):
        # A workbook: its reader unpacks it, so what was sent must be judged here.
        with damage_explained("zip"), _archive(data) as archive:
            size = sum(member.file_size for member in archive.infolist())
        reading.limits.check_unpacked(size, packed_bytes)
    return data


def workbook_format(data: bytes) -> Format | None:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return "xls"
    if not data.startswith(_ZIP):
        return None
    with damage_explained("zip"), _archive(data) as archive:
        names = {name.lower().replace("\\", "/") for name in archive.namelist()}
    if names & {"xl/workbook.xml", "xl/workbook.bin"}:
        return "xlsx"
    return "ods" if {"content.xml", "mimetype"} <= names else None


def member_chunks(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Every member of a zip file, a piece at a time. One that lies about its size is refused."""
    with damage_explained("zip"), _archive(data) as archive:
        for member in archive.infolist():
            with archive.open(member) as stream:
                while chunk := stream.read(_CHUNK_BYTES):
                    yield member.filename, chunk


@contextmanager
def damage_explained(kind: str) -> Iterator[None]:
    faults = (OSError, EOFError, ValueError, RuntimeError, OverflowError)
    try:
        yield
    except (*faults, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise unreadable(
            f"The file is not whole {kind} data: it is cut short, damaged or encrypted. "
            "Save it again, without a password."
        ) from None


def _compression(data: bytes) -> Compression:
    kind = next((kind for kind, magic in _MAGIC.items() if magic.match(data)), None)
    return "none" if kind is None or workbook_format(data) else kind


def _archive(data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if len(archive.infolist()) > _MAX_MEMBERS:
        raise unreadable(f"The archive has more than {_MAX_MEMBERS:,} parts. Send one table.")
    return archive


def _opener(kind: Compression, data: bytes) -> Callable[[], IO[bytes]]:
    if kind != "zip":
        return lambda: _OPENERS[kind](io.BytesIO(data))
    archive = _archive(data)
    # macOS adds hidden files to every archive that it makes.
    names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.|__MACOSX|$)", name)]
    if len(names) != 1:
        raise unreadable(
            f"A zip file must hold one table, and this holds {joined(map(quoted, names), most=5)}. "
            "Send the table by itself."
        )
    return lambda: archive.open(names[0])


def _read_all(open_stream: Callable[[], IO[bytes]], packed_bytes: int, reading: Reading) -> bytes:
    """A large file is unpacked twice, first only to be measured, so that no bomb is ever held."""
    with open_stream() as stream:
        start = stream.read(_HELD_BYTES)
        size = len(start)
        reading.limits.check_unpacked(size, packed_bytes)
        while chunk := stream.read(_CHUNK_BYTES):
            size += len(chunk)
            reading.limits.check_unpacked(size, packed_bytes)
    if size == len(start):
        return start
    with open_stream() as stream:
        return stream.read(size)
