"""Turns JSON text into a pydantic model, in a child process if the text is large.

Parsing holds the GIL until it is done, and makes objects of up to 30 times the size of the text.
"""

import gc
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import SchemaValidator

from app.core.workload.compact import COMPACT
from app.system import memory
from app.system.processes.asking import CappedChildren
from app.system.processes.child import Parent
from app.system.processes.wire import Data

Model = TypeVar("Model", bound=BaseModel)

LARGE_BYTES = 1 << 18
MAX_FAULTS = 20
MAX_MESSAGE_CHARACTERS = 2000
_MAX_KEY_CHARACTERS = 200
# Huge pages spare a large text most of its page faults.
_ENVIRONMENT = (("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1"),)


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
        document = json.loads(text)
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
