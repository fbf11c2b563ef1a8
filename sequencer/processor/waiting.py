"""A partition's bounded queue, in which every caller has a deadline."""

import asyncio
from collections import deque
from collections.abc import Callable
from copy import copy
from itertools import islice, takewhile

from sequencer.errors import Busy
from sequencer.processor.call import Answer, Call, Request
from sequencer.processor.group import Job
from sequencer.settings import Settings
from storage_adapters.errors import OutcomeUnknown


def outcome_unknown(cause: object) -> OutcomeUnknown:
    return OutcomeUnknown(
        f"the command may or may not be in the log ({cause}); repeat it with the same "
        "idempotency key to get the true answer"
    )


class Queue:
    """A job stays here until it is answered, so a group that must run again is still in front."""

    def __init__(
        self, settings: Settings, busy: Callable[[], Busy], obstacle: Callable[[], str]
    ) -> None:
        self._settings = settings
        self._busy = busy
        self._obstacle = obstacle
        self._jobs: deque[Job] = deque()
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._sent_at = 0.0

    def __len__(self) -> int:
        jobs = self._jobs
        while jobs and jobs[0].future.done():
            jobs.popleft()
        return len(jobs)

    def add(self, call: Call, request: Request) -> asyncio.Future[Answer]:
        limit = self._settings.max_queued_commands
        if len(self._jobs) >= limit and len(self) >= limit:
            raise self._busy()
        future = self._loop.create_future()
        deadline = self._loop.time() + self._settings.timeout_seconds
        self._jobs.append(Job(call, request, future, deadline))
        if self._timer is None:
            self._watch()
        return future

    def front(self, count: int) -> list[Job]:
        """The next jobs to run. Any that would expire on the way are refused now instead.

        Otherwise a long queue would spoil every group with a caller who was told `Busy`.
        """
        soon = self._loop.time() + self._settings.timeout_seconds / 10
        while len(self) and self._jobs[0].deadline < soon:
            self._jobs.popleft().future.set_exception(self._busy())
        return list(islice(self._jobs, count))

    def mark_sent(self, jobs: list[Job], *, sent: bool) -> None:
        self._sent_at = self._loop.time()
        for job in jobs:
            job.sent = sent

    def fail_all(self, error: BaseException) -> None:
        for job in self._jobs:
            if not job.future.done():
                job.future.set_exception(outcome_unknown(error) if job.sent else copy(error))
        self._jobs.clear()
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _watch(self) -> None:
        # One ticking timer costs far less than a timer per caller.
        self._timer = self._loop.call_later(self._settings.timeout_seconds / 20, self._expire)

    def _expire(self) -> None:
        now = self._loop.time()
        # An append gets a deadline of its own: a caller whose time was nearly up can still win.
        append_overdue = now > self._sent_at + self._settings.timeout_seconds
        for job in list(takewhile(lambda job: job.deadline <= now, self._jobs)):
            if job.future.done():
                continue
            if not job.sent:
                job.future.set_exception(self._busy())
            elif append_overdue:
                job.future.set_exception(outcome_unknown(f"its partition {self._obstacle()}"))
        self._timer = None
        if len(self):
            self._watch()
