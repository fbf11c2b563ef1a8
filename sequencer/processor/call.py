"""A command on its way in, and its answer on the way out."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import msgspec
from msgspec import Struct

from sequencer.inputs import check_identifier
from storage_adapters.event import Origin, digest_of

if TYPE_CHECKING:
    from sequencer.processor.draft import Draft


class Request(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """What a command does. For a built-in command, the fields are its payload."""

    command: ClassVar[str] = ""
    #: A query leaves no event, and whatever it puts in its draft is dropped.
    query: ClassVar[bool] = False
    #: Whether its document changes say it all, so that without one there is nothing to log.
    logs_changes_alone: ClassVar[bool] = False

    def needs(self, workspace: str) -> Iterable[str]:
        """Keys that `run` is likely to read. A group fetches them all in one go."""
        return ()

    async def run(self, draft: "Draft") -> Any:
        """Fill the draft and return the result. May run again, so it has no other effect."""
        raise NotImplementedError


class Call(Struct):
    workspace: str
    command: str
    #: JSON.
    payload: bytes
    key: str | None = None
    actor: str | None = None
    trace_id: str | None = None
    origin: Origin | None = None
    #: Whether the caller wants a receipt, and so an event, even if nothing changes.
    wants_receipt: bool = False

    def fingerprint(self) -> str:
        """The same for the same content, whatever the order of the payload's keys."""
        content = (self.command, msgspec.json.decode(self.payload))
        return digest_of(msgspec.json.encode(content, order="sorted"))[:32]


def make_call(
    workspace: object,
    command: str,
    payload: bytes,
    idempotency_key: object = None,
    actor: object = None,
    trace_id: object = None,
) -> Call:
    return Call(
        check_identifier("workspace", workspace),
        command,
        payload,
        None if idempotency_key is None else check_identifier("idempotency key", idempotency_key),
        None if actor is None else check_identifier("actor", actor),
        None if trace_id is None else check_identifier("trace ID", trace_id),
    )


class Answer(Struct, gc=False):
    #: JSON.
    result: bytes
    #: The event's PLog and WLog offsets, or nothing where the command only read.
    offsets: tuple[int, ...] = ()
