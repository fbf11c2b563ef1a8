"""What every Store adapter must do."""

import asyncio

import pytest

from storage_adapters.ports import START, Checkpoint, Flush, Options, Snapshot
from storage_adapters.urls import open_store


@pytest.fixture
async def store(store_url, name):
    store = await open_store(store_url, Options(name=name))
    yield store
    await store.close()


def at(offset):
    return START if offset == 1 else Checkpoint(offset, f"digest-{offset}", offset * 2)


def flush(base, to, changes, **more):
    return Flush(base=at(base), to=at(to), changes=changes, **more)


async def everything(store, partition=0):
    return {
        key: value async for page in store.scan(partition) for key, value in page.values.items()
    }


async def test_a_new_store_is_empty(store):
    assert await store.read(0, ["a"]) == await store.read(0, []) == Snapshot(START, 0, {})
    assert await everything(store) == {}


async def test_values_come_with_their_checkpoint(store):
    assert await store.flush(0, flush(1, 5, {"a": b"1", "b": b"2"})) == Snapshot(at(5))
    assert await store.read(0, ["a", "c"]) == Snapshot(at(5), 0, {"a": b"1"})
    assert await store.read(1, ["a"]) == Snapshot()


@pytest.mark.parametrize(
    ("base", "to", "applies"),
    [(at(5), 6, True), (START, 6, False), (at(6), 7, False), (Checkpoint(5, "other"), 6, False)],
)
async def test_a_flush_applies_only_at_the_very_event_of_its_base(store, base, to, applies):
    await store.flush(0, flush(1, 5, {"a": b"old"}))
    stands = await store.flush(0, Flush(base=base, to=at(to), changes={"a": b"new"}))
    expected = (at(to), {"a": b"new"}) if applies else (at(5), {"a": b"old"})
    assert (stands.checkpoint, (await store.read(0, ["a"])).values) == expected


@pytest.mark.parametrize("base", [4, 6])
async def test_without_digests_a_flush_applies_only_at_the_offset_of_its_base(store, base):
    """A user's own log has no digests."""
    await store.flush(0, Flush(base=START, to=Checkpoint(5), changes={"a": b"old"}))
    await store.flush(0, Flush(base=Checkpoint(base), to=Checkpoint(7), changes={"a": b"new"}))
    assert await store.read(0, ["a"]) == Snapshot(Checkpoint(5), 0, {"a": b"old"})


async def test_numbers_are_exact_up_to_the_largest(store):
    top = 2**63 - 1
    end = START
    for to in (top - 1, top):
        base, end = end, Checkpoint(to, "d", to)
        await store.flush(0, Flush(base=base, to=end, changes={"a": b"%d" % to}))
    assert await store.read(0, ["a"]) == Snapshot(end, 0, {"a": b"9223372036854775807"})


async def test_any_text_is_a_key_of_its_own(store):
    keys = ["a", "A", "a ", "a\x00", "a\x00b", "'; --", "{x}", "%s", "*", "é", "é", "😀" * 650]
    keys += ["offset", "digest", "position", "generation", "format", "checkpoint"]
    changes = {key: b"\xff\x00%d" % index for index, key in enumerate(keys)}
    await store.flush(0, flush(1, 2, changes))
    assert await store.read(0, keys) == Snapshot(at(2), 0, changes)
    assert await everything(store) == changes


async def test_a_large_flush_is_whole(store):
    changes = {f"@{index}": b"%d" % index for index in range(20_000)}
    await store.flush(0, flush(1, 2, changes, expiries_ms=dict.fromkeys(changes, 9)))
    assert (await store.read(0, list(changes))).values == await everything(store) == changes
    await store.flush(0, flush(2, 3, dict.fromkeys(changes)))
    assert await everything(store) == {}


async def test_a_read_never_sees_half_a_flush(store):
    async def write():
        for offset in range(1, 40):
            await store.flush(0, flush(offset, offset + 1, dict.fromkeys("ab", b"%d" % offset)))
            await asyncio.sleep(0)

    writer = asyncio.create_task(write())
    while not writer.done():
        seen = await store.read(0, ["a", "b"])
        last = seen.checkpoint.offset - 1
        assert seen.values == (dict.fromkeys("ab", b"%d" % last) if last else {})
        await asyncio.sleep(0)
    await writer


async def test_expired_keys_are_dropped_by_a_later_flush(store):
    changes = dict.fromkeys(["soon", "renewed", "late", "never"], b"1")
    expiries_ms = {"soon": 100, "renewed": 100, "late": 101}
    await store.flush(0, flush(1, 2, changes, expiries_ms=expiries_ms, now_ms=99))
    assert await everything(store) == changes
    await store.flush(0, flush(2, 3, {"renewed": b"2"}, expiries_ms={"renewed": 500}, now_ms=100))
    assert await everything(store) == {"renewed": b"2", "late": b"1", "never": b"1"}


async def test_ordered_keys_are_listed_in_order(store):
    await store.flush(0, flush(1, 2, dict.fromkeys(["@3", "@1", "@2é", "@2Z", "@2a", "x"], b"1")))
    await store.flush(0, flush(2, 3, {"@1": None}))
    assert await store.ordered_keys(0, "@", "@3", 10) == ["@2Z", "@2a", "@2é"]
    assert await store.ordered_keys(0, "@2Z", "@9", 2) == ["@2a", "@2é"]


async def test_clearing_empties_one_partition_and_fences_older_flushes(store):
    for partition in (0, 1):
        await store.flush(partition, flush(1, 5, {"@a": b"1"}))
    await store.clear(0)
    assert await store.flush(0, flush(1, 6, {"@a": b"2"})) == Snapshot(START, 1)
    assert (await everything(store), await store.ordered_keys(0, "@", "@z", 9)) == ({}, [])
    assert await store.flush(0, flush(1, 6, {}, generation=1)) == Snapshot(at(6), 1)
    assert await everything(store, 1) == {"@a": b"1"}


async def test_a_repair_applies_only_at_its_base_and_starts_a_generation(store):
    await store.flush(0, flush(1, 5, {"a": b"wrong"}))
    assert await store.flush(0, flush(4, 9, {"a": b"x"}, repair=True)) == Snapshot(at(5), 0)
    await store.flush(0, flush(5, 5, {"a": b"right"}, repair=True))
    assert await store.read(0, ["a"]) == Snapshot(at(5), 1, {"a": b"right"})


async def test_the_first_partition_count_stays(store):
    assert [await store.bind(3), await store.bind(4)] == [3, 3]


async def test_names_do_not_meet(store, store_url, name):
    await store.flush(0, flush(1, 2, {"a": b"1"}))
    other = await open_store(store_url, Options(name=f"{name}-other"))
    assert await other.read(0, ["a"]) == Snapshot()
    await other.close()
    await other.close()
