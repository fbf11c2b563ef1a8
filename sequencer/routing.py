"""Which partition a workspace belongs to: the same as in Kafka's Java client, on every backend."""

from functools import lru_cache
from struct import iter_unpack

_MULTIPLIER = 0x5BD1E995
_MASK = 0xFFFFFFFF


def partition_of(workspace: str, partitions: int) -> int:
    if partitions == 1:
        return 0
    return (_murmur2(workspace.encode()) & 0x7FFFFFFF) % partitions


@lru_cache(4096)
def _murmur2(data: bytes) -> int:
    # aiokafka has this too, but a program on SQLite should not have to import it.
    whole = len(data) & ~3
    state = 0x9747B28C ^ len(data)
    for (word,) in iter_unpack("<I", data[:whole]):
        word = word * _MULTIPLIER & _MASK
        state = (state * _MULTIPLIER ^ (word ^ word >> 24) * _MULTIPLIER) & _MASK
    if tail := data[whole:]:
        state = (state ^ int.from_bytes(tail, "little")) * _MULTIPLIER & _MASK
    state = (state ^ state >> 13) * _MULTIPLIER & _MASK
    return state ^ state >> 15
