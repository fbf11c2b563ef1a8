"""Commands and replies as JSON."""

import re
from codecs import BOM_UTF8
from contextlib import suppress
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, Meta, Raw, Struct, UnsetType

from sequencer import errors
from sequencer.errors import HandlerFailed, InvalidInput, SequencerError, require_known_format
from sequencer.inputs import MAX_JSON_BYTES, check_identifier, check_text, encode_json
from sequencer.processor.command import Answer, Command, expect_wlog_offset, make_command
from storage_adapters.events.event import UNDECODABLE

MESSAGE_FORMAT = 1
#: Over HTTP: the limits of one request, and the header with the `name` that a client expects.
MAX_BODY_BYTES = 1024 * 1024
MAX_BATCH_COMMANDS = 256
NAME_HEADER = "Sequencer-Name"
_MAX_MESSAGE_CHARACTERS = 2000
_FRACTION = re.compile(rb"[0-9][.e]")
_EXAMPLE = '{"id": "c-1", "workspace": "acme", "command": "next", "payload": {"sequence": "a"}}'

Name = str | int


class CommandMessage(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """Unknown fields are refused: a misspelt `payload` must not use a number."""

    id: Name
    workspace: Name
    command: str
    payload: Any = None
    actor: Name | None = None
    trace_id: Name | None = None
    correlation_id: Name | None = None
    format: int = MESSAGE_FORMAT
    deadline_ms: Annotated[int, Meta(ge=1, le=2**53)] | None = None
    expected_wlog_offset: int | None = None


class _AddressedMessage(CommandMessage):
    """A message to the URL of one command, which it need not name again."""

    command: str = ""


class Sender(Struct, gc=False):
    """The fields that could be read from an invalid message, so that it still gets a reply."""

    id: Name | None = None
    workspace: Name | None = None
    correlation_id: Name | None = None
    command: Name | None = None


class Failure(Struct, gc=False):
    code: str
    message: str


class Reply(Struct, omit_defaults=True, gc=False):
    id: Name | None
    workspace: Name | None
    ok: bool
    result: Raw = Raw()
    plog_offset: int | UnsetType = UNSET
    wlog_offset: int | UnsetType = UNSET
    error: Failure | None = None
    correlation_id: Name | None = None
    #: This is set only with a correlation ID. Without one, a repeat must get an identical reply.
    fresh: bool = False


encode = msgspec.json.Encoder().encode
decode_reply = msgspec.json.Decoder(Reply).decode
decode_batch = msgspec.json.Decoder(list[Raw]).decode
_decode_command = msgspec.json.Decoder(CommandMessage).decode
_decode_addressed = msgspec.json.Decoder(_AddressedMessage).decode
_decode_digits = msgspec.json.Decoder(_AddressedMessage, float_hook=Raw).decode
_decode_fields = msgspec.json.Decoder(dict[str, Raw]).decode


def message_of(command: Command, correlation_id: str | None = None) -> CommandMessage:
    return CommandMessage(
        command.key or "",
        command.workspace,
        command.name,
        Raw(command.payload),
        command.actor,
        command.trace_id,
        correlation_id,
        expected_wlog_offset=command.expected_wlog_offset,
    )


def read_command(value: bytes | None, name: str = "") -> tuple[CommandMessage, Command]:
    """`name` is the command that the request's URL names, if it names one."""
    if not value:
        raise InvalidInput(f"the message is empty; send JSON such as {_EXAMPLE}")
    try:
        message = (_decode_addressed if name else _decode_command)(value.removeprefix(BOM_UTF8))
    except RecursionError:
        raise InvalidInput("the message is nested too deeply") from None
    except UNDECODABLE as error:
        with suppress(*UNDECODABLE):
            found = msgspec.json.decode(_fields(value).get("format", b"1"), type=int)
            require_known_format("the message", found, MESSAGE_FORMAT)
        raise InvalidInput(
            f"the message is no command ({str(error)[:300]}); send UTF-8 JSON such as {_EXAMPLE}"
        ) from None
    require_known_format("the message", message.format, MESSAGE_FORMAT)
    if message.format < 1:
        raise InvalidInput(f"the message's format must be {MESSAGE_FORMAT}")
    if message.correlation_id is not None:
        check_identifier("correlation ID", message.correlation_id)
    payload = encode_json("payload", message.payload)
    if _FRACTION.search(payload):  # A Decimal needs the digits as sent, which a float rounds.
        message = _decode_digits(value.removeprefix(BOM_UTF8))
        if len(payload := encode(message.payload)) > MAX_JSON_BYTES:
            raise InvalidInput(f"the payload takes more than {MAX_JSON_BYTES:,} bytes as JSON")
    if name:
        if message.command not in ("", name):
            raise InvalidInput(f"the message names another command than its URL, {name[:255]!r}")
        message.command = name
    command = make_command(
        message.workspace,
        check_text("command name", message.command),
        payload,
        check_identifier("command's ID", message.id),
        message.actor,
        message.trace_id,
    )
    command.deadline_ms = message.deadline_ms
    if message.expected_wlog_offset is not None:
        expect_wlog_offset(command, message.expected_wlog_offset)
    return message, command


def read_sender(value: bytes | None) -> Sender:
    sender, fields = Sender(), _fields(value or b"")
    for field in fields.keys() & Sender.__struct_fields__:
        with suppress(InvalidInput, *UNDECODABLE):
            found = msgspec.json.decode(fields[field])
            check_identifier(field, found)
            setattr(sender, field, found)
    return sender


def _fields(value: bytes) -> dict[str, Raw]:
    """The message's fields. If its payload cannot be read, only the fields before the payload."""
    value = value.removeprefix(BOM_UTF8)
    for text in (value, value.partition(b'"payload"')[0] + b'"payload":0}'):
        with suppress(*UNDECODABLE):
            return _decode_fields(text)
    return {}


def encode_reply(to: CommandMessage | Sender, outcome: Answer | Failure) -> bytes:
    reply = Reply(to.id, to.workspace, False, correlation_id=to.correlation_id)
    if isinstance(outcome, Failure):
        reply.error = outcome
    else:
        reply.ok, reply.result = True, Raw(outcome.result)
        reply.fresh = outcome.fresh and to.correlation_id is not None
        if outcome.offsets:
            reply.plog_offset, reply.wlog_offset = outcome.offsets
    return encode(reply)


def check_token(setting: str, token: str) -> str:
    """Refuse a token that an HTTP header cannot carry. The error never shows the token."""
    if not (0 < len(token) <= 1024 and token.isascii() and token.isprintable()) or " " in token:
        raise InvalidInput(f"`{setting}` must be up to 1,024 ASCII characters, without spaces")
    return token


def as_handler_failure(error: Exception) -> HandlerFailed:
    """The caller gets the error's type and text. The traceback stays in this process's log."""
    return HandlerFailed(f"{type(error).__name__}: {_text_of(error)}")


def failure_of(error: Exception) -> Failure:
    known = error if isinstance(error, SequencerError) else as_handler_failure(error)
    return Failure(_text_of(known.code), _text_of(known))


def _text_of(thing: object) -> str:
    try:
        text = str(thing)
    except Exception:
        return "(its message cannot be shown)"
    return text[:_MAX_MESSAGE_CHARACTERS].encode(errors="backslashreplace").decode()


def error_of(failure: Failure) -> SequencerError:
    """The library's error with this code, or for any other code a plain `SequencerError`."""
    kinds = [SequencerError]
    for kind in kinds:
        ours = kind.__module__ in (errors.__name__, SequencerError.__module__)
        if ours and kind.code == failure.code:
            return kind(failure.message)
        kinds += kind.__subclasses__()
    error = SequencerError(failure.message)
    error.code = failure.code
    return error
