"""Imports a file of counters or of past documents."""

import asyncio
from dataclasses import dataclass
from pathlib import Path

from sequencer.documents.importing.counter_file import CounterRow, read_counters
from sequencer.documents.importing.counter_import import import_counters
from sequencer.documents.importing.history_file import DocumentRow, read_documents
from sequencer.documents.importing.history_import import HistoryImport
from sequencer.documents.importing.imported_file import ImportedFile, LeftOutRow
from sequencer.documents.importing.job import Job, Send
from sequencer.documents.importing.layout import Layout
from sequencer.documents.importing.table import Table
from sequencer.documents.importing.written_dates import DateOrder


@dataclass(kw_only=True)
class FileImport:
    path: Path
    layout: Layout
    encoding: str | None
    date_order: DateOrder | None
    timezone: str | None
    skip_irregular: bool
    dry_run: bool
    force: bool

    async def run(self, send: Send, *, has_loop: bool) -> ImportedFile:
        left_out: list[LeftOutRow] | None = [] if self.skip_irregular else None

        def read() -> tuple[Table, list[CounterRow], list[DocumentRow]]:
            table = Table(self.path, self.encoding, self.layout)
            if table.lists_documents:
                return table, [], read_documents(table, self.date_order, self.timezone, left_out)
            return table, read_counters(table), []

        table, counters, documents = await asyncio.to_thread(read) if has_loop else read()
        reason = f"imported from {self.path.name!r:.400}"
        job = Job(send, table.errors, reason, self.dry_run, self.force, has_loop)
        if table.lists_documents:
            result = await HistoryImport(job, left_out).run(documents)
        else:
            result = await import_counters(job, counters)
        result.passed_over = table.passed_over
        return result
