"""The `reservation` block: it keeps its number while it runs, and releases it only if that is safe.

It sends only plain commands, so it works the same through every transport.
"""

import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from functools import partial
from uuid import UUID

import msgspec
from msgspec.structs import replace

from sequencer.api.transports.base import Transport, command_of
from sequencer.documents.queries import Find
from sequencer.documents.reservations import AbandonNumber, RenewNumber, ReserveNumber
from sequencer.documents.results import Reservation
from sequencer.errors import Closed, ReservationRefused, SequencerError, UnknownCommand
from sequencer.processor.command import Command
from sequencer.processor.operations import Operation
from storage_adapters.loggers import logger

# If one renewal fails, the next one still comes before the reservation expires.
_RENEWALS_PER_TTL = 3
_MIN_RENEWAL_SECONDS = 0.02
# Drivers share no base class for a lost answer, but they do share these words in class names.
_LOST_ANSWER_WORDS = (
    "Cancel",
    "Connect",
    "InterfaceError",
    "Network",
    "OperationalError",
    "OSError",
    "Timeout",
    "TransportError",
    "Unavailable",
    "Unknown",
)


def may_hide_a_save(error: BaseException) -> bool:
    """Whether the error, or one of its causes, may have cut off a save that can still succeed."""
    waiting, seen = [error], set()
    while waiting:
        error = waiting.pop()
        seen.add(id(error))
        names = " ".join(kind.__name__ for kind in type(error).__mro__)
        if not isinstance(error, Exception) or any(word in names for word in _LOST_ANSWER_WORDS):
            return True
        members = error.exceptions if isinstance(error, ExceptionGroup) else ()
        behind = (error.__cause__, error.__context__, *members)
        waiting += [each for each in behind if each is not None and id(each) not in seen]
    return False


class ReservationBlocks:
    """The open blocks of one connection."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        # Blocks with one idempotency key share a reservation, so it may be here more than once.
        self._open: dict[UUID, int] = {}
        self._saved: set[UUID] = set()
        self._lock = threading.RLock()  # A blocking HTTP connection calls from many threads.

    def note_saved(self, reservation_id: UUID) -> bool:
        """Keep a block from releasing this reservation. Returns whether it has an open block."""
        if reservation_id in self._open:
            self._saved.add(reservation_id)
        return reservation_id in self._open

    @asynccontextmanager
    async def hold(self, command: Command, reserve: ReserveNumber) -> AsyncIterator[Reservation]:
        # Send a copy: a transport may fill in a missing key, and we must see the caller's own.
        answer = await self._transport.send(replace(command), reserve)
        held = msgspec.json.decode(answer.result, type=Reservation)
        shared = command.key is not None and not answer.fresh
        if shared:
            await self._join(command, held, reserve.ttl)
        with self._lock:
            self._open[held.id] = self._open.get(held.id, 0) + 1
        pause_seconds = max(reserve.ttl / _RENEWALS_PER_TTL, _MIN_RENEWAL_SECONDS)
        renew = partial(self._renew, command, held, reserve.ttl)
        try:
            async with self._transport.repeating(pause_seconds, renew):
                yield held
        except Exception as error:
            if not (shared or held.id in self._saved or may_hide_a_save(error)):
                await self._abandon(command, held, error)
            raise
        finally:
            with self._lock:
                self._open[held.id] -= 1
                if not self._open[held.id]:
                    del self._open[held.id]
                    self._saved.discard(held.id)

    async def _join(self, command: Command, held: Reservation, ttl: float) -> None:
        """Check that the reservation which a repeated key returned still holds its number.

        The check is a renewal. That changes the expiry, so a first try that is still running can no
        longer abandon the number that both now use.
        """
        try:
            try:
                await self._send(command, RenewNumber(held.id, ttl))
            except UnknownCommand:
                await self._require_held(command, held)
        except ReservationRefused as refusal:
            raise ReservationRefused(
                f"this idempotency key's {refusal}. If an earlier try saved its document, commit "
                "it with late=True; if not, use a new key to get another number"
            ) from None

    async def _require_held(self, command: Command, held: Reservation) -> None:
        """A worker of version 0.1 cannot renew, but it can tell who has the number."""
        now = msgspec.json.decode(await self._send(command, Find(held.series, held.value))) or {}
        alive = ["committed", "reserved"] if held.expires_at > datetime.now(UTC) else ["committed"]
        if now.get("id") != str(held.id) or now["status"] not in alive:
            raise ReservationRefused(
                f"reservation {held.id} of {held.value} was cancelled or has expired"
            )

    async def _renew(self, command: Command, held: Reservation, ttl: float) -> bool:
        """Returns whether to go on renewing."""
        try:
            result = await self._send(command, RenewNumber(held.id, ttl, late=True))
        except SequencerError as error:
            logger.warning("reservation %s was not renewed: %s", held.id, error)
            return not isinstance(error, ReservationRefused | Closed)
        return msgspec.json.decode(result, type=Reservation).status == "reserved"

    async def _abandon(self, command: Command, held: Reservation, error: Exception) -> None:
        reason = f"{type(error).__name__:.400} was raised"
        abandon = AbandonNumber(held.id, reason, None if command.key is None else held.expires_at)
        try:
            if msgspec.json.decode(await self._send(command, abandon)):
                await self._transport.reclaim_partition_of(command.workspace)
        except SequencerError as failure:
            logger.warning("reservation %s will expire, as cancelling failed: %s", held.id, failure)

    async def _send(self, first: Command, operation: Operation) -> bytes:
        """Send for the tenant and caller of the block's first command, without its key."""
        command = command_of(first.workspace, operation, actor=first.actor, trace_id=first.trace_id)
        return (await self._transport.send(command, operation)).result
