import pytest


@pytest.mark.servers
async def test_a_block_on_a_client_releases_its_number_unless_it_has_a_key(served, shop):
    async with served.client() as seq:
        docs = seq.documents
        await docs.define(shop, "credit", format="C-{0}")
        for key, status in [(None, "cancelled"), ("cart", "reserved")]:
            with pytest.raises(KeyError):
                async with docs.reservation(shop, "credit", idempotency_key=key):
                    raise KeyError
            assert (await docs.find(shop, "credit", "C-1")).status == status
