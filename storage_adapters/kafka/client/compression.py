"""Unpacks fetched record batches within a bound, which aiokafka's own unpacking lacks.

A megabyte of zstd can hold gigabytes. The result is again in Kafka's batch format, version 2: a
header of 61 bytes, then the records, which are the only part that a codec packs.
"""

import mmap
import struct
from collections.abc import Iterator

import cramjam
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.util import calc_crc32c

MAX_UNPACKED_BYTES = 16 * 1024 * 1024
#: The header of the one record that stands for a batch which could not be unpacked. That record
#: has the batch's last offset, and the packed batch as its value.
NOT_UNPACKED = "sequencer-not-unpacked"
#: Past this, the batches that are left wait for the next fetch.
_ENOUGH_BYTES = 4 * 1024 * 1024

# First offset, length, leader epoch, version, checksum.
_FRAME = struct.Struct(">qiibI")
_BEFORE_LENGTH_BYTES = 12
# What the checksum covers: attributes, last offset delta, times and producer, count of records.
_HEADER = struct.Struct(">hi30si")
_RECORDS_AT = _FRAME.size + _HEADER.size
_CODEC_BITS = 0b111
_JAVA_SNAPPY = b"\x82SNAPPY\0"
_JAVA_SNAPPY_HEADER_BYTES = 16


def unpack_batches(data: bytes) -> bytes:
    """The first batches of `data`, and at least one, without compression."""
    batches, spent_bytes = [], 0
    for batch in _split(data):
        if spent_bytes >= _ENOUGH_BYTES:
            break
        if _is_packed(batch):
            batch, cost_bytes = _unpack(batch)
            spent_bytes += cost_bytes
        batches.append(batch)
    return b"".join(batches) if spent_bytes else data


def _split(data: bytes) -> Iterator[bytes]:
    """A fetch may end in a part of a batch, which is left out."""
    at = 0
    while at + _RECORDS_AT <= len(data):
        end = at + _BEFORE_LENGTH_BYTES + _FRAME.unpack_from(data, at)[1]
        if not at + _RECORDS_AT <= end <= len(data):
            return
        yield data[at:end]
        at = end


def _is_packed(batch: bytes) -> bool:
    """False for a damaged batch too: it stays as it is, for its reader to report."""
    if _HEADER.unpack_from(batch, _FRAME.size)[0] & _CODEC_BITS not in _CODECS:
        return False
    *_, version, checksum = _FRAME.unpack_from(batch)
    return bool(version == 2 and checksum == calc_crc32c(batch[_FRAME.size :]))


def _unpack(batch: bytes) -> tuple[bytes, int]:
    """The batch without compression, and how many bytes were unpacked for it."""
    offset, _, epoch, version, _ = _FRAME.unpack_from(batch)
    attributes, last_delta, origin, count = _HEADER.unpack_from(batch, _FRAME.size)
    # A mapping takes memory only where it is written to, and a codec cannot make it grow.
    with mmap.mmap(-1, MAX_UNPACKED_BYTES) as room:
        try:
            cost_bytes = _CODECS[attributes & _CODEC_BITS](batch[_RECORDS_AT:], room)
            records = room[:cost_bytes]
        except cramjam.DecompressionError:
            records, count, cost_bytes = _stand_in(batch, last_delta), 1, MAX_UNPACKED_BYTES
    body = _HEADER.pack(attributes & ~_CODEC_BITS, last_delta, origin, count) + records
    length = _FRAME.size + len(body) - _BEFORE_LENGTH_BYTES
    return _FRAME.pack(offset, length, epoch, version, calc_crc32c(body)) + body, cost_bytes


def _stand_in(batch: bytes, offset_delta: int) -> bytes:
    builder = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, 2**31 - 1)
    builder.append(offset_delta, 0, None, batch, [(NOT_UNPACKED, b"")])
    return bytes(builder.build()[_RECORDS_AT:])


def _snappy_into(packed: bytes, room: mmap.mmap) -> int:
    """librdkafka sends one block. Java sends many, each after its length."""
    if not packed.startswith(_JAVA_SNAPPY):
        return cramjam.snappy.decompress_raw_into(packed, room)
    at, size = _JAVA_SNAPPY_HEADER_BYTES, 0
    while at < len(packed):
        start = at + 4
        at = start + int.from_bytes(packed[at:start])
        with memoryview(room)[size:] as rest:
            size += cramjam.snappy.decompress_raw_into(packed[start:at], rest)
    return size


_CODECS = {
    1: cramjam.gzip.decompress_into,
    2: _snappy_into,
    3: cramjam.lz4.decompress_into,
    4: cramjam.zstd.decompress_into,
}
