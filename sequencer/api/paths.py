"""Keeps the meaning of a relative SQLite path in another working folder."""

import os
from contextlib import suppress

_SQLITE = "sqlite:///"


def working_folder() -> str | None:
    with suppress(FileNotFoundError, PermissionError):
        return os.getcwd()
    return None


def anchored(url: str, folder: str | None) -> str:
    """A SQLite URL with the real path that it has in `folder`. Any other URL stays as it is."""
    if not (isinstance(url, str) and url.startswith(_SQLITE) and url.isprintable()):
        return url
    path = url.removeprefix(_SQLITE)
    if folder is None or path in ("", ":memory:"):
        return url  # Opening it reports what is wrong.
    return _SQLITE + os.path.realpath(os.path.join(folder, os.path.expanduser(path)))
