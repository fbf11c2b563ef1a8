"""The direct commands that give a tenant's report and its audit, for clients in other languages.

Our own client reads the events and makes both itself, which spares the server that work.
"""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import date
from typing import Annotated, ClassVar

from msgspec import Meta, Struct
from msgspec.structs import replace

from projections.numbers import MAX_NUMBER
from sequencer.documents.reports.audit import AuditEntry, audit_entries
from sequencer.documents.reports.report import PeriodReport, Report
from sequencer.documents.reports.selection import Selection
from sequencer.errors import Busy
from sequencer.processor.command import Answer
from sequencer.processor.processor import Processor
from sequencer.processor.wlog import read_wlog
from sequencer.protocol.direct import Direct
from storage_adapters.events.event import Event

# A page of the audit ends with the event that takes it to this many entries, or events read.
_PAGE_SIZE = 1000
_EVENTS_BETWEEN_PAUSES = 50


class DocumentRead(Direct, frozen=True):
    query: ClassVar[bool] = True
    series: str | None = None
    period: str | None = None
    since: date | None = None
    until: date | None = None

    async def answer(self, processor: Processor, workspace: str) -> Answer:
        """Without a limit, the reads of clients that have given up and retried would pile up."""
        seconds = processor.environment.settings.timeout_seconds
        try:
            async with asyncio.timeout(seconds):
                return await super().answer(processor, workspace)
        except TimeoutError:
            raise Busy(
                f"{self.name!r} has not read the tenant's events within {seconds:g} s, the "
                "server's `timeout_seconds`; for a long history, use the CSV files of its pages, "
                "or the command line"
            ) from None

    def selection(self) -> Selection:
        return Selection(self.period, self.since, self.until)


class ReadReport(DocumentRead, frozen=True):
    name: ClassVar[str] = "documents.report"

    async def result(self, processor: Processor, workspace: str) -> list[PeriodReport]:
        report = Report(self.selection())
        async with aclosing(_events(processor, workspace, 1, strict=False)) as events:
            async for event in events:
                for change in event.documents:
                    if self.series in (None, change.series):
                        report.add(workspace, change)
        return report.periods(int(processor.environment.clock() * 1000))


class AuditPage(Struct):
    entries: list[AuditEntry]
    #: The payload that asks for the next page, or None at the end.
    next: "ReadAudit | None"


class ReadAudit(DocumentRead, frozen=True):
    name: ClassVar[str] = "documents.audit"
    #: The WLog offset at which the page begins.
    first: Annotated[int, Meta(ge=1, le=MAX_NUMBER)] = 1

    async def result(self, processor: Processor, workspace: str) -> AuditPage:
        selection = self.selection()
        entries: list[AuditEntry] = []
        async with aclosing(_events(processor, workspace, self.first, strict=True)) as events:
            async for event in events:
                entries += [
                    entry
                    for entry in audit_entries(event)
                    if self.series in (None, entry.series)
                    and selection.has_period(entry.period)
                    and selection.has_day(entry.date or entry.time.date())
                ]
                following = event.wlog_offset + 1
                if max(len(entries), following - self.first) >= _PAGE_SIZE:
                    return AuditPage(entries, replace(self, first=following))
        return AuditPage(entries, None)


async def _events(
    processor: Processor, tenant: str, first: int, *, strict: bool
) -> AsyncGenerator[Event, None]:
    async with aclosing(read_wlog(processor, tenant, first, strict=strict)) as wlog:
        async for _, event in wlog:
            yield event
            if event.wlog_offset % _EVENTS_BETWEEN_PAUSES == 0:
                await asyncio.sleep(0)  # A log that never waits would hold up the commands.
