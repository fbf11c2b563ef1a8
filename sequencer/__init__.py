"""Numbers that never repeat. `__all__` is the whole public API."""

from projections.numbers import CRECORD_ID, ORECORD_ID, WLOG_OFFSET
from sequencer.app import App
from sequencer.bare import Sequencer
from sequencer.blocking import BlockingConnection, connect_blocking
from sequencer.commands import Receipt
from sequencer.config import load_settings
from sequencer.connection import Connection, connect
from sequencer.engine.own_log import EventNumbers
from sequencer.errors import (
    Busy,
    Closed,
    HandlerTimeout,
    IdempotencyConflict,
    OutOfOrder,
    RecordNotFound,
    SequenceExhausted,
    TrustViolation,
    UnknownCommand,
    UnknownKind,
    UnknownSequence,
    UsageError,
)
from sequencer.logged_event import LoggedEvent
from sequencer.processor.transaction import Transaction
from sequencer.sequences import Sequence
from storage_adapters.errors import (
    InvalidInput,
    LogDamaged,
    LogMismatch,
    LogNotFound,
    NewerFormat,
    OutcomeUnknown,
    SequencerError,
    StorageError,
    StorageFull,
    StoreDamaged,
    Unavailable,
)

__all__ = [
    "CRECORD_ID",
    "ORECORD_ID",
    "WLOG_OFFSET",
    "App",
    "BlockingConnection",
    "Busy",
    "Closed",
    "Connection",
    "EventNumbers",
    "HandlerTimeout",
    "IdempotencyConflict",
    "InvalidInput",
    "LogDamaged",
    "LogMismatch",
    "LogNotFound",
    "LoggedEvent",
    "NewerFormat",
    "OutOfOrder",
    "OutcomeUnknown",
    "Receipt",
    "RecordNotFound",
    "Sequence",
    "SequenceExhausted",
    "Sequencer",
    "SequencerError",
    "StorageError",
    "StorageFull",
    "StoreDamaged",
    "Transaction",
    "TrustViolation",
    "Unavailable",
    "UnknownCommand",
    "UnknownKind",
    "UnknownSequence",
    "UsageError",
    "connect",
    "connect_blocking",
    "load_settings",
]
