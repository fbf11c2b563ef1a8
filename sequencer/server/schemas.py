"""The JSON schemas of each command's payload and result, drawn from their declared types."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal, NamedTuple, get_type_hints

import msgspec

from sequencer.app.built_in_payloads import TextOrInteger, as_sent
from sequencer.app.payloads import is_pydantic
from sequencer.app.registry import BUILT_IN, Registry
from sequencer.documents.operation import result_type
from sequencer.protocol.direct import Direct
from sequencer.protocol.dispatch import DIRECT

Schema = dict[str, Any]
#: Pydantic reads a model by one schema, and may write it by another.
_Mode = Literal["validation", "serialization"]

COMPONENTS = "#/components/schemas/"


class Signature(NamedTuple):
    command: str
    #: The command's name as an identifier that no other command has, such as DocumentsIssue.
    title: str
    #: An empty schema stands for any JSON.
    payload: Schema
    result: Schema


class Schemas:
    def __init__(self) -> None:
        #: The schemas that others refer to.
        self.named: dict[str, Schema] = {}
        self._titles: set[str] = set()

    def ours(self, kinds: list[Any]) -> list[Schema]:
        """Describe types of this library. Of two with one name, the later one counts."""
        schemas, named = msgspec.json.schema_components(
            kinds,
            schema_hook=lambda kind: _TEXT_OR_INTEGER if kind is TextOrInteger else {},
            ref_template=COMPONENTS + "{name}",
        )
        for schema in named.values():
            schema.pop("description", None)  # These docstrings are not meant for clients.
        self._keep(named)
        return list(map(_for_generators, schemas))

    def signatures(self, registry: Registry) -> Iterator[Signature]:
        operations = BUILT_IN | DIRECT
        results = self.ours(
            [
                _returned(each.result) if issubclass(each, Direct) else result_type(each)
                for each in operations.values()
            ]
        )
        payloads = self.ours(
            [as_sent(each) if each.__struct_fields__ else Any for each in operations.values()]
        )
        for name, payload, result in zip(operations, payloads, results, strict=True):
            yield Signature(name, self._title(name), payload, result)
        for name, registered in registry.handlers.items():
            title, typed = self._title(name), registered.payload_type
            yield Signature(
                name,
                title,
                self._theirs(typed.kind if typed else Any, f"{title}.Payload.", "validation"),
                self._theirs(_returned(registered.handler), f"{title}.Result.", "serialization"),
            )

    def _title(self, command: str) -> str:
        words = re.findall(r"[A-Za-z0-9]+", command)
        title = "".join(word[0].upper() + word[1:] for word in words) or "Command"
        while title in self._titles:
            title += "_"
        self._titles.add(title)
        return title

    def _theirs(self, kind: Any, prefix: str, mode: _Mode) -> Schema:
        """Describe a type of the App's. `prefix` keeps its classes apart from others' namesakes."""
        describe_model = partial(self._model, prefix, mode)
        try:
            if is_pydantic(kind):
                return _for_generators(describe_model(kind))
            [schema], named = msgspec.json.schema_components(
                [kind], schema_hook=describe_model, ref_template=f"{COMPONENTS}{prefix}{{name}}"
            )
            self._keep(named, prefix)
            return _for_generators(schema)
        except Exception:  # A type that JSON Schema cannot express must not cost the whole page.
            return {}

    def _model(self, prefix: str, mode: _Mode, kind: Any) -> Schema:
        if not is_pydantic(kind):
            raise NotImplementedError
        from pydantic import TypeAdapter  # It is installed only if the App uses it.

        prefix += re.sub(r"\W", "_", kind.__name__, flags=re.ASCII) + "."
        template = f"{COMPONENTS}{prefix}{{model}}"
        schema = TypeAdapter(kind).json_schema(mode=mode, ref_template=template)
        self._keep(schema.pop("$defs", {}), prefix)
        return schema

    def _keep(self, named: dict[str, Schema], prefix: str = "") -> None:
        self.named |= {prefix + name: _for_generators(schema) for name, schema in named.items()}


_TEXT_OR_INTEGER = {"anyOf": [{"type": "string"}, {"type": "integer"}]}


def _returned(function: Any) -> Any:
    """What a function, or a callable object, declares that it returns."""
    while isinstance(function, partial):
        function = function.func
    function = function if hasattr(function, "__code__") else type(function).__call__
    try:
        return get_type_hints(function, include_extras=True).get("return", Any)
    except (NameError, TypeError):  # It names a type that only a type checker imports.
        return Any


def _for_generators(schema: Schema) -> Schema:
    """The same schema, without the two spellings that generators of clients misread.

    They make a field with a `default` required, and an object without `properties` empty.
    """
    schema = dict(schema)
    if "default" in schema:
        default = msgspec.json.encode(schema.pop("default")).decode()
        if default != "null":
            schema["description"] = f"{schema.get('description', '')} Default: {default}".strip()
    if schema.get("type") == "object" and not schema.get("properties"):
        schema.setdefault("additionalProperties", True)
    for key in schema.keys() & {"items", "additionalProperties"}:
        if not isinstance(schema[key], bool):
            schema[key] = _for_generators(schema[key])
    for key in schema.keys() & {"anyOf", "oneOf", "allOf", "prefixItems"}:
        schema[key] = list(map(_for_generators, schema[key]))
    if "properties" in schema:
        schema["properties"] = {k: _for_generators(v) for k, v in schema["properties"].items()}
    return schema
