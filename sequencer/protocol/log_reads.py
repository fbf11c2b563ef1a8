"""The direct commands that read the log a page at a time.

Each page holds the payload that asks for the next one. So a server keeps nothing between two pages,
and another server can take over.
"""

from contextlib import aclosing
from typing import Annotated, ClassVar, Generic, TypeVar

from msgspec import Meta, Raw, Struct
from msgspec.structs import replace

from projections.numbers import MAX_NUMBER
from sequencer.engine.chain import read_pages
from sequencer.engine.following.follower import BatchQuery, BatchReply
from sequencer.inputs import check_integer
from sequencer.processor.processor import Processor
from sequencer.processor.wlog import read_wlog
from sequencer.protocol.direct import Direct
from sequencer.protocol.document_reads import ReadAudit, ReadReport
from storage_adapters.ports import START, Checkpoint

# A page ends with the event that takes it past this size.
_PAGE_BYTES = 256 * 1024

Offset = Annotated[int, Meta(ge=0, le=MAX_NUMBER)]
R = TypeVar("R")


class LogPage(Struct, Generic[R]):
    partition: int
    #: The events are byte for byte as the log holds them.
    events: list[Raw]
    #: The payload that asks for the next page, or None at the end.
    next: R | None = None


class LogRead(Direct, frozen=True):
    query: ClassVar[bool] = True
    #: Whether a lost event is an error, or is passed over.
    strict: bool = True


class ReadWLog(LogRead, frozen=True):
    name: ClassVar[str] = "sequencer.read_wlog"
    first: Annotated[int, Meta(ge=1, le=MAX_NUMBER)] = 1
    last: Offset | None = None
    #: A PLog offset below that of event `first`. It saves a search where there is no index.
    passed: Offset = 0

    async def result(self, processor: Processor, workspace: str) -> LogPage["ReadWLog"]:
        page: LogPage[ReadWLog] = LogPage(processor.partition_of(workspace), [])
        size_bytes = 0
        wlog = read_wlog(
            processor, workspace, self.first, self.last, strict=self.strict, passed=self.passed
        )
        async with aclosing(wlog):
            async for entry, event in wlog:
                page.events.append(Raw(entry.data))
                size_bytes += len(entry.data)
                if size_bytes > _PAGE_BYTES:
                    page.next = replace(self, first=event.wlog_offset + 1, passed=entry.offset)
                    break
        return page


class ReadPLog(LogRead, frozen=True):
    """Reads the events of all workspaces, one partition after the other."""

    name: ClassVar[str] = "sequencer.read_plog"
    partition: int = 0
    after: Checkpoint = START

    async def result(self, processor: Processor, workspace: str) -> LogPage["ReadPLog"]:
        log = processor.log
        check_integer("partition", self.partition, 0, log.partitions - 1)
        check_integer("offset", self.after.offset, 1, MAX_NUMBER)
        check_integer("position", self.after.position, 0, MAX_NUMBER)
        page: LogPage[ReadPLog] = LogPage(self.partition, [])
        size_bytes = 0
        pages = read_pages(log, self.partition, self.after, strict=self.strict)
        async with aclosing(pages):
            async for read in pages:
                entries = {entry.offset: entry for entry in read.entries}
                for entry in (entries[event.offset] for event in read.events):
                    page.events.append(Raw(entry.data))
                    size_bytes += len(entry.data)
                    if size_bytes > _PAGE_BYTES:
                        page.next = replace(self, after=Checkpoint.after(entry))
                        return page
        if self.partition + 1 < log.partitions:
            page.next = replace(self, partition=self.partition + 1, after=START)
        return page


class Follow(BatchQuery, Direct, frozen=True):
    query: ClassVar[bool] = True

    async def result(self, processor: Processor, workspace: str) -> BatchReply:
        return await processor.feed.read(self)


#: Only a server runs these, and not in a batch, since a reply may be large or slow to come.
LOG_READS: dict[str, type[Direct]] = {
    ReadWLog.name: ReadWLog,
    ReadPLog.name: ReadPLog,
    Follow.name: Follow,
    ReadReport.name: ReadReport,
    ReadAudit.name: ReadAudit,
}
