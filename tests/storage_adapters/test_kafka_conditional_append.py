"""The append and read-back logic over a list, where faults can be placed and calls counted."""

import json
import random

import pytest

from storage_adapters.errors import (
    InvalidInput,
    LogDamaged,
    LogMismatch,
    NewerFormat,
    OutcomeUnknown,
    Unavailable,
)
from storage_adapters.events.event import Entry, digest_of
from storage_adapters.kafka import KafkaLog, backoff
from storage_adapters.kafka.raw_partition import Fetched
from storage_adapters.kafka.records import encode_append, encode_skip
from storage_adapters.ports import PAGE_ITEMS, START, Checkpoint
from tests.support.chains import chain, read_all


class ListPartition:
    where = "the list"

    def __init__(self):
        self.values, self.epoch, self.calls, self.readable = [], 0, 0, True
        self.unreplicated = set()

    async def send(self, value):
        self.calls += 1
        self.values.append(value)
        return len(self.values) - 1

    async def fetch(self, position, max_bytes):
        self.calls += 1
        if not self.readable:
            raise Unavailable("down")
        values = list(enumerate(self.values[position : position + 3], position))
        return Fetched([pair for pair in values if pair[1] is not None], position + len(values))

    async def start(self):
        self.calls += 1
        return 0

    async def end(self):
        self.calls += 1
        return len(self.values)

    async def require_replicated(self, position):
        if position in self.unreplicated:
            raise Unavailable("too few replicas")

    def log(self):
        return KafkaLog("list://", [self], None, self.ends)

    async def ends(self, partitions):
        return [await self.end()]


@pytest.fixture
def raw(monkeypatch):
    monkeypatch.setattr(backoff, "_FIRST_PAUSE_SECONDS", 0)
    return ListPartition()


async def grow(log, records, events=1, **fields):
    heads = [await log.head(0)]
    for _ in range(records):
        heads.append(await log.append(0, heads[-1], chain(events, heads[-1], **fields)))
    return heads


def stale(after):
    return encode_append(1, after, chain(2, after, writer="stale"))


async def test_a_winning_append_and_an_unchanged_head_take_one_call_each(raw):
    log = raw.log()
    head = (await grow(log, 3))[-1]
    raw.calls = 0
    head = await log.append(0, head, chain(1, head))
    assert (await log.head(0), raw.calls) == (head, 2)


async def test_the_head_and_any_offset_are_found_without_a_scan_despite_stale_losers(raw):
    log, rng, heads = raw.log(), random.Random(1), [START]
    for _ in range(3000):
        heads.append(await log.append(0, heads[-1], chain(3, heads[-1])))
        if rng.random() < 0.3:
            raw.values += [stale(rng.choice(heads[:-1])), None]
    raw.values.append(stale(START))
    raw.calls = 0
    assert await raw.log().head(0) == heads[-1]
    assert raw.calls < 15
    for offset in [1, 2, 4, 9000, *rng.sample(range(1, 9000), 50)]:
        raw.calls = 0
        [entry] = await read_all(raw.log(), 0, offset, offset)
        assert (entry.offset, entry.position) == (offset, heads[(offset + 2) // 3].position)
        assert raw.calls < 45


@pytest.mark.parametrize("seed", range(20))
async def test_writers_with_late_and_repeated_records_agree_with_a_plain_scan(raw, seed):
    rng = random.Random(seed)
    logs, heads, won = [raw.log() for _ in range(3)], [START] * 3, {}
    for step in range(120):
        who = rng.randrange(3)
        entries = chain(rng.randint(1, 3), heads[who], writer=f"w{step}")
        if rng.random() < 0.15:
            raw.values.append(encode_append(1, heads[who], entries))
        elif rng.random() < 0.15 and raw.values:
            raw.values.append(rng.choice(raw.values))
        elif head := await logs[who].append(0, heads[who], entries):
            assert not won.keys() & {entry.offset for entry in entries}
            won |= {entry.offset: entry.data for entry in entries}
            heads[who] = head
        else:
            heads[who] = await logs[who].head(0)
    expected = []
    for record in map(json.loads, raw.values):
        if record["after"]["offset"] == len(expected) + 1:
            expected += record["events"]
    assert len(won) > 20
    assert all(expected[offset - 1] == json.loads(data) for offset, data in won.items())
    for log in [*logs, raw.log()]:
        first = rng.randint(1, len(expected))
        found = await read_all(log, 0, first)
        assert [json.loads(entry.data) for entry in found] == expected[first - 1 :]


async def test_a_checkpoint_inside_a_record_can_be_read_from_but_loses(raw):
    await grow(raw.log(), 2, events=3)
    inside = Checkpoint.after((await read_all(raw.log()))[4])
    found = await read_all(raw.log(), 0, 5, position=inside.position)
    assert [entry.offset for entry in found] == [5, 6]
    assert await raw.log().append(0, inside, chain(1, inside, writer="b")) is None


async def test_a_wrong_position_is_only_a_hint(raw):
    await grow(raw.log(), 5)
    for position in (-1, 0, 99):
        assert [e.offset for e in await read_all(raw.log(), 0, 4, position=position)] == [4, 5]


async def test_pages_are_bounded(raw):
    await grow(raw.log(), 1, events=PAGE_ITEMS + 1)
    assert [len(page) async for page in raw.log().read(0, 1)] == [PAGE_ITEMS, 1]


async def test_a_failed_read_back_is_unknown_and_a_resend_settles_it(raw):
    log = raw.log()
    heads = await grow(log, 1)
    raw.values.append(stale(START))
    raw.readable, entries = False, chain(1, heads[-1])
    with pytest.raises(OutcomeUnknown):
        await log.append(0, heads[-1], entries)
    raw.readable = True
    assert await log.append(0, heads[-1], entries) == Checkpoint(3, entries[0].digest, 2)
    assert len(raw.values) == 3


async def test_an_append_that_is_only_read_back_wins_once_it_is_replicated(raw):
    log, entries = raw.log(), chain(1)
    raw.values.append(encode_append(1, START, entries))
    raw.unreplicated.add(0)
    head = await log.head(0)
    for call in (log.append(0, START, entries), log.require_durable(0, head)):
        with pytest.raises(Unavailable, match="too few replicas"):
            await call
    raw.unreplicated.clear()
    assert await log.append(0, START, entries) == head
    raw.calls = 0
    await log.require_durable(0, head)
    assert raw.calls == 0


@pytest.mark.parametrize("refilled", [0, 2])
async def test_an_event_that_was_read_and_then_lost_is_not_vouched_for(raw, refilled):
    await grow(raw.log(), 2)
    log = raw.log()
    head = await log.head(0)
    del raw.values[1:]
    await grow(raw.log(), refilled, writer="b")
    raw.epoch += 1
    with pytest.raises(LogMismatch, match="does not hold event 2"):
        await log.require_durable(0, head)


@pytest.mark.parametrize("election_during_the_read", [False, True])
async def test_the_end_of_a_range_is_vouched_for_unread_only_until_an_election(
    raw, election_during_the_read
):
    heads = await grow(raw.log(), 3)
    log, fetch = raw.log(), raw.fetch

    async def fetch_and_elect(*arguments):
        fetched = await fetch(*arguments)
        raw.epoch = int(election_during_the_read)
        return fetched

    raw.fetch = fetch_and_elect
    assert [len(page) async for page in log.read(0, 1, 2, position=0)] == [2]
    raw.fetch, raw.calls, raw.unreplicated = fetch, 0, {1}
    with pytest.raises(Unavailable):
        await log.require_durable(0, heads[2])
    raw.unreplicated.clear()
    await log.require_durable(0, heads[2])
    assert bool(raw.calls) == election_during_the_read
    del raw.values[1:]
    await grow(raw.log(), 2, writer="b")
    raw.epoch = 1
    with pytest.raises(LogMismatch, match="does not hold event 2"):
        await log.require_durable(0, heads[2])


async def test_a_tail_lost_in_an_election_is_noticed_although_the_offsets_line_up(raw):
    log = raw.log()
    head = (await grow(log, 3))[-1]
    del raw.values[1:]
    await grow(raw.log(), 2, writer="b")
    raw.epoch += 1
    with pytest.raises(LogMismatch, match="does not hold event 3"):
        await log.head(0)
    with pytest.raises(LogMismatch, match="does not hold event 3"):
        await log.heads([0])
    with pytest.raises(LogMismatch):
        await log.append(0, head, chain(1, head))


async def test_a_point_from_another_topic_is_not_trusted(raw):
    heads = await grow(raw.log(), 50)
    raw.values += [stale(Checkpoint(50, "0" * 64, 48))] * 5
    assert await raw.log().head(0) == heads[-1]


@pytest.mark.parametrize(
    "value", [b"", b"\xff", b"[]", b'{"format": 7}', b'{"type":"append","plog_format":1}']
)
async def test_a_foreign_record_stops_readers_until_it_is_skipped(raw, value):
    log = raw.log()
    await grow(log, 2)
    raw.values += [value, value]
    for position in (2, 3):
        with pytest.raises(LogDamaged, match=f"skip --partition 0 --position {position} "):
            await log.head(0)
        await log.skip(0, position, "a stray producer")
    await grow(log, 1)
    assert [entry.offset for entry in await read_all(raw.log())] == [1, 2, 3]


async def test_only_a_foreign_record_can_be_skipped(raw):
    log = raw.log()
    await grow(log, 1)
    raw.values += [stale(START), None, b"junk"]
    for position, why in [(0, "valid"), (1, "valid"), (2, "no record"), (4, "no record")]:
        with pytest.raises(InvalidInput, match=why):
            await log.skip(0, position, "why not")
    with pytest.raises(InvalidInput, match="reason"):
        await log.skip(0, 3, " ")
    with pytest.raises(InvalidInput, match="no partition -1"):
        await log.skip(-1, 3, "why not")
    assert len(raw.values) == 4


async def test_a_skip_cannot_hide_events(raw):
    await grow(raw.log(), 3)
    raw.values.append(encode_skip(1, 1, "forged"))
    assert len(await read_all(raw.log())) == 3
    raw.values[1] = b"junk"
    with pytest.raises(LogDamaged, match="events are missing"):
        await raw.log().skip(0, 1, "in the way")
    with pytest.raises(LogDamaged, match="events are missing"):
        await read_all(raw.log())


async def test_a_newer_record_is_refused_and_cannot_be_skipped(raw):
    raw.values.append(b'{"plog_format": 2}')
    with pytest.raises(NewerFormat):
        await raw.log().head(0)
    with pytest.raises(NewerFormat):
        await raw.log().skip(0, 0, "in the way")


@pytest.mark.parametrize("data", [b"", b"junk", b" {}", b"{},{}"])
async def test_an_event_that_would_not_come_back_is_not_sent(raw, data):
    with pytest.raises(InvalidInput):
        await raw.log().append(0, START, [Entry(1, data, digest_of(data))])
    assert raw.values == []
