"""Which characters a number may hold: those of any script, provided that a reader can see them."""

import re
from unicodedata import category, name, normalize

from sequencer.errors import InvalidInput

# Unicode counts these characters as letters, marks or signs, but they print as blanks or boxes.
_INVISIBLE = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0\ufffc\ufffd"
    "\U0001d159\U000e0100-\U000e01ef]"
)


def composed(text: str) -> str:
    """The one Unicode form, NFC, in which numbers are printed and compared."""
    return normalize("NFC", text)


def require_visible(text: str, where: str) -> None:
    for char in text:
        if char in "{}":
            raise InvalidInput(f"{where} holds {char!r}, which may only enclose a token")
        if char != " " and (category(char)[0] in "CZ" or _INVISIBLE.match(char)):
            raise InvalidInput(
                f"{where} holds {char!a} ({name(char, 'no printable character').lower()}); allowed "
                "are letters, digits, signs and plain spaces"
            )


def require_trimmed(text: str, where: str) -> None:
    if text != text.strip(" "):
        raise InvalidInput(f"{where} starts or ends with a space, which nobody would see")
