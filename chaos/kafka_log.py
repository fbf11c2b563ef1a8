"""Reads the log's topic with librdkafka, and applies the rule of docs/kafka.md on its own."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from hashlib import sha256

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition

from chaos.audit import Stored
from chaos.failure import Failure

_POLL_SECONDS = 30
_EVENTS = re.compile(r'"events"\s*:\s*\[\s*')
_COMMA = re.compile(r"\s*,?\s*")
_decode_at = json.JSONDecoder().raw_decode


def read_topic(servers: str, topic: str, partition: int) -> Iterator[tuple[int, bytes]]:
    """The Kafka offset and the value of each record."""
    config = {"group.id": "audit", "enable.auto.commit": False, "enable.partition.eof": True}
    with closing(Consumer({"bootstrap.servers": servers, **config})) as consumer:
        consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING)])
        while (record := consumer.poll(_POLL_SECONDS)) is not None:
            if error := record.error():
                if error.code() == KafkaError._PARTITION_EOF:
                    return
                raise Failure(f"partition {partition} of {topic} cannot be read: {error}")
            yield record.offset() or 0, record.value() or b""
    raise Failure(f"partition {partition} of {topic} was silent for {_POLL_SECONDS} s")


def events_that_count(partition: int, records: Iterable[tuple[int, bytes]]) -> Iterator[Stored]:
    offset, digest, position = 1, "", 0
    for at, value in records:
        text = value.decode()
        after = json.loads(text)["after"]
        if after["offset"] < offset:
            continue  # It lost, or is a repeat.
        if after != {"offset": offset, "digest": digest, "position": position}:
            raise Failure(
                f"the record at {at} of partition {partition} follows {after}, but the log then "
                f"ends with event {offset - 1} at {position}: events were lost"
            )
        for data in _embedded_events(text):
            yield Stored(partition, offset, data)
            offset, digest, position = offset + 1, sha256(data).hexdigest(), at


def _embedded_events(text: str) -> Iterator[bytes]:
    """Byte for byte, since the digests are of those bytes."""
    gap = _EVENTS.search(text)
    while gap and text[gap.end()] != "]":
        _, end = _decode_at(text, gap.end())
        yield text[gap.end() : end].encode()
        gap = _COMMA.match(text, end)
