"""What the recovery tool only reads counts once it is durable, and on the log's own chain."""

import io

import pytest
from msgspec.structs import replace

import sequencer
from storage_adapters.sqlite.log import SqliteLog
from storage_adapters.sqlite.store import SqliteStore
from tests.recovery import harm
from tests.recovery.harm import admin_of, fill


def replicate_only(monkeypatch, events):
    async def require_durable(self, partition, checkpoint):
        if partition == 0 and checkpoint.offset > events + 1:
            raise sequencer.Unavailable("no standby has it")

    monkeypatch.setattr(SqliteLog, "require_durable", require_durable)


READERS = {
    "copy": lambda admin, url: admin.copy(url),
    "export": lambda admin, url: admin.export_log(io.BytesIO()),
    "resume": lambda admin, url: admin.resume("a plan", margin=1, dry_run=True),
    "replay": lambda admin, url: admin.replay(1, dry_run=True),
    "rebuild": lambda admin, url: admin.rebuild(),
    "last": lambda admin, url: admin.log().last(),
    "statistics": lambda admin, url: admin.log().statistics(),
}


@pytest.mark.parametrize("reader", READERS)
async def test_an_event_that_is_not_durable_is_not_used(embedded, tmp_path, monkeypatch, reader):
    await fill(embedded)
    replicate_only(monkeypatch, 9)
    async with admin_of(embedded) as admin:
        with pytest.raises(sequencer.Unavailable, match="no standby"):
            await READERS[reader](admin, f"sqlite:///{tmp_path}/new.db")


async def test_status_withholds_a_head_that_is_not_durable(embedded, monkeypatch):
    await fill(embedded)
    replicate_only(monkeypatch, 9)
    async with admin_of(embedded) as admin:
        assert [(each.head, each.head_digest) for each in await admin.status()] == [(10, None)]


async def test_a_seal_that_is_not_durable_frees_no_target(embedded, tmp_path, monkeypatch):
    await fill(embedded)
    replicate_only(monkeypatch, 10)
    async with admin_of(embedded) as admin:
        with pytest.raises(sequencer.Unavailable, match="no standby"):
            await admin.copy(url := f"sqlite:///{tmp_path}/new.db", seal=True)
    async with sequencer.connect_admin(url, name=embedded.name) as admin:
        assert [each.state for each in await admin.status()] == ["copying"]


async def test_values_of_another_history_are_neither_compared_nor_mended(embedded, monkeypatch):
    await fill(embedded)
    read = SqliteStore.read

    async def read_other_history(self, partition, keys):
        stored = await read(self, partition, keys)
        other = replace(stored.checkpoint, digest="0" * 64)
        return replace(stored, checkpoint=other) if keys else stored

    monkeypatch.setattr(SqliteStore, "read", read_other_history)
    async with admin_of(embedded) as admin:
        assert (await admin.verify()).not_compared == [0]
        with pytest.raises(sequencer.Busy):
            await admin.replay(1)


async def test_the_heads_of_empty_partitions_are_accepted(embedded):
    await harm.tickets(embedded, partitions=3)
    async with admin_of(embedded) as admin:
        heads = [each.head_digest for each in await admin.status()]
        assert heads.count(None) == 2
        assert (await admin.verify(heads=heads)).clean
        assert await admin.resume("a trial", heads=[*heads, "null"]) == []
        with pytest.raises(sequencer.InvalidInput, match="PARTITION:OFFSET:DIGEST"):
            await admin.verify(heads=[""])  # An unset shell variable vouches for nothing.
