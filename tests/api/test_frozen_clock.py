"""An application's tests may freeze the clock. The date follows it, and no wait does."""

import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime

import pytest
from freezegun import freeze_time

import sequencer
from tests.orm.shops import inside

FROZEN = "2024-12-31 12:00"
SERIES = {"invoice": {"format": "INV-{YYYY}-{0000}", "reset": "yearly"}}
IMPORTED_WHILE_FROZEN = f"""
import datetime, freezegun

def sell():
    with sequencer.connect_blocking("sqlite:///numbers.db", series={SERIES}) as seq:
        docs = seq.documents
        with docs.reservation("acme", "invoice", at=datetime.date(2024, 1, 1)) as held:
            print(docs.commit("acme", held.id, object_ref=("invoice", held.counter)))
        docs.void("acme", "invoice", held.value, reason="a typo")
        print(docs.peek("acme", "invoice")[:8] == "INV-2024")

with freezegun.freeze_time("{FROZEN}"):
    import sequencer
    sell()
sell()

# No struct that is decoded may be typed with a class of freezegun's.
import msgspec.inspect
from sequencer.app.registry import BUILT_IN
from sequencer.documents.claimed import Offer
read = sequencer.LoggedEvent, sequencer.Reservation, sequencer.ProjectorStatus, Offer
for kind in *read, *BUILT_IN.values():
    assert "Fake" not in repr(msgspec.inspect.type_info(kind)), kind
"""


@pytest.fixture
def seq(embedded):
    """It is connected before any freeze."""
    with sequencer.connect_blocking(embedded.log, series=SERIES, partitions=1) as seq:
        yield seq


def test_numbers_have_the_frozen_date_and_afterwards_the_real_one(seq):
    docs = seq.documents
    with freeze_time(FROZEN) as clock:
        first = docs.issue("acme", "invoice")
        assert (first.value, first.issued_at.hour) == ("INV-2024-0001", 12)
        assert docs.issue("acme", "invoice", at=datetime.now(UTC).date()).value == "INV-2024-0002"
        assert docs.issue("acme", "invoice", at=datetime.now(UTC)).value == "INV-2024-0003"
        assert docs.reserve("acme", "invoice", ttl=60).value == "INV-2024-0004"
        assert docs.reclaim().expired == 0
        clock.tick(61)
        assert docs.reclaim().expired == 1
        docs.import_counter("acme", "invoice", 7, reason="moved in", period=2023)
        docs.close_period("acme", "invoice", 2023)
        docs.void("bolt", "invoice", docs.issue("bolt", "invoice").value, reason="a typo")
        assert docs.next_sequence("quote") == "quote-2024-000001"
        assert [each.period for each in docs.report("acme")] == ["2023", "2024"]
    assert docs.issue("acme", "invoice").date == datetime.now(UTC).date()


async def test_an_async_connection_and_its_admin_work_while_frozen(embedded):
    with freeze_time(FROZEN):
        async with embedded.connect(series=SERIES) as seq:
            number = await seq.documents.issue("acme", "invoice")
            await seq.documents.void("acme", "invoice", number.value, reason="a typo")
        async with sequencer.connect_admin(embedded.log, name=embedded.name) as admin:
            await admin.rebuild()
            assert not (await admin.verify()).findings
    assert number.value == "INV-2024-0001"


def test_the_library_may_be_imported_while_frozen(tmp_path):
    command = [sys.executable, "-c", IMPORTED_WHILE_FROZEN]
    said = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert said.split() == ["INV-2024-0001", "True", "INV-2024-0002", "False"]


def test_a_waiting_follower_gets_its_event(seq):
    with freeze_time(FROZEN), closing(seq.follow()) as batches:
        for number in (1, 2):
            seq.next("acme", "order")
            assert [event.result for event in next(batches).events] == [number]


def test_a_call_gives_up_on_a_locked_file(embedded):
    settings = {"timeout_seconds": 0.2, "storage_timeout_seconds": 0.1}
    with sequencer.connect_blocking(embedded.log, **settings) as seq:
        seq.next("acme", "order")
        with closing(sqlite3.connect(embedded.log.removeprefix("sqlite:///"))) as rival:
            rival.execute("BEGIN IMMEDIATE")
            with freeze_time(FROZEN), pytest.raises((sequencer.Busy, sequencer.OutcomeUnknown)):
                seq.next("acme", "order")


def test_a_call_gives_up_on_a_silent_server():
    with socket.create_server(("127.0.0.1", 0)) as silent, freeze_time(FROZEN):
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(sequencer.Unavailable):
            sequencer.connect_blocking(url, timeout_seconds=0.2).next("acme", "order")


@pytest.mark.parametrize("new_database", ["sqlite"], indirect=True)
@inside("django", "sqlalchemy")
def test_a_framework_numbers_by_the_frozen_date(shop):
    def fail(batch, transaction):
        raise KeyError

    failing = shop.projector()(fail)
    with freeze_time(FROZEN):
        assert shop.sell("yearly") == "2024-1"
        assert shop.sell("yearly", at=datetime.now(UTC).date()) == "2024-2"
        if hasattr(shop, "models"):
            org = shop.models.Org.objects.create()
            draft = shop.models.Draft.objects.create(
                org=org, date=datetime.now(UTC).date(), final=True
            )
            assert draft.number == "2024-1"
        with pytest.raises(sequencer.ProjectorFailed):
            failing.catch_up(shop.issuer.connection)
        assert failing.status(shop.issuer.connection).failure.time.year == 2024
        with pytest.raises(sequencer.ProjectorBehind):
            failing.wait_for(shop.tenant, sequencer.Receipt(None, 99, 1), timeout_seconds=0.05)
