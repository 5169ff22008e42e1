"""What programs may rely on. `python -m tests.released.surface NAME` records it for a release."""

import ast
import dataclasses
import gzip
import importlib
import inspect
import json
import sys
from pathlib import Path
from typing import get_args

import typer
from pydantic import BaseModel

import quietcount.dbapi
import quietcount.dialect
from app.cli import cli
from app.settings import Settings
from tests.sdk.openapi_document import current

FOLDER = Path(__file__).parent
MODULES = ["main", "settings", "core.mechanism", "core.columns", "core.workload.queries"]
PROTOCOLS = {"__enter__", "__exit__", "__iter__", "__len__", "__getitem__"}


def surface():
    modules = {name: importlib.import_module(f"app.{name}") for name in MODULES}
    found = {
        "openapi": current(),
        "commands": dict(_commands(typer.main.get_command(cli), "quietcount")),
        "settings": {name: field.default for name, field in Settings.model_fields.items()},
        "python": {name: _names(module) for name, module in modules.items()} | _client_names(),
    }
    return json.loads(json.dumps(found, default=str))


def _commands(command, name):
    options = [each for each in command.params if each.param_type_name == "option"]
    yield (
        name,
        {
            "options": {
                flag: {"required": each.required, "default": each.default, "from": each.envvar}
                for each in options
                for flag in (*each.opts, *each.secondary_opts)
            },
            "arguments": [
                {"required": each.required} for each in command.params if each not in options
            ],
        },
    )
    for word, inner in getattr(command, "commands", {}).items():
        yield from _commands(inner, f"{name} {word}")


def _names(module):
    """Those in `__all__`, or else whatever the module defines itself."""
    source = inspect.getsource(module)
    defined = [
        name
        for name in vars(module)
        if not name.startswith("_")
        and any(f"\n{start}" in source for start in (f"def {name}(", f"class {name}", name))
    ]
    return {name: _describe(getattr(module, name)) for name in getattr(module, "__all__", defined)}


def _client_names():
    """A package offers all that it holds: the driver's constants are not in its `__all__`."""
    packages = {
        package.__name__: {
            name: _describe(thing)
            for name, thing in vars(package).items()
            if not name.startswith("_") and not inspect.ismodule(thing)
        }
        for package in (quietcount, quietcount.dbapi)
    }
    return packages | {"quietcount.dialect": _names(quietcount.dialect)}


def _describe(thing):
    if inspect.isfunction(thing):
        return _signature(thing)
    if not inspect.isclass(thing):
        return {"choices": {each: {} for each in get_args(thing) if isinstance(each, str)}}
    owners = [
        owner
        for owner in reversed(thing.__mro__)
        if owner.__module__.startswith(("app.", "quietcount."))
    ]
    members = {
        name: _signature(member) if inspect.isfunction(member) else {}
        for owner in owners
        for name, member in _members(owner).items()
        if name in PROTOCOLS or not name.startswith(("_", "model_"))
    }
    if issubclass(thing, BaseModel):
        fields = {name: {"required": f.is_required()} for name, f in thing.model_fields.items()}
        return {"members": members, "fields": fields}
    is_callable = owners and (dataclasses.is_dataclass(thing) or "__init__" in vars(thing))
    found = {"members": members} | (_signature(thing) if is_callable else {"parameters": []})
    if issubclass(thing, Exception):
        found["caught_as"] = {base.__name__: {} for base in thing.__mro__}
    return found


def _members(owner):
    """With those that a class of the client sets on its instances."""
    members = getattr(owner, "__annotations__", {}) | dict(vars(owner))
    if not _is_of_client(owner):
        return members
    nodes = ast.walk(ast.parse(inspect.getsource(owner)))
    stored = [n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)]
    return {node.attr: None for node in stored if ast.unparse(node.value) == "self"} | members


def _signature(function):
    """The client's keywords are kept by name, since a new one may go anywhere among them."""
    positional, keywords = [], {}
    for each in inspect.signature(function).parameters.values():
        described = {"name": each.name, "required": each.default is each.empty}
        if not _is_of_client(function):
            positional.append(described)
            continue
        if isinstance(each.default, str | int | float):
            described["default"] = each.default
        if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD):
            keywords[each.name] = described
        else:
            positional.append(described)
    return {"parameters": positional, "keywords": keywords}


def _is_of_client(thing):
    return thing.__module__.startswith("quietcount.")


if __name__ == "__main__":
    with (FOLDER / f"{sys.argv[1]}.json.gz").open("xb") as file:
        file.write(gzip.compress(json.dumps(surface()).encode()))
