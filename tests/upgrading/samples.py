"""Opens the files that a release has stored in tests/format_1 and tests/format_2."""

import dataclasses
import shutil
from contextlib import asynccontextmanager
from datetime import UTC, datetime

from tests.recovery import harm
from tests.support import shop
from tests.support.faults import connect_to

#: The receipts and the open reservations have not expired at this time.
THAT_EVENING = datetime(2026, 1, 15, 18, tzinfo=UTC).timestamp()


def database_from(files, embedded):
    """The deployment in a copy of the sample's database."""
    shutil.copyfile(files / "numbers.sqlite", embedded.log.removeprefix("sqlite:///"))
    return dataclasses.replace(embedded, name="sequencer")


@asynccontextmanager
async def connected(deployment, now=THAT_EVENING):
    async with (
        harm.storage_of(deployment) as (log, store),
        connect_to(log, store, shop.app, clock=lambda: now) as seq,
    ):
        yield seq
