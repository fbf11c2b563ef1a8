"""The OpenAPI document of a server, with the built-in commands and those of its App."""

from http import HTTPStatus
from typing import Any
from urllib.parse import quote

from sequencer.app.built_in_payloads import as_sent
from sequencer.app.registry import Registry
from sequencer.protocol.description import ServerDescription
from sequencer.protocol.messages import (
    MAX_BATCH_COMMANDS,
    MAX_BODY_BYTES,
    MESSAGE_FORMAT,
    NAME_HEADER,
    CommandMessage,
    Reply,
)
from sequencer.server.responses import STATUSES
from sequencer.server.schemas import COMPONENTS, Schema, Schemas, Signature

_OTHER_REFUSALS = {
    401: "The token is missing or wrong.",
    404: "The server has another name.",
    413: f"Over {MAX_BODY_BYTES:,} bytes, or over {MAX_BATCH_COMMANDS} commands.",
    415: "The content type is not application/json.",
    421: "The Host header is not one of the server's names.",
    422: "An error with a code of the App's own.",
}
_ANY_OBJECT = {"type": "object", "additionalProperties": True}
_NAME_PARAMETER = {
    "name": NAME_HEADER,
    "in": "header",
    "description": "If given, a server with another `name` runs nothing.",
    "schema": {"type": "string"},
}


def openapi_document(registry: Registry) -> dict[str, Any]:
    schemas = Schemas()
    named = schemas.named
    [description] = schemas.ours([ServerDescription])
    schemas.ours([as_sent(CommandMessage), as_sent(Reply)])
    message, reply = named["CommandMessage"], named["Reply"]
    named["Refusal"] = _refusal(reply)
    paths, messages = {}, []
    # OpenAPI gives each path one type of response, so a typed result needs a path of its own.
    for each in schemas.signatures(registry):
        named[f"{each.title}.Message"] = _message(message, each)
        named[f"{each.title}.Reply"] = _success(reply, each.result)
        paths[f"/v1/commands/{quote(each.command, safe='')}"] = _run_one(each)
        messages.append({"allOf": [_ref(f"{each.title}.Message"), _naming(each.command)]})
    named["CommandMessage"] = {"oneOf": messages}
    return {
        "openapi": "3.1.0",
        "info": {"title": "plog-sequencer", "version": str(MESSAGE_FORMAT)},
        "security": [{"token": []}, {}],
        "paths": {
            "/v1/commands": _run_any(),
            **paths,
            "/v1": _get("describeServer", "The server's name, clock and App.", description),
            "/v1/openapi.json": _get("describeApi", "This document.", _ANY_OBJECT),
            "/live": _health("live", "The event loop runs."),
            "/ready": _health("ready", "Every partition serves.", "The reasons why one does not."),
            "/metrics": _health("metrics", "Prometheus metrics."),
        },
        "components": {
            "schemas": named,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _message(any_message: Schema, signature: Signature) -> Schema:
    own = {"command": _only(signature.command), "payload": signature.payload}
    return any_message | {
        "title": f"{signature.title}.Message",
        "properties": any_message["properties"] | own,
        "required": ["id", "workspace", *(["payload"] if signature.payload else [])],
    }


def _naming(command: str) -> Schema:
    return {"type": "object", "properties": {"command": _only(command)}, "required": ["command"]}


def _only(text: str) -> Schema:
    return {"type": "string", "enum": [text]}


def _success(any_reply: Schema, result: Schema) -> Schema:
    fields = {name: each for name, each in any_reply["properties"].items() if name != "error"}
    return {
        "type": "object",
        "properties": fields | {"ok": {"type": "boolean", "const": True}, "result": result},
        "required": [*any_reply["required"], "result"],
    }


def _refusal(any_reply: Schema) -> Schema:
    fields = {name: any_reply["properties"][name] for name in ("id", "workspace", "correlation_id")}
    own = {"ok": {"type": "boolean", "const": False}, "error": _ref("Failure")}
    return {
        "type": "object",
        "properties": fields | own,
        "required": [*any_reply["required"], "error"],
    }


def _run_any() -> dict[str, Any]:
    refusals = {
        str(status): _response(_explain(status), _ref("Refusal"))
        for status in sorted({*STATUSES.values(), *_OTHER_REFUSALS})
    }
    refusals["503"]["headers"] = {"Retry-After": {"required": True, "schema": {"type": "integer"}}}
    replies = _response("The reply, or a batch's replies in order.", _one_or_many(_ref("Reply")))
    return _post(
        "runCommands",
        "Run a command, or an array of them. `id` is the idempotency key.",
        _one_or_many(_ref("CommandMessage")),
        {"200": replies, **refusals},
    )


def _run_one(signature: Signature) -> dict[str, Any]:
    return _post(
        f"send{signature.title}",
        f"Run the command `{signature.command}`. `id` is the idempotency key.",
        _ref(f"{signature.title}.Message"),
        {
            "200": _response("The reply.", _ref(f"{signature.title}.Reply")),
            "default": _response("The statuses are those of /v1/commands.", _ref("Refusal")),
        },
    )


def _post(name: str, text: str, body: Schema, responses: dict[str, Any]) -> dict[str, Any]:
    operation = {
        "operationId": name,
        "summary": text,
        "parameters": [_NAME_PARAMETER],
        "requestBody": {"required": True, "content": _json(body)},
        "responses": responses,
    }
    return {"post": operation}


def _ref(name: str) -> Schema:
    return {"$ref": COMPONENTS + name}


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
