import pytest

import sequencer


@pytest.mark.servers
async def test_a_client_follows_what_its_workers_write(served, shop):
    async with sequencer.Client(served.log, name=served.name) as seq:
        receipt = await seq.execute(shop, "place_order", {"sku": "A1"})
        batches = seq.follow(partitions=[0], commands=["place_order"], wait=False)
        events = [event async for batch in batches for event in batch.events]
    [event] = [event for event in events if event.workspace == shop]
    assert (event.plog_offset, event.result) == (receipt.plog_offset, receipt.result)
    with pytest.raises(sequencer.Closed):
        await anext(seq.follow())
