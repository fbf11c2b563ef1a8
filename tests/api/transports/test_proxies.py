"""The client behind a proxy that closes idle connections, and has rules of its own."""

import asyncio
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import partial

import pytest

import sequencer
from sequencer.routing import partition_of
from tests.support.faults import HookedLog
from tests.support.serving import serve

BURST = 12
# Each workspace has a partition, and so a connection, of its own.
WORKSPACES = list({partition_of(f"w{n}", BURST): f"w{n}" for n in range(200)}.values())
TOO_LARGE = b"HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"


class Proxy:
    """It runs in threads, so that it can act while the client's event loop stands still."""

    def __init__(self, url):
        self._server = ("127.0.0.1", int(url.rpartition(":")[2]))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self.links = []
        #: Given a request's head and its body's length, it may answer in place of the server.
        self.refusal = lambda head, length: None
        #: These connections look alive until they are used, as after a router's restart.
        self.forgotten = []
        self.cut_off = 0
        threading.Thread(target=self._accept, daemon=True).start()

    def close_idle(self):
        for link in self.links:
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

    def stop(self):
        with suppress(OSError), self._listener:
            self._listener.shutdown(socket.SHUT_RDWR)
        self.close_idle()

    def _accept(self):
        with suppress(OSError):
            while True:
                self.links.append(link := self._listener.accept()[0])
                threading.Thread(target=self._pass_on, args=[link], daemon=True).start()

    def _pass_on(self, link):
        with (
            suppress(OSError, EOFError),
            link,
            socket.create_connection(self._server) as onward,
            link.makefile("rb") as requests,
            onward.makefile("rb") as responses,
        ):
            while True:
                head, length = read_head(requests)
                if link in self.forgotten:
                    self.cut_off += 1
                    return
                if refusal := self.refusal(head, length):
                    link.sendall(refusal)
                    if refusal is TOO_LARGE:
                        return
                    continue
                onward.sendall(head + requests.read(length))
                head, length = read_head(responses)
                link.sendall(head + responses.read(length))


def read_head(stream):
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        if not (line := stream.readline()):
            raise EOFError
        head += line
    length = re.search(rb"(?i)content-length: (\d+)", head)
    return head, int(length[1]) if length else 0


@pytest.fixture
async def proxy(store):
    app = sequencer.App()

    @app.command("note")
    async def note(tx, text):
        return await tx.next("note")

    async with serve(HookedLog(partitions=BURST), store, app) as url:
        proxy = Proxy(url)
        yield proxy
        proxy.stop()


@pytest.fixture(params=["async", "blocking"])
def client(request, proxy):
    """Yields `call`, and `await call("next", ...)` is that call of the connection."""

    @asynccontextmanager
    async def client(**settings):
        if request.param == "async":
            async with sequencer.connect(proxy.url, **settings) as seq:
                yield lambda name, *arguments: getattr(seq, name)(*arguments)
            return
        seq = sequencer.connect_blocking(proxy.url, **settings)
        with ThreadPoolExecutor(BURST) as threads:
            run = partial(asyncio.get_running_loop().run_in_executor, threads)
            await run(seq.__enter__)
            yield lambda name, *arguments: run(getattr(seq, name), *arguments)
        seq.close()

    return client


async def fill_the_pool(proxy, call):
    together = threading.Barrier(BURST)
    proxy.refusal = lambda head, length: together.wait(10) and None
    await asyncio.gather(*(call("next", each, "ticket") for each in WORKSPACES))
    proxy.refusal = lambda head, length: None
    assert len(proxy.links) == BURST


async def test_connections_that_were_closed_while_idle_cost_no_try(proxy, client):
    async with client() as call:
        await fill_the_pool(proxy, call)
        proxy.close_idle()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("random.uniform", lambda low, high: pytest.fail("the client paused"))
            assert await call("next", WORKSPACES[0], "ticket") == 2


async def test_connections_that_were_cut_off_in_silence_cost_one_try_together(proxy, client):
    async with client() as call:
        await fill_the_pool(proxy, call)
        proxy.forgotten = proxy.links.copy()
        assert await call("next", WORKSPACES[0], "ticket") == 2
    assert proxy.cut_off == 1


async def test_a_server_that_was_stopped_before_the_call_leaves_no_doubt(proxy, client):
    async with client(timeout_seconds=0.5) as call:
        await call("next", "acme", "ticket")
        proxy.stop()
        with pytest.raises(sequencer.Busy, match="cannot be reached"):
            await call("next", "acme", "ticket")


async def test_requests_have_the_headers_that_firewalls_demand(proxy, client):
    def firewall(head, length):
        if b"\r\nUser-Agent: plog-sequencer" not in head or b"\r\nAccept: " not in head:
            return b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n"
        return None

    proxy.refusal = firewall
    async with client() as call:
        assert await call("next", "acme", "ticket") == 1


async def test_only_the_command_that_is_too_large_for_a_proxy_fails(proxy, client):
    proxy.refusal = lambda head, length: TOO_LARGE if length > 2000 else None
    texts = ["short"] * 20 + ["long" * 1000] + ["short"] * 20
    async with client() as call:
        calls = [call("execute", "acme", "note", text) for text in texts]
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
    refusal = outcomes.pop(20)
    assert isinstance(refusal, sequencer.InvalidInput)
    assert "too large for a proxy" in str(refusal)
    assert sorted(receipt.result for receipt in outcomes) == list(range(1, 41))


@pytest.mark.parametrize("client", ["blocking"], indirect=True)
async def test_a_proxy_may_hang_up_on_a_large_command_while_it_is_sent(proxy, client, monkeypatch):
    connect = socket.create_connection

    def with_small_buffer(*arguments):
        link = connect(*arguments)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        return link

    monkeypatch.setattr(socket, "create_connection", with_small_buffer)
    proxy.refusal = lambda head, length: TOO_LARGE if length > 2000 else None
    async with client(timeout_seconds=2) as call:
        with pytest.raises(sequencer.InvalidInput, match="too large for a proxy"):
            await call("execute", "acme", "note", "x" * 250_000)


async def test_a_batch_that_is_split_keeps_its_order(proxy):
    proxy.refusal = lambda head, length: TOO_LARGE if length > 1000 else None
    async with sequencer.connect(proxy.url) as seq:
        numbers = await asyncio.gather(*(seq.next("acme", "ticket") for _ in range(40)))
    assert numbers == list(range(1, 41))


async def test_something_that_answers_204_is_no_server(proxy, client):
    proxy.refusal = lambda head, length: b"HTTP/1.1 204 No Content\r\n\r\n"
    with pytest.raises(sequencer.StorageError, match="no sequencer server: it gave status 204"):
        async with client():
            pass
