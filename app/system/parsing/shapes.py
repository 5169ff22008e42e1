"""What a pydantic type expects at each place in a document, read from its core schema."""

from functools import cached_property
from typing import Any, Literal

from pydantic_core import SchemaValidator, core_schema, to_json

from app.system.parsing.outline import Container, LazyList
from app.system.parsing.scalars import ANY_KIND, kinds_taken
from app.system.parsing.streamed import Streamed

Schema = dict[str, Any]
_Care = Literal["exact", "quick", "skimming"]

_FUNCTIONS = ("function-after", "function-wrap")
_WRAPPERS = (*_FUNCTIONS, "function-before", "default", "nullable")
_SCALARS = {"str", "float", "int", "bool"}
_NOT_SCHEMAS = ("metadata", "serialization", "default", "config", "function", "expected")


class Shape:
    """One place. Its validators stop at the first fault in each list and map."""

    def __init__(self, schema: Schema, definitions: list[Schema], config: Any = None):
        self.paired_fields: dict[str, str] = {}
        """A model may name, for a field, another for whose entries it has at most one each."""
        self._schema, self._definitions, self._config = schema, definitions, config
        self._made: dict[object, Shape] = {}
        self.kind: str = schema["type"]

    @cached_property
    def exact(self) -> SchemaValidator:
        return self._validator("exact")

    @cached_property
    def quick(self) -> SchemaValidator:
        """Runs no Python. It is only a hint: what it refuses is put to `exact`."""
        return self._validator("quick")

    @cached_property
    def skimming(self) -> SchemaValidator:
        """The same, for text whose inner lists are known to hold only plain scalars."""
        return self._validator("skimming")

    @property
    def max_entries(self) -> int | None:
        return self._schema.get("max_length")

    @property
    def is_matrix(self) -> bool:
        return _is_matrix(self._schema)

    @property
    def is_streamed(self) -> bool:
        return _is_streamed(self._schema)

    @cached_property
    def plain_kinds(self) -> str:
        return kinds_taken(self.run.quick, self.is_matrix) if self.kind == "list" else ""

    @property
    def takes_iterables(self) -> bool:
        return self.kind == "list" and not self._schema.get("strict")

    @property
    def discriminator(self) -> str | None:
        name = self._schema.get("discriminator")
        return name if isinstance(name, str) else None

    def holding(self, is_object: bool) -> "Shape | None":
        """The list, map, model or tagged union that such a container must be here, if any."""
        kinds = ("dict", "model-fields", "tagged-union") if is_object else ("list",)
        if self.kind in (*kinds, "any"):
            return self
        schema = self._schema
        if self.kind == "definition-ref":
            inner = [each for each in self._definitions if each["ref"] == schema["schema_ref"]]
        elif self.kind == "union":
            inner = [each[0] if isinstance(each, tuple) else each for each in schema["choices"]]
        else:
            inner = [schema["schema"]] if self.kind in (*_WRAPPERS, "model") else []
        options = (self._at(("option", n), each).holding(is_object) for n, each in enumerate(inner))
        found = [option for option in options if option]
        if len(found) > 1:
            return self._at("any", {"type": "any"})
        return found[0] if found else None

    def tagged(self, tag: object) -> "Shape | None":
        choice = self._schema["choices"].get(tag) if isinstance(tag, str) else None
        return choice and self._at(("tag", tag), choice).holding(is_object=True)

    def entry(self, key: str | None) -> "Shape | None":
        """What an entry must be. None for a field that a model does not have."""
        if self.kind != "model-fields":
            inner = self._schema.get("items_schema") or self._schema.get("values_schema")
            return self._at("entry", inner or {"type": "any"})
        for name, field in self._schema["fields"].items():
            if key == field.get("validation_alias", name):
                return self._at(("field", name), field["schema"])
        return None

    @property
    def run(self) -> "Shape":
        """What some of the entries must be."""
        return self._at("run", {k: v for k, v in self._schema.items() if not k.endswith("_length")})

    def _at(self, place: object, schema: Schema) -> "Shape":
        if place not in self._made:
            config = self._schema.get("config", self._config)
            self._made[place] = Shape(schema, self._definitions, config)
            self._made[place].paired_fields = getattr(self._schema.get("cls"), "paired_fields", {})
        return self._made[place]

    def _validator(self, care: _Care) -> SchemaValidator:
        definitions = [_adapt(each, care) | {"ref": each["ref"]} for each in self._definitions]
        whole = _adapt(self._schema, care, is_inner=False)
        schema = core_schema.definitions_schema(whole, definitions)
        # Otherwise each model would be left to its class's own validator.
        return SchemaValidator(schema, self._config, _use_prebuilt=False)


def _adapt(node: Any, care: _Care, is_inner: bool = True) -> Any:
    quick = care != "exact"
    if isinstance(node, list | tuple):
        return type(node)(_adapt(each, care) for each in node)
    if not isinstance(node, dict):
        return node
    kind = node.get("type")
    if not isinstance(kind, str):  # fields by name, or choices by tag
        return {name: _adapt(each, care) for name, each in node.items()}
    if quick and kind in _FUNCTIONS:
        return _adapt(node["schema"], care)
    schema: Any = {
        name: each if name in _NOT_SCHEMAS else _adapt(each, care)
        for name, each in node.items()
        if name != "ref"
    }
    if kind in ("list", "dict"):
        schema["fail_fast"] = True
    if quick and kind == "union":
        # Each choice that fails takes time, and a float takes whole numbers too.
        schema["choices"].sort(key=lambda each: _kind_of(each) not in ("str", "float"))
        schema["mode"] = "left_to_right"
    if care == "skimming" and is_inner and _takes_any_plain_scalar(schema):
        del schema["items_schema"]
    if quick and kind == "model" and schema["schema"]["type"] == "model-fields":
        return _as_typed_dict(schema)
    if not quick and _is_streamed(node):
        return core_schema.no_info_wrap_validator_function(_unless_streamed, schema)
    if not quick and _is_matrix(node):
        return core_schema.no_info_wrap_validator_function(_as_text, schema)
    return schema


def _kind_of(choice: Schema | tuple[Schema, str]) -> str | None:
    return None if isinstance(choice, tuple) else choice["type"]


def _takes_any_plain_scalar(schema: Schema) -> bool:
    entry = schema.get("items_schema", {})
    if entry.get("type") != "union" or not {*map(_kind_of, entry["choices"])} <= _SCALARS:
        return False
    return kinds_taken(SchemaValidator(core_schema.list_schema(entry))) == ANY_KIND


def _as_typed_dict(model: Schema) -> Any:
    """Takes what the model does, and builds neither an instance nor its defaults."""
    fields = {}
    for name, field in model["schema"]["fields"].items():
        required = field["schema"]["type"] != "default"
        fields[name] = core_schema.typed_dict_field(
            field["schema"] if required else field["schema"]["schema"],
            required=required,
            validation_alias=field.get("validation_alias"),
        )
    return core_schema.typed_dict_schema(fields, config=model.get("config"))


def _is_streamed(schema: Schema) -> bool:
    return bool(schema.get("metadata", {}).get("streamed"))


def _unless_streamed(entries: Any, validate: core_schema.ValidatorFunctionWrapHandler) -> Any:
    return entries if isinstance(entries, Streamed) else validate(entries)


def _is_matrix(schema: Schema) -> bool:
    row: Schema = schema.get("items_schema", {})
    return (row.get("type"), row.get("items_schema", {}).get("type")) == ("list", "float")


def _as_text(rows: Any, validate: core_schema.ValidatorFunctionWrapHandler) -> Any:
    """A coefficient takes 2 bytes or more as text, and 32 as a float in a list."""
    if isinstance(rows, LazyList):  # the reader has checked each of its runs
        return rows
    validate(rows)
    lazy = LazyList(Container(to_json(rows), 0))
    len(lazy)  # finds its end
    return lazy
