"""Typed payloads, expected offsets, deletion and withheld payloads, by the other ways in."""

import asyncio
import json
import logging
from contextlib import closing
from datetime import datetime
from decimal import Decimal
from functools import partial
from types import SimpleNamespace

import httpx
import pytest

import sequencer
from tests.app.crm import Sale, app
from tests.support.serving import command, in_front_of, serve
from tests.worker.fleet import Fleet, at_least, ticket

EMAIL = "ann@example.com"
AT = "2026-03-01T09:30:00.123456+05:30"
#: As a program in another language writes it: the price is a number that no float holds.
SALE = (
    '{"id": "s", "workspace": "digits", "command": "sell",\n'
    f' "payload": {{"price": 12345678901234567.10, "at": "{AT}"}}}}'
)
SOLD = [1, "24691357802469134.20", AT]
FAILING = [
    command("p1", "register", {"email": EMAIL, "fail": True}),
    command("p2", "register", {"email": EMAIL, "refuse": True}),
    command("p3", "regsiter", {"email": EMAIL}),
    command("p4", "register", {"email": EMAIL}, misspelt=1),
]


async def use_all(seq):
    sale = Sale(Decimal("12345678901234567.10"), datetime.fromisoformat(AT))
    first = {"idempotency_key": "k", "expected_wlog_offset": 0}
    won = await seq.execute("shop", "sell", sale, **first)
    assert won.result == SOLD
    assert await seq.execute("shop", "sell", sale, **first) == won
    with pytest.raises(sequencer.WLogConflict):
        await seq.execute("shop", "sell", sale, expected_wlog_offset=0)
    with pytest.raises(sequencer.InvalidInput, match="price"):
        await seq.execute("shop", "sell", {"at": AT})
    await seq.execute("shop", "edit", [("insert", 7), ("delete", 7)])
    with pytest.raises(sequencer.RecordDeleted):
        await seq.execute("shop", "edit", [("insert", 7)])
    assert (await seq.execute("shop", "register", {"email": EMAIL})).result == 1


async def test_over_http(log, store, caplog):
    caplog.set_level(logging.DEBUG, "sequencer")
    async with serve(log, store, app) as url, httpx.AsyncClient(trust_env=False) as http:

        async def post(message):
            text = message if isinstance(message, str) else json.dumps(message)
            headers = {"Content-Type": "application/json"}
            response = await http.post(f"{url}/v1/commands", content=text, headers=headers)
            reply = response.json()
            return response.status_code, reply["result"] if reply["ok"] else reply["error"]["code"]

        assert await post(SALE) == (200, SOLD)
        assert await post(SALE.replace(".10", "." + "1" * 300_000)) == (400, "invalid_input")
        assert await post(command(1, expected_wlog_offset=0)) == (200, 1)
        assert await post(command(2, expected_wlog_offset=0)) == (409, "wlog_conflict")
        reclaim = command(3, "sequencer.reclaim", expected_wlog_offset=0)
        assert await post(reclaim) == (400, "invalid_input")
        again = command(4, "edit", [("insert", 7), ("delete", 7), ("insert", 7)])
        assert await post(again) == (409, "record_deleted")
        assert [(await post(each))[0] for each in FAILING] == [500, 400, 400, 400]
        async with sequencer.connect(url, app=app) as seq:
            await use_all(seq)
            assert [event.payload async for event in seq.read_wlog("shop", 3)] == [None]
            assert await seq.read_record("shop", 7) is None
    assert "ValueError" in caplog.text
    assert "crm.py" in caplog.text
    assert EMAIL not in caplog.text


@pytest.mark.parametrize("through_server", [False, True])
async def test_blocking(tmp_path, through_server):
    log = f"sqlite:///{tmp_path}/shop.db"
    async with in_front_of(sequencer.connect(log, app=app)) as url:
        with closing(sequencer.connect_blocking(url if through_server else log, app=app)) as seq:
            await use_all(SimpleNamespace(execute=partial(asyncio.to_thread, seq.execute)))
            assert await asyncio.to_thread(seq.read_record, "shop", 7) is None
            [batch] = await asyncio.to_thread(list, seq.follow(wait=False))
    _, deletion, withheld = batch.events
    assert (deletion.deleted_records, withheld.payload) == ([7], None)
    assert not any(EMAIL.encode() in file.read_bytes() for file in tmp_path.glob("shop.db*"))


@pytest.fixture
def fleet(url_of):
    with Fleet(url_of("kafka"), url_of("redis"), 2) as fleet:
        yield fleet


@pytest.mark.servers
async def test_through_a_worker(fleet):
    worker = await fleet.start(app="tests.app.crm:app")
    async with fleet.client() as seq:
        await use_all(seq)
    fleet.produce([SALE], partition=1 - fleet.home("digits"))  # A worker must forward it.
    cut_short = json.dumps(FAILING[0])[:-3]
    fleet.produce([*FAILING, cut_short], partition=fleet.home("acme"))
    assert fleet.replies(at_least(1), id="s")[0]["result"] == SOLD
    while fleet.uncommitted():
        await asyncio.sleep(0.05)

    letters = [(record.value(), record.headers()[0][1]) for record in fleet.records("dead-letters")]
    withheld = [json.loads(facts)["withheld"]["id"] for value, facts in letters if not value]
    assert withheld == ["p1", "p2", "p3", "p4", "p1"]
    assert len(letters) == len(withheld) + 3  # Other dead letters keep their payloads.
    assert "ValueError" in worker.output
    payloads = [bytes(event.payload) for event in await fleet.events()]
    assert EMAIL not in f"{letters} {payloads} {worker.output}"


@pytest.mark.servers
async def test_a_worker_of_the_release_refuses_an_expected_offset(fleet, release, monkeypatch):
    monkeypatch.setattr("testbed.worker._CHECKOUT", release.installed)
    # PYTHONPATH could make the release's worker import this version.
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.chdir(release.installed)
    await fleet.start(app=None)
    async with fleet.client() as seq:
        with pytest.raises(sequencer.InvalidInput, match="unknown field `expected_wlog_offset`"):
            await seq.execute("acme", "next", ticket(1, "acme")["payload"], expected_wlog_offset=5)
        assert await seq.next("acme", "ticket") == 1
