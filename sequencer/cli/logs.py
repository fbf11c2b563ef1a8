"""Sends the library's log to standard error, as text or as JSON lines."""

import enum
import json
import logging
import sys
from collections import deque
from datetime import UTC, datetime
from typing import Any

from sequencer.cells import printable

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class LogLevel(enum.StrEnum):
    DEBUG = enum.auto()
    INFO = enum.auto()
    WARNING = enum.auto()
    ERROR = enum.auto()


class LogFormat(enum.StrEnum):
    TEXT = enum.auto()
    JSON = enum.auto()


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"{record.levelname.lower()}: {printable(record.message)}"


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        extra = {key: value for key, value in vars(record).items() if key not in _STANDARD_FIELDS}
        return json.dumps(line | extra, default=str)


class _StandardError:
    """Looks `sys.stderr` up for each line, since a progress bar replaces that stream."""

    def write(self, text: str) -> None:
        sys.stderr.write(text)

    def flush(self) -> None:
        sys.stderr.flush()


class _Handler(logging.StreamHandler[Any]):
    """Remembers the last errors that it showed as text."""

    def __init__(self) -> None:
        super().__init__(_StandardError())
        self.errors: deque[str] = deque(maxlen=100)

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR and isinstance(self.formatter, _TextFormatter):
            self.errors.append(record.getMessage())
        super().emit(record)


def was_logged(error: Exception) -> bool:
    """Whether a line that starts with `error:` has shown this error already."""
    handlers = (each for each in logging.root.handlers if isinstance(each, _Handler))
    return any(line.endswith(str(error)) for each in handlers for line in each.errors)


def configure_logging(level: LogLevel | None, style: LogFormat | None) -> None:
    handler = _Handler()
    if level is None and style is None:
        # The library warns of some refusals as it raises them, and the command prints those.
        handler.addFilter(lambda record: not hasattr(record, "refusal"))
    handler.setFormatter(_JsonFormatter() if style is LogFormat.JSON else _TextFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("sequencer").setLevel((level or LogLevel.WARNING).upper())
    # The adapters report each driver fault once, and without secrets.
    for driver in ("aiokafka", "psycopg"):
        logging.getLogger(driver).setLevel(logging.CRITICAL)
