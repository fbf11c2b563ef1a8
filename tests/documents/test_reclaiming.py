"""What becomes of overdue reservations: the first reclaim, late commits, and the last release."""

import asyncio
import json
import subprocess
import sys
from datetime import UTC, datetime

import pytest

import sequencer
from sequencer.documents import reclaiming
from tests.support.faults import connect_to

PLAIN = {"series": {"invoice": {"format": "{000}"}}}


async def leave_overdue(docs):
    held = await docs.reserve("acme", "invoice", ttl=0.001)
    while datetime.now(UTC) <= held.expires_at:
        await asyncio.sleep(0.001)
    return held


@pytest.fixture
async def expired(docs, clock):
    held = await docs.reserve("acme", "invoice", ttl=1)
    clock.now += 1
    await docs.reclaim()
    return held


@pytest.mark.parametrize("way", ["issue", "reserve", "next_sequence", "handler", "switched off"])
async def test_the_first_number_of_a_connection_fills_an_overdue_gap(tmp_path, way):
    url, app = f"sqlite:///{tmp_path}/n.db", sequencer.App()

    @app.command("bill")
    async def bill(tx, payload):
        return (await tx.documents.issue("invoice")).value

    async with sequencer.connect(url, **PLAIN) as seq:
        await seq.documents.reserve("acme", "invoice")
        await leave_overdue(seq.documents)
        [report] = await seq.documents.report()
        assert (report.open, report.overdue) == ([(1, 2)], [(2, 2)])
    interval = 0 if way == "switched off" else 3600
    async with sequencer.connect(url, app=app, reclaim_interval_seconds=interval, **PLAIN) as seq:
        if way == "handler":
            number = (await seq.execute("acme", "bill")).result
        elif way == "next_sequence":
            number = await seq.documents.next_sequence("invoice", "acme")
        else:
            number = await getattr(seq.documents, way if interval else "issue")("acme", "invoice")
    assert str(number) == ("002" if interval else "003")


async def test_a_stuck_resolver_holds_up_only_the_first_number(tmp_path, monkeypatch):
    monkeypatch.setattr(reclaiming, "_FIRST_RECLAIM_SECONDS", 0.05)
    url, app, asked = f"sqlite:///{tmp_path}/n.db", sequencer.App(), asyncio.Queue()

    @app.resolver
    async def stuck(held):
        asked.put_nowait(held.value)
        await asyncio.Event().wait()

    async with sequencer.connect(url, **PLAIN) as seq:
        await leave_overdue(seq.documents)
    async with sequencer.connect(url, app=app, **PLAIN) as seq:
        numbers = [(await seq.documents.issue("acme", "invoice")).counter for _ in range(3)]
        assert (numbers, await asked.get(), asked.empty()) == ([2, 3, 4], "001", True)


async def test_a_renewal_outdates_the_answer_of_the_resolver(docs, log, store, clock):
    app = sequencer.App()

    @app.resolver
    async def slow(held):
        renewal = {"reservation_id": str(held.id), "ttl": 1, "late": True}
        await seq.execute("acme", "documents.renew", renewal)
        clock.now += 1  # The document is saved meanwhile.

    await docs.reserve("acme", "invoice", ttl=1)
    clock.now += 1
    async with connect_to(log, store, app, clock=clock) as seq:
        assert await seq.documents.reclaim() == sequencer.Reclaimed()


async def test_a_late_commit_binds_a_number_that_others_have_only_tried(docs, expired):
    with pytest.raises(sequencer.ReservationRefused, match="late=True"):
        await docs.commit("acme", expired.id, object_ref=("a", 1))
    other = await docs.reserve("acme", "invoice")
    with pytest.raises(sequencer.ReservationRefused, match=f"{other.id} holds it now"):
        await docs.commit("acme", expired.id, object_ref=("a", 1), late=True)
    await docs.cancel("acme", other.id, reason="the number is in the table")
    for _ in range(2):
        bound = await docs.commit("acme", expired.id, object_ref=("a", 1), late=True)
        assert (bound.value, bound.reason) == ("2026-0001", "committed late")
    with pytest.raises(sequencer.ReservationRefused, match="was cancelled"):
        await docs.commit("acme", other.id, object_ref=("a", 2), late=True)
    assert (await docs.issue("acme", "invoice")).counter == 2
    [report] = await docs.report()
    assert (report.committed, report.reusable) == ([(1, 2)], [])


@pytest.mark.parametrize(
    ("take", "message"),
    [
        (lambda docs: docs.issue("acme", "invoice"), "gone to another document"),
        (lambda docs: docs.import_counter("acme", "invoice", 5, reason="restored"), "imported"),
    ],
)
async def test_a_late_commit_never_takes_a_number_that_may_be_in_use(docs, expired, take, message):
    await take(docs)
    with pytest.raises(sequencer.ReservationRefused, match=message):
        await docs.commit("acme", expired.id, object_ref=("a", 1), late=True)


def test_the_command_line_commits_late(tmp_path):
    url = f"sqlite:///{tmp_path}/n.db"

    async def lose_a_number():
        async with sequencer.connect(url, **PLAIN) as seq:
            held = await leave_overdue(seq.documents)
            await seq.documents.reclaim()
            return str(held.id)

    commit = [sys.executable, "-m", "sequencer", "documents", "commit", "--log", url, "acme"]
    commit += [asyncio.run(lose_a_number()), "--object", "invoice:17", "--late"]
    assert subprocess.check_output(commit, text=True) == "001\n"


async def test_the_last_release_folds_renewals_and_late_commits_as_we_do(tmp_path, release):
    url = f"sqlite:///{tmp_path}/n.db"
    async with sequencer.connect(url, **PLAIN) as seq:
        docs = seq.documents
        renewed, late, _ = [await leave_overdue(docs) for _ in range(3)]
        renewal = {"reservation_id": str(renewed.id), "late": True}
        await seq.execute("acme", "documents.renew", renewal)
        assert (await docs.reclaim()).expired == 2
        await docs.commit("acme", late.id, object_ref=("a", 1), late=True)
    verified = release.cli("verify", "--log", url)
    assert verified.returncode == 0, verified.stdout + verified.stderr
    reclaimed = release.cli("documents", "reclaim", "--log", url, "--json")
    assert json.loads(reclaimed.stdout) == {"expired": 0, "committed": 0, "left_open": 0}
