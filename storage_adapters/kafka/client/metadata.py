"""Kafka's Metadata request at version 10, the first to tell a topic from a recreated one.

aiokafka stops at version 5.
"""

from functools import lru_cache
from io import BytesIO
from types import SimpleNamespace
from typing import Any, NamedTuple

from aiokafka.errors import IncompatibleBrokerVersion
from aiokafka.protocol.api import RequestHeader_v2, ResponseHeader_v1
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    TaggedFields,
)

Address = tuple[str, int]

_TEXT = CompactString("utf-8")
_UUID = Schema(("high", Int64), ("low", Int64))
_TAGS = ("tags", TaggedFields)
_REQUEST = Schema(
    ("topics", CompactArray(("id", _UUID), ("name", _TEXT), _TAGS)),
    ("allow_auto_topic_creation", Boolean),
    ("include_cluster_operations", Boolean),
    ("include_topic_operations", Boolean),
    _TAGS,
)
_PARTITIONS = CompactArray(
    ("error_code", Int16),
    ("index", Int32),
    ("leader", Int32),
    ("epoch", Int32),
    ("replicas", CompactArray(Int32)),
    ("in_sync", CompactArray(Int32)),
    ("offline", CompactArray(Int32)),
    _TAGS,
)
_TOPICS = CompactArray(
    ("error_code", Int16),
    ("name", _TEXT),
    ("id", _UUID),
    ("is_internal", Boolean),
    ("partitions", _PARTITIONS),
    ("operations", Int32),
    _TAGS,
)
_BROKERS = CompactArray(("id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS)
_RESPONSE = Schema(
    ("throttle_ms", Int32),
    ("brokers", _BROKERS),
    ("cluster_id", _TEXT),
    ("controller", Int32),
    ("topics", _TOPICS),
)


class PartitionMetadata(NamedTuple):
    leader: Address | None
    epoch: int
    replicas: int
    in_sync: int


class TopicMetadata(NamedTuple):
    """What one broker knows of a topic."""

    error_code: int
    topic_id: tuple[int, int]
    partitions: dict[int, PartitionMetadata]
    brokers: list[Address]
    controller: Address | None


@lru_cache(maxsize=16)  # Every append gets this answer, nearly always unchanged.
def _decode(answer: bytes) -> TopicMetadata:
    _, brokers, _, controller, topics = _RESPONSE.decode(BytesIO(answer))
    hosts = {node: (host, port) for node, host, port, *_ in brokers}
    [(error_code, _, topic_id, _, partitions, *_)] = topics
    placements = {
        index: PartitionMetadata(hosts.get(leader), epoch, len(replicas), len(in_sync))
        for _, index, leader, epoch, replicas, in_sync, *_ in partitions
    }
    return TopicMetadata(
        error_code, topic_id, placements, list(hosts.values()), hosts.get(controller)
    )


class MetadataRequest:
    """Asks about a topic without creating it. Shaped as aiokafka's connection expects."""

    _KEY, _VERSION = 3, 10
    RESPONSE_TYPE = SimpleNamespace(decode=lambda answer: _decode(answer.read()))

    def __init__(self, topic: str) -> None:
        self._body: bytes = _REQUEST.encode(([((0, 0), topic, {})], False, False, False, {}))

    def prepare(self, versions: dict[int, tuple[int, int]]) -> "MetadataRequest":
        lowest, highest = versions[self._KEY]
        if not lowest <= self._VERSION <= highest:
            raise IncompatibleBrokerVersion("the broker does not report topic IDs")
        return self

    def build_request_header(self, correlation_id: int, client_id: str) -> Any:
        request = SimpleNamespace(API_KEY=self._KEY, API_VERSION=self._VERSION)
        return RequestHeader_v2(request, correlation_id=correlation_id, client_id=client_id)

    def encode(self) -> bytes:
        return self._body

    def parse_response_header(self, answer: BytesIO) -> Any:
        return ResponseHeader_v1.decode(answer)
