"""What a writer is to serve, and the key by which all who want the same find the same writer."""

import json
import os
import re
import socket
import sys
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import asdict

from sequencer.api.settings import ConnectSettings
from sequencer.api.shared_writer.own_code import AppName, name_app, name_hook, places_of
from sequencer.app.app import App
from sequencer.processor.settings import Settings

_HOOKS = ("alert_hook", "kafka_token_provider")
# The drivers read these variables. PGDATABASE, for example, can decide which log a URL names.
_DRIVERS_VARIABLES = re.compile(r"PG[A-Z_]+|SSL_CERT_\w+|KRB5\w+|AWS_\w+")
# Shells, service managers and servers set these, differently for each process or start.
_PASSING_VARIABLES = re.compile(
    r"_|PWD|OLDPWD|SHLVL|INVOCATION_ID|JOURNAL_STREAM|NOTIFY_SOCKET|SERVER_SOFTWARE|RUN_MAIN"
    r"|(SYSTEMD|LISTEN|WATCHDOG|MEMORY_PRESSURE|SUPERVISOR|GUNICORN|UWSGI|CELERY_LOG|_MP)_\w+"
)


class Work(Struct):
    log: str
    store: str | None
    #: The processor's settings but for `create`, with each hook as its name.
    settings: dict[str, Any]
    app: AppName | None
    #: Whether Django must be set up before the App and the hooks can be imported.
    needs_django: bool


class Orders(Struct):
    """A writer reads these from its standard input, where no other user can see the passwords.

    After an upgrade, a process of the older version may start a writer of the newer one. So a new
    field needs a default.
    """

    work: Work
    folder: str
    key: str
    create: bool
    #: Whether the starter has been served before, so that the log must not have lost anything.
    continuing: bool
    #: A time before the writer imported anything.
    ordered_ns: int
    idle_seconds: float

    @property
    def output(self) -> Path:
        """The file to which the writer logs."""
        return Path(self.folder, f"{self.work.settings['name']}.log")


class Plan(NamedTuple):
    """It is made once, so that a writer which is started later is the same as the first."""

    work: Work
    key: str
    environment: dict[str, str]


def make_plan(log: str, store: str | None, app: App | None, settings: ConnectSettings) -> Plan:
    """Raises `InvalidInput` for an App or a hook that a writer could not import."""
    given = {key: v for key, v in asdict(settings).items() if key in Settings.__struct_fields__}
    del given["create"]
    hooks = {key: name_hook(key, given[key]) for key in _HOOKS if given[key] is not None}
    app_name = None if app is None else name_app(app)
    imports = [*hooks.values(), *([app_name.name, *app_name.modules] if app_name else [])]
    variables = dict(os.environ)
    needs_django = bool(imports) and "django.apps" in sys.modules
    needs_django = needs_django and "DJANGO_SETTINGS_MODULE" in variables
    work = Work(log, store, given | hooks, app_name, needs_django)
    identity = [
        work,
        _variables_that_count(variables, runs_own_code=bool(imports)),
        places_of(["sequencer", *imports]),
        sys.modules["sequencer"].__version__,
        sys.version,
        _machine(),
    ]
    path = os.pathsep.join(os.path.realpath(each) for each in sys.path)
    return Plan(work, sha256(as_json(identity)).hexdigest()[:32], variables | {"PYTHONPATH": path})


def as_json(value: object) -> bytes:
    """Unlike msgspec, `json` can carry a path or a variable that is not UTF-8."""
    return json.dumps(msgspec.to_builtins(value), sort_keys=True).encode()


def _variables_that_count(variables: dict[str, str], *, runs_own_code: bool) -> dict[str, str]:
    if runs_own_code:  # It may take its settings from any variable.
        return {key: v for key, v in variables.items() if not _PASSING_VARIABLES.fullmatch(key)}
    return {key: v for key, v in variables.items() if _DRIVERS_VARIABLES.fullmatch(key)}


def _machine() -> list[str]:
    """Containers may share the folder, but a path or a process ID means another thing in each."""
    found = [socket.gethostname()]
    with suppress(FileNotFoundError, PermissionError):
        found.append(os.readlink("/proc/self/ns/pid"))
    return found
