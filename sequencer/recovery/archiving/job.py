"""What the steps of one partition's archive run have in common."""

from collections.abc import Callable
from random import Random, SystemRandom

from msgspec import Struct

from sequencer.engine.archive.catalog import Archive
from sequencer.engine.archive.log import ArchivedLog
from sequencer.engine.archive.segments import SEGMENT_EVENTS
from sequencer.engine.archive.snapshots import PAGE_VALUES, Snapshots
from sequencer.engine.chain import Chain
from sequencer.recovery.deployment import Progress, no_progress
from sequencer.times import wall_clock


class ArchiveOptions(Struct, frozen=True, kw_only=True):
    """What the operator has asked for. The simulator also sets the sizes, the clock and chance."""

    #: Trim the events that are older than this. None trims nothing.
    keep_seconds: float | None = None
    #: Take a snapshot even if none is due.
    snapshot: bool = False
    dry_run: bool = False
    progress: Progress = no_progress
    segment_events: int = SEGMENT_EVENTS
    page_values: int = PAGE_VALUES
    clock: Callable[[], float] = wall_clock
    random: Random = SystemRandom()


class Job:
    def __init__(
        self, log: ArchivedLog, archive: Archive, partition: int, options: ArchiveOptions
    ) -> None:
        self.log = log
        self.archive = archive
        self.partition = partition
        self.options = options
        self.chain = Chain(log, partition)
        self.snapshots = Snapshots(log, archive, partition)

    def now_ms(self) -> int:
        return int(self.options.clock() * 1000)

    def show(self, task: str, done: int, total: int) -> None:
        self.options.progress(f"{task} partition {self.partition}", done, total)
