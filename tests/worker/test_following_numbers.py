import pytest

import sequencer


@pytest.mark.servers
async def test_a_client_follows_the_numbers_that_its_workers_commit(served, shop):
    async with sequencer.Client(served.log, name=served.name) as seq:
        await seq.documents.define(shop, "invoice", format="INV-{0}")
        issued = await seq.documents.issue(shop, "invoice", object_ref=("invoice", 1))
        void = await seq.documents.void(shop, "invoice", issued.value, reason="a typo")
        batches = seq.follow(partitions=[0], wait=False)
        numbers = [each async for batch in batches for each in sequencer.document_numbers(batch)]
    assert [number for number in numbers if number.tenant == shop] == [issued, void]
