"""Numbers that never repeat. `__all__` is the whole public API."""

from projections.numbers import CRECORD_ID, ORECORD_ID, WLOG_OFFSET
from sequencer.api.admin import Admin, connect_admin
from sequencer.api.blocking import BlockingConnection, connect_blocking
from sequencer.api.client import Client
from sequencer.api.commands import Receipt
from sequencer.api.config import load_settings
from sequencer.api.connection import Connection, connect
from sequencer.app.app import App
from sequencer.app.transaction import Transaction
from sequencer.documents.results import DocumentNumber, Reclaimed, Reservation
from sequencer.engine.logged_event import LoggedEvent
from sequencer.engine.own_log import EventNumbers
from sequencer.engine.sequencer import Sequencer
from sequencer.engine.sequences import Sequence
from sequencer.errors import (
    Busy,
    Closed,
    DocumentRefused,
    HandlerFailed,
    HandlerTimeout,
    IdempotencyConflict,
    InvalidSeries,
    OutOfOrder,
    RecordNotFound,
    ReservationRefused,
    SequenceExhausted,
    TrustViolation,
    UnknownCommand,
    UnknownKind,
    UnknownSequence,
    UnknownSeries,
    UsageError,
)
from sequencer.recovery.findings import Finding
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
