"""What the server makes of the bytes on a connection: slow, endless, split or back to back."""

import asyncio
import json
import re
from contextlib import asynccontextmanager, suppress

import pytest

import sequencer
from sequencer.server import protocol, running
from sequencer.server.application import Application
from sequencer.server.pages.routes import PAGES
from sequencer.server.responses import Response
from testbed.tls import Certificates
from tests.support.faults import Gate
from tests.support.serving import command, serve

HEAD = b"POST /v1/commands HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
OFFER = (
    HEAD + b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n"
)


def request(id, head=HEAD, **more):
    body = json.dumps(command(id, **more)).encode()
    return b"%bContent-Length: %d\r\n\r\n%b" % (head, len(body), body)


@asynccontextmanager
async def link_to(url):
    reader, writer = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


async def reply(reader):
    head = await reader.readuntil(b"\r\n\r\n")
    body = await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
    return int(head.split()[1]), json.loads(body).get("result")


async def ended(reader):
    with suppress(ConnectionError):
        async with asyncio.timeout(30):
            await reader.read()
    return True


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(protocol, "REQUEST_SECONDS", 0.2)
    monkeypatch.setattr(protocol, "IDLE_SECONDS", 0.2)


@pytest.mark.parametrize(
    "sent", [b"", b"\r\n", HEAD, request(1)[:-5], request(1)], ids=lambda sent: len(sent)
)
async def test_a_slow_or_idle_client_is_dropped(impatient, url, log, sent):
    async with link_to(url) as (reader, writer):
        writer.write(sent)
        assert await ended(reader)
    assert len(log.appends) == (sent == request(1))


async def test_a_client_that_waits_for_the_server_is_not_dropped(impatient, url, log):
    async with link_to(url) as (reader, writer):
        for number in (1, 2):  # The usual way, and the quick one.
            log.before_append = gate = Gate()
            writer.write(request(number))
            await gate.reached.wait()
            async with link_to(url) as (later, _):
                assert await ended(later)
            gate.opened.set()
            assert await reply(reader) == (200, number)


async def test_a_client_that_stops_reading_is_dropped(impatient, url, monkeypatch):
    given_up = asyncio.Event()

    async def endless():
        try:
            while True:
                yield bytes(65536)
        finally:
            given_up.set()

    async def download(visit):
        return Response(endless())

    monkeypatch.setitem(PAGES, "/audit.csv", download)
    async with link_to(url) as (_, writer):
        writer.write(b"GET /audit.csv HTTP/1.1\r\nHost: localhost\r\n\r\n")
        await asyncio.wait_for(given_up.wait(), 30)


async def test_a_tls_handshake_that_never_ends_is_dropped(log, store, tmp_path, monkeypatch):
    monkeypatch.setattr(running, "REQUEST_SECONDS", 0.2)
    async with (
        serve(log, store, tls_cert_file=str(Certificates(tmp_path).server_file)) as url,
        link_to(url) as (reader, writer),
    ):
        writer.write(b"\x16\x03\x01")
        assert await ended(reader)


async def test_too_many_requests_ahead_of_their_replies_end_the_connection(url):
    async with link_to(url) as (reader, writer):
        writer.write(b"".join(map(request, range(1, 18))))
        assert [await reply(reader) for _ in range(17)] == [(200, n) for n in range(1, 18)]
        writer.write(b"".join(map(request, range(18, 36))))
        with pytest.raises((ConnectionError, asyncio.IncompleteReadError)):
            await reply(reader)
    async with link_to(url) as (reader, writer):
        writer.write(request(18) + request(35))
        assert [await reply(reader) for _ in range(2)] == [(200, 18), (200, 19)]


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        (b"\x16\x03\x01junk", b"not HTTP/1.1"),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", b"not HTTP/1.1"),
        (b"CONNECT / HTTP/1.1\r\n\r\n", b"no proxy"),
        (HEAD + b"X: " + b"x" * 40_000, b"too long"),
        (request(1, HEAD + b"X: %b\r\n" % (b"x" * 33_000)), b"too long"),
        (request(1, OFFER + b"X: x\r\n" * 6000), b"too long"),
        (b"GET /?%b HTTP/1.1\r\nHost: localhost\r\n\r\n" % (b"x" * 33_000), b"too long"),
    ],
    ids=lambda sent: len(sent),
)
async def test_junk_and_long_headers_get_400(url, log, sent, cause):
    async with link_to(url) as (reader, writer):
        writer.write(sent)
        response = await reader.read()
    assert response.startswith(b"HTTP/1.1 400") and cause in response
    assert not log.appends


async def test_a_large_body_does_not_count_as_headers(url):
    body = json.dumps(command()).encode() + b" " * 100_000
    head = OFFER + b"X: %b\r\nContent-Length: %d\r\n\r\n" % (b"x" * 32_000, len(body))
    async with link_to(url) as (reader, writer):
        writer.write(head + body)
        assert await reply(reader) == (200, 1)


async def test_an_offer_of_another_protocol_is_declined_and_the_command_runs(url):
    body = json.dumps(command(4)).encode()
    chunked = b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
    head, _, late_body = request(5, OFFER + b"Expect: 100-continue\r\n").partition(b"\r\n\r\n")
    async with link_to(url) as (reader, writer):
        writer.write(request(1, OFFER) + request(2) + request(3, OFFER) + OFFER + chunked)
        assert [await reply(reader) for _ in range(4)] == [(200, n) for n in range(1, 5)]
        writer.write(head + b"\r\n\r\n")
        assert await reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
        writer.write(late_body)
        assert await reply(reader) == (200, 5)
        for number in (6, 7):  # The usual way, and the quick one.
            writer.write(request(number, OFFER))
            assert await reply(reader) == (200, number)
        writer.write(request(8, OFFER + b"Connection: close\r\n"))
        assert await reply(reader) == (200, 8)
        assert await reader.read() == b""


@pytest.mark.parametrize("fails", [False, True])
async def test_an_http_1_0_client_gets_a_whole_file_with_its_length_or_an_error(
    url, monkeypatch, fails
):
    async def chunks():
        yield b"a,b\r\n"
        yield b"1,2\r\n" * 50_000
        if fails:
            raise sequencer.LogDamaged("event 7 is lost")

    async def download(visit):
        return Response(chunks())

    monkeypatch.setitem(PAGES, "/audit.csv", download)
    async with link_to(url) as (reader, writer):
        writer.write(b"GET /audit.csv HTTP/1.0\r\nHost: localhost\r\n\r\n")
        head, _, body = (await reader.read()).partition(b"\r\n\r\n")
    assert b"content-length: %d" % len(body) in head.splitlines() and b"chunked" not in head
    if fails:
        assert head.startswith(b"HTTP/1.1 500") and b"event 7 is lost" in body
    else:
        assert body == b"a,b\r\n" + b"1,2\r\n" * 50_000


async def test_idle_connections_make_room_for_a_caller(url, monkeypatch):
    monkeypatch.setattr(protocol.LimitedProtocol, "max_connections", 2)
    monkeypatch.setattr(protocol, "REQUEST_SECONDS", 1000)
    async with link_to(url) as (oldest, _), link_to(url), sequencer.connect(url) as seq:
        assert await seq.next("acme", "ticket") == 1
        assert await ended(oldest)


async def test_only_a_head_that_has_passed_takes_the_quick_way(url, monkeypatch):
    checked, usual = [], Application._respond
    monkeypatch.setattr(Application, "_respond", lambda *all: checked.append(1) or usual(*all))
    wrong = HEAD.replace(b"localhost", b"a.example")  # Of the same length.
    async with link_to(url) as (reader, writer):
        for sent, answer, checks in [
            (request(1), (200, 1), 1),
            (request(22), (200, 2), 1),
            (request(3, name="nxet"), (400, None), 1),
            (request(4, wrong), (421, None), 2),
            (request(5, wrong), (421, None), 3),
            (request(6), (200, 3), 4),
        ]:
            writer.write(sent)
            assert (await reply(reader), len(checked)) == (answer, checks)


async def test_replies_keep_the_order_of_requests_however_those_are_cut(url, log):
    async with link_to(url) as (reader, writer):
        writer.write(request(1))
        assert await reply(reader) == (200, 1)
        log.before_append = gate = Gate()
        writer.write(request(2))
        await gate.reached.wait()
        writer.write(request(0, name="nxet") + request(3) + request(4)[:-9])
        async with sequencer.connect(url):  # By its answer, the server has seen those bytes.
            gate.opened.set()
        assert [await reply(reader) for _ in range(3)] == [(200, 2), (400, None), (200, 3)]
        writer.write(request(4)[-9:] + request(5))
        assert [await reply(reader) for _ in range(2)] == [(200, 4), (200, 5)]


async def test_stopping_answers_a_request_on_the_quick_way(log, store):
    server = serve(log, store)
    url = await server.__aenter__()
    async with link_to(url) as (idle, _), link_to(url) as (reader, writer):
        writer.write(request(1))
        await reply(reader)
        log.before_append = gate = Gate()
        writer.write(request(2))
        await gate.reached.wait()
        stopping = asyncio.create_task(server.__aexit__(None, None, None))
        assert await ended(idle)
        gate.opened.set()
        assert await reply(reader) == (200, 2)
        await stopping
