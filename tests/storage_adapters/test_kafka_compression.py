"""Compressed batches, and the bound on their size."""

import pytest
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.memory_records import MemoryRecords

from storage_adapters.kafka.client.compression import (
    MAX_UNPACKED_BYTES,
    NOT_UNPACKED,
    unpack_batches,
)

codecs = pytest.mark.parametrize("codec", [1, 2, 3, 4], ids=["gzip", "snappy", "lz4", "zstd"])


def batch(codec, values, first=0):
    builder = DefaultRecordBatchBuilder(2, codec, 0, -1, -1, -1, 2**30)
    for delta, value in enumerate(values):
        builder.append(delta, 5, b"key", value, [])
    return first.to_bytes(8) + bytes(builder.build())[8:]


def records(data):
    found, batches = [], MemoryRecords(unpack_batches(data))
    while batches.has_next():
        unpacked = batches.next_batch()
        assert unpacked.validate_crc() and not unpacked.compression_type
        found += unpacked
    return found


@codecs
def test_packed_and_plain_batches_give_their_records_and_a_cut_one_is_left(codec):
    values = [b"a" * 100_000, None, b"c"]
    data = batch(0, [b"plain"]) + batch(codec, values, 1) + batch(codec, values, 4)[:-1]
    assert [(r.offset, r.value) for r in records(data)] == list(enumerate([b"plain", *values]))


@codecs
def test_a_batch_past_the_limit_becomes_one_record_and_ends_the_fetch(codec):
    large = batch(codec, [bytes(MAX_UNPACKED_BYTES // 2)] * 2, 7)
    [record] = records(large * 3)
    assert (record.offset, record.value, record.headers) == (8, large, [(NOT_UNPACKED, b"")])


@codecs
def test_a_batch_just_within_the_limit_is_unpacked_and_ends_the_fetch(codec):
    value = bytes(MAX_UNPACKED_BYTES - 100)
    assert [record.value == value for record in records(batch(codec, [value]) * 3)] == [True]


def test_a_damaged_batch_does_not_get_a_new_checksum():
    data = bytearray(batch(4, [b"a" * 1000]))
    data[30] ^= 1
    assert not MemoryRecords(unpack_batches(bytes(data))).next_batch().validate_crc()
