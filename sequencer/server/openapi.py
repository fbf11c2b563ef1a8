"""The OpenAPI document, with schemas drawn from the types that the server reads and writes."""

from functools import cache
from http import HTTPStatus
from typing import Any

import msgspec

from sequencer.app.registry import BUILT_IN
from sequencer.protocol.description import ServerDescription
from sequencer.protocol.log_reads import LOG_READS
from sequencer.protocol.messages import (
    MAX_BATCH_COMMANDS,
    MAX_BODY_BYTES,
    MESSAGE_FORMAT,
    NAME_HEADER,
    CommandMessage,
    Reply,
)
from sequencer.server.responses import STATUSES

_OTHER_REFUSALS = {
    401: "The token is missing or wrong.",
    404: "The server has another name.",
    413: f"Over {MAX_BODY_BYTES:,} bytes, or over {MAX_BATCH_COMMANDS} commands.",
    415: "The content type is not application/json.",
    421: "The Host header is not one of the server's names.",
    422: "An error with a code of the App's own.",
}


@cache
def openapi_document() -> dict[str, Any]:
    payloads = BUILT_IN | LOG_READS
    kinds: list[type[msgspec.Struct]] = [
        CommandMessage,
        Reply,
        ServerDescription,
        *payloads.values(),
    ]
    (command, reply, description, *payload_schemas), schemas = msgspec.json.schema_components(
        list(map(_without_raw, kinds)),
        ref_template="#/components/schemas/{name}",
    )
    for schema in schemas.values():
        schema.pop("description", None)  # These are docstrings, which are not meant for clients.
    schemas["CommandMessage"]["allOf"] = [
        {
            "if": {"properties": {"command": {"const": name}}},
            "then": {"properties": {"payload": schema}, "required": ["payload"]},
        }
        for name, schema in zip(payloads, payload_schemas, strict=True)
    ]
    refusals = {
        str(status): _response(_explain(status), reply)
        for status in sorted({*STATUSES.values(), *_OTHER_REFUSALS})
    }
    refusals["503"]["headers"] = {"Retry-After": {"required": True, "schema": {"type": "integer"}}}
    run = {
        "operationId": "runCommands",
        "summary": "Run a command, or an array of them. `id` is the idempotency key.",
        "parameters": [
            {
                "name": NAME_HEADER,
                "in": "header",
                "description": "If given, a server with another `name` runs nothing.",
                "schema": {"type": "string"},
            }
        ],
        "requestBody": {"required": True, "content": _json(_one_or_many(command))},
        "responses": {
            "200": _response("The reply, or a batch's replies in order.", _one_or_many(reply)),
            **refusals,
        },
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "plog-sequencer", "version": str(MESSAGE_FORMAT)},
        "security": [{"token": []}, {}],
        "paths": {
            "/v1/commands": {"post": run},
            "/v1": _get("describeServer", "The server's name, clock and App.", description),
            "/v1/openapi.json": _get("describeApi", "This document.", {"type": "object"}),
            "/live": _health("live", "The event loop runs."),
            "/ready": _health("ready", "Every partition serves.", "The reasons why one does not."),
            "/metrics": _health("metrics", "Prometheus metrics."),
        },
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _without_raw(kind: type[msgspec.Struct]) -> type[msgspec.Struct]:
    """msgspec cannot describe a field whose default is `Raw`, which stands for any JSON."""
    fields: list[Any] = [
        (each.name, Any, None) if each.type is msgspec.Raw else (each.name, each.type, each.default)
        for each in msgspec.structs.fields(kind)
    ]
    closed = kind.__struct_config__.forbid_unknown_fields
    return msgspec.defstruct(kind.__name__, fields, kw_only=True, forbid_unknown_fields=closed)


def _explain(status: int) -> str:
    codes = [getattr(kind, "code", "error") for kind, each in STATUSES.items() if each == status]
    codes = [f"`{code}`" for code in codes if code != "error"]
    such_as = f"Such as {', '.join(codes)}." if codes else ""
    return f"{HTTPStatus(status).phrase}. {such_as} {_OTHER_REFUSALS.get(status, '')}".strip()


def _json(schema: dict[str, Any]) -> dict[str, Any]:
    return {"application/json": {"schema": schema}}


def _response(text: str, schema: dict[str, Any]) -> dict[str, Any]:
    return {"description": text, "content": _json(schema)}


def _one_or_many(schema: dict[str, Any]) -> dict[str, Any]:
    return {"oneOf": [schema, {"type": "array", "items": schema, "maxItems": MAX_BATCH_COMMANDS}]}


def _get(name: str, text: str, schema: dict[str, Any]) -> dict[str, Any]:
    return {"get": {"operationId": name, "responses": {"200": _response(text, schema)}}}


def _health(name: str, well: str, unwell: str | None = None) -> dict[str, Any]:
    responses = {
        status: {"description": text, "content": {"text/plain": {"schema": {"type": "string"}}}}
        for status, text in (("200", well), ("503", unwell))
        if text
    }
    return {"get": {"operationId": name, "security": [], "responses": responses}}
