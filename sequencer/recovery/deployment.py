"""An open deployment, as the operator's commands see it."""

from collections.abc import Callable

from msgspec import Struct

from sequencer.engine.archive.loading import is_loading
from sequencer.inputs import check_integer
from sequencer.processor.settings import Settings
from storage_adapters.ports import START, Checkpoint, PLog, Store

#: It is called with a task's name, the events that are done, and their total or 0.
Progress = Callable[[str, int, int], None]


def no_progress(task: str, done: int, total: int) -> None:
    """The `Progress` of a caller who shows none."""


def chosen_partitions(log: PLog, partition: int | None) -> range:
    if partition is None:
        return range(log.partitions)
    partition = check_integer("partition", partition, 0, log.partitions - 1)
    return range(partition, partition + 1)


class Deployment(Struct, frozen=True):
    log: PLog
    store: Store
    settings: Settings
    progress: Progress = no_progress

    async def checkpoint(self, partition: int) -> Checkpoint:
        """Where the store stands. One that is half filled from a snapshot has seen nothing."""
        checkpoint = (await self.store.read(partition, [])).checkpoint
        return START if is_loading(checkpoint) else checkpoint
