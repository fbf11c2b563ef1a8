"""Numbers that never repeat. `__all__` is the whole public API."""

from projections.numbers import CRECORD_ID, ORECORD_ID, WLOG_OFFSET
from sequencer.api.admin import Admin, connect_admin
from sequencer.api.blocking.connection import (
    BlockingClient,
    BlockingConnection,
    BlockingDocuments,
    connect_blocking,
)
from sequencer.api.client import Client
from sequencer.api.commands import Receipt
from sequencer.api.config import load_settings
from sequencer.api.connection import Connecting, Connection, connect
from sequencer.api.documents import Documents
from sequencer.app.app import App
from sequencer.app.transaction import Transaction
from sequencer.app.transaction_documents import TransactionDocuments
from sequencer.documents.followed import document_numbers
from sequencer.documents.importing.imported_file import ImportedFile, ImportedStatus, LeftOutRow
from sequencer.documents.reports.audit import AuditEntry
from sequencer.documents.reports.report import PeriodReport
from sequencer.documents.results import DocumentNumber, ImportedCounter, Reclaimed, Reservation
from sequencer.engine.following.follower import Batch
from sequencer.engine.following.logged_event import LoggedEvent
from sequencer.engine.own_log import EventNumbers
from sequencer.engine.sequencer import Sequencer
from sequencer.engine.sequences import Sequence
from sequencer.errors import (
    AccessDenied,
    Busy,
    Closed,
    DocumentRefused,
    HandlerFailed,
    HandlerTimeout,
    IdempotencyConflict,
    InvalidInput,
    InvalidSeries,
    LogDamaged,
    LogMismatch,
    LogNotFound,
    LogSealed,
    NewerFormat,
    OutcomeUnknown,
    OutOfOrder,
    ProjectorBehind,
    ProjectorFailed,
    RecordDeleted,
    RecordNotFound,
    ReservationRefused,
    SequenceExhausted,
    SequencerError,
    StorageError,
    StorageFull,
    StoreDamaged,
    TrustViolation,
    Unavailable,
    UnknownCommand,
    UnknownKind,
    UnknownSequence,
    UnknownSeries,
    UsageError,
    WLogConflict,
)
from sequencer.orm.projectors.projector import Projector, ProjectorStatus
from sequencer.orm.projectors.table import FailedEvent
from sequencer.recovery.archiving.run import Archived
from sequencer.recovery.copying import Copied
from sequencer.recovery.findings import Finding, Verification
from sequencer.recovery.heads import PartitionStatus
from sequencer.recovery.log_view import LogStatistics, LogView
from sequencer.recovery.rebuild import Rebuilt
from sequencer.recovery.replay import Difference, Replayed
from sequencer.recovery.resume import Resumed

__version__ = "0.3.0"

__all__ = [
    "CRECORD_ID",
    "ORECORD_ID",
    "WLOG_OFFSET",
    "AccessDenied",
    "Admin",
    "App",
    "Archived",
    "AuditEntry",
    "Batch",
    "BlockingClient",
    "BlockingConnection",
    "BlockingDocuments",
    "Busy",
    "Client",
    "Closed",
    "Connecting",
    "Connection",
    "Copied",
    "Difference",
    "DocumentNumber",
    "DocumentRefused",
    "Documents",
    "EventNumbers",
    "FailedEvent",
    "Finding",
    "HandlerFailed",
    "HandlerTimeout",
    "IdempotencyConflict",
    "ImportedCounter",
    "ImportedFile",
    "ImportedStatus",
    "InvalidInput",
    "InvalidSeries",
    "LeftOutRow",
    "LogDamaged",
    "LogMismatch",
    "LogNotFound",
    "LogSealed",
    "LogStatistics",
    "LogView",
    "LoggedEvent",
    "NewerFormat",
    "OutOfOrder",
    "OutcomeUnknown",
    "PartitionStatus",
    "PeriodReport",
    "Projector",
    "ProjectorBehind",
    "ProjectorFailed",
    "ProjectorStatus",
    "Rebuilt",
    "Receipt",
    "Reclaimed",
    "RecordDeleted",
    "RecordNotFound",
    "Replayed",
    "Reservation",
    "ReservationRefused",
    "Resumed",
    "Sequence",
    "SequenceExhausted",
    "Sequencer",
    "SequencerError",
    "StorageError",
    "StorageFull",
    "StoreDamaged",
    "Transaction",
    "TransactionDocuments",
    "TrustViolation",
    "Unavailable",
    "UnknownCommand",
    "UnknownKind",
    "UnknownSequence",
    "UnknownSeries",
    "UsageError",
    "Verification",
    "WLogConflict",
    "connect",
    "connect_admin",
    "connect_blocking",
    "document_numbers",
    "load_settings",
]
