"""A command on its way in, and its answer on the way out."""

from typing import TypeVar

import msgspec
from msgspec import Struct

from projections.numbers import MAX_NUMBER
from sequencer.errors import InvalidInput
from sequencer.inputs import check_identifier, check_integer, explain
from storage_adapters.events.event import Origin

T = TypeVar("T")


class Command(Struct):
    workspace: str
    name: str
    #: JSON.
    payload: bytes
    key: str | None = None
    actor: str | None = None
    trace_id: str | None = None
    origin: Origin | None = None
    #: Whether the caller wants a receipt, and so an event, even if nothing changes.
    wants_receipt: bool = False
    #: The command is not run after this time, so its receipt can expire soon afterwards.
    deadline_ms: int | None = None
    #: If given, the command runs only if this is its workspace's last WLog offset.
    expected_wlog_offset: int | None = None
    #: Whether the event may hold the payload, or anything made from it.
    log_payload: bool = True


def make_command(
    workspace: object,
    name: str,
    payload: bytes,
    idempotency_key: object = None,
    actor: object = None,
    trace_id: object = None,
) -> Command:
    return Command(
        check_identifier("workspace", workspace),
        name,
        payload,
        None if idempotency_key is None else check_identifier("idempotency key", idempotency_key),
        None if actor is None else check_identifier("actor", actor),
        None if trace_id is None else check_identifier("trace ID", trace_id),
    )


def expect_wlog_offset(command: Command, offset: object) -> None:
    # Only a group checks the offset, and some of these commands never enter a group.
    if command.name.startswith("sequencer."):
        raise InvalidInput(f"{command.name!r} takes no expected WLog offset")
    command.expected_wlog_offset = check_integer("expected WLog offset", offset, 0, MAX_NUMBER)


def decode_payload(command: Command, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(command.payload, type=kind)
    except msgspec.ValidationError as error:
        raise InvalidInput(f"wrong payload for {command.name!r}: {explain(error)}") from None


class Answer(Struct, gc=False):
    #: JSON.
    result: bytes
    #: The event's PLog and WLog offsets, or nothing where the command only read.
    offsets: tuple[int, ...] = ()
    #: Whether this very call made the event. If not, another try with its key may have.
    fresh: bool = False
