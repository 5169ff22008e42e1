"""Turns JSON text into a pydantic model, in a child process if the text is large.

Parsing holds the GIL until it is done, and makes objects of up to 30 times the size of the text.
"""

import gc
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic_core import SchemaValidator, from_json

from app.core.workload.compact import COMPACT
from app.system import memory
from app.system.processes.asking import CappedChildren
from app.system.processes.child import Parent
from app.system.processes.wire import Data

Model = TypeVar("Model", bound=BaseModel)

LARGE_BYTES = 1 << 18
MAX_ENTRIES = 1_000_000
MAX_FAULTS = 20
MAX_MESSAGE_CHARACTERS = 2000
_MAX_KEY_CHARACTERS = 200
# Huge pages spare a large text most of its page faults.
_ENVIRONMENT = (("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1"),)
_NUMBERS_AS_ZERO = bytes.maketrans(b"-123456789", b"0" * 10)
_NOT_IN_OUTLINE = bytes(set(range(256)) - set(b'"[]{},:-0123456789'))


class Unreadable(Exception):
    """The text is not Unicode, is nested too deeply, or has a number of thousands of digits."""


class Invalid(Exception):
    """`faults` are like pydantic's, but short, and with each `loc` as `written_path` gives it."""

    def __init__(self, faults: list[dict[str, Any]]):
        super().__init__()
        self.faults = faults

    def __reduce__(self) -> tuple[Any, ...]:
        return Invalid, (self.faults,)


def validate(
    model: type[Model], text: Data, memory_bytes: int, seconds: float, idle_seconds: float
) -> Model:
    """Blocks. Raises `Invalid` or `Unreadable`, and past a child's limits `Died` or `TimedOut`."""
    if len(text) <= LARGE_BYTES:
        return _validate_here(model, text)
    children = CappedChildren(__name__, memory_bytes, idle_seconds, _ENVIRONMENT)
    validated: Model = children.ask(model, [text], seconds)
    return validated


def written_path(path: Sequence[str | int], node: Any) -> Iterator[str | int]:
    """The steps of a fault's `path` into a document, less pydantic's tags for unions."""
    just_tagged = False
    for step in path:
        is_object = isinstance(node, dict)
        if is_object and step == node.get("type") and not just_tagged:
            just_tagged = True
            continue
        just_tagged = False
        yield step if isinstance(step, int) else step[:_MAX_KEY_CHARACTERS]
        if is_object:
            node = node.get(step)
        elif isinstance(node, list) and isinstance(step, int) and step < len(node):
            node = node[step]
        else:
            node = None


def serve(parent: Parent) -> None:
    """The child's side."""
    gc.disable()  # it would search millions of new lists again and again
    while True:
        try:
            parent.reply(_validate_here(*parent.receive()))
        except (Invalid, Unreadable) as refusal:
            parent.reply(refusal)
        except BaseException:  # a lack of memory shows in many ways, in native code
            os._exit(1)
        gc.collect()
        gc.freeze()  # what is left belongs to modules
        memory.trim()


def _validate_here(model: type[Model], text: Data) -> Model:
    try:
        document = _parsed(text)
    except json.JSONDecodeError as error:
        raise Invalid([{"type": "json_invalid", "loc": (error.pos,), "msg": ""}]) from None
    except (ValueError, RecursionError):
        raise Unreadable from None
    try:
        validated: Model = _validator(model).validate_python(document, context=COMPACT)
    except ValidationError as error:
        faults = error.errors(include_url=False, include_input=False)[:MAX_FAULTS]
        raise Invalid([_shortened(fault, document) for fault in faults]) from None
    return validated


def _parsed(text: Data) -> Any:
    if (encoding := json.detect_encoding(text[:4])) != "utf-8":
        text = text.decode(encoding, "surrogatepass").encode(errors="surrogatepass")
    _check_entries(text)
    with suppress(ValueError):  # `json` is slower, but reads half of a surrogate pair too
        return from_json(text)
    return json.loads(text)


def _check_entries(text: Data) -> None:
    """Counts what is slowest to parse, and refuses more of it than any valid body has."""
    if text.count(b":") + text.count(b"[") + text.count(b"{") <= MAX_ENTRIES:
        return
    outline = _outline(text)
    matrix_rows = outline.count(b",[0")
    if outline.count(b",{") + outline.count(b",[") - matrix_rows > MAX_ENTRIES:
        raise _too_many("lists and maps inside its lists, apart from a matrix's rows of numbers")
    if outline.count(b":") > MAX_ENTRIES:
        marks = np.frombuffer(outline.translate(None, b'"[],0'), np.uint8)
        closes = marks == ord("}")
        depths = np.cumsum((marks == ord("{")).view(np.int8) - closes, dtype=np.int8)
        # In order of depth, each map is its brace and then a colon for each of its keys.
        maps = marks[~closes][np.argsort(depths[~closes], kind="stable")]
        if b":" * (MAX_ENTRIES + 1) in maps.tobytes():
            raise _too_many("keys in one map")


def _outline(text: Data) -> bytes:
    """The brackets, commas and colons outside strings, with 0 for each digit and minus sign."""
    unescaped = text.replace(rb"\\", b"").replace(rb"\"", b"") if b"\\" in text else text
    marks = np.frombuffer(unescaped.translate(_NUMBERS_AS_ZERO, _NOT_IN_OUTLINE), np.uint8)
    in_string = np.logical_xor.accumulate(marks == ord('"'))
    return marks[~in_string].tobytes()


def _too_many(what: str) -> Invalid:
    message = f"This may have at most {MAX_ENTRIES:,} {what}. Send fewer, or send them in parts"
    return Invalid([{"type": "value_error", "loc": (), "msg": message}])


def _shortened(fault: Mapping[str, Any], document: object) -> dict[str, Any]:
    return {
        "type": fault["type"],
        "loc": tuple(written_path(fault["loc"], document)),
        "msg": fault["msg"][:MAX_MESSAGE_CHARACTERS],
        "ctx": {"max_length": fault.get("ctx", {}).get("max_length")},
    }


@cache
def _validator(model: type[BaseModel]) -> SchemaValidator:
    """Stops at the first fault in each list and map, since a million faults take gigabytes."""
    # With prebuilt validators, each model would be left to that of its class.
    return SchemaValidator(_failing_fast(model.__pydantic_core_schema__), _use_prebuilt=False)


def _failing_fast(schema: Any) -> Any:
    if type(schema) in (list, tuple):
        return type(schema)(map(_failing_fast, schema))
    if not isinstance(schema, dict):
        return schema
    copy = {key: _failing_fast(part) for key, part in schema.items()}
    return copy | {"fail_fast": True} if schema.get("type") in ("list", "dict") else copy
