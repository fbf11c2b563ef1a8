"""Checks reservations against a dictionary, through any order of calls, expiries and crashes."""

import asyncio
from contextlib import AsyncExitStack
from itertools import count

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import Bundle, RuleBasedStateMachine, initialize, invariant, rule

import sequencer
from tests.support.faults import HookedLog, HookedStore, connect_to, failing, nothing


class Model(RuleBasedStateMachine):
    reservations = Bundle("reservations")

    @initialize(gaps=st.sampled_from(["strict_gapless", "monotonic_gaps_allowed"]))
    def begin(self, gaps):
        self.gaps, self.now = gaps, 1e9
        self.log, self.store = HookedLog(), HookedStore()
        self.status = {}  # By counter.
        self.open = {}  # Reservation ID to reservation.
        self.bound = {}  # Reservation ID to object.
        self.objects = count()
        self.connect()

    def __init__(self):
        super().__init__()
        self.runner, self.stack = asyncio.Runner(), AsyncExitStack()
        # `Runner.run` would set up a signal handler for each of the many calls.
        self.run = self.runner.get_loop().run_until_complete

    def connect(self):
        options = {"cache_size": 1, "max_unflushed_events": 6, "flush_interval_seconds": 3600}
        series = {"s": {"format": "{000}", "gaps": self.gaps}}
        opening = connect_to(self.log, self.store, clock=lambda: self.now, series=series, **options)
        self.docs = self.run(self.stack.enter_async_context(opening)).documents

    def take(self, number, status):
        free = [n for n, was in self.status.items() if was == "released"]
        reuse = free and self.gaps == "strict_gapless"
        assert number.counter == (min(free) if reuse else len(self.status) + 1)
        self.status[number.counter] = status

    @rule()
    def issue(self):
        self.take(self.run(self.docs.issue("t", "s")), "committed")

    @rule(target=reservations, ttl=st.sampled_from([1, 3]))
    def reserve(self, ttl):
        held = self.run(self.docs.reserve("t", "s", ttl=ttl))
        self.take(held, "open")
        self.open[held.id] = held
        return held

    @rule(held=reservations)
    def commit(self, held):
        ref = self.bound.get(held.id) or ("o", next(self.objects))
        commit = self.docs.commit("t", held.id, object_ref=ref)
        if held.id in self.bound or (held.id in self.open and not self.overdue(held)):
            assert self.run(commit).value == held.value
            self.open.pop(held.id, None)
            self.bound[held.id], self.status[held.counter] = ref, "committed"
        else:
            with pytest.raises(sequencer.ReservationRefused):
                self.run(commit)

    @rule(held=reservations)
    def cancel(self, held):
        cancel = self.docs.cancel("t", held.id, reason="why")
        if held.id in self.bound:
            with pytest.raises(sequencer.ReservationRefused):
                self.run(cancel)
        else:
            self.run(cancel)
            self.release(held)

    @rule(reclaim=st.booleans())
    def let_time_pass(self, reclaim):
        self.now += 1
        if reclaim:
            due = list(filter(self.overdue, self.open.values()))
            assert self.run(self.docs.reclaim()).expired == len(due)
            for held in due:
                self.release(held)

    @rule(lose_store=st.booleans())
    def crash(self, lose_store):
        self.store.before_flush = failing(OSError("crashed"))
        self.run(self.stack.aclose())
        self.store.before_flush = nothing
        if lose_store:
            self.store.shares.clear()
        self.connect()

    @invariant()
    def the_report_accounts_for_every_number(self):
        found = {}
        for report in self.run(self.docs.report("t")):
            groups = {"committed": report.committed, "open": report.open, "missing": report.missing}
            for status, runs in (groups | {"released": report.void + report.reusable}).items():
                found |= {n: status for run in runs for n in range(run[0], run[1] + 1)}
        assert found == self.status

    def overdue(self, held):
        return held.expires_at.timestamp() <= self.now

    def release(self, held):
        if self.open.pop(held.id, None):
            self.status[held.counter] = "released"

    def teardown(self):
        self.run(self.stack.aclose())
        self.runner.close()


TestModel = Model.TestCase
TestModel.settings = settings(max_examples=60, stateful_step_count=40)
