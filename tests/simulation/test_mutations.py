"""The simulator can fail: each test breaks one invariant of the engine, and it must notice."""

import asyncio
import re
from contextlib import suppress
from copy import copy
from itertools import chain, count, islice

import pytest
from msgspec.structs import replace

from projections import numbers
from projections.documents import reservation_key
from sequencer.api import reservation_block
from sequencer.documents import reclaiming
from sequencer.documents.claimed import SettleClaims
from sequencer.documents.reservations import ReservationOperation
from sequencer.engine.following.feed import Feed
from sequencer.engine.state import State
from sequencer.processor.command import Answer
from sequencer.processor.group import Group
from simulation.run import run_seed
from simulation.shop import HandlerFailed
from simulation.world import Fault, World
from storage_adapters.errors import OutcomeUnknown
from storage_adapters.kafka.log import KafkaLog
from storage_adapters.ports import Flush

MAX_SEEDS = 1500


def answer_before_the_append(patch):
    run = Group.run

    async def run_and_answer(group, jobs):
        await run(group, jobs)
        for job, outcome in group.outcomes:
            if isinstance(outcome, Answer) and not job.future.done():
                job.future.set_result(outcome)

    patch(Group, "run", run_and_answer)


def replay_the_last_value_instead_of_the_highest(patch):
    apply = numbers.apply

    def apply_last(event, before, changes):
        apply(event, before, changes)
        for name, (_, last) in event.numbers.items():
            changes[numbers.NUMBERS.key(event.workspace)][name] = last

    patch(numbers, "apply", apply_last)


def give_all_writers_one_token(patch):
    init = Group.__init__

    def init_with_one_token(group, state, environment, writer, format):
        init(group, state, environment, "same", format)

    patch(Group, "__init__", init_with_one_token)


def take_an_unknown_outcome_for_lost(patch):
    append = KafkaLog.append

    async def append_or_lose(*args, **options):
        try:
            return await append(*args, **options)
        except OutcomeUnknown:
            return None

    patch(KafkaLog, "append", append_or_lose)


def flush_to_a_store_that_has_lost_data(patch):
    patch(Flush, "applies_to", lambda flush, at: at.checkpoint.offset <= flush.base.offset)


def apply_a_stale_flush(patch):
    patch(Flush, "applies_to", lambda flush, at: at.checkpoint.offset >= flush.base.offset)


def flush_onto_another_history(patch):
    def applies_to(flush, at):
        in_range = flush.base.offset <= at.checkpoint.offset < flush.to.offset
        return in_range and at.generation == flush.generation

    patch(Flush, "applies_to", applies_to)


def trust_the_store(when):
    def mutate(patch):
        read_store = State._read_store

        async def read_and_trust(state, keys):
            stored = await state.store.read(state.partition, keys)
            return (
                stored.values if when(state, stored.checkpoint) else await read_store(state, keys)
            )

        patch(State, "_read_store", read_and_trust)

    mutate.__name__ = f"trust_a_store_that_{when.__name__}"
    return mutate


def is_behind(state, at):
    return at.offset < state.base.offset


def is_ahead(state, at):
    return at.offset > state.head.offset


def take_visible_for_durable(patch):
    async def trust(state, head):
        pass

    patch(State, "require_durable", trust)


def follow_what_is_only_visible(patch):
    stretch = Feed._stretch

    async def stretch_unvouched(feed, *arguments):
        feed._log = copy(feed._log)
        feed._log.require_durable = lambda *_: asyncio.sleep(0)
        return await stretch(feed, *arguments)

    patch(Feed, "_stretch", stretch_unvouched)


def take_a_failed_resolver_for_no_document(patch):
    ask = reclaiming._ask

    async def ask_or_release(*arguments):
        with suppress(HandlerFailed):
            return await ask(*arguments)

    patch(reclaiming, "_ask", ask_or_release)


def take_a_lost_answer_for_a_failed_save(patch):
    patch(reservation_block, "may_hide_a_save", lambda error: False)


def let_anybody_cancel_a_claimed_number(patch):
    async def held(operation, draft):
        return await draft.read(reservation_key(draft.workspace, str(operation.reservation_id)))

    patch(ReservationOperation, "held", held)


def let_another_database_settle_a_claim(patch):
    run = SettleClaims.run

    async def run_for_each_table(operation, draft):
        await run(replace(operation, claims_table="shop"), draft)
        return await run(replace(operation, claims_table="its copy"), draft)

    patch(SettleClaims, "run", run_for_each_table)


#: These show only under one fault, so seeds that seldom fire it are passed over.
NEEDS = {flush_onto_another_history: Fault.STORE_OF_A_COPY}
#: These seeds spare a long search. If one no longer shows its mutation, the search still follows.
LIKELY = {
    give_all_writers_one_token: [77],
    take_an_unknown_outcome_for_lost: [42],
    flush_onto_another_history: [1703],
    follow_what_is_only_visible: [250],
    let_anybody_cancel_a_claimed_number: [90],
}


def seeds_with(fault):
    for seed in count():
        world = World(seed)
        world.loop.close()
        if fault is None or world.rates.get(fault, 0) >= 0.25:
            yield seed


@pytest.mark.parametrize(
    ("mutate", "finding"),
    [
        (answer_before_the_append, "told before it was durable"),
        (replay_the_last_value_instead_of_the_highest, "a number is repeated|the store differs"),
        (give_all_writers_one_token, "a number is acknowledged twice"),
        (take_an_unknown_outcome_for_lost, "one call made two events"),
        (flush_to_a_store_that_has_lost_data, "the store differs from the log"),
        (apply_a_stale_flush, "the store differs from the log"),
        (flush_onto_another_history, "the store differs from the log"),
        (take_visible_for_durable, "told before it was durable|the store is ahead of the log"),
        (follow_what_is_only_visible, "a follower sees what is not durable"),
        (take_a_failed_resolver_for_no_document, "a number is released in doubt"),
        (take_a_lost_answer_for_a_failed_save, "a saved number is released"),
        (let_anybody_cancel_a_claimed_number, "a claimed number is released"),
        (let_another_database_settle_a_claim, "a claimed number is released"),
        (trust_the_store(is_behind), "a number is repeated"),
        (
            trust_the_store(is_ahead),
            "the store differs|a read is out of date|a command is refused",
        ),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_broken_invariant_is_reported(mutate, finding, monkeypatch):
    mutate(monkeypatch.setattr)
    seeds = chain(LIKELY.get(mutate, ()), islice(seeds_with(NEEDS.get(mutate)), MAX_SEEDS))
    outcomes = map(run_seed, seeds)
    caught = next((each for each in outcomes if re.match(finding, each.violation or "")), None)
    assert caught, f"{MAX_SEEDS} seeds did not notice"
    monkeypatch.undo()
    assert run_seed(caught.seed).violation is None
