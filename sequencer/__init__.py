"""Numbers that never repeat. `__all__` is the whole public API."""

from projections.numbers import CRECORD_ID, ORECORD_ID, WLOG_OFFSET
from sequencer.app import App
from sequencer.bare import Sequencer
from sequencer.blocking import BlockingConnection, connect_blocking
from sequencer.client import Client
from sequencer.commands import Receipt
from sequencer.config import load_settings
from sequencer.connection import Connection, connect
from sequencer.documents.errors import (
    DocumentRefused,
    InvalidSeries,
    ReservationRefused,
    UnknownSeries,
)
from sequencer.documents.results import DocumentNumber, Reclaimed, Reservation
from sequencer.engine.own_log import EventNumbers
from sequencer.errors import (
    Busy,
    Closed,
    HandlerFailed,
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
from sequencer.recovery.admin import Admin, connect_admin
from sequencer.recovery.findings import Finding
from sequencer.sequences import Sequence
from storage_adapters.errors import (
    InvalidInput,
    LogDamaged,
    LogMismatch,
    LogNotFound,
    LogSealed,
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
    "Admin",
    "App",
    "BlockingConnection",
    "Busy",
    "Client",
    "Closed",
    "Connection",
    "DocumentNumber",
    "DocumentRefused",
    "EventNumbers",
    "Finding",
    "HandlerFailed",
    "HandlerTimeout",
    "IdempotencyConflict",
    "InvalidInput",
    "InvalidSeries",
    "LogDamaged",
    "LogMismatch",
    "LogNotFound",
    "LogSealed",
    "LoggedEvent",
    "NewerFormat",
    "OutOfOrder",
    "OutcomeUnknown",
    "Receipt",
    "Reclaimed",
    "RecordNotFound",
    "Reservation",
    "ReservationRefused",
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
    "UnknownSeries",
    "UsageError",
    "connect",
    "connect_admin",
    "connect_blocking",
    "load_settings",
]
