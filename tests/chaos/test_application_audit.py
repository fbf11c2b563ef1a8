"""The fault run's audit of the application's table can fail."""

import json
from hashlib import sha256

import pytest

from chaos.audit import Stored
from chaos.on_application import audit_invoices


def log_of(*changes):
    log, previous = [], ""
    for offset, (action, counter) in enumerate(changes, 1):
        event = {"offset": offset, "wlog_offset": offset, "previous": previous, "workspace": "a"}
        data = json.dumps(event | {"documents": [{"action": action, "counter": counter}]}).encode()
        log.append(Stored(0, offset, data))
        previous = sha256(data).hexdigest()
    return log


@pytest.mark.parametrize(
    ("changes", "saved", "violations"),
    [
        ([("reserve", 1), ("cancel", 1), ("reserve", 1), ("commit", 1)], [1], []),
        ([("reserve", 1), ("cancel", 1), ("reserve", 1), ("commit", 1)], [1, 1], ["repeated"]),
        ([("reserve", 1), ("cancel", 1)], [1], ["lost"]),
        ([("reserve", 1), ("commit", 1)], [], ["lost"]),
        ([("reserve", 1)], [], ["lost"]),
        ([("reserve", 1), ("cancel", 1), ("reserve", 2), ("commit", 2)], [2], ["hole"]),
    ],
)
def test_the_audit_compares_the_log_with_the_invoices(changes, saved, violations):
    rows = [("a", counter, f"call {n}") for n, counter in enumerate(saved)]
    assert list(audit_invoices(log_of(*changes), rows, []).violations) == violations
