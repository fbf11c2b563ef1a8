"""A deployment with an archive in a folder, and ways to harm both."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from sequencer.engine.settings import EngineSettings
from sequencer.recovery.archiving.job import ArchiveOptions
from sequencer.recovery.archiving.run import archive_log
from storage_adapters.ports import Access
from storage_adapters.urls import open_log
from tests.recovery import harm


class Archived:
    def __init__(self, deployment, folder, url=None):
        self.deployment = deployment
        self.folder = folder
        self.url = url or folder.as_uri()

    def connect(self, **settings):
        return self.deployment.connect(**{"archive": self.url} | settings)

    def admin(self, **settings):
        return harm.admin_of(self.deployment, **{"archive": self.url} | settings)

    @property
    def variables(self):
        ours = {key: self.deployment.env[f"SEQUENCER_{key}"] for key in ("LOG", "STORE", "NAME")}
        return {f"SEQUENCER_{key}": value for key, value in (ours | {"ARCHIVE": self.url}).items()}

    async def tickets(self, count=1, **settings):
        """Take `count` tickets, each in an append of its own, and return the last."""
        async with self.connect(**settings) as seq:
            return [await seq.next("acme", "ticket") for _ in range(count)][-1]

    async def open_log(self):
        settings = EngineSettings.parse({"name": self.deployment.name, "archive": self.url})
        return await open_log(self.deployment.log, settings.options(Access.WRITE))

    async def run(self, **options):
        """One run with small segments and pages."""
        log = await self.open_log()
        try:
            options = ArchiveOptions(**{"segment_events": 4, "page_values": 4} | options)
            [report] = await archive_log(log, [0], options)
        finally:
            await log.close()
        return report

    async def trim(self, **options):
        return await self.run(keep_seconds=0, **options)

    async def findings(self):
        async with self.admin() as admin:
            report = await admin.verify()
        return [(each.severity, each.kind) for each in report.findings]

    async def status(self):
        async with self.admin() as admin:
            return (await admin.status())[0]

    def segments(self):
        return sorted(self.folder.glob("*/0/events/**/*.gz"))

    def snapshots(self):
        return sorted(self.folder.glob("*/0/snapshots/*"))

    def back_up(self):
        """Copy a SQLite deployment, and return what restores its log and store."""
        path = Path(self.deployment.log.removeprefix("sqlite:///"))
        backup = path.with_suffix(".backup")
        with closing(sqlite3.connect(path)) as file, closing(sqlite3.connect(backup)) as copy:
            file.backup(copy)

        def restore():
            with closing(sqlite3.connect(backup)) as copy, closing(sqlite3.connect(path)) as file:
                copy.backup(file)

        return restore

    def lose(self):
        shutil.rmtree(self.folder)

    def cut_off(self):
        """Make every call to the folder fail, and return what ends that."""
        aside = self.folder.rename(self.folder.with_name("aside"))
        self.folder.touch()
        return lambda: (self.folder.unlink(), aside.rename(self.folder))
