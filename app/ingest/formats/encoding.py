"""Finds a text's encoding: by its mark, else as UTF-8, else as the code page that suits it."""

import codecs
import re
import unicodedata

from app.core.columns import CategoryColumn
from app.core.columns.values import fold
from app.core.errors import Refusal
from app.ingest.messages import unreadable
from app.ingest.table import Reading

_MARKS = {  # UTF-32's come first, since one begins with one of UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In order of preference. Left alone, the detector takes Western European text for cp1250.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "euc_jp"),
    *("mac-roman", "cp850", "iso8859-2", "iso8859-15", "koi8-r"),
)
_DETECTABLE = [page for page in _CODE_PAGES[2:14] if page not in ("cp1254", "cp1257")]
_SAMPLE_BYTES = 1 << 18
_CHUNK_BYTES = 1 << 20
_CONTROLS = re.compile(rb"[\x02-\x08\x0e-\x19]")
_FOREIGN = re.compile(rb"[\x80-\xff]")
_ESCAPED = re.compile("[\udc80-\udcff]")
# Windows reads the five bytes that cp1252 leaves out as Latin-1 does.
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_STRAYS = {0xDC00 + byte: _WINDOWS[byte] for byte in range(0x80, 0x100)}


def to_utf8(data: bytes, reading: Reading) -> bytes:
    """The same text in valid UTF-8, with no byte-order mark."""
    encoding = reading.options.encoding or _wide_encoding(data)
    if encoding is None:
        _refuse_binary(data)
    reading.detected.encoding = encoding or "utf-8"
    if encoding in (None, "utf-8", "utf-8-sig") and _is_utf8(data):
        return data.removeprefix(codecs.BOM_UTF8)
    text = _decoded(data, encoding) if encoding else _guessed(data, reading)
    return text.removeprefix("\ufeff").encode(errors="replace")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) * 8 < len(head) or min(even, odd) * 8 >= max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _refuse_binary(data: bytes) -> None:
    head = data[:4096]
    if len(_CONTROLS.findall(head)) * 50 > len(head) or head.count(0) * 2 > len(head):
        raise unreadable(
            "The file is not text, or any other format that can be read. Send CSV, xlsx, Parquet, "
            "JSON or JSON Lines. If it is text, set encoding."
        )


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    decoder, view = codecs.getincrementaldecoder("utf-8")(), memoryview(data)
    try:
        for start in range(0, len(data), _CHUNK_BYTES):
            decoder.decode(view[start : start + _CHUNK_BYTES])
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _decoded(data: bytes, encoding: str) -> str:
    if encoding == "cp1252":
        return codecs.charmap_decode(data, "strict", _WINDOWS)[0]
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        before = data[: getattr(error, "start", 0)].decode(encoding, "replace")
        line = before.count("\n") + 1
        raise Refusal(
            f"Line {line} is not valid {encoding}. Set encoding to the one that the file was "
            "saved in, or save it as UTF-8.",
            code="unreadable_file",
            field="encoding",
        ) from None


def _guessed(data: bytes, reading: Reading) -> str:
    sample = _foreign_lines(data)
    as_utf8 = sample.decode("utf-8", "surrogateescape")
    strays = len(_ESCAPED.findall(as_utf8))
    mended = as_utf8.translate(_STRAYS)
    trials = {page: sample.decode(page, "replace") for page in _CODE_PAGES}
    trials["cp1252"] = _decoded(sample, "cp1252")
    # Files that were joined or edited on two systems hold UTF-8 and a few bytes of cp1252.
    is_mostly_utf8 = len(_FOREIGN.findall(sample)) > 2 * strays or data.startswith(codecs.BOM_UTF8)
    likeliest = "utf-8" if is_mostly_utf8 else _by_statistics(sample)
    # It goes first and so wins a tie: then a file is read as it was when its columns were drafted.
    trials = {likeliest: ""} | trials | {"utf-8": mended}
    declared = _foreign_texts(reading)
    matches = {page: _found(declared, text) for page, text in trials.items()}
    encoding = max(matches, key=matches.__getitem__)
    if not matches[encoding] and encoding != "utf-8":
        reading.warnings.append(
            f"The file is not UTF-8 and was read as {encoding}. Set encoding to overrule this."
        )
    reading.detected.encoding = encoding
    if encoding != "utf-8":
        return _decoded(data, encoding)
    reading.warnings.append("The file is UTF-8 but for some bytes, which were read as cp1252.")
    return data.decode("utf-8", "surrogateescape").translate(_STRAYS)


def _foreign_lines(data: bytes) -> bytes:
    """The first lines that are not plain ASCII. The others say nothing of the encoding."""
    lines: list[bytes] = []
    position = size = 0
    while size < _SAMPLE_BYTES and (found := _FOREIGN.search(data, position)):
        start = max(data.rfind(b"\n", position, found.start()) + 1, position, found.start() - 1000)
        end = data.find(b"\n", found.start(), start + _SAMPLE_BYTES)
        position = end + 1 if end >= 0 else start + _SAMPLE_BYTES
        lines.append(data[start:position])
        size += position - start
    return b"".join(lines)


def _foreign_texts(reading: Reading) -> list[str]:
    texts = list(reading.wanted)
    for column in reading.columns:
        if isinstance(column, CategoryColumn):
            texts += (value for value in column.values[:1000] if isinstance(value, str))
    return [key for text in texts if not (key := fold(text)).isascii()][:500]


def _found(declared: list[str], text: str) -> int:
    folded = fold(text) if declared else ""
    return sum(len(key) for key in declared if key in folded)


def _by_statistics(sample: bytes) -> str:
    """Western text has its accents one or two at a time. Other scripts come in runs."""
    western = _decoded(sample, "cp1252")
    runs = re.findall(r"[^\x00-\x7f\xa0]{3,}", western)
    letters = sum(not c.isascii() and unicodedata.category(c) != "Zs" for c in western)
    if sum(map(len, runs)) * 2 <= letters:
        return "cp1252"
    from charset_normalizer import from_bytes  # slow to import, and seldom needed

    best = from_bytes(sample, cp_isolation=_DETECTABLE).best()
    return best.encoding if best and best.encoding in _DETECTABLE else "cp1252"
