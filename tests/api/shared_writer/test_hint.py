import asyncio
from contextlib import asynccontextmanager

import pytest

import sequencer
from sequencer.api.shared_writer import hint
from sequencer.api.shared_writer.hint import TurnWaits
from storage_adapters.sqlite.turns import Turns


@pytest.fixture(autouse=True)
def not_hinted_yet(monkeypatch):
    monkeypatch.setattr(TurnWaits, "hinted", False)


@pytest.mark.parametrize(
    ("wait_seconds", "partitions", "hints"), [(0.8, 1, 1), (0.3, 1, 0), (0.3, 4, 0)]
)
def test_only_a_process_that_mostly_waits_gets_one_hint(caplog, wait_seconds, partitions, hints):
    for waits in (TurnWaits(), TurnWaits()):
        for second in range(60):
            for _ in range(partitions):
                waits.note(second, second + wait_seconds)
    assert caplog.text.count("shared_writer=True") == hints


async def test_a_connection_that_waits_for_turns_logs_the_hint(url, caplog, monkeypatch):
    take = Turns.take

    @asynccontextmanager
    async def take_late(*arguments):
        await asyncio.sleep(0.01)
        async with take(*arguments):
            yield

    monkeypatch.setattr(Turns, "take", take_late)
    monkeypatch.setattr(hint, "_WINDOW_SECONDS", 0.001)
    async with sequencer.connect(url) as one, sequencer.connect(url) as other:
        for seq in (one, other) * 3:
            await seq.next("acme", "ticket")
    assert caplog.text.count("shared_writer=True") == 1
