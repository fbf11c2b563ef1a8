"""A void is for good, also when its event is lost."""

import dataclasses
from datetime import date

import pytest

from tests.recovery import harm
from tests.recovery.harm import admin_of, is_clean, tickets


@pytest.mark.parametrize("diverged", [False, True])
async def test_a_void_whose_event_is_lost_stays_void(embedded, tmp_path, diverged):
    async with embedded.connect() as seq:
        docs = seq.documents
        await docs.define("acme", "s", format="A{0}", chronological=True)
        await docs.issue("acme", "s", object_ref=("order", 1), at=date(2062, 3, 1))
        await docs.void("acme", "s", "A1", reason="typo")
    harm.delete(embedded, 3)
    if diverged:  # The log has gone on with another store.
        await tickets(dataclasses.replace(embedded, store=f"sqlite:///{tmp_path}/other.db"))
    async with admin_of(embedded) as admin:
        await admin.resume("disk failed", margin=0)
    assert await is_clean(embedded)
    await harm.lose_store(embedded)
    async with embedded.connect() as seq:
        docs = seq.documents
        found = await docs.find("acme", "s", "A1")
        assert (found.status, found.object_ref) == ("void", ("order", "1"))
        again = await docs.issue("acme", "s", object_ref=("order", 1), at=date(2026, 3, 1))
        assert again.value == "A2"
        [report] = await docs.report("acme")
        assert (report.committed, report.void) == ([(2, 2)], [(1, 1, "typo")])
