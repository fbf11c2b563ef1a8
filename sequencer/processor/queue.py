"""A partition's bounded queue, in which every caller has a deadline."""

import asyncio
from collections import deque
from collections.abc import Callable
from copy import copy
from itertools import islice, takewhile

from msgspec import Struct

from sequencer.errors import Busy, OutcomeUnknown
from sequencer.processor.command import Answer, Command
from sequencer.processor.operations import Operation
from sequencer.processor.settings import Settings


class QueuedCommand(Struct, eq=False):
    """A command in a partition's queue."""

    command: Command
    operation: Operation
    future: asyncio.Future[Answer]
    deadline: float
    #: Whether its event is in an append that has not ended yet.
    sent: bool = False


def outcome_unknown(cause: object) -> OutcomeUnknown:
    return OutcomeUnknown(
        f"the command may or may not be in the log ({cause}); repeat it with the same "
        "idempotency key to get the true answer"
    )


class Queue:
    """A command stays here until it is answered, so a group that runs again is still in front."""

    def __init__(
        self, settings: Settings, busy: Callable[[], Busy], obstacle: Callable[[], str]
    ) -> None:
        self._settings = settings
        self._busy = busy
        self._obstacle = obstacle
        self._commands: deque[QueuedCommand] = deque()
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._sent_at = 0.0
        # `Busy` and `Closed` promise that no number was used. That may be untrue for a key that
        # an unsettled append holds, or whose event is not known to be durable.
        self._sent: list[QueuedCommand] = []
        self._keys_in_doubt: set[tuple[str, str | None]] = set()

    def __len__(self) -> int:
        commands = self._commands
        while commands and commands[0].future.done():
            commands.popleft()
        return len(commands)

    def add(self, command: Command, operation: Operation) -> asyncio.Future[Answer]:
        limit = self._settings.max_queued_commands
        if len(self._commands) >= limit and len(self) >= limit:
            raise self._refusal(command, self._busy())
        future = self._loop.create_future()
        deadline = self._loop.time() + self._settings.timeout_seconds
        self._commands.append(QueuedCommand(command, operation, future, deadline))
        if self._timer is None:
            self._watch()
        return future

    def front(self, count: int) -> list[QueuedCommand]:
        """The next commands to run. Any that would expire on the way are refused now instead.

        Otherwise a long queue would spoil every group with a caller who was told `Busy`.
        """
        soon = self._loop.time() + self._settings.timeout_seconds / 10
        while len(self) and self._commands[0].deadline < soon:
            queued = self._commands.popleft()
            queued.future.set_exception(self._refusal(queued.command, self._busy()))
        return list(islice(self._commands, count))

    def mark_sent(self, commands: list[QueuedCommand], *, sent: bool) -> None:
        self._sent_at = self._loop.time()
        self._sent = commands if sent else []
        for queued in commands:
            queued.sent = sent

    def doubt(self, commands: list[QueuedCommand]) -> None:
        """Note that the log may hold an event for each of these commands' keys."""
        for queued in commands:
            if queued.command.key is not None:
                self._keys_in_doubt.add((queued.command.workspace, queued.command.key))

    def settle(self, commands: list[QueuedCommand] | None = None) -> None:
        """End the doubt about some keys, or after a won append about all.

        Whatever came before that append is durable, or can never land.
        """
        if commands is None:
            self._keys_in_doubt.clear()
        else:
            self._keys_in_doubt -= {(each.command.workspace, each.command.key) for each in commands}

    def fail_all(self, error: Exception) -> None:
        self.doubt(self._sent)
        self._sent = []
        for queued in self._commands:
            if queued.future.done():
                continue
            if queued.sent:
                queued.future.set_exception(outcome_unknown(error))
            else:
                queued.future.set_exception(self._refusal(queued.command, copy(error)))
        self._commands.clear()
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _refusal(self, command: Command, error: Exception) -> Exception:
        if command.key is None:
            return error
        key = (command.workspace, command.key)
        sent = ((each.command.workspace, each.command.key) for each in self._sent)
        return outcome_unknown(error) if key in self._keys_in_doubt or key in sent else error

    def _watch(self) -> None:
        # One ticking timer costs far less than a timer per caller.
        self._timer = self._loop.call_later(self._settings.timeout_seconds / 20, self._expire)

    def _expire(self) -> None:
        now = self._loop.time()
        # An append gets a deadline of its own: a caller whose time was nearly up can still win.
        append_overdue = now > self._sent_at + self._settings.timeout_seconds
        for queued in list(takewhile(lambda queued: queued.deadline <= now, self._commands)):
            if queued.future.done():
                continue
            if not queued.sent:
                queued.future.set_exception(self._refusal(queued.command, self._busy()))
            elif append_overdue:
                queued.future.set_exception(outcome_unknown(f"its partition {self._obstacle()}"))
        self._timer = None
        if len(self):
            self._watch()
