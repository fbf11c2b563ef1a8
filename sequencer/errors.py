"""Every error, for all of this package. Those that a backend raises are defined beside it."""

from storage_adapters.errors import InvalidInput as InvalidInput
from storage_adapters.errors import LogDamaged as LogDamaged
from storage_adapters.errors import LogMismatch as LogMismatch
from storage_adapters.errors import LogNotFound as LogNotFound
from storage_adapters.errors import LogSealed as LogSealed
from storage_adapters.errors import NewerFormat as NewerFormat
from storage_adapters.errors import OutcomeUnknown as OutcomeUnknown
from storage_adapters.errors import SequencerError as SequencerError
from storage_adapters.errors import StorageError as StorageError
from storage_adapters.errors import StorageFull as StorageFull
from storage_adapters.errors import StoreDamaged as StoreDamaged
from storage_adapters.errors import Unavailable as Unavailable
from storage_adapters.errors import require_known_format as require_known_format


class UsageError(SequencerError, RuntimeError):
    """A call came at the wrong time or from the wrong place."""

    code = "usage_error"


class OutOfOrder(UsageError):
    """A `Sequencer` call broke the order: start, any number of next, then flush or actualize."""

    code = "out_of_order"


class Closed(UsageError):
    """The connection or the `Sequencer` is closed. No number was used."""

    code = "closed"


class UnknownKind(InvalidInput):
    """No such workspace kind is declared."""

    code = "unknown_kind"


class UnknownSequence(InvalidInput):
    """The workspace kind does not declare this sequence."""

    code = "unknown_sequence"


class UnknownCommand(InvalidInput):
    """No handler is registered under this name."""

    code = "unknown_command"


class AccessDenied(InvalidInput):
    """A server refused the token or the host name, or is not trusted. No number was used."""

    code = "access_denied"


class Busy(SequencerError):
    """The partition could not take the command in time. No number was used: try again."""

    code = "busy"

    def __init__(self, message: str, retry_after_seconds: float = 1.0) -> None:
        super().__init__(message)
        self.retry_after_seconds = retry_after_seconds


class SequenceExhausted(SequencerError):
    """The sequence has too few numbers left. It never wraps."""

    code = "sequence_exhausted"


class HandlerTimeout(SequencerError):
    """The handler overran its time limit. No number was used."""

    code = "handler_timeout"


class HandlerFailed(SequencerError):
    """A handler in a worker or a server raised an exception of its own. No number was used."""

    code = "handler_failed"


class IdempotencyConflict(SequencerError):
    """The idempotency key was used before, for a command with other content."""

    code = "idempotency_conflict"


class WLogConflict(SequencerError):
    """The workspace's last WLog offset is not the expected one. No number was used."""

    code = "wlog_conflict"


class AlreadyHandled(SequencerError):
    """A command was delivered again, and no receipt of its first delivery is kept."""

    code = "already_handled"


class DeadlinePassed(SequencerError):
    """A command came after its `deadline_ms`, and was not run."""

    code = "deadline_passed"


class RecordNotFound(SequencerError):
    """There is no record with this ID to update or delete."""

    code = "record_not_found"


class RecordDeleted(SequencerError):
    """A record with this ID was deleted, and an ID is never given again."""

    code = "record_deleted"


class TrustViolation(SequencerError):
    """A new record or WLog entry would replace one that exists. No number was used."""

    code = "trust_violation"


class DocumentRefused(SequencerError):
    """The series' rules do not allow this. No number was used."""

    code = "document_refused"


class InvalidSeries(DocumentRefused):
    """A definition is malformed, or could print one number twice."""

    code = "invalid_series"


class UnknownSeries(DocumentRefused):
    """The series is defined neither for the tenant nor in the settings."""

    code = "unknown_series"


class ReservationRefused(DocumentRefused):
    """The reservation is unknown to this tenant, or has ended in another way."""

    code = "reservation_refused"


class ProjectorFailed(SequencerError):
    """A projector's function has raised an exception at the event that the message names."""

    code = "projector_failed"


class ProjectorBehind(SequencerError):
    """A projector has not passed a receipt in time. The command has run: do not repeat it."""

    code = "projector_behind"
