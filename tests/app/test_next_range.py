"""`next_range`: a block of numbers from one event."""

import asyncio
import json

import pytest

import sequencer
from tests.recovery import harm


async def test_a_block_is_one_event_and_its_key_gives_it_again(reach):
    async with reach(sequencer.connect("memory://")) as seq:
        assert await seq.next("acme", "row") == 1
        for _ in range(2):
            block = await seq.next_range("acme", "row", 1000, idempotency_key="k", actor="anna")
            assert block == range(2, 1002)
        with pytest.raises(sequencer.IdempotencyConflict):
            await seq.next_range("acme", "row", 999, idempotency_key="k")
        assert await seq.next("acme", "row") == 1002
        assert [event.actor async for event in seq.read_wlog("acme")] == [None, "anna", None]


async def test_the_blocks_of_two_writers_neither_overlap_nor_leave_a_hole(embedded):
    async with embedded.connect() as one, embedded.connect() as two:
        calls = [seq.next_range("acme", "row", n) for n in range(1, 11) for seq in (one, two)]
        blocks = await asyncio.gather(*calls)
    assert sorted(number for block in blocks for number in block) == list(range(1, 111))


async def test_a_block_that_is_refused_takes_nothing(reach):
    app = sequencer.App({"shop": {"seat": sequencer.Sequence(10, 19)}, "bus": {"seat": 1}})
    async with reach(sequencer.connect("memory://", app=app)) as seq:
        for count in (0, -1, True, 2.0, "2", None, 2**63):
            with pytest.raises(sequencer.InvalidInput, match="count"):
                await seq.next_range("acme", "seat", count, kind="shop")
            with pytest.raises(sequencer.InvalidInput, match="count"):
                payload = {"sequence": "seat", "count": count, "kind": "shop"}
                await seq.execute("acme", "sequencer.next_range", payload)
        with pytest.raises(sequencer.SequenceExhausted, match="10 left, 11 asked for"):
            await seq.next_range("acme", "seat", 11, kind="shop")
        assert await seq.next_range("acme", "seat", 10, kind="shop") == range(10, 20)


async def test_an_app_may_still_call_a_command_of_its_own_next_range():
    app = sequencer.App()

    @app.command("next_range")
    async def own(tx, payload):
        return "mine"

    async with sequencer.connect("memory://", app=app) as seq:
        assert (await seq.execute("acme", "next_range")).result == "mine"
        assert await seq.next_range("acme", "row", 2) == range(1, 3)


async def test_verify_rebuild_and_each_release_go_on_after_a_block(embedded, each_release):
    async with embedded.connect() as seq:
        await seq.next_range("acme", "row", 10**12, idempotency_key="k")
    async with harm.admin_of(embedded) as admin:
        assert (await admin.verify()).clean
        await admin.rebuild()
    for arguments in (["verify"], ["rebuild"], ["next", "acme", "row"]):
        done = each_release.cli(*arguments, env=embedded.env)
        assert done.returncode == 0, done.stderr
    assert int(done.stdout) == 10**12 + 1
    async with embedded.connect() as seq:
        assert len(await seq.next_range("acme", "row", 10**12, idempotency_key="k")) == 10**12
        assert await seq.next("acme", "row") == 10**12 + 2


def test_the_command_line_prints_the_first_and_the_last(cli, tmp_path):
    take = ("next", "acme", "row", "--log", "sqlite:///a.db", "--count")
    assert "count must be from 1" in cli(*take, 0, exits=2).stderr
    assert not list(tmp_path.iterdir())
    assert cli(*take, 500, "--idempotency-key", "k").stdout == "1 500\n"
    repeated = json.loads(cli(*take, 500, "--idempotency-key", "k", "--json").stdout)
    assert repeated == {"workspace": "acme", "sequence": "row", "first": 1, "last": 500}
    assert cli(*take, 1).stdout == "501 501\n"
