"""Checks the Sequencer against a dictionary, through any order of calls and crashes."""

import asyncio
import copy

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from tests.engine.own_processor import OwnProcessor

FIRST = {"order": 1000, "ticket": 1}


class Model(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.runner = asyncio.Runner()
        self.own = OwnProcessor()
        self.logged = {}
        self.workspace = None
        self.backup = copy.deepcopy(self.own.store.shares)

    @initialize(cache_size=st.sampled_from([1, 100]), limit=st.sampled_from([1, 3, 100]))
    def boot(self, cache_size, limit):
        self.limits = {"cache_size": cache_size, "max_unflushed_events": limit}
        self.runner.run(self.own.boot(flush_interval_seconds=3600, **self.limits))

    @precondition(lambda self: self.workspace is None)
    @rule(workspace=st.sampled_from("abc"))
    def start(self, workspace):
        while (offset := self.own.sequencer.start("shop", workspace)) is None:
            self.runner.run(self.own.sequencer.wait_ready())
        assert offset == len(self.own.log) + 1
        self.workspace, self.taken = workspace, {}

    @precondition(lambda self: self.workspace)
    @rule(name=st.sampled_from(list(FIRST)))
    def next(self, name):
        last = self.taken.get(name) or self.logged.get((self.workspace, name), FIRST[name] - 1)
        self.taken[name] = self.runner.run(self.own.sequencer.next(name))
        assert self.taken[name] == last + 1

    @precondition(lambda self: self.workspace)
    @rule()
    def flush(self):
        self.end(written=True)
        self.own.sequencer.flush()

    @precondition(lambda self: self.workspace)
    @rule(written=st.booleans())
    def actualize(self, written):
        self.end(written)
        self.own.sequencer.actualize()

    @rule(written=st.booleans())
    def crash(self, written):
        self.end(written and self.workspace)
        self.runner.run(self.own.crash())
        self.runner.run(self.own.boot(flush_interval_seconds=3600, **self.limits))

    @rule()
    def swap_the_store_with_its_backup(self):
        self.backup, self.own.store.shares = self.own.store.shares, copy.deepcopy(self.backup)

    def end(self, written):
        if written:
            self.own.write(self.taken, self.workspace)
            self.logged |= {(self.workspace, name): n for name, n in self.taken.items()}
        self.workspace = None

    def teardown(self):
        self.runner.run(self.own.close())
        self.runner.close()


TestModel = Model.TestCase
TestModel.settings = settings(max_examples=80, stateful_step_count=60)
