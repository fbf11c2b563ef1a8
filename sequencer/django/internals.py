"""The methods of Django that the integration wraps, and a system check of them."""

import inspect
from typing import Any

import django
from django.core import checks
from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper

#: The methods that end a connection's transactions, and their parameters. Each gets a wrapper.
CONNECTION_METHODS = {
    "commit": "self",
    "rollback": "self",
    "close": "self",
    "savepoint_commit": "self sid",
    "savepoint_rollback": "self sid",
    "run_and_clear_commit_hooks": "self",
}
#: The parameters with which each method must begin. With "...", further ones are passed on.
_EXPECTED: dict[Any, dict[str, str]] = {
    models.Model: {
        "_save_table": "self raw cls force_insert force_update using update_fields",
        "_prepare_related_fields_for_save": "self operation_name fields",
        "from_db": "db ...",
        "refresh_from_db": "self using fields ...",
        "clean_fields": "self exclude",
    },
    BaseDatabaseWrapper: CONNECTION_METHODS,
}


def check_wrapped_methods(**_: Any) -> list[Any]:
    return [
        checks.Error(
            f"Django {django.__version__} has changed {owner.__name__}.{name}, on which document "
            "numbers rely",
            hint="Upgrade plog-sequencer, or go back to the earlier Django.",
            id="sequencer.E003",
        )
        for owner, methods in _EXPECTED.items()
        for name, parameters in methods.items()
        if not _takes(getattr(owner, name, None), parameters.split())
    ]


def _takes(method: Any, expected: list[str]) -> bool:
    if not callable(method):
        return False
    parameters = inspect.signature(method).parameters.values()
    if any(each.kind is each.VAR_POSITIONAL for each in parameters):
        return True  # Another package has wrapped it, and passes everything on.
    names = [each.name for each in parameters]
    return names[: len(expected) - 1] == expected[:-1] if "..." in expected else names == expected
