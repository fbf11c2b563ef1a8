"""Chooses the log: the project's, or under a test runner one that ends with the test."""

import atexit
import os
import shutil
import sys
import tempfile
import threading
from typing import Any

from django.db import connections

from sequencer.django.settings import given_settings, project_settings
from sequencer.errors import UsageError
from sequencer.orm.claims.issuer import Issuer

_ABOUT_THE_REAL_LOG = ("log", "store", "archive", "create", "token", "shared_writer")


class _TestLog:
    """A log that lasts as long as one of a `TestCase`'s transactions, or else until a flush.

    It begins as a copy of the enclosing one, so a test goes on after its `setUpTestData`.
    """

    def __init__(self, enclosing: "_TestLog | None", connection: Any, block: Any) -> None:
        self.block = block
        self._connection = connection
        self._pid = os.getpid()
        self._folder = tempfile.mkdtemp(prefix="sequencer-test-")
        self._issuer: Issuer | None = None
        if enclosing:
            enclosing.close()
            shutil.copytree(enclosing._folder, self._folder, dirs_exist_ok=True)

    def has_ended(self) -> bool:
        left = self.block is not None and self.block not in self._connection.atomic_blocks
        return left or self._pid != os.getpid()

    def arguments(self) -> dict[str, Any]:
        kept = {k: v for k, v in given_settings().items() if k not in _ABOUT_THE_REAL_LOG}
        return kept | {"log": f"sqlite:///{self._folder}/numbers.db"}

    def issuer(self) -> Issuer:
        self._issuer = self._issuer or Issuer(**self.arguments())
        return self._issuer

    def close(self) -> None:
        if self._issuer:
            self._issuer.connection.close()
        self._issuer = None

    def delete(self) -> None:
        if self._pid == os.getpid():
            self.close()
            shutil.rmtree(self._folder, ignore_errors=True)


_lock = threading.RLock()
_real: Issuer | None = None
_real_names: dict[str, object] = {}
#: Outermost first.
_test_logs: list[_TestLog] = []


def under_test() -> bool:
    """Whether `setup_test_environment` is in force. `mail.outbox` can exist in production too."""
    state = getattr(sys.modules.get("django.test.utils"), "_TestState", None)
    return hasattr(state, "saved_data")


def current_issuer() -> Issuer:
    global _real
    if _real and not under_test():
        return _real
    with _lock:
        if under_test():
            return _test_log().issuer()
        _real = _real or Issuer(**project_settings())
        return _real


def current_arguments() -> dict[str, Any]:
    with _lock:
        return _test_log().arguments() if under_test() else project_settings()


def require_matching_log(connection: Any) -> None:
    """A test's log starts from 1, and so must never number the rows of a real database."""
    if under_test():
        name, test = connection.settings_dict["NAME"], connection.settings_dict["TEST"]
        in_memory = connection.vendor == "sqlite" and connection.is_in_memory_db()
        if name == _real_names.get(connection.alias) and name != test["NAME"] and not in_memory:
            raise UsageError(
                f"the test environment is set up, but {connection.alias!r} is the real database, "
                "where a test's numbers would repeat; if it is meant for tests, give its name as "
                "TEST['NAME'] too"
            )


def note_real_databases() -> None:
    _real_names.update({alias: each["NAME"] for alias, each in connections.settings.items()})


def on_setting_changed(setting: str, **_: Any) -> None:
    global _real
    if setting in ("SEQUENCER", "TIME_ZONE"):
        with _lock:
            if _real:
                _real.connection.close()
            _real = None
            for log in _test_logs:
                log.close()


def on_migrate_or_flush(**details: Any) -> None:
    if "plan" not in details:  # A flush, as after a `TransactionTestCase`.
        _delete_test_logs()


@atexit.register
def _delete_test_logs() -> None:
    with _lock:
        while _test_logs:
            _test_logs.pop().delete()


def _test_log() -> _TestLog:
    while _test_logs and _test_logs[-1].has_ended():
        _test_logs.pop().delete()
    connection, block = None, None
    for each in connections.all(initialized_only=True):
        blocks = [b for b in each.atomic_blocks if getattr(b, "_from_testcase", False)]
        if blocks and block is None:
            connection, block = each, blocks[-1]
    innermost = _test_logs[-1] if _test_logs else None
    if innermost is None or block not in (None, innermost.block):
        _test_logs.append(_TestLog(innermost, connection, block))
    return _test_logs[-1]
