"""Release 0.1 shares a log until something new is used, and then refuses it."""

import pytest

from storage_adapters.events.event import Event, decode_event
from tests.recovery import harm

NEXT = ("next", "acme", "ticket")


async def formats(deployment):
    async with harm.storage_of(deployment) as (log, _):
        return [decode_event(entry).format async for page in log.read(0, 1) for entry in page]


async def use_something_new(deployment):
    async with deployment.connect() as seq:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Event, "needed_format", lambda event: 2)
            await seq.next("acme", "new")
        await seq.next("acme", "new")


async def test_the_release_stops_even_from_a_later_checkpoint(deployment, release):
    assert await harm.tickets(deployment, partitions=1) == 1
    assert release.cli(*NEXT, env=deployment.env).stdout == "2\n"
    await use_something_new(deployment)
    assert await harm.tickets(deployment) == 3
    assert await formats(deployment) == [1, 1, 2, 2, 2]
    async with harm.admin_of(deployment) as admin:
        assert (await admin.status())[0].lag == 0
    refused = release.cli(*NEXT, env=deployment.env)
    assert refused.returncode
    assert "format version 2" in refused.stderr
    assert await harm.tickets(deployment) == 4


async def test_a_seal_keeps_the_format(embedded, tmp_path):
    await use_something_new(embedded)
    async with harm.admin_of(embedded) as admin:
        await admin.copy(f"sqlite:///{tmp_path}/copy.db", seal=True)
    assert await formats(embedded) == [2, 2, 2]
