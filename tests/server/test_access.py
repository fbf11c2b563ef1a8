"""Tokens, host names, TLS, and where the server agrees to listen."""

import asyncio

import httpx
import pytest

import sequencer
from testbed.tls import Certificates
from tests.support.serving import READ_TOKEN, TOKEN, command, serve


@pytest.fixture
async def url(log, store, app):
    settings = {"token": TOKEN, "read_token": READ_TOKEN, "allowed_hosts": "Numbers.example, b"}
    async with serve(log, store, app, **settings) as url:
        yield url


def bearer(token=TOKEN):
    return {"Authorization": f"Bearer {token}"}


async def test_commands_and_pages_need_the_token_and_health_pages_do_not(http, log):
    await http.post("/v1/commands", json=[], headers=bearer())  # The connection stays open.
    for headers in ({}, {"Authorization": "Bearer"}, bearer(TOKEN[:-1]), bearer(TOKEN + "0")):
        assert (await http.post("/v1/commands", json=command(), headers=headers)).status_code == 401
        assert (await http.get("/v1", headers=headers)).status_code == 401
    assert not log.appends
    for path in ("/live", "/ready", "/metrics"):
        assert (await http.get(path)).status_code == 200


async def test_a_browser_can_log_in_to_pages_but_not_to_commands(http, log):
    assert (await http.get("/v1")).headers["www-authenticate"].startswith("Basic ")
    for token in (TOKEN, READ_TOKEN):
        assert (await http.get("/v1", auth=("anyone", token))).status_code == 200
    assert (await http.get("/v1", headers={"Authorization": "Basic ="})).status_code == 401
    assert (await http.post("/v1/commands", json=command(), auth=("", TOKEN))).status_code == 401
    assert not log.appends


async def test_a_page_from_elsewhere_gets_nothing_through_a_browser(http, log):
    body = httpx.Request("POST", "/", json=command()).content
    for kind in ("text/plain", "text/plain; application/json", "multipart/form-data"):
        headers = bearer() | {"Content-Type": kind}
        assert (await http.post("/v1/commands", content=body, headers=headers)).status_code == 415
    for host in ("other.example", "localhost.other.example:7400", "127.0.0.1.other.example", ""):
        headers = bearer() | {"Host": host}
        assert (await http.post("/v1/commands", json=command(), headers=headers)).status_code == 421
        for path in ("/v1", "/metrics"):
            assert (await http.get(path, headers=headers)).status_code == 421
    for host in ("numbers.example:443", "localhost", "[::1]:7400"):
        assert (await http.get("/v1", headers=bearer() | {"Host": host})).status_code == 200
    asked = await http.options("/v1/commands", headers={"Origin": "https://other.example"})
    assert asked.status_code == 405
    assert not [name for name in asked.headers if name.startswith("access-control")]
    assert not log.appends


async def test_the_second_token_can_only_read(url, log):
    async with sequencer.connect(url, token=TOKEN) as seq:
        await seq.documents.next_sequence("invoice", "acme")
    async with sequencer.connect(url, token=READ_TOKEN) as seq:
        assert await seq.documents.get_current_sequence("invoice", "acme")
        assert len([event async for event in seq.read_wlog("acme")]) == 1
        for call in (seq.next("a", "b"), seq.execute("a", "place_order"), seq.documents.reclaim()):
            with pytest.raises(sequencer.AccessDenied, match="can only read"):
                await call
    assert len(log.appends) == 1


@pytest.mark.parametrize("token", [None, "wrong-0123456789abcdef", "two\r\nlines"])
async def test_a_client_with_a_wrong_token_is_told_so_without_it(url, token):
    with pytest.raises(sequencer.InvalidInput, match="token") as refused:
        await sequencer.connect(url, token=token)
    assert str(token) not in str(refused.value)


@pytest.mark.parametrize(
    ("listen", "variables", "message"),
    [
        ("0.0.0.0:0", {}, "set SEQUENCER_TOKEN"),
        ("7400", {}, "write HOST:PORT"),
        ("127.0.0.1:70000", {}, "write HOST:PORT"),
        ("unix:missing/folder.sock", {}, "cannot listen"),
        ("127.0.0.1:0", {"TOKEN": "short"}, "at least 16 characters"),
        ("127.0.0.1:0", {"READ_TOKEN": READ_TOKEN}, "needs a `token`"),
        ("127.0.0.1:0", {"TOKEN": TOKEN, "READ_TOKEN": TOKEN}, "must differ"),
        ("127.0.0.1:0", {"ALLOWED_HOSTS": "*"}, "only with a `token`"),
        ("127.0.0.1:0", {"TLS_CERT_FILE": "missing.pem"}, "as PEM"),
        ("127.0.0.1:0", {"TLS_KEY_FILE": "key.pem"}, "needs a `tls_cert_file`"),
    ],
)
def test_an_unsafe_or_wrong_start_is_refused_before_a_log_is_made(
    cli, tmp_path, listen, variables, message
):
    variables = {f"SEQUENCER_{name}": value for name, value in variables.items()}
    # The log's folder is missing, so that a start that is let through ends at once.
    done = cli("serve", "--log", "sqlite:///no/a.db", "--listen", listen, exits=2, **variables)
    assert message in done.stderr
    assert TOKEN not in done.output


async def take_both_ways(url, **settings):
    def take():
        with sequencer.connect_blocking(url, **settings) as seq:
            return seq.next("acme", "ticket")

    async with sequencer.connect(url, **settings) as seq:
        return [await seq.next("acme", "ticket"), await asyncio.to_thread(take)]


async def test_tls_is_verified(log, store, tmp_path):
    files = Certificates(tmp_path)
    async with serve(log, store, tls_cert_file=str(files.server_file)) as url:
        assert url.startswith("https://")
        assert await take_both_ways(url, tls_ca_file=str(files.ca_file)) == [1, 2]
        with pytest.raises(sequencer.AccessDenied, match="not trusted"):
            await sequencer.connect(url)
        with pytest.raises(sequencer.AccessDenied, match="not trusted"):
            await asyncio.to_thread(sequencer.connect_blocking(url).next, "acme", "ticket")


async def test_a_unix_socket_is_taken_over_only_from_a_server_that_has_ended(
    log, store, tmp_path_factory
):
    address = f"unix:{tmp_path_factory.mktemp('s')}/s"
    for first in (1, 3):
        async with serve(log, store, address=address) as url:
            with pytest.raises(sequencer.InvalidInput, match="in use"):
                await serve(log, store, address=address).__aenter__()
            assert await take_both_ways(url) == [first, first + 1]
