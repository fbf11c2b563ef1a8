"""Reads and checks `settings.SEQUENCER`."""

import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from django.conf import settings
from django.core import checks
from django.db import DEFAULT_DB_ALIAS, connections

from sequencer.api.settings import ConnectSettings
from sequencer.app.app import registry_of
from sequencer.errors import InvalidInput, SequencerError
from sequencer.inputs import unknown
from sequencer.orm.claims.issuer import check_log, check_ttl

_NOT_IN_SETTINGS = ("log", "store", "app", "reservation_ttl_seconds")


def given_settings() -> dict[str, Any]:
    """The arguments for `Issuer`, perhaps without a log. Raises `InvalidInput` for a wrong one."""
    given = getattr(settings, "SEQUENCER", {})
    if not isinstance(given, Mapping):
        raise InvalidInput(f"it must be a dict, not {type(given).__name__}")
    known = (*_NOT_IN_SETTINGS, *ConnectSettings.__struct_fields__)
    for key in given:
        if key not in known:
            raise InvalidInput(unknown("setting", key, known))
    found = {"timezone": settings.TIME_ZONE or "UTC"} | dict(given)
    ConnectSettings.parse(
        {key: value for key, value in found.items() if key not in _NOT_IN_SETTINGS}
    )
    if "reservation_ttl_seconds" in found:
        check_ttl(found["reservation_ttl_seconds"])
    if isinstance(name := found.get("app"), str):
        try:
            found["app"] = pkgutil.resolve_name(name)
        except (ImportError, AttributeError, ValueError) as error:
            raise InvalidInput(f"`app` cannot be loaded as MODULE:APP: {error}") from None
    registry_of(found.get("app"))
    return found


def project_settings() -> dict[str, Any]:
    """The same, with the log that the default database implies unless one is given."""
    found = given_settings()
    if "log" not in found:
        found["log"] = _log_beside(connections[DEFAULT_DB_ALIAS])
    files = [each["NAME"] for each in connections.settings.values() if "sqlite" in each["ENGINE"]]
    for url in (found["log"], found.get("store") or found["log"]):
        check_log(url, files)
    return found


def check_settings(**_: Any) -> list[Any]:
    try:
        project_settings()
    except SequencerError as error:
        return [checks.Error(f"settings.SEQUENCER: {error}", id="sequencer.E001")]
    return []


def _log_beside(connection: Any) -> str:
    if connection.vendor == "postgresql":
        return _postgres_url(connection.settings_dict)
    if connection.vendor != "sqlite":
        raise InvalidInput(
            f"`log` is needed, since a {connection.vendor} database cannot hold the log; give a "
            "URL such as sqlite:////var/lib/shop/numbers.db"
        )
    if connection.is_in_memory_db():
        return "memory://"
    name = str(connection.settings_dict["NAME"])
    if name.startswith("file:"):
        raise InvalidInput("`log` is needed, since the database's NAME is a URI and no path")
    file = Path(name).resolve()
    return f"sqlite:///{file.with_name(f'{file.stem}.sequencer{file.suffix}')}"


def _postgres_url(database: Mapping[str, Any]) -> str:
    from psycopg import pq

    # Django's own options, such as `pool` and `isolation_level`, mean nothing to libpq.
    known = {option.keyword.decode() for option in pq.Conninfo.get_defaults()}
    options = {key: value for key, value in database["OPTIONS"].items() if key in known}
    options |= {key.lower(): database[key] for key in ("USER", "PASSWORD") if database[key]}
    hosts, ports = str(database["HOST"]).split(","), str(database["PORT"]).split(",")
    ports *= len(hosts) if len(ports) == 1 else 1
    places = ",".join(
        (f"[{host}]" if ":" in host else quote(host, safe="")) + (f":{port}" if port else "")
        for host, port in zip(hosts, ports, strict=False)
    )
    name = quote(database["NAME"] or "", safe="")
    return f"postgresql://{places}/{name}?{urlencode(options, quote_via=quote)}".rstrip("?")
