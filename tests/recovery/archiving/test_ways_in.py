"""A trimmed log through a server, a blocking connection, and Kafka's tools."""

import asyncio
import re
from contextlib import AsyncExitStack

import httpx
import pytest

import sequencer
from sequencer.server.shared_writer.known_heads import KnownHeads
from testbed.shared_writers import shared_writers
from tests.recovery import harm
from tests.storage_adapters.test_kafka import Operator
from tests.support.serving import in_front_of


async def test_a_server_reads_the_archive_and_its_home_page_shows_it(site):
    await site.tickets(100)
    await site.trim(segment_events=50, page_values=200)
    async with (
        in_front_of(site.connect()) as url,
        sequencer.connect(url) as seq,
        httpx.AsyncClient(base_url=url, trust_env=False) as http,
    ):
        assert [event.result async for event in seq.read_wlog("acme")] == list(range(1, 101))
        words = " ".join(re.sub("<.*?>", " ", (await http.get("/")).text).split())
        assert re.search(r"Archived Archive's age 0 ok 101 \d+ 100 0 min", words)
        site.cut_off()
        assert "acme" in (await http.get("/")).text


@pytest.mark.parametrize("shared_writer", [False, True])
def test_a_blocking_connection_loads_a_snapshot_and_reads_the_archive(site, shared_writer):
    asyncio.run(site.tickets(5))
    asyncio.run(site.trim())
    asyncio.run(harm.lose_store(site.deployment))
    settings = {"name": site.deployment.name, "archive": site.url, "shared_writer": shared_writer}
    with shared_writers(), sequencer.connect_blocking(site.deployment.log, **settings) as seq:
        assert seq.next("acme", "ticket") == 6
        assert [event.result for event in seq.read_wlog("acme")] == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("archive", ["cut_off", "lose"])
async def test_a_shared_writer_needs_no_archive_for_a_head_that_was_trimmed(
    everywhere, archive, tmp_path
):
    await everywhere.tickets(2)
    async with AsyncExitStack() as stack:
        log = await everywhere.open_log()
        stack.push_async_callback(log.close)
        heads = KnownHeads(log, tmp_path / "heads")
        await heads.check([0])
        await everywhere.tickets(3)
        await everywhere.trim()
        getattr(everywhere, archive)()
        await heads.check([0])
        heads.save(tmp_path / "draft")
        assert (await log.head(0)).digest in (tmp_path / "heads").read_text()


@pytest.mark.servers
@pytest.mark.parametrize("deployment", ["kafka"], indirect=True)
async def test_a_foreign_record_can_be_skipped_in_a_trimmed_topic(everywhere):
    await everywhere.tickets(5)
    await everywhere.trim()
    operator = Operator(everywhere.deployment.log, everywhere.deployment.name)
    await operator.produce(b"not ours")
    await operator.view.close()
    with pytest.raises(sequencer.LogDamaged, match="--position 6"):
        await everywhere.tickets()
    async with everywhere.admin() as admin:
        await admin.skip(0, 6, "a console producer")
    assert await everywhere.tickets(2) == 7
    assert ((await everywhere.trim()).log_start, await everywhere.findings()) == (8, [])
