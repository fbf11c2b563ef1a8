"""`connect_admin`: the operator's commands as library calls."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import IO, Unpack

from msgspec.structs import replace

from projections.numbers import MAX_NUMBER
from sequencer.api.settings import ConnectOptions, ConnectSettings
from sequencer.app.app import App, registry_of
from sequencer.engine.archive.catalog import Archive
from sequencer.engine.chain import Chain
from sequencer.errors import Closed, InvalidInput
from sequencer.inputs import Identifier, check_integer, check_text
from sequencer.recovery import copying, rebuild, replay, resume, sealing, verify
from sequencer.recovery.archive_import import ArchiveAsLog, import_archive
from sequencer.recovery.archiving.job import ArchiveOptions
from sequencer.recovery.archiving.run import Archived, archive_log
from sequencer.recovery.archiving.trimming import seconds_to_keep
from sequencer.recovery.deployment import Deployment, Progress, chosen_partitions, no_progress
from sequencer.recovery.export_file import ExportFile, write_export, write_lines
from sequencer.recovery.findings import Verification
from sequencer.recovery.first_values import first_values
from sequencer.recovery.heads import PartitionStatus, status_of
from sequencer.recovery.log_view import LogView
from sequencer.recovery.sources import LogSource
from sequencer.recovery.unfinished import require_finished
from storage_adapters.base_types import as_base
from storage_adapters.loggers import logger
from storage_adapters.places.urls import names_archive, parse_archive_url
from storage_adapters.ports import Access, PLog
from storage_adapters.urls import open_log, open_storage, same_place

_MAX_PAGE = 100_000


class Admin:
    """What `connect_admin` gives. Without `partition`, a command covers all partitions.

    Every call may raise `InvalidInput`, `LogNotFound`, `NewerFormat`, `Unavailable` and `Closed`.
    """

    def __init__(
        self, log: str, store: str | None, settings: ConnectSettings, progress: Progress
    ) -> None:
        self._log_url, self._store_url = log, store
        self._settings = settings
        self._progress = progress
        # Read-only storage stays open between calls. Storage for writing is opened per call.
        self._stack = AsyncExitStack()
        self._opening = asyncio.Lock()
        self._read_log: PLog | None = None
        self._read_deployment: Deployment | None = None
        self._closed = False

    async def status(self, partition: int | None = None) -> list[PartitionStatus]:
        """Return each partition's state, head, checkpoint, lag, head digest and archive."""
        deployment = await self._for_reading()
        return [
            await status_of(deployment, each)
            for each in chosen_partitions(deployment.log, partition)
        ]

    async def verify(
        self,
        partition: int | None = None,
        *,
        first: int = 1,
        last: int | None = None,
        heads: Iterable[str | None] = (),
        skip: int = 0,
        limit: int = 100,
    ) -> Verification:
        """Check the log and the store, and return the findings: damage does not raise.

        `heads` are head digests kept from `status`. `skip` and `limit` page the findings.
        """
        first = check_integer("first offset", first, 1, MAX_NUMBER)
        last = None if last is None else check_integer("last offset", last, first, MAX_NUMBER)
        skip = check_integer("number of findings to skip", skip, 0, MAX_NUMBER)
        page = range(skip, skip + check_integer("limit", limit, 0, _MAX_PAGE))
        deployment = await self._for_reading()
        partitions = chosen_partitions(deployment.log, partition)
        return await verify.verify(
            deployment, partitions, first=first, last=last, heads=heads, page=page
        )

    async def replay(
        self,
        from_offset: int,
        partition: int | None = None,
        *,
        dry_run: bool = False,
        limit: int = 100,
    ) -> list[replay.Replayed]:
        """Apply the log again from an offset, and return up to `limit` differences a partition.

        Raises `LogDamaged`, `LogMismatch` for a store that is not the log's, and `Busy`.
        """
        first = check_integer("offset", from_offset, 1, MAX_NUMBER)
        limit = check_integer("limit", limit, 0, _MAX_PAGE)
        async with self._open(Access.READ if dry_run else Access.WRITE) as deployment:
            return [
                await replay.replay(deployment, each, first, dry_run=dry_run, limit=limit)
                for each in chosen_partitions(deployment.log, partition)
            ]

    async def rebuild(
        self, partition: int | None = None, *, from_snapshot: bool = False
    ) -> list[rebuild.Rebuilt]:
        """Make the store anew from the log, and return how far each partition came.

        It starts from event 1, or with `from_snapshot` from the archive's latest snapshot.
        Raises `LogDamaged` or `LogMismatch`, and changes nothing, if the store may know more.
        """
        async with self._open(Access.WRITE) as deployment:
            partitions = chosen_partitions(deployment.log, partition)
            return await rebuild.rebuild(deployment, partitions, from_snapshot=from_snapshot)

    async def resume(
        self,
        reason: str,
        partition: int | None = None,
        *,
        margin: int | None = None,
        heads: Iterable[str | None] = (),
        app: App | None = None,
        give_up_archive: bool = False,
        dry_run: bool = False,
    ) -> list[resume.Resumed]:
        """Acknowledge damage to the log, and return a report for each partition that had any.

        Every counter goes on `margin` above what is known, or above its first value in `app`.
        Raises `InvalidInput` if a margin is needed, `Busy` beside a writer, and `LogSealed`.
        Trimmed events that the archive lacks raise `LogDamaged`, unless `give_up_archive` is set.
        """
        if margin is not None:
            margin = check_integer("margin", margin, 0, resume.MAX_MARGIN)
        reason = check_text("reason", reason, longest=400, shortest=3)
        firsts = first_values(registry_of(app).kinds) if margin else {}
        options = resume.ResumeOptions(
            reason=reason,
            margin=margin,
            heads=heads,
            firsts=firsts,
            give_up_archive=give_up_archive,
            dry_run=dry_run,
        )
        async with self._open(Access.READ if dry_run else Access.WRITE) as deployment:
            return await resume.resume(
                deployment, chosen_partitions(deployment.log, partition), options
            )

    async def archive(
        self,
        partition: int | None = None,
        *,
        trim: bool = False,
        keep_days: float | None = None,
        snapshot: bool = False,
        dry_run: bool = False,
    ) -> list[Archived]:
        """Copy the new events to the archive, and return a report for each partition.

        It takes a snapshot if one is due, or with `snapshot`. With `trim` it also removes the
        events that are older than `keep_days`, by default 30, from the log.

        Raises `LogDamaged` for a damaged log or archive, `LogMismatch` for a log that is behind
        the archive or is another, and `LogSealed` for a trim of a sealed log.
        """
        self._require_open()
        keep_seconds = seconds_to_keep(self._settings, trim, keep_days)
        options = ArchiveOptions(
            keep_seconds=keep_seconds, snapshot=snapshot, dry_run=dry_run, progress=self._progress
        )
        access = Access.READ if dry_run else Access.WRITE
        if trim:
            async with self._open(access) as deployment:
                partitions = chosen_partitions(deployment.log, partition)
                return await archive_log(deployment.log, partitions, options, deployment)
        log = await open_log(self._log_url, self._settings.options(access))
        try:
            return await archive_log(log, chosen_partitions(log, partition), options)
        finally:
            await log.close()

    async def skip(self, partition: int, position: int, reason: str) -> None:
        """Pass over the foreign record at a Kafka offset. Any other raises `InvalidInput`."""
        self._require_open()
        position = check_integer("position", position, 0, MAX_NUMBER)
        log = await open_log(self._log_url, self._settings.options(Access.WRITE))
        try:
            [partition] = chosen_partitions(log, partition)
            await log.skip(partition, position, check_text("reason", reason, longest=1000))
        finally:
            await log.close()

    async def copy(
        self,
        to_log: str,
        to_store: str | None = None,
        *,
        to_name: str | None = None,
        partitions: int | None = None,
        seal: bool = False,
    ) -> copying.Copied:
        """Copy the log, fill the target's store, and return the counts. A second call goes on.

        Raises `LogMismatch` for a target with other data, `LogDamaged` for a damaged source, and
        `LogSealed` for one that has moved elsewhere.
        """
        name = self._settings.name if to_name is None else to_name
        stores = (to_store or to_log, self._store_url or self._log_url)
        if name == self._settings.name and (
            same_place(to_log, self._log_url) or same_place(*stores)
        ):
            raise InvalidInput(copying.ONTO_ITSELF)
        source = await self._source()
        log, successor = source.log, sealing.name_successor(to_log, name)
        sealed = [await sealing.is_sealed_for(log, p, successor) for p in range(log.partitions)]
        target = self._target(to_log, to_store, name, partitions, log.partitions)
        # A sealed log's successor must exist: a new one would repeat the numbers issued since.
        async with target._open(Access.WRITE if any(sealed) else Access.CREATE) as deployment:
            copier = copying.Copier(LogSource(log, self._progress), deployment)
            await copier.begin()
            await copier.mark(source)
            await copier.transfer()
            if not (seal or any(sealed)):
                return await copier.finish(sealed=False)
            await copier.verify_so_far()  # Nothing is sealed for a target that cannot take over.
            async with self._open(Access.WRITE) as writable:
                await sealing.seal(writable.log, successor)
            await copier.transfer()
            return await copier.finish(sealed=True)

    async def export_log(self, path: str | os.PathLike[str] | IO[bytes]) -> int:
        """Write the log as JSON Lines to a new file or a stream, and return the number of events.

        A name that ends in `.gz` is compressed. Raises `InvalidInput` if the file exists,
        `StorageError` if it cannot be written, and `LogDamaged` or `LogMismatch`.
        """
        log = (await self._source()).log
        if successor := await sealing.successor_of(log, 0):
            logger.warning("the log is sealed; the export lacks what %s has issued", successor)
        source = LogSource(log, self._progress)
        if isinstance(path, str | os.PathLike):
            return await write_export(source, Path(as_base(path)))
        return await write_lines(source, path)

    async def import_log(
        self, path: str | os.PathLike[str], *, partitions: int | None = None
    ) -> copying.Copied:
        """Create this deployment from an export, compressed or not, and return the counts.

        `path` may also be an archive's URL. The log then gets the events that it lacks, and if
        there were any, it takes no command until `resume`.

        Numbers issued after the export can repeat until `resume`. A spoilt file raises
        `InvalidInput` and creates nothing. `LogMismatch`: the log or the store holds other events.
        """
        self._require_open()
        if names_archive(path := as_base(path)):
            return await self._import_archive(str(path), partitions)
        source = ExportFile(Path(path), self._progress)
        usual = self._settings.partitions or source.partitions
        name = self._settings.name
        target = self._target(
            self._log_url, self._store_url, name, partitions, usual, archive=self._settings.archive
        )
        async for _ in source.batches():  # Checks the whole file before anything is created.
            pass
        async with target._open(Access.CREATE) as deployment:
            copier = copying.Copier(source, deployment, restoring=True)
            await copier.begin()
            await copier.mark()
            await copier.transfer()
            report = await copier.finish(sealed=False)
        logger.warning(
            "if the exported log issued anything after this export, those numbers can repeat "
            "here: run `sequencer resume --margin N` before any writer starts"
        )
        return report

    def log(self, partition: int | None = None, *, workspace: Identifier | None = None) -> LogView:
        """Return the queries of one partition: the one named, the workspace's, or the only one."""
        return LogView(self._log_for_reading, partition, workspace, self._progress, self._settings)

    async def _import_archive(self, url: str, partitions: int | None) -> copying.Copied:
        settings = self._settings
        archive = Archive(parse_archive_url(url)(settings.storage_timeout_seconds), settings.name)
        async with AsyncExitStack() as stack:
            stack.push_async_callback(archive.place.close)
            source = await ArchiveAsLog.of(archive)
            usual = settings.partitions or source.partitions
            target = self._target(
                self._log_url, self._store_url, settings.name, partitions, usual, archive=url
            )
            async with target._open(Access.CREATE) as deployment:
                return await import_archive(source, deployment)

    async def _source(self) -> Deployment:
        """This deployment, unless its store knows that the log is not whole."""
        deployment = await self._for_reading()
        for partition in range(deployment.log.partitions):
            await require_finished(deployment, partition)
            checkpoint = await deployment.checkpoint(partition)
            whose = f"the store at {deployment.store.address}"
            await Chain(deployment.log, partition).require(checkpoint, whose)
        return deployment

    def _target(
        self,
        log: str,
        store: str | None,
        name: str,
        partitions: int | None,
        usual: int,
        *,
        archive: str | None = None,
    ) -> "Admin":
        """The target has no archive unless one is given, since this log's is not a copy's."""
        if str(log).startswith("memory:"):
            raise InvalidInput("a memory:// log keeps nothing, so it cannot be the target")
        count = usual if partitions is None else partitions
        new = ConnectSettings.parse({"name": name, "partitions": count})
        settings = replace(
            self._settings, name=new.name, partitions=new.partitions, create=True, archive=archive
        )
        return Admin(log, store, settings, self._progress)

    @asynccontextmanager
    async def _open(self, access: Access) -> AsyncIterator[Deployment]:
        self._require_open()
        options = self._settings.options(access)
        async with open_storage(self._log_url, self._store_url, options) as (log, store):
            yield Deployment(log, store, self._settings, self._progress)

    async def _for_reading(self) -> Deployment:
        self._require_open()
        async with self._opening:
            if self._read_deployment is None:
                self._read_deployment = await self._stack.enter_async_context(
                    self._open(Access.READ)
                )
        return self._read_deployment

    async def _log_for_reading(self) -> PLog:
        self._require_open()
        async with self._opening:
            if self._read_log is None:
                self._read_log = await open_log(self._log_url, self._settings.options(Access.READ))
                self._stack.push_async_callback(self._read_log.close)
        return self._read_log

    def _require_open(self) -> None:
        if self._closed:
            raise Closed("the admin connection is closed")


@asynccontextmanager
async def connect_admin(
    log: str,
    store: str | None = None,
    *,
    progress: Progress = no_progress,
    **settings: Unpack[ConnectOptions],
) -> AsyncIterator[Admin]:
    """Yield an `Admin`. The URLs and settings are `connect`'s, or `InvalidInput` is raised.

    `progress` is called with a task's name, the events done, and their total or 0.
    """
    admin = Admin(log, store, ConnectSettings.parse(settings), progress)
    async with admin._stack:
        try:
            yield admin
        finally:
            admin._closed = True
