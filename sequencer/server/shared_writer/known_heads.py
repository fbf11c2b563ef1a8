"""How far the log has gone, as one writer tells the next.

A process that has the log open stops when the log loses events, as in a restore from a backup. The
clients of a writer would instead start another writer, which would give the lost numbers again. So
each writer notes the heads in a file, and a successor for the same clients checks them.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from sequencer.engine.archive.log import ArchivedLog
from sequencer.errors import LogMismatch, require_known_format
from storage_adapters.ports import START, Checkpoint, PLog

_FORMAT = 1


class _Versioned(Struct):
    format: int


class _Record(_Versioned):
    heads: dict[int, Checkpoint] = {}


class KnownHeads:
    def __init__(self, log: PLog, file: Path) -> None:
        self._log = log
        self._file = file
        self._heads: dict[int, Checkpoint] = {}

    def inherit(self) -> None:
        with suppress(FileNotFoundError, msgspec.DecodeError):
            data = self._file.read_bytes()
            found = msgspec.json.decode(data, type=_Versioned).format
            require_known_format(str(self._file), found, _FORMAT)
            self._heads = msgspec.json.decode(data, type=_Record).heads

    async def check(self, partitions: Sequence[int]) -> None:
        """Move on to the present heads. Raises `LogMismatch` if a known one has gone."""
        for partition, head in zip(partitions, await self._log.heads(partitions), strict=True):
            known = self._heads.get(partition, START)
            if head.is_same_event(known):
                continue
            try:
                if not await self._is_out_of_reach(partition, known):
                    await self._log.require_durable(partition, known)
            except LogMismatch as error:
                raise LogMismatch(
                    f"{error}. Numbers would repeat: mend the log with `sequencer resume`, and "
                    "then restart the application"
                ) from None
            with suppress(LogMismatch):  # A failover may drop an event that nobody was told of.
                await self._log.require_durable(partition, head)
                self._heads[partition] = head

    async def _is_out_of_reach(self, partition: int, known: Checkpoint) -> bool:
        """A log that was trimmed past a head has not gone back, so the archive may be down."""
        log = self._log
        return isinstance(log, ArchivedLog) and await log.is_out_of_reach(partition, known)

    def save(self, draft: Path) -> None:
        """`draft` is a name beside the file that no other writer uses."""
        with suppress(OSError):  # A full or cleaned folder must not stop the numbers.
            draft.write_bytes(msgspec.json.encode(_Record(_FORMAT, self._heads)))
            draft.replace(self._file)
