"""Finds the operation for a command that came in a message, whichever way it came."""

from typing import Any

from sequencer.app.handlers import RunHandler
from sequencer.app.registry import Registry
from sequencer.errors import (
    AlreadyHandled,
    Busy,
    Closed,
    SequencerError,
    StorageError,
    UnknownCommand,
)
from sequencer.processor.command import Command
from sequencer.processor.draft import Draft
from sequencer.processor.operations import Operation
from sequencer.protocol.direct import Direct, Reclaim
from sequencer.protocol.log_reads import LOG_READS
from sequencer.protocol.messages import Failure, as_handler_failure, failure_of

DIRECT: dict[str, type[Direct]] = {Reclaim.name: Reclaim, **LOG_READS}
#: These errors of the processor mean "not now". From a handler, they become `HandlerFailed`.
STORAGE_FAILURES = (StorageError, Busy, Closed)


class _Guarded(Operation, frozen=True):
    """Runs a handler, and keeps what it raises from being taken for a storage failure."""

    handler: RunHandler

    async def run(self, draft: Draft) -> Any:
        try:
            return await self.handler.run(draft)
        except Exception as error:
            if isinstance(error, SequencerError) and not isinstance(
                error, (*STORAGE_FAILURES, AlreadyHandled)
            ):
                raise
            raise as_handler_failure(error) from error


def loggable(error: Exception, *, withhold: bool) -> tuple[Failure, BaseException | None]:
    """What to record of a failed command, and the exception whose traceback goes with it.

    An error's text may quote the payload, so `withhold` keeps only codes, types and source lines.
    """
    failure = failure_of(error)
    cause = error.__cause__ if isinstance(error, SequencerError) else error
    if withhold:
        failure.message = f"{type(cause or error).__name__} (the message is withheld)"
        cause = cause and Exception(failure.message).with_traceback(cause.__traceback__)
    return failure, cause


def operation_for(registry: Registry, command: Command, *, log_reads: bool = False) -> Operation:
    """The operation of `command`. Without `log_reads`, the reads of the log are refused."""
    if command.name in LOG_READS and not log_reads:
        raise UnknownCommand(
            f"{command.name!r} reads the log, and is a command only of `sequencer serve`; send it "
            "there, or in Python use `documents.report`, `documents.audit` or `follow`"
        )
    if command.name in DIRECT:
        return DIRECT[command.name].decode(command)
    return registry.operation_for(command)


def guarded_operation(
    registry: Registry, command: Command, *, log_reads: bool = False
) -> Operation:
    """The operation of `command`, with a handler's own errors turned into `HandlerFailed`.

    Raises `UnknownCommand`, or `InvalidInput` for a wrong payload.
    """
    operation = operation_for(registry, command, log_reads=log_reads)
    return _Guarded(operation) if isinstance(operation, RunHandler) else operation
