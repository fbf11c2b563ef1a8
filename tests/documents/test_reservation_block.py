"""When a `reservation` block keeps its number, and when it may release it."""

import asyncio
import sqlite3
import threading

import pytest

import sequencer
from tests.support.faults import connect_to, failing, nothing, until

PLAIN = {"series": {"invoice": {"format": "{000}"}}}


async def status(docs, held):
    return (await docs.find("acme", "invoice", held.value)).status


def resolving(resolve):
    app = sequencer.App()
    app.resolver(resolve)
    return app


def caused_by(cause):
    error = RuntimeError("the save failed")
    error.__cause__ = cause
    return error


@pytest.mark.parametrize("resolver", [False, True])
async def test_a_retry_that_fails_keeps_the_number_of_the_first_try(log, store, clock, resolver):
    app = resolving(lambda held: None) if resolver else None
    async with connect_to(log, store, app, clock=clock, **PLAIN) as seq:
        docs = seq.documents
        await docs.reserve("acme", "invoice", idempotency_key="cart")
        with pytest.raises(sqlite3.IntegrityError):
            async with docs.reservation("acme", "invoice", idempotency_key="cart"):
                raise sqlite3.IntegrityError
        assert (await docs.issue("acme", "invoice")).value == "002"


async def test_a_first_try_that_fails_keeps_the_number_of_its_retry(docs, log, store, clock):
    async with connect_to(log, store, clock=clock) as rival:
        with pytest.raises(sqlite3.IntegrityError):
            async with docs.reservation("acme", "invoice", idempotency_key="cart") as held:
                async with rival.documents.reservation("acme", "invoice", idempotency_key="cart"):
                    pass  # It has saved, and is about to commit.
                raise sqlite3.IntegrityError
    assert await status(docs, held) == "reserved"


async def test_a_retry_is_refused_before_its_body_once_the_reservation_is_overdue(docs, clock):
    await docs.reserve("acme", "invoice", ttl=30, idempotency_key="cart")
    clock.now += 30
    with pytest.raises(sequencer.ReservationRefused, match=r"expired at .* use a new key"):
        async with docs.reservation("acme", "invoice", ttl=30, idempotency_key="cart"):
            pytest.fail("the document would be saved under a number that may go at any moment")


async def test_a_retry_gets_a_whole_ttl(docs, clock):
    await docs.reserve("acme", "invoice", ttl=30, idempotency_key="cart")
    clock.now += 29
    async with docs.reservation("acme", "invoice", ttl=30, idempotency_key="cart"):
        clock.now += 29
        assert await docs.reclaim() == sequencer.Reclaimed()


@pytest.mark.parametrize(
    "error",
    [
        TimeoutError(),
        ConnectionResetError(),
        sqlite3.OperationalError(),
        KeyboardInterrupt(),
        caused_by(BrokenPipeError()),
        ExceptionGroup("saves", [KeyError(), TimeoutError()]),
    ],
    ids=repr,
)
async def test_an_error_that_may_hide_a_save_leaves_the_reservation_open(docs, error):
    with pytest.raises(type(error)):
        async with docs.reservation("acme", "invoice") as held:
            raise error
    assert await status(docs, held) == "reserved"


async def test_a_cancelled_block_stops_and_leaves_its_reservation_to_reclaim(docs, clock):
    entered = asyncio.Future()

    async def save():
        async with docs.reservation("acme", "invoice") as held:
            entered.set_result(held)
            await asyncio.Event().wait()

    saving = asyncio.create_task(save())
    held = await entered
    saving.cancel()
    await asyncio.wait([saving])
    assert (saving.cancelled(), await status(docs, held)) == (True, "reserved")
    clock.now += 300
    assert await docs.reclaim() == sequencer.Reclaimed(expired=1)


@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit])
def test_an_interrupted_blocking_block_leaves_its_reservation_open(error):
    with sequencer.connect_blocking("memory://", **PLAIN) as seq:
        with pytest.raises(error), seq.documents.reservation("acme", "invoice"):
            raise error
        assert seq.documents.find("acme", "invoice", "001").status == "reserved"


@pytest.mark.parametrize(
    ("resolve", "expected"),
    [
        (lambda held: ("order", 7), ("committed", "found by the resolver")),
        (lambda held: None, ("cancelled", "KeyError was raised")),
        (lambda held: 1 / 0, ("reserved", "KeyError was raised")),
    ],
)
async def test_a_block_that_fails_asks_the_resolver(log, store, clock, resolve, expected):
    async with connect_to(log, store, resolving(resolve), clock=clock, **PLAIN) as seq:
        with pytest.raises(KeyError):
            async with seq.documents.reservation("acme", "invoice"):
                raise KeyError
        number = await seq.documents.find("acme", "invoice", "001")
    assert (number.status, number.reason) == expected


async def test_an_open_block_renews_its_reservation_even_after_a_failure(docs, log, clock, caplog):
    async with docs.reservation("acme", "invoice", ttl=0.06) as held:
        log.before_append = failing(sequencer.StorageFull("full"), times=1)
        await until(lambda: "was not renewed" in caplog.text)
        log.before_append = nothing
        clock.now += 3
        logged = len(log.entries[0])
        await until(lambda: len(log.entries[0]) > logged + 1)
        assert await docs.reclaim() == sequencer.Reclaimed()
        assert (await docs.commit("acme", held.id, object_ref=("a", 1))).reason is None
    actions = [entry.action async for entry in docs.audit()]
    assert actions == ["define", "reserve", *["renew"] * (len(actions) - 3), "commit"]


def test_a_blocking_block_renews_while_its_thread_is_busy(caplog):
    renewed = threading.Event()
    caplog.set_level("DEBUG", "sequencer")
    caplog.handler.addFilter(lambda line: "documents.renew" in line.getMessage() and renewed.set())
    try:
        with (
            sequencer.connect_blocking("memory://", **PLAIN) as seq,
            seq.documents.reservation("acme", "invoice", ttl=0.06),
        ):
            assert renewed.wait(60)
    finally:
        caplog.handler.filters.clear()


async def test_a_block_that_could_not_renew_still_commits_a_number_that_nobody_took(docs, clock):
    async with docs.reservation("acme", "invoice") as held:
        clock.now += 300
        assert await docs.reclaim() == sequencer.Reclaimed(expired=1)
        await docs.commit("acme", held.id, object_ref=("a", 1))
    assert (await docs.issue("acme", "invoice")).counter == 2
