"""A user's own command processor, with a list for its log."""

from unittest.mock import patch

from sequencer import EventNumbers, Sequence, Sequencer
from tests.support.faults import QUICK, HookedStore, failing

SEQUENCES = {"shop": {"order": 1000, "ticket": 1, "seat": Sequence(5, maximum=6)}, "blog": {}}


class OwnProcessor:
    def __init__(self):
        self.log = []
        self.store = HookedStore()
        self.events_read = 0
        self.sequencer = None
        self._patch = patch("sequencer.engine.sequencer.open_store", self._open_store)
        self._patch.start()

    async def _open_store(self, url, options):
        return self.store

    async def read(self, offset):
        for event in self.log[offset - 1 :]:
            self.events_read += 1
            yield event

    def write(self, numbers, workspace="acme"):
        self.log.append(EventNumbers(len(self.log) + 1, "shop", workspace, numbers))

    async def boot(self, sequences=SEQUENCES, **settings):
        self.sequencer = Sequencer(sequences, self.read, **QUICK | settings)
        await self.sequencer.wait_ready()
        return self.sequencer

    async def crash(self):
        """Lose whatever is unflushed."""
        hook, self.store.before_flush = self.store.before_flush, failing(OSError("crashed"))
        await self.sequencer.close()
        self.store.before_flush = hook

    async def issue(self, *names, workspace="acme"):
        while (offset := self.sequencer.start("shop", workspace)) is None:
            await self.sequencer.wait_ready()
        assert offset == len(self.log) + 1
        numbers = [await self.sequencer.next(name) for name in names]
        self.write(list(zip(names, numbers, strict=True)), workspace)
        self.sequencer.flush()
        return numbers

    async def close(self):
        if self.sequencer:
            await self.sequencer.close()
        self._patch.stop()
