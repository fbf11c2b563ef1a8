"""A command on its way in, and its answer on the way out."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import msgspec
from msgspec import Struct

from storage_adapters.event import Origin, digest_of

if TYPE_CHECKING:
    from sequencer.processor.draft import Draft


class Request(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """What a command does. For a built-in command, the fields are its payload."""

    command: ClassVar[str] = ""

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
    always_logged: bool = False

    def fingerprint(self) -> str:
        """The same for the same content, whatever the order of the payload's keys."""
        content = (self.command, msgspec.json.decode(self.payload))
        return digest_of(msgspec.json.encode(content, order="sorted"))[:32]


class Answer(Struct, gc=False):
    #: JSON.
    result: bytes
    #: The event's PLog and WLog offsets, or nothing where the command only read.
    offsets: tuple[int, ...] = ()
