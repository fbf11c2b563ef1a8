"""The base error, and what a backend can report. Driver errors end at the adapters."""


class SequencerError(Exception):
    """The base of every error that this library raises."""

    #: A stable name for the error, for replies and JSON output.
    code = "error"


class InvalidInput(SequencerError, ValueError):
    """An argument, setting or URL is wrong. No number was used."""

    code = "invalid_input"


class StorageError(SequencerError):
    """A log or a store cannot be used."""

    code = "storage_error"


class Unavailable(StorageError):
    """A backend cannot be reached for now. An append that raises this wrote nothing."""

    code = "unavailable"


class StorageFull(StorageError):
    """A backend has no room left. Nothing was written."""

    code = "storage_full"


class OutcomeUnknown(StorageError):
    """An append may or may not be in the log. The same idempotency key gives the true answer."""

    code = "outcome_unknown"


class LogNotFound(StorageError):
    """There is no such log or database, and creating one was not allowed."""

    code = "log_not_found"


class LogDamaged(StorageError):
    """The log holds something that is not the next event of its chain."""

    code = "log_damaged"


class LogMismatch(StorageError):
    """The log is not the one that the store, or this process, has seen."""

    code = "log_mismatch"


class LogSealed(StorageError):
    """The log was copied elsewhere and takes no more commands. No number was used."""

    code = "log_sealed"


class StoreDamaged(StorageError):
    """The store holds a value that cannot be read. Rebuilding it from the log mends that."""

    code = "store_damaged"


class NewerFormat(StorageError):
    """The data was written by a later release."""

    code = "newer_format"


def require_known_format(what: str, found: int, known: int) -> None:
    if found > known:
        raise NewerFormat(
            f"{what} has format version {found}, but this release reads up to {known}; "
            "upgrade plog-sequencer"
        )
