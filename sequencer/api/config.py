"""Gathers settings from the environment and from `sequencer.toml`."""

import os
import tomllib
from pathlib import Path
from typing import Any

from sequencer.api.settings import ConnectSettings
from sequencer.errors import InvalidInput
from sequencer.inputs import close_match, unknown
from sequencer.textfile import read_text
from storage_adapters.base_types import as_base

_URLS = ("log", "store")
_KNOWN = (*_URLS, *ConnectSettings.__struct_fields__)
_PREFIX = "SEQUENCER_"
_SQLITE = "sqlite:///"
_MAX_FILE_BYTES = 1024 * 1024


def load_settings(path: str | os.PathLike[str] | None = None, **given: Any) -> dict[str, Any]:
    """Return the settings that the CLI would use, for `connect(**load_settings())`.

    `given` wins over `SEQUENCER_*` variables, and they win over the file: `path`, or else
    `SEQUENCER_CONFIG`, or else `sequencer.toml` in the working folder if it exists.

    Raises `InvalidInput` if no log is set, or for a setting or a file that is wrong.
    """
    path = as_base(path) or os.environ.get(f"{_PREFIX}CONFIG")
    file = Path(path or "sequencer.toml")
    merged = _from_file(file) if path or file.exists() else {}
    given = {key: value for key, value in given.items() if value is not None}
    variables = _from_environment()
    places = dict.fromkeys(merged, str(file)) | {key: _PREFIX + key.upper() for key in variables}
    merged |= variables | given
    urls = {key: merged.pop(key) for key in _URLS if key in merged}
    try:
        settings = ConnectSettings.parse(merged, strict=False)
    except InvalidInput:
        for key, value in merged.items():
            if key not in given:
                _check(places[key], key, value)
        raise
    if "log" not in urls:
        raise InvalidInput(
            "no log is set: give a URL such as sqlite:///numbers.db in SEQUENCER_LOG, as `log` in "
            "sequencer.toml, or with --log on the command line"
        )
    return urls | {key: getattr(settings, key) for key in merged}


def _from_file(file: Path) -> dict[str, Any]:
    try:
        written = tomllib.loads(read_text(file, max_bytes=_MAX_FILE_BYTES))
    except InvalidInput:
        raise
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"{file} is not valid TOML: {error}") from None
    found: dict[str, Any] = {}
    for spelling, value in written.items():
        key = spelling.lower().replace("-", "_")
        if key not in _KNOWN:
            raise InvalidInput(f"{file}: {unknown('setting', spelling, _KNOWN)}")
        if key in found:
            raise InvalidInput(f"{file}: `{key}` is set twice")
        found[key] = _as_setting(key, value, file.parent)
    if isinstance(series := found.get("series"), dict):
        for key, definition in series.items():
            _check(f"{file}, series {key!r}", "series", {key: definition})
    return found


def _as_setting(key: str, value: Any, folder: Path) -> Any:
    if key in _URLS:
        return _anchor(value, folder)
    if key.endswith("_file") and value and isinstance(value, str):
        return str(folder / value)
    if key == "allowed_hosts" and isinstance(value, list):
        return ",".join(map(str, value))
    return value


def _check(place: str, key: str, value: object) -> None:
    """Parse one setting alone, so that an error can name its file or variable."""
    try:
        ConnectSettings.parse({key: value}, strict=False)
    except InvalidInput as error:
        raise InvalidInput(f"{place}: {error}") from None


def _anchor(url: Any, folder: Path) -> Any:
    """Start a relative SQLite path at `folder`, or each working folder would get its own log."""
    if isinstance(url, str) and url.startswith(_SQLITE):
        path = url.removeprefix(_SQLITE)
        if path and not path.startswith(("~", ":")):
            return f"{_SQLITE}{folder / path}"
    return url


def _from_environment() -> dict[str, str]:
    found = {}
    for variable, value in os.environ.items():
        if not variable.startswith(_PREFIX) or not value:
            continue
        key = variable.removeprefix(_PREFIX).lower()
        if key in _KNOWN:
            found[key] = value.strip()
        # Only a likely misspelling is refused, since Kubernetes sets SEQUENCER_PORT and the like.
        elif close := close_match(key, _KNOWN, cutoff=0.75):
            raise InvalidInput(f"unknown {variable}; did you mean {_PREFIX}{close.upper()}?")
    return found
