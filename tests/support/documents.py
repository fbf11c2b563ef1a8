from datetime import UTC, datetime

import pytest

from tests.support.faults import connect_to


class Clock:
    now = datetime(2026, 3, 15, 12, tzinfo=UTC).timestamp()

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
async def docs(reach, log, store, clock):
    """Tenant acme, with the gapless yearly series `invoice`, on 15 March 2026."""
    async with reach(connect_to(log, store, clock=clock)) as seq:
        await seq.documents.define("acme", "invoice", format="{YYYY}-{0000}", reset="yearly")
        yield seq.documents
