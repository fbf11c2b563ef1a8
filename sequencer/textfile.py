"""Reads a text file in the encodings in which people save one."""

import codecs
import re
from pathlib import Path

from sequencer.errors import InvalidInput
from storage_adapters.loggers import logger

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ODD_WORD = re.compile(r"[^\x00-\x7f\xa0]{4}")


def read_text(path: Path, *, max_bytes: int) -> str:
    return decode_text(path, read_bytes(path, max_bytes=max_bytes))


def read_bytes(path: Path, *, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InvalidInput(f"{path} cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > max_bytes:
        raise InvalidInput(f"{path} is larger than the limit of {max_bytes:,} bytes")
    return data


def decode_text(
    path: Path, data: bytes, *, encoding: str | None = None, fallback: str | None = None
) -> str:
    """The text of a file's bytes, with plain line ends.

    The file's own mark wins, then `encoding`. Without either it is UTF-8, or else `fallback`.
    """
    encoding = _marked_encoding(data) or encoding
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding or not fallback:
                raise
            text = data.decode(fallback)
            # The fallback is the wrong guess if part of the file is valid UTF-8, or if it gives
            # a whole word of letters outside ASCII.
            if not data.decode(errors="ignore").isascii() or _ODD_WORD.search(text):
                raise
            logger.warning("%s is not UTF-8, and is read as %s", path, fallback)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidInput(
            f"{path}, line {line}: not valid {encoding or 'utf-8'}; save the file as UTF-8"
            + (", or name its encoding" if fallback else "")
        ) from None
    except (LookupError, ValueError):
        raise InvalidInput(f"{encoding!r} is not a text encoding") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # A file in UTF-16 that has no mark begins with a Latin letter, one of whose bytes is zero.
    if data[:2].count(0) == 1:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None
