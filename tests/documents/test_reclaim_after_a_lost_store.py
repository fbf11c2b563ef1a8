"""Reclaim lists reservations from the store, which may have lost them."""

import pytest

from tests.support.faults import NEVER_FLUSH, connect_to

SERIES = {"invoice": {"format": "INV-{0000}"}}


@pytest.mark.parametrize("unflushed", [0, 1])
async def test_reclaim_finds_what_an_emptied_store_has_lost(log, store, unflushed):
    now = [1_800_000_000.0]
    async with connect_to(log, store, clock=lambda: now[0], series=SERIES, **NEVER_FLUSH) as seq:
        await seq.documents.reserve("acme", "invoice", ttl=1)
        assert (await seq.documents.reclaim()).expired == 0
        for _ in range(unflushed):
            await seq.next("acme", "ticket")
        store.shares.clear()
        now[0] += 2
        assert (await seq.documents.reclaim()).expired == 1
