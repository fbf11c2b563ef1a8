import asyncio
import uuid

import pytest

import sequencer
from sequencer import CRECORD_ID, ORECORD_ID, WLOG_OFFSET, EventNumbers, Sequence, Sequencer
from tests.engine.own_processor import SEQUENCES
from tests.support.faults import NEVER_FLUSH, Gate


async def test_a_new_sequencer_refuses_until_it_has_actualized(own):
    async with Sequencer(SEQUENCES, own.read) as seq:
        assert seq.start("shop", "acme") is None
        await seq.wait_ready()
        assert seq.start("shop", "acme") == 1


async def test_sequences_start_at_their_first_values(own):
    await own.boot()
    numbers = await own.issue("order", "order", WLOG_OFFSET, CRECORD_ID, ORECORD_ID)
    assert numbers == [1000, 1001, 1, 322685000131072, 322680000131072]
    assert await own.issue("order", workspace="other") == [1000]


async def test_a_flush_without_next_advances_the_offset_and_does_no_io(own):
    seq = await own.boot(**NEVER_FLUSH)
    reads = len(own.store.reads)
    for offset in (1, 2, 3):
        assert seq.start("blog", "acme") == offset
        seq.flush()
    assert (len(own.store.reads), own.store.flushes) == (reads, [])


async def test_calls_out_of_order_are_refused(own):
    seq = await own.boot()
    for call in (seq.flush, seq.actualize):
        with pytest.raises(sequencer.OutOfOrder, match="only start may come"):
            call()
    with pytest.raises(sequencer.OutOfOrder):
        await seq.next("order")
    seq.start("shop", "acme")
    with pytest.raises(sequencer.OutOfOrder, match="next, flush or actualize"):
        seq.start("shop", "acme")
    assert await seq.next("order") == 1000


async def test_only_actualize_may_interrupt_a_running_next(own):
    seq = await own.boot()
    own.store.before_read = gate = Gate()
    seq.start("shop", "acme")
    running = asyncio.create_task(seq.next("order"))
    await gate.reached.wait()
    with pytest.raises(sequencer.OutOfOrder):
        seq.flush()
    seq.actualize()
    gate.opened.set()
    with pytest.raises(sequencer.OutOfOrder):
        await running
    assert await own.issue("order") == [1000]


async def test_unknown_kinds_and_sequences_are_named(own):
    seq = await own.boot()
    with pytest.raises(sequencer.UnknownKind, match="did you mean 'shop'"):
        seq.start("shops", "acme")
    seq.start("blog", "acme")
    with pytest.raises(sequencer.UnknownSequence, match="'order'"):
        await seq.next("order")


async def test_a_number_or_uuid_is_the_same_workspace_as_its_text(own):
    await own.boot()
    some = uuid.uuid4()
    taken = [await own.issue("ticket", workspace=ws) for ws in (42, "42", some, str(some))]
    assert taken == [[1], [2], [1], [2]]


@pytest.mark.parametrize(
    ("name", "last"),
    [("seat", 6), ("ticket", 2**63 - 1), (CRECORD_ID, 2**63 - 1), (ORECORD_ID, 322684999999999)],
)
async def test_a_sequence_ends_with_an_error(own, name, last):
    own.write({name: last - 1})
    await own.boot()
    assert await own.issue(name) == [last]
    with pytest.raises(sequencer.SequenceExhausted, match=str(last)):
        await own.issue(name)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: {"shop": {"order": 0}},
        lambda: {"shop": {"order": True}},
        lambda: {"shop": {"order": 2**63}},
        lambda: {"shop": {"order": Sequence(5, maximum=4)}},
        lambda: {"shop": {"": 1}},
        lambda: {"shop": {WLOG_OFFSET: 1}},
        lambda: {"order": 1},
    ],
)
async def test_a_wrong_declaration_is_refused(own, declare):
    with pytest.raises(sequencer.InvalidInput):
        Sequencer(declare(), own.read)


async def test_a_cache_of_one_reads_each_workspace_in_one_go(own):
    await own.boot(cache_size=1, max_unflushed_values=1)
    for turn in range(20):
        for workspace in "abc":
            reads = len(own.store.reads)
            assert await own.issue("order", "ticket", workspace=workspace) == [
                1000 + turn,
                1 + turn,
            ]
            assert len(own.store.reads) <= reads + 1


async def test_a_plain_generator_can_be_the_reader_and_any_url_the_store(store_url, name):
    log = [EventNumbers(1, "shop", "acme", {"order": 1007})]
    async with Sequencer(SEQUENCES, lambda n: iter(log[n - 1 :]), store_url, name=name) as seq:
        await seq.wait_ready()
        assert (seq.start("shop", "acme"), await seq.next("order")) == (2, 1008)


def test_a_sequencer_needs_an_event_loop():
    with pytest.raises(sequencer.UsageError, match="event loop"):
        Sequencer(SEQUENCES, lambda offset: [])
