"""What a page is given: its request's fields, and what all requests share."""

from collections.abc import Awaitable, Callable
from datetime import date
from functools import cached_property
from time import monotonic

import msgspec
from cachetools import LRUCache
from msgspec import Struct

from projections.numbers import MAX_NUMBER
from sequencer.api.connection import Connection
from sequencer.api.transports.embedded import EmbeddedTransport
from sequencer.errors import InvalidInput
from sequencer.inputs import check_identifier
from sequencer.server.openapi import openapi_document
from sequencer.server.pages.ledger import Ledger
from sequencer.server.pages.pace import Pace
from sequencer.server.responses import Response

#: A request begins no further turn of reading after this long.
READ_SECONDS = 2.0
_KEPT_LEDGERS = 32
# With longer gaps between commands there is time to spare, and the pages need not rest.
_QUIET_SECONDS = 0.05


class PageContext:
    """What all visits to the pages share."""

    def __init__(self, transport: EmbeddedTransport, last_answer_at: Callable[[], float]) -> None:
        self.processor = transport.processor
        self.registry = transport.registry
        self.seq = Connection(transport)
        self.ledgers: LRUCache[str, Ledger] = LRUCache(_KEPT_LEDGERS)
        self.pace = Pace(self._is_issuing)
        #: The overview has its own pace, so a stuck partition cannot block the page that shows it.
        self.overview_pace = Pace(self._is_issuing)
        self._last_answer_at = last_answer_at

    @cached_property
    def openapi(self) -> bytes:
        return msgspec.json.encode(openapi_document(self.registry))

    def _is_issuing(self) -> bool:
        return monotonic() - self._last_answer_at() < _QUIET_SECONDS


class Visit(Struct, frozen=True):
    #: The query string's fields that are not empty. Of a repeated one, the last counts.
    query: dict[str, str]
    context: PageContext

    def text(self, name: str) -> str:
        if name not in self.query:
            raise InvalidInput(f"name a {name}")
        return check_identifier(name, self.query[name])

    def count(self, name: str, default: int = 0) -> int:
        text = self.query.get(name, str(default))
        if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) <= MAX_NUMBER):
            raise InvalidInput(f"`{name}` must be a whole number, not {text[:40]!r}")
        return int(text)

    def day(self, name: str) -> date | None:
        try:
            return date.fromisoformat(self.query[name]) if name in self.query else None
        except ValueError:
            raise InvalidInput(f"`{name}` must be a date such as 2026-03-31") from None

    async def ledger(self) -> Ledger:
        """The tenant's ledger, read as far as one request may. It may not be `complete` yet."""
        tenant, context, stop_at = self.text("tenant"), self.context, monotonic() + READ_SECONDS
        async with context.pace.turn():
            ledger = context.ledgers.get(tenant) or Ledger(context.processor, tenant)
            await ledger.aim()
            # A misspelt tenant has no events, and must not push a real ledger out of the cache.
            if ledger.goal:
                context.ledgers[tenant] = ledger
            await ledger.advance()
        while not ledger.complete and monotonic() < stop_at:
            async with context.pace.turn(patient=True):
                await ledger.advance()
        return ledger


Page = Callable[[Visit], Awaitable[Response]]
