"""Plants a conflicting PLog event, WLog entry and record under each trust level."""

import asyncio
from contextlib import asynccontextmanager

import pytest

import sequencer
from projections.records import RECORDS
from projections.wlog import WLOG
from storage_adapters.ports import Flush, Options
from storage_adapters.urls import open_storage
from tests.support.chains import chain, read_all
from tests.support.shop import app

FIRST_RECORD = 322685000131072
pytestmark = pytest.mark.parametrize("level", [0, 1, 2])


@asynccontextmanager
async def storage_of(deployment):
    options = Options(name=deployment.name, partitions=1)
    async with open_storage(deployment.log, deployment.store, options) as storage:
        yield storage


async def plant(deployment, key, value):
    async with storage_of(deployment) as (_, store):
        at = (await store.read(0, [])).checkpoint
        await store.flush(0, Flush(base=at, to=at, changes={key: value}, repair=True))


async def test_a_planted_event_is_overwritten_only_at_level_2(deployment, level):
    async with deployment.connect(trust_level=level) as seq, storage_of(deployment) as (log, _):
        await seq.next("acme", "ticket")
        head = await log.head(0)
        [planted] = chain(1, head)
        await log.append(0, head, [planted])
        number = await seq.next("acme", "ticket")
        kept = (await read_all(log))[1].digest == planted.digest
    overwrites = level == 2 and deployment.backend != "kafka"
    assert (number, kept) == ((2, False) if overwrites else (3, True))


async def test_a_planted_wlog_entry_is_overwritten_only_at_level_2(deployment, level):
    await plant(deployment, WLOG.key("acme", 1), b"99")
    async with deployment.connect(trust_level=level) as seq:
        calls = [seq.next(workspace, "ticket") for workspace in ("one", "acme", "two")]
        one, acme, two = await asyncio.gather(*calls, return_exceptions=True)
        assert (one, two) == (1, 1)
        if level == 2:
            assert [event.result async for event in seq.read_wlog("acme")] == [acme] == [1]
        else:
            assert isinstance(acme, sequencer.TrustViolation)
            assert await seq.last_value("acme", "ticket") is None


async def test_a_planted_record_is_overwritten_from_level_1(deployment, level, caplog):
    await plant(deployment, RECORDS.key("acme", FIRST_RECORD), b"10")
    async with deployment.connect(app=app, trust_level=level) as seq:
        if level == 0:
            with pytest.raises(sequencer.TrustViolation, match=f"record {FIRST_RECORD}"):
                await seq.execute("acme", "insert", {"data": 20})
            assert "exists already" in caplog.text
        else:
            await seq.execute("acme", "insert", {"data": 20})
        updated = await seq.execute("acme", "add", {"id": FIRST_RECORD, "amount": 1})
    assert (updated.result, updated.plog_offset) == ((11, 1) if level == 0 else (21, 2))
    assert ("numbers can repeat" in caplog.text) == (level == 2)


async def test_two_inserts_of_one_id_in_a_group_clash_only_at_level_0(embedded, level):
    async with embedded.connect(app=app, trust_level=level) as seq:
        calls = [seq.execute("acme", "insert", {"data": data, "id": 7}) for data in "ab"]
        _, second = await asyncio.gather(*calls, return_exceptions=True)
        assert isinstance(second, sequencer.TrustViolation) == (level == 0)
        assert await seq.read_record("acme", 7) == ("a" if level == 0 else "b")
