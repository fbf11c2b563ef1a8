"""How keys are spelt and values are encoded in the store.

A key is a letter, the workspace's length in code points, `:`, the workspace, `/` and a rest, as in
`w4:acme/17`. Values are JSON, and their version is `STORE_FORMAT`. A place is
`[series, period, counter]`.

    n                             The last number of each sequence.
    w WLOG_OFFSET                 The PLog offset.
    r RECORD_ID                   The record's data.
    x RECORD_ID                   The PLog offset at which the record was deleted.
    k IDEMPOTENCY_KEY             `[fingerprint, expires_ms, plog_offset, wlog_offset, result]`.
    s SERIES                      A `documents.Series`.
    p PERIOD/SERIES               A `documents.Period`.
    d PERIOD/COUNTER/SERIES       The number's latest change.
    v LENGTH:SERIES/VALUE         The place of a printed value.
    u PERIOD/LENGTH:SERIES/VALUE  The same, if the value is unique only within its period. With an
                                  empty PERIOD, its latest place.
    b LENGTH:TYPE/ID              The place of an object's latest number, which may be void.
    h RESERVATION_ID              The reservation's latest change.

These keys belong to the whole partition:

    @EXPIRES_MS/RESERVATION/WORKSPACE  `[workspace, reservation]` while the reservation is open. The
                                       time has 16 digits.
    o0:/                               The last `origin`.
    a0:/                               The PLog offset of the last resume.
    a0:/format                         The format of the events, once that is above 1.

Each partition also has a checkpoint: the next offset, the digest and the Kafka position of the
event before it, and a generation that each repair raises. Two kinds of checkpoint stop writers.
During a copy or an import, the target's digest starts with `(unfinished)`, and its offset is one
higher. While a snapshot is being loaded, the digest is `(unfinished) snapshot FOLDER NEXT_PAGE`,
and the offset is 10^15.
"""

from collections.abc import Callable
from types import GenericAlias
from typing import Any, get_args

import msgspec

from projections.sorted_set import SortedSet, sorted_set
from storage_adapters.base_types import encode_as_base
from storage_adapters.errors import StoreDamaged
from storage_adapters.events.event import UNDECODABLE

#: Decoded values by key. None stands for an absent key.
Values = dict[str, Any]

HOT_LETTERS: set[str] = set()


def _encode_unknown(value: Any) -> object:
    return list(value) if isinstance(value, SortedSet) else encode_as_base(value)


_encode = msgspec.json.Encoder(enc_hook=_encode_unknown).encode
_spaces: dict[str, "Space"] = {}


def _decode_sorted_set(kind: type, stored: Any) -> Any:
    return sorted_set(msgspec.convert(stored, GenericAlias(list, get_args(kind))))


class Space:
    """The keys that start with one letter, and the type of their values.

    A `hot` space is read by most commands, so a write to it goes into the cache as well.
    """

    def __init__(self, letter: str, value_type: Any, *, hot: bool = False) -> None:
        if _spaces.setdefault(letter, self) is not self:
            raise ValueError(f"the key space {letter!r} is taken")
        self.letter = letter
        if hot:
            HOT_LETTERS.add(letter)
        self.decode: Callable[[bytes], Any] = (
            bytes
            if value_type is bytes
            else msgspec.json.Decoder(value_type, dec_hook=_decode_sorted_set).decode
        )

    def key(self, workspace: str, rest: object = "") -> str:
        """The length in front keeps keys apart, whatever characters the workspace holds."""
        return f"{self.letter}{len(workspace)}:{workspace}/{rest}"


def split_key(key: str) -> tuple[str, str]:
    """The workspace and the rest, as `Space.key` took them."""
    length, _, tail = key[1:].partition(":")
    return tail[: int(length)], tail[int(length) + 1 :]


def encode_value(value: Any) -> bytes | None:
    return value if value is None or type(value) is bytes else _encode(value)


def decode_value(key: str, data: bytes) -> Any:
    try:
        return _spaces[key[0]].decode(data)
    except (*UNDECODABLE, KeyError) as error:
        raise StoreDamaged(
            f"the store's value for {key!r} cannot be read ({error}); run `sequencer rebuild`"
        ) from None
