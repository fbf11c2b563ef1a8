"""Reads and checks `settings.SEQUENCER`."""

import pkgutil
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlencode, urlsplit

from django.conf import settings
from django.core import checks
from django.db import DEFAULT_DB_ALIAS, connections

from sequencer.api.settings import ConnectSettings
from sequencer.app.app import registry_of
from sequencer.errors import InvalidInput, SequencerError
from sequencer.inputs import unknown
from sequencer.orm.claims.issuer import check_log, check_ttl

_NOT_IN_SETTINGS = ("log", "store", "app", "reservation_ttl_seconds")
_IPV6 = re.compile(r"[\w.]*:[\w:.]*")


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
    files = [
        _sqlite_path(each["NAME"])
        for each in connections.settings.values()
        if "sqlite" in each["ENGINE"] or "spatialite" in each["ENGINE"]
    ]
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
    name = _sqlite_path(connection.settings_dict["NAME"])
    if connection.is_in_memory_db() or name == ":memory:":
        return "memory://"
    file = Path(name).resolve()
    return f"sqlite:///{file.with_name(f'{file.stem}.sequencer{file.suffix}')}"


def _sqlite_path(name: object) -> str:
    """Django also takes a URI as NAME, such as `file:/srv/shop.db?mode=rwc`."""
    text = str(name)
    return (unquote(urlsplit(text).path) or ":memory:") if text.startswith("file:") else text


def _postgres_url(database: Mapping[str, Any]) -> str:
    try:
        from storage_adapters.postgres.url import ASSUME_ROLE, LIBPQ_OPTIONS
    except InvalidInput as error:
        raise InvalidInput(
            f"{error}. That is psycopg 3, which Django then uses too. To stay with psycopg2, give "
            "a `log` elsewhere, such as the URL of a `sequencer serve`"
        ) from None

    # Django's other options, such as `pool` and `isolation_level`, do not concern the log.
    options = {
        key: value
        for key, value in database["OPTIONS"].items()
        if value is not None and (key in LIBPQ_OPTIONS or (key == ASSUME_ROLE and value))
    }
    options |= {key.lower(): database[key] for key in ("USER", "PASSWORD") if database[key]}
    hosts, ports = (str(database[key] or "").split(",") for key in ("HOST", "PORT"))
    ports *= len(hosts) if len(ports) == 1 else 1
    places = ",".join(_place(host, port.strip()) for host, port in zip(hosts, ports, strict=False))
    name = quote(database["NAME"] or "", safe="")
    return f"postgresql://{places}/{name}?{urlencode(options, quote_via=quote)}".rstrip("?")


def _place(host: str, port: str) -> str:
    """The folder of a socket may have colons too, as `/cloudsql/project:region:instance` has."""
    shown = f"[{host}]" if _IPV6.fullmatch(host) else quote(host, safe="")
    return f"{shown}:{port}" if port else shown
