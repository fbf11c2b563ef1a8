"""Looks in the log for a tenant's other series, since no store lists them."""

import asyncio
import time
from contextlib import aclosing, nullcontext, suppress

from sequencer.api.transports.base import Transport
from sequencer.documents.managing import DefineSeries
from sequencer.errors import SequencerError
from sequencer.series.overlaps import warn_of_overlaps
from storage_adapters.events.document_changes import Define, Definition

_SEARCH_SECONDS = 1.0


async def warn_of_overlaps_in_log(transport: Transport, tenant: str, new: DefineSeries) -> None:
    """Warn if a new series could print the same number as one that a short search finds."""
    found: dict[str, Definition] = {}
    deadline = time.monotonic() + _SEARCH_SECONDS
    limit = asyncio.timeout(_SEARCH_SECONDS) if transport.has_loop else nullcontext()
    # The series is already defined, so a failed search must not make `define` raise.
    # Without a loop there is no time-out of ours, and a `TimeoutError` is a signal handler's.
    with suppress(TimeoutError if transport.has_loop else SequencerError, SequencerError):
        async with limit, aclosing(transport.events(tenant, strict=False)) as events:
            async for event in events:
                found |= {c.series: c.definition for c in event.documents if type(c) is Define}
                if time.monotonic() > deadline:
                    break
    warn_of_overlaps(f"tenant {tenant!r}", new.series, new.definition, found)
