"""This version goes on from each release, and works beside it during an upgrade."""

import asyncio
import json
import sys
from asyncio.subprocess import PIPE
from pathlib import Path

import pytest

import sequencer
from tests.recovery import harm
from tests.upgrading import old_calls
from tests.upgrading.comparison import losses
from tests.upgrading.test_newer_events import formats
from tests.worker.fleet import Fleet, at_least, ticket, until

OLD_CALLS = Path(old_calls.__file__).read_text("utf-8")
TRADE_AND_LOOK = """
import json
async with {connect} as seq:
    print(json.dumps(await trade_and_look(seq, {shop!r}, {version!r})))"""
TICKETS_ON_DEMAND = """
import sequencer, sys
with sequencer.connect_blocking(**sequencer.load_settings()) as seq:
    for line in sys.stdin:
        print([seq.next("acme", "ticket") for _ in range(5)], flush=True)"""
EMBEDDED = "sequencer.connect(app=app, partitions=1, **sequencer.load_settings())"
CLIENT = "sequencer.Client(**sequencer.load_settings(), timeout_seconds=60)"


def the_release_trades(release, connect, shop, env, version="0.1"):
    """It makes the calls that `version` has."""
    program = OLD_CALLS + TRADE_AND_LOOK.format(connect=connect, shop=shop, version=version)
    done = release.run(program, env=env)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


async def we_trade(seq, shop, version="0.1"):
    return await old_calls.trade_and_look(seq, shop, version)


async def test_what_the_release_stored_opens_and_continues(deployment, each_release):
    theirs = the_release_trades(each_release, EMBEDDED, "müller", deployment.env)
    assert await harm.is_clean(deployment)
    for _ in ("from its store", "from its log alone"):
        async with deployment.connect(app=old_calls.app) as seq:
            assert not list(losses(theirs, await we_trade(seq, "müller")))
        await harm.lose_store(deployment)

    order, *_, held = theirs[0]
    async with deployment.connect(app=old_calls.app) as seq:
        docs = seq.documents
        assert await seq.read_record("müller", order["result"]["record"]) == {"sku": "Ä1"}
        assert (await seq.execute("müller", "place_order")).result["order"] == 1001
        assert await seq.next("müller", "ticket") == 2
        assert (await docs.commit("müller", held["id"], object_ref=("o", 3))).counter == 11
        issued = [await docs.issue("müller", "inv", at=old_calls.DAY) for _ in range(2)]
        assert [number.counter for number in issued] == [10, 12]
    assert await harm.is_clean(deployment)


async def test_the_two_versions_share_a_log(deployment, each_release):
    async with deployment.connect(app=old_calls.app) as seq:
        ours = await we_trade(seq, "acme")
        assert not list(
            losses(the_release_trades(each_release, EMBEDDED, "acme", deployment.env), ours)
        )
        rival = await asyncio.create_subprocess_exec(
            sys.executable,
            "-c",
            TICKETS_ON_DEMAND,
            cwd=each_release.installed,
            env=each_release.env(deployment.env),
            stdin=PIPE,
            stdout=PIPE,
        )
        tickets = []
        try:
            for _ in range(10):
                rival.stdin.write(b"\n")
                tickets += [await seq.next("acme", "ticket") for _ in range(5)]
                tickets += json.loads(await rival.stdout.readline())
        finally:
            await rival.communicate(b"")
    assert sorted(tickets) == list(range(2, 102))
    assert set(await formats(deployment)) == {1}
    assert await harm.is_clean(deployment)
    verified = each_release.cli("verify", "--json", env=deployment.env)
    assert (verified.returncode, json.loads(verified.stdout)["not_compared"]) == (0, [])


def replies_to_messages(fleet, shop):
    """What a producer in another language gets, apart from times, offsets and wording."""
    number = {"series": "s", "at": "2026-03-01"}
    moved = {"series": "s", "last": 5, "reason": "old"}
    commands = [
        ("next", {"sequence": "t"}),
        ("next", {}),
        ("nothing", None),
        ("place_order", {"sku": "A1"}),
        ("place_order", {}),
        ("documents.issue", number),
        ("documents.define", {"series": "s", "definition": {"format": "S"}}),
        ("documents.define", {"series": "s", "definition": {"format": "S{0}"}}),
        ("documents.preview_import", moved),
        ("documents.import", moved),
        ("documents.issue", number | {"object_ref": ["o", "1"]}),
        ("documents.reserve", number),
        ("documents.peek", number),
        ("documents.find", {"series": "s", "value": "S6"}),
        ("documents.find_by_object", {"object_ref": ["o", "2"]}),
        ("documents.numbers", {"series": "s", "after": 6}),
        ("documents.next_sequence", {"series": "q", "include_year": False}),
        ("documents.get_current_sequence", {"series": "q"}),
        ("documents.close_period", {"series": "s", "period": "2025"}),
        ("sequencer.reclaim", None),
    ]
    messages = [
        {"id": n, "workspace": shop, "command": command, "payload": payload}
        for n, (command, payload) in enumerate(commands)
    ]
    messages += [ticket("f", shop, format=9), ticket("g", shop, actr=1), ticket(0, shop)]
    for n, message in enumerate(messages):
        message["correlation_id"] = str(n)
    fleet.produce(messages, partition=fleet.home(shop))
    replies = fleet.replies(at_least(len(messages)), workspace=shop)
    times = ("issued_at", "expires_at", "committed_at")
    varying = ("workspace", "tenant", "id", "plog_offset", "message", *times)
    return json.loads(
        json.dumps({reply["correlation_id"]: reply for reply in replies}),
        object_hook=lambda fields: {k: type(v) if k in varying else v for k, v in fields.items()},
    )


@pytest.mark.servers
async def test_workers_are_upgraded_one_by_one_under_load(url_of, each_release, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(each_release.checkout / "examples"))
    with Fleet(url_of("kafka"), url_of("redis"), 2) as fleet:
        with monkeypatch.context() as patch:
            patch.setattr("testbed.worker._CHECKOUT", each_release.installed)
            old = await fleet.start(app="worker_app:app")
        old_replies = replies_to_messages(fleet, "before")
        async with fleet.client() as seq:
            with pytest.raises(sequencer.UnknownCommand):  # So the worker is really old.
                await seq.execute("acme", "documents.last_counters", {"series": "inv"})
            ours = await we_trade(seq, "acme", each_release.version)
            shops, taken = [fleet.workspace_in(n) for n in range(2)], []

            async def load():
                while True:
                    taken.append(await asyncio.gather(*(seq.next(shop, "t") for shop in shops)))

            async def some_more():
                enough = len(taken) + 10
                await until(lambda: len(taken) >= enough or loading.done())

            loading = asyncio.create_task(load())
            try:
                new = await fleet.start(app="worker_app:app")
                for worker in (old, new):
                    await until(lambda w=worker: w.metric("sequencer_worker_partitions") == 1)
                await some_more()
                assert new.metric("sequencer_numbers_issued_total")
                await asyncio.to_thread(old.stop)
                await some_more()
            finally:
                loading.cancel()
                await asyncio.wait([loading])
            assert loading.cancelled(), loading.exception()
        assert taken == [[n, n] for n in range(1, len(taken) + 1)]

        env = {"SEQUENCER_LOG": fleet.log, "SEQUENCER_NAME": fleet.name}
        theirs = the_release_trades(each_release, CLIENT, "acme", env, each_release.version)
        assert not list(losses(theirs, ours))
        assert not list(losses(old_replies, replies_to_messages(fleet, "after")))
        highest = max(event.format for event in await fleet.events())
        assert highest == {"0.1": 1, "0.2": 2}[each_release.version]


async def test_the_release_goes_on_from_our_export_and_our_copy(embedded, each_release, tmp_path):
    async with embedded.connect(app=old_calls.app) as seq:
        await old_calls.trade(seq, "acme")
    copy, imported = (f"sqlite:///{tmp_path}/{name}.db" for name in ("copy", "imported"))
    async with harm.admin_of(embedded) as admin:
        await admin.export_log(tmp_path / "log.jsonl")
        await admin.copy(copy, to_name="sequencer", seal=True)
    assert each_release.cli("import", tmp_path / "log.jsonl", "--log", imported).returncode == 0
    for url in (copy, imported):
        assert each_release.cli("next", "acme", "ticket", "--log", url).stdout == "2\n"
