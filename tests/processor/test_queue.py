"""A refusal says `Busy` only where no number can have been used."""

import asyncio

import pytest

from sequencer import Busy, OutcomeUnknown
from sequencer.processor.command import Command
from sequencer.processor.operations import ReadValues
from sequencer.processor.queue import Queue
from sequencer.processor.settings import Settings


@pytest.fixture
async def queue():
    return Queue(Settings(), lambda: Busy("busy"), lambda: "is held up")


def add(queue, key=None, workspace="acme"):
    return queue.add(Command(workspace, "next", b"null", key=key), ReadValues([], []))


def refusals(queue, *futures):
    queue.fail_all(Busy("busy"))
    return [type(future.exception()) for future in futures]


@pytest.mark.parametrize("key", [None, "k"])
@pytest.mark.parametrize(("ended", "told"), [(False, OutcomeUnknown), (True, Busy)])
async def test_a_command_is_in_doubt_only_while_its_append_is_open(queue, key, ended, told):
    future = add(queue, key)
    queue.mark_sent(queue.front(1), sent=True)
    if ended:
        queue.mark_sent(queue.front(1), sent=False)
    assert refusals(queue, future) == [told]
    assert refusals(queue, add(queue, key)) == [told if key else Busy]


@pytest.mark.parametrize("settled", ["one", "all"])
async def test_doubt_about_a_key_lasts_until_it_is_settled(queue, settled):
    futures = [add(queue, "a"), add(queue, "b"), add(queue, "a", "other")]
    commands = queue.front(2)
    queue.doubt(commands)
    assert refusals(queue, *futures) == [OutcomeUnknown, OutcomeUnknown, Busy]
    queue.settle(commands[:1] if settled == "one" else None)
    second = OutcomeUnknown if settled == "one" else Busy
    assert refusals(queue, add(queue, "a"), add(queue, "b")) == [Busy, second]


async def test_a_command_that_would_expire_in_its_group_is_refused_before_it(queue):
    late, timely = add(queue), add(queue)
    queue.front(1)[0].deadline -= Settings().timeout_seconds * 0.95
    assert [queued.future for queued in queue.front(2)] == [timely]
    assert type(late.exception()) is Busy
    assert refusals(queue, timely) == [Busy]


async def test_a_cancelled_caller_does_not_keep_others_from_their_refusal(queue):
    first, cancelled, last = add(queue), add(queue), add(queue)
    cancelled.cancel()
    assert refusals(queue, first, last) == [Busy, Busy]


async def test_deadlines_still_hold_after_everybody_was_refused():
    queue = Queue(Settings(timeout_seconds=0.01), lambda: Busy("busy"), lambda: "is held up")
    assert refusals(queue, add(queue)) == [Busy]
    with pytest.raises(Busy):
        await asyncio.wait_for(add(queue), 60)


async def test_answered_commands_take_no_room():
    queue = Queue(Settings(max_queued_commands=1), lambda: Busy("busy"), lambda: "is held up")
    add(queue).cancel()
    waiting = add(queue)
    with pytest.raises(Busy):
        add(queue)
    assert refusals(queue, waiting) == [Busy]


async def test_an_append_has_its_own_deadline_after_its_callers():
    queue = Queue(Settings(timeout_seconds=600), lambda: Busy("busy"), lambda: "is held up")
    sent, unsent = add(queue), add(queue)
    queue.mark_sent(queue.front(1), sent=True)
    for queued in queue.front(2):
        queued.deadline -= 601
    queue._expire()
    assert (sent.done(), type(unsent.exception())) == (False, Busy)
    queue._sent_at -= 601
    queue._expire()
    assert type(sent.exception()) is OutcomeUnknown
