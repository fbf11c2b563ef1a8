"""The client's IDs, its resending, and what it tells its caller."""

import asyncio
import json
import re
import socket
import time
from contextlib import asynccontextmanager, closing, suppress
from functools import partial

import httpx
import pytest

import sequencer
from sequencer.api.transports.http import transport
from sequencer.api.transports.http.wire import Lost, Response
from sequencer.protocol import log_reads
from sequencer.routing import partition_of
from tests.support.faults import Gate, HookedLog, failing, until
from tests.support.serving import command, serve, through_server


@asynccontextmanager
async def proxy(url, fate, held=None):
    """Passes each request on. For a command, `fate(response)` is what comes back, or None.

    With `held`, the first command goes into that list instead.
    """

    async def message(reader):
        head = await reader.readuntil(b"\r\n\r\n")
        length = re.search(rb"(?i)content-length: (\d+)", head)
        return head + await reader.readexactly(int(length[1]) if length else 0)

    async def handle(reader, writer):
        theirs, onward = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
        with closing(writer), closing(onward), suppress(EOFError, OSError, asyncio.CancelledError):
            while request := await message(reader):
                if held == [] and request.startswith(b"POST"):
                    held.append(request.partition(b"\r\n\r\n")[2])
                    continue
                onward.write(request)
                response = await message(theirs)
                if request.startswith(b"POST") and (response := fate(response)) is None:
                    return
                writer.write(response)

    with closing(await asyncio.start_server(handle, "127.0.0.1", 0)) as server:
        yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"


@pytest.fixture
def nobody():
    """An address of ours at which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(params=["async", "blocking"])
def take(request):
    def blocking(url, call, settings):
        with sequencer.connect_blocking(url, **settings) as seq:
            return call(seq)

    async def take(url, call=lambda seq: seq.next("acme", "ticket"), **settings):
        if request.param == "blocking":
            return await asyncio.to_thread(blocking, url, call, settings)
        async with sequencer.connect(url, **settings) as seq:
            return await call(seq)

    return take


BAD_GATEWAY = b"HTTP/1.1 502 Bad Gateway\r\nContent-Length: 2\r\n\r\nno"
UNAUTHORIZED = b"HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\n\r\n"
TOO_MANY = b"HTTP/1.1 429 Too Many Requests\r\nContent-Length: 0\r\n\r\n"
STRAY = (
    b'HTTP/1.1 200 OK\r\nContent-Length: 47\r\n\r\n{"id":"x","workspace":"a","ok":true,"result":7}'
)


async def test_an_answer_that_is_lost_or_spoilt_is_fetched_again(url, take, log):
    fates = [None, BAD_GATEWAY, b"", b"junk\r\n\r\n", STRAY]
    async with proxy(url, lambda response: fates.pop() if fates else response) as flaky:
        assert await take(flaky, storage_timeout_seconds=0.2, retry_interval_seconds=0.01) == 1
    assert (fates, len(log.entries[0])) == ([], 1)


@pytest.mark.parametrize("then", [None, UNAUTHORIZED])
async def test_after_a_lost_answer_the_error_names_the_key_of_the_true_one(url, take, then):
    fates = [None]
    async with proxy(url, lambda _: fates.pop() if fates else then) as flaky:
        with pytest.raises(sequencer.OutcomeUnknown) as unknown:
            await take(flaky, timeout_seconds=0.3)
    key = key_in(unknown.value)
    async with sequencer.connect(url) as seq:
        assert await seq.next("acme", "ticket", idempotency_key=key) == 1


async def test_a_repeat_after_an_unknown_outcome_is_not_told_that_no_number_was_used(url):
    fates = [None]
    async with (
        proxy(url, lambda response: fates.pop() if fates else then or response) as flaky,
        sequencer.connect(flaky, timeout_seconds=0.5) as seq,
    ):
        repeat = partial(seq.next, "acme", "ticket", idempotency_key="mine")
        then = TOO_MANY
        for _ in range(2):
            with pytest.raises(sequencer.OutcomeUnknown):
                await repeat()
        with pytest.raises(sequencer.Busy):
            await seq.next("acme", "ticket", idempotency_key="another")
        then = None
        assert await repeat() == 1


async def test_a_repeat_after_a_cancelled_call_is_not_told_that_no_number_was_used(url, log):
    async with (
        proxy(url, lambda _: TOO_MANY) as overloaded,
        sequencer.connect(overloaded, timeout_seconds=0.5) as seq,
    ):
        repeat = partial(seq.next, "acme", "ticket", idempotency_key="mine")
        log.before_append = gate = Gate()
        call = asyncio.create_task(repeat())
        await gate.reached.wait()
        call.cancel()
        await asyncio.wait([call])
        gate.opened.set()
        with pytest.raises(sequencer.OutcomeUnknown):
            await repeat()
    assert len(log.entries[0]) == 1


def issue(seq, key=None):
    return seq.documents.issue("acme", "invoice", idempotency_key=key)


def key_in(error):
    return re.search(r"idempotency_key='(\w+)'", str(error))[1]


async def test_a_refusal_is_no_answer_while_an_earlier_copy_may_still_run(url, http, take):
    held = []
    async with proxy(url, lambda response: response, held) as slow:
        with pytest.raises(sequencer.SequencerError, match="invoice") as told:
            await take(slow, issue, storage_timeout_seconds=0.5)
    async with sequencer.connect(url) as seq:
        await seq.documents.define("acme", "invoice", format="{0}")
        await http.post("/v1/commands", json=json.loads(held[0]))
        assert (await issue(seq)).value == "2"  # The late copy has taken the first.
        assert told.type is sequencer.OutcomeUnknown
        late = await seq.documents.issue("acme", "invoice", idempotency_key=key_in(told.value))
        assert late.value == "1"


@pytest.mark.parametrize("key", [None, "mine"])
async def test_a_repeat_is_refused_only_once_the_held_copy_is_overdue(url, monkeypatch, key):
    ahead_seconds = 0
    monkeypatch.setattr(transport, "monotonic", lambda: time.monotonic() + ahead_seconds)
    async with (
        proxy(url, lambda response: response, held=[]) as slow,
        sequencer.connect(slow, timeout_seconds=100, storage_timeout_seconds=0.5) as seq,
    ):
        with pytest.raises(sequencer.OutcomeUnknown) as told:
            await issue(seq, key)
        ahead_seconds = 110
        with pytest.raises(sequencer.OutcomeUnknown, match="invoice"):
            await issue(seq, key_in(told.value))
        ahead_seconds = 130
        with pytest.raises(sequencer.UnknownSeries):
            await issue(seq, key_in(told.value))


async def test_a_refusal_is_no_answer_while_a_cancelled_call_may_still_run(url):
    held = []
    async with (
        proxy(url, lambda response: response, held) as slow,
        sequencer.connect(slow, storage_timeout_seconds=0.5) as seq,
    ):
        call = asyncio.create_task(issue(seq, "mine"))
        await until(lambda: held)
        call.cancel()
        await asyncio.wait([call])
        with pytest.raises(sequencer.OutcomeUnknown, match="invoice"):
            await issue(seq, "mine")


async def test_a_key_in_doubt_that_was_used_for_other_content_is_a_conflict(url):
    fates = [BAD_GATEWAY]
    async with (
        proxy(url, lambda response: fates.pop() if fates else then or response) as flaky,
        sequencer.connect(flaky, timeout_seconds=0.5) as seq,
    ):
        then = TOO_MANY
        with pytest.raises(sequencer.OutcomeUnknown):
            await seq.next("acme", "ticket", idempotency_key="mine")
        then = None
        with pytest.raises(sequencer.IdempotencyConflict):
            await seq.next("acme", "order", idempotency_key="mine")


async def test_a_refusal_is_the_answer_after_a_server_has_hung_up(url, take):
    fates = [None]
    async with proxy(url, lambda response: fates.pop() if fates else response) as restarted:
        with pytest.raises(sequencer.UnknownSeries):
            await take(restarted, issue)


async def test_a_server_that_lacks_the_command_says_nothing_of_an_earlier_copy(
    url, log, store, take
):
    async with proxy(url, lambda _: None) as dying, serve(log, store) as lesser:
        with pytest.raises(sequencer.SequencerError, match="place_order") as told:
            await take(f"{dying},{lesser}", lambda seq: seq.execute("acme", "place_order"))
    assert (len(log.entries[0]), told.type) == (1, sequencer.OutcomeUnknown)


async def test_the_next_address_is_tried_after_a_dead_or_silent_one(url, nobody, take):
    async with proxy(url, lambda _: b"") as silent:
        assert await take(f"{nobody},{silent[7:]},{url}", storage_timeout_seconds=0.2) == 1


async def test_without_a_server_opening_is_unavailable(nobody, take):
    with pytest.raises(sequencer.Unavailable, match="cannot be reached"):
        await take(nobody, timeout_seconds=0.1)


async def test_a_busy_server_is_asked_until_the_deadline(log, store):
    log.before_append = down = failing(sequencer.Unavailable("down"))
    async with serve(log, store, timeout_seconds=0.02) as url:
        async with sequencer.connect(url, timeout_seconds=1) as seq:
            with pytest.raises(sequencer.Busy, match="is held up: down"):
                await seq.next("acme", "ticket")
        log.before_append = failing(sequencer.Unavailable("down"), times=down.fired // 10)
        async with sequencer.connect(url) as seq:
            assert await seq.next("acme", "ticket") == 1


async def test_its_own_ids_last_for_minutes_whatever_the_window_and_stay_at_format_1(log, store):
    async with (
        serve(log, store, clock=lambda: 1000, idempotency_window_seconds=1) as url,
        sequencer.connect(url, timeout_seconds=100) as seq,
    ):
        await seq.next("acme", "ticket")
        await seq.next("acme", "ticket", idempotency_key="mine")
    made, given = (json.loads(entry.data) for entry in log.entries[0])
    assert 400 < made["key"]["expires_ms"] / 1000 - 1000 < 600
    assert (given["key"]["expires_ms"], made["format"]) == (1_001_000, 1)


async def test_a_copy_that_comes_after_its_receipt_has_gone_does_not_run_again(log, store):
    now, message = [1000], command(deadline_ms=1_010_000)
    async with (
        serve(log, store, clock=lambda: now[0]) as url,
        httpx.AsyncClient(trust_env=False, verify=False) as http,
    ):
        statuses = []
        for now[0] in (1000, 1005, 1300, 1400):
            statuses.append((await http.post(f"{url}/v1/commands", json=message)).status_code)
    assert (statuses, len(log.entries[0])) == ([200, 200, 200, 408], 1)


async def test_a_clock_that_is_set_forward_costs_no_error(log, store):
    ahead = [0]
    async with (
        serve(log, store, clock=lambda: time.time() + ahead[0]) as url,
        sequencer.connect(url) as seq,
    ):
        ahead[0] = 86_400
        assert await seq.next("acme", "ticket") == 1


async def test_a_server_with_another_name_or_a_lesser_app_is_refused(url, app, take):
    assert await take(url, app=app, name="sequencer") == 1
    with pytest.raises(sequencer.LogNotFound, match="has the name 'sequencer'"):
        await take(url, name="shop")
    other = sequencer.App({"shop": {"order": 5}})
    other.resolver(lambda reservation: None)
    with pytest.raises(sequencer.InvalidInput, match="a resolver, the same sequences"):
        await take(url, app=other)


@pytest.mark.parametrize(
    "url", ["http://", "http://a:0", "http://a:b", "http://a b", "http://u:pw@a", "http+unix://a"]
)
async def test_a_wrong_url_is_refused(url, take):
    with pytest.raises(sequencer.InvalidInput) as refused:
        await take(url)
    assert "pw" not in str(refused.value)


@pytest.mark.parametrize("wlog_index", [True, False])
async def test_reads_give_in_pages_what_they_give_embedded(url_of, monkeypatch, wlog_index):
    async def read(seq):
        return (
            [event async for event in seq.read_wlog("t1", 2)],
            [entry async for entry in seq.documents.audit()],
            [entry async for entry in seq.documents.audit("t2")],
            await seq.documents.report(),
            await seq.documents.reclaim(),
        )

    monkeypatch.setattr(log_reads, "_PAGE_BYTES", 1500)
    async with sequencer.connect(url_of("sqlite"), partitions=3, wlog_index=wlog_index) as seq:
        await asyncio.gather(*(seq.documents.next_sequence("a", f"t{n % 5}") for n in range(60)))
        expected = await read(seq)
    async with through_server(sequencer.connect(url_of("sqlite"))) as seq:
        assert await read(seq) == expected
    assert len(expected[0]) == 11


async def test_a_partition_that_is_held_up_delays_no_other(store):
    log = HookedLog(partitions=2)
    async with serve(log, store) as url, sequencer.connect(url) as seq:
        log.before_append = gate = Gate()
        held = asyncio.create_task(seq.next("a", "ticket"))
        await gate.reached.wait()
        other = next(n for n in "bcdefg" if partition_of(n, 2) != partition_of("a", 2))
        assert await seq.last_value(other, "ticket") is None
        gate.opened.set()
        assert await held == 1


async def test_a_cancelled_call_leaves_its_answer_to_nobody_and_a_closed_client_refuses(url, log):
    async with sequencer.connect(url) as seq:
        log.before_append = gate = Gate()
        call = asyncio.create_task(seq.next("acme", "ticket"))
        await gate.reached.wait()
        call.cancel()
        gate.opened.set()
        assert await seq.next("acme", "ticket") == 2
        with pytest.raises(sequencer.UsageError, match="event loop"):
            await asyncio.to_thread(asyncio.run, seq.next("acme", "ticket"))
    with pytest.raises(sequencer.Closed):
        await seq.next("acme", "ticket")


@pytest.mark.parametrize(
    ("sent", "reusable"),
    [
        (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello", True),
        (b"HTTP/1.1 200 OK\r\nConnection: close\r\ncontent-length: 5\r\n\r\nhello", False),
        (b"HTTP/1.0 200 OK\r\n\r\nhello", False),
        (
            b"HTTP/1.1 200\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n",
            True,
        ),
    ],
)
def test_what_proxies_send_is_understood_byte_by_byte(sent, reusable):
    response = Response()
    assert [response.feed(bytes([byte])) for byte in sent[:-1]] == [False] * (len(sent) - 1)
    assert response.feed(sent[-1:]) or response.feed(b"")
    assert (response.status, response.body, response.reusable) == (200, b"hello", reusable)


@pytest.mark.parametrize("status", [204, 304])
def test_a_status_that_has_no_body_is_whole_with_its_head(status):
    assert Response().feed(b"HTTP/1.1 %d Nothing\r\n\r\n" % status)


def test_half_a_body_is_no_answer():
    response = Response()
    response.feed(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n1")
    with pytest.raises(Lost):
        response.feed(b"")
