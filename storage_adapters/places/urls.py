"""Turns the setting `archive` into a place, without touching the place."""

import os
import re
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote

from storage_adapters.errors import InvalidInput
from storage_adapters.places.base import Place
from storage_adapters.places.folder import Folder
from storage_adapters.places.s3 import Bucket

_FORMS = "file:///absolute/folder or s3://bucket/prefix"
_S3 = re.compile(r"s3://([A-Za-z0-9._-]{3,255})(?:/([^?]*))?(?:\?(.*))?")
_S3_OPTIONS = {
    "endpoint": re.compile(r"https?://[^@\s?#]+"),
    "region": re.compile(r"[A-Za-z0-9-]+"),
}
_MAX_URL_CHARACTERS = 2000


def names_archive(text: object) -> bool:
    return isinstance(text, str) and text.startswith(("file://", "s3://"))


def parse_archive_url(url: str) -> Callable[[float], Place]:
    """What opens the place, given a time limit. Errors quote nothing, since it may be a secret."""
    if len(url) > _MAX_URL_CHARACTERS or not (names_archive(url) and unquote(url).isprintable()):
        raise InvalidInput(f"the archive must be a URL of the form {_FORMS}")
    return _bucket(url) if url.startswith("s3://") else _folder(url)


def _folder(url: str) -> Callable[[float], Place]:
    path = url.removeprefix("file://")
    if not path.startswith("/") or "?" in path:
        raise InvalidInput(
            "an archive's folder needs an absolute path and no options, as in "
            "file:///var/backups/numbers, with three slashes"
        )
    if os.name == "nt" and path[2:3] == ":":  # In file:///C:/numbers, the drive comes first.
        path = path[1:]
    return partial(Folder, url, Path(unquote(path)))


def _bucket(url: str) -> Callable[[float], Place]:
    if not (match := _S3.fullmatch(url)):
        raise InvalidInput(
            "an S3 archive has the form s3://bucket/prefix, without a user or a password: give "
            "those in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    bucket, path, query = match.groups("")
    options = {}
    for pair in filter(None, query.split("&")):
        key, _, value = map(unquote, pair.partition("="))
        if key in options or key not in _S3_OPTIONS or not _S3_OPTIONS[key].fullmatch(value):
            raise InvalidInput(
                "an S3 archive takes the options endpoint=https://HOST and region=NAME, once each"
            )
        options[key] = value
    if find_spec("boto3") is None:
        raise InvalidInput("an S3 archive needs boto3: pip install 'plog-sequencer[s3]'")
    prefix = "".join(f"{part}/" for part in unquote(path).split("/") if part)
    return partial(Bucket, url.partition("?")[0], bucket, prefix, options)
