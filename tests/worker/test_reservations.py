import asyncio
import subprocess
import sys
from contextlib import AsyncExitStack, suppress

import pytest

import sequencer
from testbed.worker import environment
from tests.worker.fleet import PATIENCE_SECONDS, at_least


@pytest.mark.servers
async def test_a_block_on_a_client_releases_its_number_unless_another_try_has_had_it(served, shop):
    async with served.client() as seq:
        docs = seq.documents
        await docs.define(shop, "credit", format="C-{0}")
        for key, status in [(None, "cancelled"), ("first", "cancelled"), ("retry", "reserved")]:
            if key == "retry":
                async with docs.reservation(shop, "credit", idempotency_key=key):
                    pass
            with pytest.raises(KeyError):
                async with docs.reservation(shop, "credit", idempotency_key=key):
                    raise KeyError
            assert (await docs.find(shop, "credit", "C-1")).status == status


@pytest.mark.servers
async def test_a_forwarded_retry_may_spell_out_a_default(served, shop):
    async with served.client() as seq:
        await seq.documents.define(shop, "credit", format="C-{0}")
    for sent, more in enumerate([{}, {"ttl": 300}], 1):
        payload = {"series": "credit"} | more
        command = {"id": "r", "workspace": shop, "command": "documents.reserve", "payload": payload}
        served.produce([command], partition=1)
        replies = served.replies(at_least(sent), workspace=shop, id="r")
    assert replies[0] == replies[1]


@pytest.mark.servers
async def test_a_worker_reclaims_first_unless_a_renewal_is_waiting(fleet):
    plain, renewed = fleet.workspace_in(0), fleet.workspace_in(1)
    worker = await fleet.start(reclaim_interval_seconds=3600)
    async with fleet.client() as seq:
        for shop in (plain, renewed):
            await seq.documents.define(shop, "credit", format="C-{0}")
            held = await seq.documents.reserve(shop, "credit", ttl=0.001)
    worker.stop()
    issue = {"id": "i", "command": "documents.issue", "payload": {"series": "credit"}}
    renewal = {"reservation_id": str(held.id), "late": True}
    renew = {"id": "r", "command": "documents.renew", "payload": renewal}
    fleet.produce([issue | {"workspace": plain}], partition=0)
    fleet.produce([each | {"workspace": renewed} for each in (issue, renew)], partition=1)
    await fleet.start(reclaim_interval_seconds=3600)
    values = {r["workspace"]: r["result"]["value"] for r in fleet.replies(at_least(2), id="i")}
    assert values == {plain: "C-1", renewed: "C-2"}


@pytest.mark.servers
async def test_a_block_with_a_key_works_against_a_worker_of_the_release(fleet, release):
    settings = {"log": fleet.log, "store": fleet.store, "name": fleet.name, "partitions": 1}
    command = [sys.executable, "-m", "sequencer", "worker"]
    env = release.env(environment(settings | {"reclaim_interval_seconds": 0}))
    with subprocess.Popen(command, cwd=release.installed, env=env) as worker:
        try:
            async with asyncio.timeout(PATIENCE_SECONDS), AsyncExitStack() as stack:
                docs = None
                while not docs:
                    with suppress(sequencer.LogNotFound):
                        docs = (await stack.enter_async_context(fleet.client())).documents
                    await asyncio.sleep(0.1)
                await use_blocks_with_keys(docs)
        finally:
            worker.kill()


async def use_blocks_with_keys(docs):
    await docs.define("acme", "credit", format="C-{0}")
    for _ in range(2):
        async with docs.reservation("acme", "credit", idempotency_key="saved") as held:
            number = await docs.commit("acme", held.id, object_ref=("credit", 1))
        assert number.value == "C-1"
    async with docs.reservation("acme", "credit", ttl=300, idempotency_key="cancelled") as held:
        await docs.cancel("acme", held.id, reason="not needed")
        with pytest.raises(sequencer.ReservationRefused, match="was cancelled"):
            await docs.commit("acme", held.id, object_ref=("credit", 2))
    assert (await docs.reserve("acme", "credit")).value == held.value
    for key, ttl in [("cancelled", 300), ("overdue", 0.001)]:
        with pytest.raises(sequencer.ReservationRefused, match="use a new key"):
            async with docs.reservation("acme", "credit", ttl=ttl, idempotency_key=key):
                pytest.fail("the number may be another document's")
